"""Read an array of any layout as a complex tensor in our order of axes."""

import difflib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics.hardware import AXES
from mompnet_cli.sources.arrays import Array

PARTS = "complex"  # the name of an axis that holds the real and the imaginary part
_UNUSED = "-"  # that of an axis of length one that was not named
_SINGLE = (*AXES, PARTS)
_EXAMPLES = {1: ["bs"], 2: ["observation", "bs"], 3: ["observation", "bs", "subcarrier"]}


@dataclass(frozen=True)
class Tensor:
    """An array of a file, seen as complex64 (observation, bs, ms, subcarrier).

    Several axes may be called `bs` or `ms`, as a panel's rows and columns are, and the last of them
    runs fastest. Axes of any other name are folded into the observations, and run faster than
    `observation`.
    """

    array: Array
    axes: list[str]  # of the array
    conjugate: bool = False

    @classmethod
    def of(
        cls, name: str, array: Array, axes: str | Sequence[str] | None, conjugate: bool = False
    ) -> "Tensor":
        if array.kind == "O":
            array.read()  # Says why it is refused, if there is a better reason than the next.
        require(array.kind in "cfiu", f"{name} must hold numbers, in one array of fixed size.")
        listed = None if axes is None else _parse(axes)
        if array.kind == "c":
            names = _match(array.shape, listed and [n for n in listed if n != PARTS])
        else:
            names = _match_real(name, array.shape, listed)
        require(
            names
            or listed
            or len(array.shape) not in (6, 7)
            or array.shape[-6] * array.shape[-4] > 1,
            f"{name} {array.shape} has Sionna's axes, with one receiver and one transmitter. Say "
            f"which is the BS: axes={_sionna_axes(len(array.shape), 'bs', 'ms')} if it receives, "
            f"or axes={_sionna_axes(len(array.shape), 'ms', 'bs')} if it transmits.",
        )
        longer = len(array.squeezed) - (array.kind != "c")
        example = _EXAMPLES.get(longer) or ["observation"] * (longer - 3) + [*AXES]
        example = example if array.kind == "c" else [*example, PARTS]
        require(
            names,
            f"{name} {array.shape} does not fit the axes "
            f"{', '.join(listed or ['observation', *AXES])}. Name each of its axes that is longer "
            f"than one, in order, as in axes={','.join(example)}. "
            f"Axes with other names than {', '.join(_SINGLE)} count as observations.",
        )
        return cls(array, names, conjugate)

    @cached_property
    def _folded(self) -> list[int]:
        """The axes that count observations, the slowest first."""
        folded = [axis for axis, name in enumerate(self.axes) if name not in _SINGLE]
        return sorted(
            folded, key=lambda a: (self.array.shape[a] == 1, self.axes[a] != "observation")
        )

    @cached_property
    def counts(self) -> list[int]:
        """The lengths of the axes that count observations."""
        return [self.array.shape[axis] for axis in self._folded]

    @cached_property
    def shape(self) -> tuple[int, ...]:
        sizes = (math.prod(self.array.shape[a] for a in self._called(name)) for name in AXES)
        return (math.prod(self.counts), *sizes)

    def _called(self, name: str) -> list[int]:
        return [axis for axis, own in enumerate(self.axes) if own == name]

    def owners(self, length: int) -> np.ndarray | None:
        """Each observation's row in a field of `length`, which may cover one folded axis only."""
        rows = np.arange(self.shape[0])
        if length in (1, len(rows)):
            return rows % length
        if length in self.counts:
            return np.unravel_index(rows, self.counts)[self.counts.index(length)]
        return None

    def exact(self, start: int, stop: int) -> np.ndarray:
        """Consecutive observations, in the file's own precision."""
        inner = math.prod(self.counts[1:])
        outer = slice(start // inner, -(-stop // inner))
        values = self.array.read(
            tuple(outer if [a] == self._folded[:1] else slice(None) for a in range(len(self.axes)))
        )
        values = values.transpose(
            self._folded + [axis for name in _SINGLE for axis in self._called(name)]
        )
        if PARTS in self.axes:
            values = values[..., 0] + 1j * values[..., 1]
        values = values.reshape(-1, *self.shape[1:])[start % inner :][: stop - start]
        return values.conj() if self.conjugate else values

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return np.concatenate([self.exact(run[0], run[-1] + 1) for run in runs], dtype=np.complex64)


def _parse(axes: str | Sequence[str]) -> list[str]:
    names = re.findall(
        r"\w+", (axes if isinstance(axes, str) else " ".join(map(str, axes))).lower()
    )
    listing, unnamed = ",".join(names), [name for name in _SINGLE if name not in names]
    require(
        "bs" in names and all(names.count(name) <= 1 for name in ("subcarrier", PARTS)),
        f"axes={listing} must name bs, and may name ms. It may name subcarrier and {PARTS} (for "
        "real and imaginary parts) once each. Any other axis counts as observations.",
    )
    for name in sorted(set(names) - {"observation", *_SINGLE}):
        meant = difflib.get_close_matches(name, unnamed, 1, 0.7)
        meant = meant or [each for each in unnamed if each == "subcarrier"]
        require(
            not meant,
            f"axes={listing} names {name} and no {''.join(meant)}. Call it {''.join(meant)} if "
            "that is what it is, and otherwise observation.",
        )
    return names


def _match_real(name: str, shape: tuple[int, ...], listed: list[str] | None) -> list[str]:
    """As `_match`, with one axis of length 2 for the parts: where it is listed, or at one end."""
    require(
        2 in shape,
        f"{name} {shape} is real. Observations must be complex, or real and imaginary parts along "
        "an axis of length 2 or in two arrays of one shape, such as h_real and h_imag.",
    )
    if listed and PARTS in listed:
        names = _match(shape, listed)
        return names if names and shape[names.index(PARTS)] == 2 else []
    require(
        (shape[0] == 2) != (shape[-1] == 2),
        f"Cannot tell which axis of {name} {shape} holds the real and imaginary parts. "
        f"List all its axes in axes=, with `{PARTS}` for that one.",
    )
    if shape[0] == 2:
        return (names := _match(shape[1:], listed)) and [PARTS, *names]
    return (names := _match(shape[:-1], listed)) and [*names, PARTS]


def _match(shape: tuple[int, ...], listed: list[str] | None) -> list[str]:
    """A name for each axis, or none if those listed do not fit."""
    names, longer = listed or _usual(shape), sum(length != 1 for length in shape)
    if len(names) == len(shape):
        return names
    if len(names) == longer:
        remaining = iter(names)
        return [_UNUSED if length == 1 else next(remaining) for length in shape]
    dropped = names[len(shape) :]  # MATLAB leaves out the last axes if their length is one.
    return (
        names[: len(shape)] if listed and dropped and not {"bs", "subcarrier"} & {*dropped} else []
    )


def _usual(shape: tuple[int, ...]) -> list[str]:
    """Our own order, or that of Sionna's `cfr()`, whose lone device is the base station."""
    if len(shape) in (6, 7):
        receivers, _, transmitters = shape[-6:-3]
        first, second = ("ms", "bs") if transmitters == 1 else ("bs", "ms")
        sionna = _sionna_axes(len(shape), first, second).split(",")
        return sionna if (receivers == 1) != (transmitters == 1) else ["bs"]
    return ["observation", "bs", "subcarrier"] if len(shape) == 3 else ["observation", *AXES]


def _sionna_axes(count: int, receiver: str, transmitter: str) -> str:
    return "observation," * (count - 5) + f"{receiver},observation,{transmitter},symbol,subcarrier"

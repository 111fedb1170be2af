"""Find the complex tensor among a file's arrays, and read it in our order of axes."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mompnet_cli.errors import InputError, require
from mompnet_cli.sources.containers import Array, Index

ORDER = ("observation", "bs", "ms", "subcarrier")
PARTS = "complex"  # the name of an axis that holds the real and the imaginary part


def join_parts(arrays: Mapping[str, Array]) -> dict[str, Array]:
    """Replace each pair such as `h_real` and `h_imag` by one complex array `h`."""
    joined = dict(arrays)
    for name, real in arrays.items():
        for first, second in [("real", "imag"), ("re", "im"), ("r", "i")]:
            match = re.fullmatch(rf"(?:(.*?)[_/.]?)({first})|({first})_(.+)", name, re.IGNORECASE)
            if not match:
                continue
            twin = f"{name[: -len(first)]}{second}" if match[2] else f"{second}_{match[4]}"
            other = next((key for key in joined if key.lower() == twin.lower()), None)
            if other and name in joined and real.kind in "fiu" and len(real.shape) > 1:
                require(
                    real.shape == arrays[other].shape,
                    f"{name} is {real.shape} and {other} is {arrays[other].shape}. "
                    "They must match.",
                )
                del joined[name]
                joined[match[1] or match[4] or "observations"] = _complex(real, joined.pop(other))
    return joined


def _complex(real: Array, imag: Array) -> Array:
    return Array(real.shape, "c", lambda index: real.read(index) + 1j * imag.read(index))


def lookup(arrays: Mapping[str, Array], name: str) -> str | None:
    """The array called `name`, at the top or in any group or struct, in any letter case."""
    if name in arrays:
        return name
    found = [key for key in arrays if key.rpartition("/")[2].lower() == name.lower()]
    require(
        len(found) <= 1, f"{name} could be {' or '.join(found[:4])}. Keep one of them in the file."
    )
    return found[0] if found else None


def find_observations(arrays: Mapping[str, Array], field: str | None) -> str:
    """The name of the observations: as given, `observations`, or the only array that could be."""
    listing = (
        ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:12]) or "nothing"
    )
    if named := lookup(arrays, field or "observations"):
        return named
    require(field is None, f"The file has no array {field}. It holds {listing}.")
    tensors = [name for name, array in arrays.items() if array.kind == "c"]
    tensors = tensors or [n for n, a in arrays.items() if len(a.shape) > 2 or len(arrays) == 1]
    require(
        len(tensors) == 1,
        f"Cannot tell which array holds the observations: the file holds {listing}. "
        "Name it with field=NAME.",
    )
    return tensors[0]


def parse_axes(axes: str | Sequence[str]) -> list[str]:
    names = [
        name.lower()
        for name in re.findall(r"\w+", axes if isinstance(axes, str) else " ".join(map(str, axes)))
    ]
    require(
        set(names) <= {*ORDER, PARTS}
        and len(set(names)) == len(names)
        and {"bs", "subcarrier"} <= set(names),
        f"axes={','.join(names)} must name bs and subcarrier, and may name observation, ms and "
        f"{PARTS} (for real and imaginary parts), each once.",
    )
    return names


@dataclass(frozen=True)
class Tensor:
    """An array of a file, seen as complex64 (observation, bs, ms, subcarrier)."""

    array: Array
    axes: list[str]  # of the array

    @classmethod
    def of(cls, name: str, array: Array, axes: str | Sequence[str] | None) -> "Tensor":
        shape = array.shape
        if array.kind == "O":
            array.read()  # Says why it is refused, if there is a better reason than the next.
        require(array.kind in "cfiu", f"{name} must hold numbers, in one array of fixed size.")
        paired = array.kind != "c"
        require(
            not paired or 2 in shape,
            f"{name} {shape} is real. Observations must be complex, or real and imaginary parts "
            "along an axis of length 2 or in two arrays such as h_real and h_imag.",
        )
        if axes is None:
            names = [n for n in ORDER if n != "ms" or len(shape) - paired != 3]
        else:
            names = [n for n in parse_axes(axes) if paired or n != PARTS]
        if paired and PARTS not in names and len(shape) == len(names) + 1:
            ends = [end for end in (0, len(names)) if shape[end] == 2]
            require(
                len(ends) == 1,
                f"Cannot tell which axis of {name} {shape} holds the real and imaginary parts. "
                f"Put `{PARTS}` in its place in axes=[...].",
            )
            names.insert(ends[0], PARTS)
        if len(names) == len(shape) + 1 and names[-1] == "ms":  # MATLAB drops a last axis of 1.
            names.pop()
        if len(names) != len(shape) or (
            paired and (PARTS not in names or shape[names.index(PARTS)] != 2)
        ):
            raise InputError(
                f"{name} is {'real' if paired else 'complex'} {shape}, which does not fit the axes "
                f"{', '.join(names)}. List its axes, as in axes=[observation,subcarrier,bs,ms]"
                + (f", with `{PARTS}` for the real and imaginary parts." if paired else ".")
            )
        return cls(array, names)

    @property
    def shape(self) -> tuple[int, ...]:
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        return tuple(sizes.get(name, 1) for name in ORDER)

    def exact(self, start: int, stop: int) -> np.ndarray:
        """Consecutive observations, in the file's own precision."""
        index: Index = tuple(
            slice(start, stop) if n == "observation" else slice(None) for n in self.axes
        )
        values = self.array.read(index)
        values = values.transpose([self.axes.index(n) for n in (*ORDER, PARTS) if n in self.axes])
        if PARTS in self.axes:
            values = values[..., 0] + 1j * values[..., 1]
        return values.reshape(-1, *self.shape[1:])

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1)
        return np.concatenate([self.exact(run[0], run[-1] + 1) for run in runs], dtype=np.complex64)

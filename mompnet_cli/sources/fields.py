"""The fields that stand beside imported observations, checked against them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.wording import by
from mompnet_cli.sources import beams
from mompnet_cli.sources.anchor_table import checked_directions
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.variables import lookup

# A workspace may well use these words for something else.
_COMMON_WORDS = ("positions", "channels", "burst", "azimuth_deg", "zenith_deg", "recording")


@dataclass(frozen=True)
class Fields:
    arrays: Mapping[str, Array]
    name: str  # of the observations
    tensor: Tensor
    notify: Callable[[str], None]

    def _find(self, name: str, fits: Callable[[Array], bool], wanted: str) -> Array | None:
        """A field that does not fit is an error, unless it may be unrelated."""
        key = lookup(self.arrays, name, beside=self.name)
        if key is None or key == self.name:
            return None
        array = self.arrays[key]
        if array.kind != "O" and fits(array):
            return array
        misfit = f"{key} has shape {array.shape}, and {wanted}"
        elsewhere = key.rpartition("/")[0] not in ("", self.name.rpartition("/")[0])
        if elsewhere or name in _COMMON_WORDS:
            self.notify(f"{misfit}. It is taken for something else, and ignored.")
            return None
        if array.kind == "O":
            array.read()  # Says why it is refused, if there is a better reason than the next.
        raise InputError(f"{misfit}. Check it, and check axes=.")

    def numbers(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray | None:
        """A real field of `shape`, axes of length one aside."""
        array = self._find(
            name,
            lambda a: a.squeezed == tuple(n for n in shape if n != 1) and a.kind in "fiu",
            f"the observations call for real numbers of shape {shape}",
        )
        return None if array is None else _finite(name, array.read().astype(float).reshape(shape))

    def _for_each(
        self, name: str, kinds: str, what: str, is_whole: bool = True
    ) -> np.ndarray | None:
        """A field with one value for each observation, or for each row of a folded axis. Unless it
        must be whole, some may be NaN."""
        array = self._find(
            name,
            lambda a: (
                a.kind in kinds and len(a.squeezed) <= 1 and self.tensor.owners(a.size) is not None
            ),
            f"there are {self.tensor.shape[0]} observations, which need {what} each",
        )
        if array is None:
            return None
        values = array.read().ravel()[self.tensor.owners(array.size)]
        return _finite(name, values) if is_whole else values

    def noise_variances(self) -> np.ndarray | None:
        variances = self._for_each("noise_variance", "fiu", "one real number")
        return None if variances is None else variances.astype(float)

    def users(self) -> tuple[list[str], np.ndarray]:
        """The distinct labels, as text, and each observation's index among them."""
        values = self._for_each("user", "biufUS", "one number or text")
        if values is None:
            return ["0"], np.zeros(self.tensor.shape[0], int)
        distinct, users = np.unique(values, return_inverse=True)
        require(
            len(distinct) <= limits.MAX_USERS,
            f"{len(distinct):,} users is past the limit of {limits.MAX_USERS:,}.",
        )
        return [_label(value) for value in distinct.tolist()], users

    def bursts(self) -> np.ndarray | None:
        """An index for each observation, which is equal for those that share a timing offset."""
        values = self._for_each("burst", "biufUS", "one number or text")
        return None if values is None else np.unique(values, return_inverse=True)[1]

    def recordings(self) -> np.ndarray | None:
        """Each observation's label, as text."""
        values = self._for_each("recording", "biufUS", "one number or text")
        return None if values is None else np.array([*map(_label, values.tolist())])

    def positions(self) -> np.ndarray | None:
        """The users' true positions, (n, 3)."""
        array = self._find(
            "positions",
            lambda a: (
                a.kind in "fiu"
                and 3 in a.squeezed[:1] + a.squeezed[-1:]
                and (a.size == 3 * self.tensor.shape[0] or a.size // 3 in self.tensor.counts)
            ),
            f"the users' positions would be ({self.tensor.shape[0]}, 3)",
        )
        if array is None:
            return None
        values = array.read().astype(float).squeeze()
        rows = (values if values.shape[-1] == 3 else values.T).reshape(-1, 3)
        return rows[self.tensor.owners(len(rows))]

    def directions(self) -> np.ndarray | None:
        """The true AoAs as unit vectors, (n, 3). Without a zenith, they lie in the level plane."""
        azimuths, zeniths = (
            self._for_each(name, "fiu", "one angle", is_whole=False)
            for name in ("azimuth_deg", "zenith_deg")
        )
        if azimuths is None:
            return None
        zeniths = np.full(len(azimuths), 90) if zeniths is None else zeniths
        return checked_directions(np.column_stack([azimuths, zeniths]).astype(float), "the file")

    def antenna_positions(self, name: str) -> np.ndarray | None:
        array = self._find(
            name,
            lambda a: a.kind in "fiu" and a.size <= 3 * max(limits.MAX_SHAPE.values()),
            "it must be real numbers (antenna, 3)",
        )
        return None if array is None else array.read().astype(float)

    def beams(self, end: str, readings: int) -> np.ndarray | None:
        """The `combiners` or the `precoders`, conjugated if the observations are."""
        key = lookup(self.arrays, beams.NAMES[end], beside=self.name)
        matrix = None if key is None else beams.checked_beams(end, self.arrays[key], readings)
        return matrix.conj() if matrix is not None and self.tensor.conjugate else matrix

    def channels(self, shape: tuple[int, ...]) -> Tensor | None:
        """The true channels, laid out as the observations, but with `shape` at the antennas."""
        ours = self.tensor
        array = self._find(
            "channels",
            lambda a: a.kind in "cfiu" and len(a.squeezed) >= min(len(ours.array.squeezed), 3),
            f"true channels would be {ours.array.shape}",
        )
        if array is None:
            return None
        same_kind = (array.kind == "c") == (ours.array.kind == "c")
        axes = [name for name in ours.axes if same_kind or name != "complex"]
        axes = [name.replace("-", "observation") for name in axes]
        channels = Tensor.of("channels", array, axes, ours.conjugate)
        behind_beams = f", but for channels having {by(shape[:2])} antennas in place of beams"
        require(
            channels.shape == (ours.shape[0], *shape),
            f"channels is {array.shape} and the observations are {ours.array.shape}. They must "
            f"match{'' if shape == ours.shape[1:] else behind_beams}.",
        )
        return channels


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    require(
        values.dtype.kind != "f" or np.isfinite(values).all(),
        f"{name} holds NaN or infinity. Correct it or leave it out.",
    )
    return values


def _label(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)

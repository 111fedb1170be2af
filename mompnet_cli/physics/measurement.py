"""What single observations lack: antennas, beams or subcarriers that are zero throughout.

An observation with gaps is fitted through P T, where T is the `Sensing` that all share and P
projects onto what this one has. P is a mask, unless the missing beam shared its noise with others.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics.manifold import DOUBLE, Namespace, Tensor
from mompnet_cli.physics.sensing import Sensing

_OTHERS = [(2, 3), (1, 3), (1, 2)]
# The outputs that remain along one axis: their indices, an orthonormal basis (remaining, all), or
# None for all.
View = np.ndarray | None


class Observed(NamedTuple):
    """A batch of n observations, as the outputs of each axis's `Sensing`."""

    values: np.ndarray  # (n, bs, ms, subcarrier), with white noise, and zero in the gaps
    # P along each axis: masks (n, outputs), projectors (n, outputs, outputs), or None for no gap.
    gaps: list[np.ndarray | None]

    @classmethod
    def of(cls, sensing: Sequence[Sensing], readings: np.ndarray) -> "Observed":
        for axis, each in enumerate(sensing, start=1):
            readings = each.select(readings, axis)
        gaps: list[np.ndarray | None] = []
        for axis, (each, heard) in enumerate(zip(sensing, _heard(readings), strict=True), start=1):
            if heard is None or not each.mixes:
                readings = each.whiten(readings, axis)
                gaps.append(None if heard is None else heard.astype(np.float32))
            else:
                patterns, own = np.unique(heard, axis=0, return_inverse=True)
                maps = zip(*map(each.without, patterns), strict=True)
                projectors, whitenings = (np.array(m, np.complex64)[own.ravel()] for m in maps)
                readings = _times(whitenings, readings, axis)
                gaps.append(projectors)
        return cls(readings, gaps)

    @property
    def counts(self) -> np.ndarray:
        """The outputs that each observation has along each axis, (n, 3)."""
        counts = np.tile(self.values.shape[1:], (len(self.values), 1))
        for axis, gaps in enumerate(self.gaps):
            if gaps is not None:
                diagonals = gaps if gaps.ndim == 2 else np.einsum("nii->ni", gaps).real
                counts[:, axis] = np.rint(diagonals.sum(axis=1))
        return counts

    def groups(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, list[View]]]:
        """Those of `rows` that have the same gaps, and what they are left with."""
        alike: dict[bytes, list[int]] = {}
        present = [gaps for gaps in self.gaps if gaps is not None]
        for row in rows.tolist():
            alike.setdefault(b"".join(gaps[row].tobytes() for gaps in present), []).append(row)
        for members in alike.values():
            yield np.array(members), self.views(members[0])

    def views(self, row: int) -> list[View]:
        return [None if gaps is None else _view(gaps[row]) for gaps in self.gaps]


def _heard(readings: np.ndarray) -> list[np.ndarray | None]:
    """Which readings are not zero throughout, (n, N) along each axis; None if that is all."""
    edges = readings[:, :, 0, 0], readings[:, 0, :, 0], readings[:, 0, 0]
    if all(edge.all() for edge in edges):  # Any gap would show here.
        return [None] * len(edges)
    present = readings != 0
    pairs, subcarriers = present.any(axis=3), present.any(axis=(1, 2))
    is_silent = ~subcarriers.any(axis=1, keepdims=True)
    found = (heard | is_silent for heard in (pairs.any(axis=2), pairs.any(axis=1), subcarriers))
    return [None if heard.all() else heard for heard in found]


def _view(gaps: np.ndarray) -> View:
    if gaps.ndim == 1:
        return None if gaps.all() else np.flatnonzero(gaps)
    shares, bases = np.linalg.eigh(gaps)
    return None if shares[0] > 0.5 else bases[:, shares > 0.5].conj().T


def through(view: View, tensors: np.ndarray, axis: int) -> np.ndarray:
    """Only the outputs that remain along one `axis`."""
    if view is None:
        return tensors
    return tensors.take(view, axis) if view.ndim == 1 else DOUBLE.along(view, tensors, axis)


def compacted(views: Sequence[View], tensors: np.ndarray) -> np.ndarray:
    """The same along the last three axes."""
    for axis, view in enumerate(views, start=tensors.ndim - len(views)):
        tensors = through(view, tensors, axis)
    return tensors


def projected(tensors: Tensor, gaps: Sequence[Tensor], xp: Namespace = DOUBLE) -> Tensor:
    """Outputs (n, bs, ms, subcarrier) with nothing in their `gaps`."""
    for axis, each in enumerate(gaps, start=1):
        if each is not None and len(each.shape) == 2:
            shape = [each.shape[1] if other == axis else 1 for other in (1, 2, 3)]
            tensors = tensors * xp.reshape(each, (-1, *shape))
        elif each is not None:
            tensors = _times(each, tensors, axis, xp)
    return tensors


def _times(matrices: Tensor, tensors: Tensor, axis: int, xp: Namespace = DOUBLE) -> Tensor:
    """Each observation's own matrix along the BS's or the MS's axis."""
    if axis == 2:
        return matrices[:, None] @ tensors
    _, size, *rest = tensors.shape
    product = matrices @ xp.reshape(tensors, (-1, size, math.prod(rest)))
    return xp.reshape(product, (-1, matrices.shape[1], *rest))


def without_nan(readings: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
    """With zero in place of NaN, which must fill whole antennas, beams or subcarriers."""
    is_finite = np.isfinite(readings)
    if is_finite.all():
        return readings
    readings, is_stray = np.where(is_finite, readings, readings.dtype.type(0)), ~is_finite
    for others in _OTHERS:
        is_stray &= readings.any(axis=others, keepdims=True)
    row, bs, ms, subcarrier = np.unravel_index(is_stray.argmax(), is_stray.shape)
    require(
        not is_stray.any(),
        f"Observation {row if rows is None else rows[row]} has NaN or infinity on subcarrier "
        f"{subcarrier}, BS antenna {bs} and MS antenna {ms}. An observation may lack whole "
        "antennas, beams or subcarriers. Check axes=, or set that whole subcarrier to NaN there.",
    )
    return readings

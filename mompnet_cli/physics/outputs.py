"""A batch of observations as a measurement's outputs, with what each one lacks.

NaN is not observed, wherever it stands. Zero is not observed if it fills a whole antenna, beam or
subcarrier of an observation. Anywhere else zero is a value, as it is in quantized data.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mompnet_cli.common.rows import alike
from mompnet_cli.physics.manifold import Manifold, Tensor
from mompnet_cli.physics.measurement import Measurement


class Outputs(NamedTuple):
    """Of n observations."""

    values: np.ndarray  # the outputs of `shared`, with white noise, and with nothing in the gaps
    shared: Measurement  # that of the data set
    own: list[Measurement]  # that of each observation: `shared`, unless it has gaps

    @classmethod
    def of(cls, shared: Measurement, readings: np.ndarray) -> "Outputs":
        selected, own = shared.select(readings), [shared] * len(readings)
        dims = range(1, readings.ndim)
        if is_finite := np.isfinite(np.vdot(selected, selected)):
            edges = (selected[:, *(np.s_[:] if d == dim else 0 for d in dims)] for dim in dims)
            if all(edge.all() for edge in edges):  # Any gap would show there.
                return cls(shared.whiten(selected), shared, own)
        holes = None if is_finite else ~np.isfinite(selected)
        selected = selected if holes is None else np.where(holes, 0, selected)
        has = present(selected)
        values = shared.whiten(selected)
        for rows in alike(has if holes is None else [*has, holes]):
            lacks = None if holes is None or not selected[rows[0]].any() else holes[rows[0]]
            narrower = shared.only([each[rows[0]] for each in has], lacks)
            if narrower is not shared and any(a.mixes for a in (*shared.axes, *narrower.axes)):
                known = narrower.select(zero_filled(readings[rows]))
                values[rows] = narrower.widen(narrower.whiten(known))
            for row in rows:
                own[row] = narrower
        return cls(values, shared, own)

    @property
    def sizes(self) -> np.ndarray:
        """N of each observation."""
        return np.array([each.size for each in self.own], int)

    @property
    def counts(self) -> np.ndarray:
        """The outputs that each observation has along each axis, (n, axes)."""
        return np.array([each.shape for each in self.own])

    @property
    def densities(self) -> np.ndarray:
        return np.array([each.density for each in self.own])

    @property
    def has_gaps(self) -> bool:
        return any(each is not self.shared for each in self.own)

    def groups(self, rows: np.ndarray | None = None) -> Iterator[tuple[np.ndarray, Measurement]]:
        """Those of all observations, or of some `rows`, that have one measurement."""
        members: dict[Measurement, list[int]] = {}
        for row in range(len(self.own)) if rows is None else rows.tolist():
            members.setdefault(self.own[row], []).append(row)
        return ((np.array(own), measurement) for measurement, own in members.items())

    def by_device(
        self, devices: np.ndarray, wanted: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, Measurement]]:
        """The `groups` of the `wanted` rows, for one of their `devices` after another."""
        for device in np.unique(devices[wanted]).tolist():
            for rows, own in self.groups(np.flatnonzero(wanted & (devices == device))):
                yield device, rows, own

    def manifolds(self, shared: Sequence[Manifold]) -> list[Manifold]:
        """From responses at the `shared` outputs to those with nothing in each one's gaps.

        Holes belong to no single axis, and are left out of account.
        """
        manifolds = list(shared)
        for index, manifold in enumerate(shared):
            if any(each.axes[index].wider is not None for each in self.own):
                mixing = manifold.mixing.repeat(len(self.own) // len(manifold.mixing), axis=0)
                for rows, own in self.groups():
                    mixing[rows] = own.axes[index].widen(own.axes[index].narrow(mixing[rows], 1), 1)
                manifolds[index] = manifold._replace(mixing=mixing)
        return manifolds

    def gram(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """Of atoms with these `factors` at the `shared` outputs, over what each row observes."""
        gram = np.empty((*factors[0].shape[:2], factors[0].shape[1]), factors[0].dtype)
        for rows, own in self.groups():
            pairs = zip(own.axes, factors, strict=True)
            gram[rows] = own.gram([axis.narrow(each[rows], 2) for axis, each in pairs])
        return gram

    def project(self, outputs: np.ndarray) -> np.ndarray:
        """Other `outputs` of `shared`, with nothing in these observations' gaps."""
        projected = outputs.copy() if self.has_gaps else outputs
        for rows, own in self.groups():
            if own is not self.shared:
                projected[rows] = own.widen(own.narrow(outputs[rows]))
        return projected


def present(readings: np.ndarray) -> list[np.ndarray]:
    """Which readings along each axis are not zero throughout, (n, N). An observation that is zero
    everywhere counts as complete."""
    is_nonzero: Tensor = _is_nonzero(readings)
    dims = range(1, readings.ndim)
    lines, last = is_nonzero.any(axis=-1), is_nonzero.any(axis=tuple(dims[:-1]))
    found = [lines.any(axis=tuple(d for d in dims[:-1] if d != dim)) for dim in dims[:-1]]
    return [each | ~last.any(axis=1, keepdims=True) for each in (*found, last)]


def _is_nonzero(readings: np.ndarray) -> np.ndarray:
    """`readings != 0`. NumPy compares real numbers several times as fast as complex ones."""
    pairs = np.ascontiguousarray(readings, np.result_type(readings, np.complex64))
    return (pairs.view(pairs.real.dtype) != 0).view(np.uint16) != 0


def is_observed(readings: np.ndarray) -> np.ndarray:
    return np.isfinite(readings) & _is_nonzero(readings)


def zero_filled(readings: np.ndarray) -> np.ndarray:
    """With zero for everything that is not observed."""
    if np.isfinite(np.vdot(readings, readings)):
        return readings
    return np.where(np.isfinite(readings), readings, 0)

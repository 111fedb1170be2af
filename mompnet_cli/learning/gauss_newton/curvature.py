"""Gauss-Newton's curvature in the hardware, with each observation's paths free to follow.

A path has 2 + C real unknowns. They are eliminated by a Schur complement, (G2) in
equations.md. What then couples two arrays is of second order, and is left out. So is what
couples a chain's delay to anything else. An array's own curvature is taken without the gaps of
single observations, which only makes its steps a little shorter.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mompnet_cli.learning.gauss_newton.jacobians import DiagonalTerms, Jacobian, Terms
from mompnet_cli.learning.optimizers import Derivatives
from mompnet_cli.learning.parameters import radians_per_ns
from mompnet_cli.physics.axes import Antennas
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.observations import KnownDirections
from mompnet_cli.physics.vectors import ROUNDING

# Tuned: how firmly a path's coordinates are held while the hardware moves, relative to their
# curvature.
_LOOSE, _PINNED = 1e-3, 1e6


@dataclass(frozen=True)
class PathSpace:
    """The directions in which n channels move with their K paths' unknowns.

    Its rows are the K atoms, then their K slopes along each coordinate times the paths' gains.
    The real unknowns are the gains' imaginary parts, and then one for each row.
    """

    measurement: Measurement
    coordinates: np.ndarray  # (n, K, C)
    gains: np.ndarray  # (n, K)
    factors: list[np.ndarray]  # (n, rows, N) for each axis; the gains are left out
    overlaps: list[np.ndarray]  # (n, rows, K) ⟨row, atom⟩ along each axis
    scales: np.ndarray  # (n, rows) the gain in each row, or 1
    stiffness: np.ndarray  # (n, unknowns, unknowns) their damped curvature

    @classmethod
    def of(
        cls,
        measurement: Measurement,
        manifolds: list[Manifold],
        coordinates: np.ndarray,
        gains: np.ndarray,
        variances: np.ndarray,
    ) -> "PathSpace":
        """From each observation's manifolds, with a device for each row, and paths at unit norm."""
        slots, width = coordinates.shape[1:]
        factors, grams = [], []
        for axis, manifold in enumerate(manifolds):
            stack, rows = measurement.with_slopes(axis, manifold, coordinates, SINGLE)
            stack = measurement.in_parts(axis, stack)
            factors.append(stack[:, rows])
            grams.append((stack.conj() @ stack.swapaxes(1, 2))[:, rows][:, :, rows])

        scales = SINGLE.working(np.hstack([gains != 0, np.tile(gains, width)]))
        gram = scales.conj()[:, :, None] * math.prod(grams) * scales[:, None]
        products = np.concatenate([1j * gram[..., :slots], gram], 2)
        curvature = _real_rows(products, slots).astype(float)
        # A grid cannot follow a path past its end, and that is what makes the array stretch until
        # every path is covered.
        cosines = [c for a in measurement.axes if isinstance(a, Antennas) for c in a.coordinates]
        pinned = (np.abs(coordinates) == 1) & np.isin(measurement.coordinates, cosines)
        holds = np.where(pinned, _PINNED, _LOOSE).swapaxes(1, 2).reshape(len(gains), -1)
        atom_energy = measurement.size * measurement.gain
        diagonal = np.einsum("nii->ni", curvature)
        diagonal[:, : 2 * slots] += (ROUNDING + variances[:, None]) * atom_energy
        diagonal[:, 2 * slots :] *= 1 + holds
        diagonal += 1e-30
        return cls(
            measurement=measurement,
            coordinates=coordinates,
            gains=SINGLE.working(gains),
            factors=factors,
            overlaps=[each[..., :slots] for each in grams],
            scales=scales,
            stiffness=curvature,
        )

    def held_to(
        self, known: KnownDirections, periods: np.ndarray, descents: np.ndarray, weights: np.ndarray
    ) -> tuple["PathSpace", np.ndarray]:
        """This space and its unknowns' `descents`, with a Gaussian prior on the BS's cosines of the
        path that is nearest to each `known` direction. The hardware must then move to fit it."""
        rows, slots = np.arange(len(self.gains))[:, None], self.gains.shape[1]
        cosines = self.coordinates[..., self.measurement.columns[BS]]
        gaps = wrapped(known.cosines[:, None] - cosines, periods)
        distances = np.linalg.norm(gaps, axis=2) / (np.abs(self.gains) + 1e-30)
        nearest = distances.argmin(axis=1)[:, None]
        unknowns = (2 + np.arange(cosines.shape[2])) * slots + nearest
        stiffness, descents = self.stiffness.copy(), descents.copy()
        stiffness[rows, unknowns, unknowns] += known.precisions / weights[:, None]
        descents[rows, unknowns] += known.precisions * gaps[rows, nearest][:, 0]
        return replace(self, stiffness=stiffness), descents

    def curvature(
        self, axis: int, rows: np.ndarray, terms: Terms | DiagonalTerms, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For one device's `rows`: Σ w Re JᴴJ, (P, P), and each row's overlaps with the paths."""
        slots, used = self.gains.shape[1], self.scales[rows] != 0
        features, atoms = self.gains[rows, :, None] * terms.features, used[:, :slots]
        spread = self._along_others(axis, rows) @ features
        weighted = SINGLE.working(weights[rows, None, None]) * features
        own = terms.gram(weighted[atoms], spread[:, :slots][atoms])
        probes = self.scales[rows, :, None] * self.factors[axis][rows]
        cross = np.zeros((*used.shape, len(own)), np.complex64)
        cross[used] = terms.overlaps(probes[used], spread[used])
        return own, _real_rows(cross, slots)

    def gram(
        self, axis: int, rows: np.ndarray, features: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Σ w FᴴF, (F, F), of the channels that `rows` would have with `features` along `axis`."""
        scaled = self.gains[rows, :, None] * features
        spread = self._along_others(axis, rows)[:, : scaled.shape[1]] @ scaled
        weighted = SINGLE.working(weights[rows, None, None]) * scaled
        return weighted.reshape(-1, scaled.shape[2]).conj().T @ spread.reshape(-1, scaled.shape[2])

    def _along_others(self, axis: int, rows: np.ndarray) -> np.ndarray:
        return math.prod(o[rows] for a, o in enumerate(self.overlaps) if a != axis)  # type: ignore[return-value]

    @property
    def used(self) -> np.ndarray:
        """Which unknowns belong to a path, and not to an empty slot. (n, unknowns)"""
        return np.hstack([self.gains != 0, self.scales != 0])

    def follow(self, crosses: list[np.ndarray]) -> list[np.ndarray]:
        """How far the paths' unknowns make up for each parameter, from their overlaps."""
        # So many atoms in a row are one path, and share its coordinates.
        if (parts := math.prod(self.measurement.gain_shape)) == 1:
            inverse = np.linalg.inv(self.stiffness)
            return [inverse @ cross for cross in crosses]
        own, shared = 2 * self.gains.shape[1], self.scales.shape[1] - self.gains.shape[1]
        free = np.append(np.arange(own), own + np.arange(shared) // parts)
        starts = np.flatnonzero(np.diff(free, prepend=-1))
        tied = np.add.reduceat(np.add.reduceat(self.stiffness, starts, 1), starts, 2)
        inverse = np.linalg.inv(tied)
        return [(inverse @ np.add.reduceat(cross, starts, 1))[:, free] for cross in crosses]


def _real_rows(products: np.ndarray, slots: int) -> np.ndarray:
    """From ⟨row, x⟩ for each row to Re ⟨direction, x⟩ for each real unknown."""
    return np.concatenate([products[:, :slots].imag, products.real], 1)


def with_curvature(
    jacobians: dict[int, Jacobian],
    derivatives: dict[int, Derivatives],
    space: PathSpace,
    path_descents: np.ndarray,
    users: np.ndarray,
    weights: np.ndarray,
) -> dict[int, Derivatives]:
    """Add each device's curvature, and take out of its descent what the paths would do."""
    measurement, curvatures, crosses, members = space.measurement, {}, {}, {}
    for axis, known in derivatives.items():
        owners, size = users * measurement.axes[axis].per_user, known.descent.shape[1]
        members[axis] = [np.flatnonzero(owners == device) for device in known.devices]
        curvatures[axis] = np.empty((len(known.devices), size, size))
        crosses[axis] = np.empty((*path_descents.shape, size))
        jacobian, coordinates = jacobians[axis], measurement.felt(axis, space.coordinates)
        for place, (device, rows) in enumerate(zip(known.devices, members[axis], strict=True)):
            terms, curvature = jacobian.at(device, coordinates[rows]), curvatures[axis][place]
            if isinstance(terms, DiagonalTerms):  # A comb leaves out most of the subcarriers.
                is_observed = space.factors[axis][rows, :1] != 0
                terms = replace(terms, features=terms.features * is_observed)
            curvature[:], crosses[axis][rows] = space.curvature(axis, rows, terms, weights)
            for lags in jacobian.lags_ns:
                outputs = space.factors[axis][rows, : coordinates.shape[1]]
                energies = space.gram(axis, rows, outputs, weights).diagonal().real
                energies = radians_per_ns(measurement.axes[DELAY]) ** 2 * energies
                moved = np.flatnonzero(lags.any(axis=0))
                curvature[moved, moved] += energies @ lags[:, moved] ** 2

    complete, used = {}, space.used
    for axis, follow in zip(crosses, space.follow(list(crosses.values())), strict=True):
        descent = derivatives[axis].descent
        for place, rows in enumerate(members[axis]):
            within, unknowns = np.nonzero(used[rows])
            own = rows[within], unknowns
            flat = follow[own]
            curvatures[axis][place] -= (weights[own[0], None] * crosses[axis][own]).T @ flat
            descent[place] -= path_descents[own] @ flat
        complete[axis] = derivatives[axis]._replace(curvature=curvatures[axis])
    return complete

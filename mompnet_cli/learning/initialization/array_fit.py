"""Gauss-Newton for one array on its responses to single paths, each of any gain and direction."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mompnet_cli.learning.parameters import real_form
from mompnet_cli.physics import layouts
from mompnet_cli.physics.manifold import DOUBLE, SINGLE, Manifold
from mompnet_cli.physics.vectors import power

_COUPLING_SPREAD = 0.2  # Chosen: expected between nearest neighbours, and falling with distance.
# Tuned: how much the couplings at one displacement are allowed to differ, at least.
_LEAST_SPREAD = 0.003


class ArrayModel(NamedTuple):
    mixing: np.ndarray  # M, (N, N)
    points: np.ndarray  # P, (N, C)

    def waves(self, cosines: np.ndarray) -> np.ndarray:
        return DOUBLE.wave(cosines @ self.points.T)

    @property
    def manifold(self) -> Manifold:
        return Manifold(self.mixing[None], self.points[None])


class Match(NamedTuple):
    """Of an array to n vectors of unit norm."""

    cosines: np.ndarray  # (n, C)
    signals: np.ndarray  # (n, N) at the elements
    left: np.ndarray  # (n, N) of the vectors

    @classmethod
    def near(cls, array: ArrayModel, vectors: np.ndarray, cosines: np.ndarray) -> "Match":
        """Two Newton steps from `cosines`."""
        (cosines,), (gains,) = array.manifold.nearest(vectors[None], cosines[None], steps=2)
        signals = gains * array.waves(cosines)
        return cls(cosines, signals, vectors - signals @ array.mixing.T)

    @classmethod
    def best(cls, array: ArrayModel, vectors: np.ndarray, grid: np.ndarray) -> "Match":
        """The same from the best of the cosines in `grid`."""
        atoms = SINGLE.wave(grid @ array.points.T) @ SINGLE.working(array.mixing.T)
        scores = np.abs(SINGLE.working(vectors) @ atoms.conj().T) / np.linalg.norm(atoms, axis=1)
        return cls.near(array, vectors, grid[scores.argmax(axis=1)])

    @property
    def misfits(self) -> np.ndarray:
        return power(self.left)


@dataclass(frozen=True)
class ArrayFit:
    """Frees the positions, and some entries of M."""

    design: np.ndarray  # (N, C)
    entries: tuple[np.ndarray, np.ndarray]  # their rows and columns
    loose: np.ndarray  # (E, E) the precision of a prior that they fall with distance

    @classmethod
    def of(cls, design: np.ndarray, width: int) -> "ArrayFit":
        """With the entries of each antenna's `width` nearest, itself among them."""
        near, apart = layouts.nearest(design, width)
        known = np.isfinite(apart)
        entries = np.nonzero(known)[0], near[known]
        return cls(design, entries, np.diag((apart[known] / _COUPLING_SPREAD) ** 2))

    def toeplitz_prior(self, array: ArrayModel) -> tuple[np.ndarray, float]:
        """A prior as tight as `array` allows: the entries' precision, and the positions' spread.

        It has pairs at one displacement couple alike, before the chains' gains.
        """
        (rows, columns), design = self.entries, self.design
        displacements = np.rint(100 * (design[rows] - design[columns]))
        kinds = np.unique(displacements, axis=0, return_inverse=True)[1].ravel()
        precision = self.loose.astype(complex)
        for kind in np.unique(kinds[rows != columns]):
            members = np.flatnonzero(kinds == kind)
            alike = array.mixing.diagonal()[rows[members]]
            beyond = np.eye(len(members)) - np.outer(alike, alike.conj()) / np.vdot(alike, alike)
            strays = beyond @ array.mixing[rows[members], columns[members]]
            variance = np.vdot(strays, strays).real / (2 * max(len(members) - 1, 1))
            precision[np.ix_(members, members)] += beyond / (variance + _LEAST_SPREAD**2)
        return precision, max(float(np.std(array.points - design)), 10 * _LEAST_SPREAD)

    def step(
        self,
        array: ArrayModel,
        match: Match,
        weights: np.ndarray,
        damping: float,
        precision: np.ndarray,
        position_spread: float,
    ) -> ArrayModel:
        """One step of (I3) in equations.md, under a prior of `precision` on M's entries."""
        (mixing, points), (cosines, signals, left) = array, match
        # J, the derivative in the array's unknowns. Each moves a vector by a column × a feature.
        turned = 2j * np.pi * (signals[..., None] * cosines[:, None]).reshape(len(signals), -1)
        chains, heard = np.eye(len(points))[:, self.entries[0]], signals[:, self.entries[1]]
        columns = np.hstack([chains, chains, np.repeat(mixing, points.shape[1], 1)])
        roots = np.sqrt(weights)[:, None]
        features = roots * np.hstack([heard, 1j * heard, turned])
        normal = (columns.conj().T @ columns * (features.conj().T @ features)).real

        # Q, an orthonormal basis of what each vector's own gain and direction can do.
        moves = array.manifold.with_slopes(signals[None])[:, 0]
        moves = np.ascontiguousarray(np.concatenate([1j * moves[:1], moves]).swapaxes(0, 1))
        bases = np.linalg.qr(moves.view(float).swapaxes(1, 2))[0].swapaxes(1, 2)
        probes = np.ascontiguousarray(bases).view(complex).conj()
        # What a vector's own gain and direction can still take up must not push the array: the
        # equations have no curvature along that, so the step would be out of all proportion.
        left = left - np.einsum("nk,nka->na", np.matvec(probes, left).real, probes.conj())
        descent = np.sum((roots * left).conj() @ columns * features, axis=0).real
        followed = (probes.reshape(-1, len(points)) @ columns).reshape(*probes.shape[:2], -1)
        followed = (followed * features[:, None]).real.copy().reshape(-1, len(normal))

        # Λ, the prior, and z, how far the unknowns are from its mean.
        values, count = mixing[self.entries], len(precision)
        prior = np.eye(len(normal)) / position_spread**2
        prior[: 2 * count, : 2 * count] = real_form(precision)
        departures = np.concatenate([values.real, values.imag, (points - self.design).ravel()])
        normal += np.diag(damping * normal.diagonal() + 1e-9) + prior - followed.T @ followed
        # The prior would gladly shrink all of M, which no vector minds.
        radial = departures * np.append(np.tile(np.equal(*self.entries), 2), np.zeros(points.size))
        normal += weights.sum() / len(points) ** 2 * np.outer(radial, radial)
        step = np.linalg.solve(normal, descent - prior @ departures)
        mixing = mixing.copy()
        mixing[self.entries] += step[:count] + 1j * step[count : 2 * count]
        size = np.sqrt(np.mean(np.abs(mixing.diagonal()) ** 2))
        moved = points + step[2 * count :].reshape(points.shape)
        return ArrayModel(mixing / size, layouts.held_near(moved, self.design))

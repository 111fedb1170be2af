"""Coordinates that an observation can hardly tell from those of one of its paths.

Grating lobes, lost antennas, gaps in the band and too few beams all come to the same thing: seen
through the observation's own outputs, another atom is nearly parallel to the one that was found.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Antennas, Axis
from mompnet_cli.physics.fourier import Spreading
from mompnet_cli.physics.layouts import direction_grid
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.vectors import power, unit

# Budget: points for each resolution cell, and the steps from one of them to the nearest peak.
_OVERSAMPLING, _NEWTON_STEPS = 2, 8
_MOST_STARTS = 4096  # Budget: the points that are climbed from, for one path.
# Budget: the likeness from which a point of the grid is climbed. No clear path has a lesser rival.
_LEAST = 0.4
# Derived: with this share of a lattice's places filled, no sidelobe has that likeness.
_FILLED = 0.75
# Tuned: no path counts as clearer than this, since a greedy search and the other paths blur it.
_MOST_SNR = 250


class Rivals(NamedTuple):
    """R rivals along one axis, of any of K paths."""

    owners: np.ndarray  # (R,) the path of each
    shifts: np.ndarray  # (R, C) from its coordinates to the rival's
    likeness: np.ndarray  # (R,) the squared correlation of the two at the outputs
    overlaps: np.ndarray  # (R,) the magnitude of their correlation at all elements

    def odds(self, snrs: np.ndarray) -> np.ndarray:
        """That each is the true one, if the paths have these energies over the noise, (K,).

        This is Chernoff's bound on mistaking one of two signals for the other, doubled.
        """
        return np.exp(-snrs[self.owners].clip(max=_MOST_SNR) * (1 - self.likeness).clip(0) / 4)


def rivals_of(axis: Axis, coordinates: np.ndarray, period: float = 1.0) -> Rivals:
    """Of paths at `coordinates` (K, C), for the elements as designed.

    A cosine's rivals need not be real directions. A delay's lie within half of its `period`.
    """
    if axis.hides_elements or coordinates.shape[1] == 3:
        return _peaks(axis, coordinates, direction_grid(axis.design, 2 * _OVERSAMPLING))
    # Without beams, and unless directions keep to a sphere, only their difference counts.
    shared, count = _sidelobes(axis, period), len(coordinates)
    repeated = (np.concatenate([each] * count or [each[:0]]) for each in shared[1:])
    return Rivals(np.arange(count).repeat(len(shared.owners)), *repeated)


@lru_cache
def direction_gains(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """The cosines (A, C) of all directions, and the power that each gives the outputs, over the
    mean. Where that is near zero, having no path at all is a rival."""
    grid = direction_grid(axis.design, 4 * _OVERSAMPLING // axis.design.shape[1])
    powers = power(axis.apply(SINGLE.wave(grid @ axis.design.T), 1))
    return grid, powers / powers.mean()


@lru_cache
def _sidelobes(axis: Axis, period: float) -> Rivals:
    origin = np.zeros((1, axis.design.shape[1]))
    if axis.extent == 1:
        return _peaks(axis, origin, origin[:0])
    if isinstance(axis, Antennas):  # Two directions differ by up to twice a cosine's range.
        found = _peaks(axis, origin, direction_grid(axis.design, _OVERSAMPLING, reach=2))
        return Rivals(*(each[np.linalg.norm(found.shifts, axis=1) < 2 - 1e-3] for each in found))
    positions = period * axis.design[axis.observed, 0]
    if len(positions) > _FILLED * (np.ptp(positions) + 1) and axis.lattice is not None:
        return _peaks(axis, origin, origin[:0])
    # An FFT thins the grid, which for a wide band would not fit the memory.
    count = 2 * _OVERSAMPLING * (round(period * np.ptp(axis.design)) + 1)
    sums = Spreading.of(positions, -0.5).spectra(np.ones((1, len(positions))), count)[0]
    near = np.flatnonzero(np.abs(sums / len(positions)) ** 2 > _LEAST / 2)
    return _peaks(axis, origin, period * (near[:, None] / count - 0.5))


def _peaks(axis: Axis, coordinates: np.ndarray, grid: np.ndarray) -> Rivals:
    """The other peaks of each path's correlation with all atoms, climbed from a `grid`."""
    whole = Manifold(np.ones((1, len(axis.design))), axis.design[None])
    seen = axis.manifold(whole)
    paths, atoms = (unit(seen.response(each[None])[0]) for each in (coordinates, grid))
    rough = np.abs(paths.conj() @ atoms.T) ** 2
    least = np.sort(rough)[:, -_MOST_STARTS:][:, :1].clip(_LEAST)
    owners, starts = np.nonzero(rough >= least)
    peaks, widths = grid[starts][None], seen.bandwidths()[0].clip(1)
    if len(owners):
        peaks = seen.nearest(paths[None, owners], peaks, _NEWTON_STEPS, 1 / widths)[0]
    # Within a radian of phase across the elements, two peaks are one.
    shifts = peaks[0] - coordinates[owners]
    cells = np.rint(shifts * widths / 2)
    kept = np.unique(np.column_stack([owners, cells]), axis=0, return_index=True)[1]
    kept = kept[cells[kept].any(axis=1)]
    rivals = unit(seen.response(peaks[:, kept])[0])
    return Rivals(
        owners=owners[kept],
        shifts=shifts[kept],
        likeness=np.abs(np.vecdot(paths[owners[kept]], rivals)) ** 2,
        overlaps=np.abs(whole.response(shifts[None, kept])[0].mean(axis=1)),
    )

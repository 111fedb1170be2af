"""A second start for paths that differ only in their angle at an end with few beams.

Few beams have high sidelobes. Two paths with the same delay, and the same angle at the other end,
can then look most like a third direction, and a greedy search makes up for that with further wrong
paths. They fit the beams, but not the antennas. Trying every pair of directions finds the true two.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mompnet_cli.common.rows import thinned
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import unit
from mompnet_cli.recovery.fit import Fit

_TOGETHER = 0.4  # Chosen: the squared overlap along the other axes of paths in one cluster.
_FEWEST = 3  # Derived: paths in a cluster; two wrong ones would not fit the beams.
_MOST_DIRECTIONS = 512  # Budget: the directions of which every pair is tried.
_TWIN = 0.2  # Chosen: in radians of phase, how far from a path its twin starts.
_SAME = 0.8  # Chosen: the squared overlap of two directions that a refinement would merge.


def second_starts(
    outputs: Outputs,
    axis: int,
    fit: Fit,
    manifolds: Sequence[Manifold],
    grid: np.ndarray,
    bandwidths: np.ndarray,
) -> Iterator[tuple[int, np.ndarray]]:
    """Rows of `fit`, each with coordinates (K, C) in which a pair replaces its largest cluster."""
    columns, most, fit = outputs.shared.columns[axis], fit.gains.shape[1], fit.trimmed()
    if grid.shape[1] == 1:
        grid = np.linspace(grid[0], grid[-1], min(2 * len(grid), _MOST_DIRECTIONS))
    grid = thinned(grid, _MOST_DIRECTIONS)
    gaps = ((fit.coordinates[:, :, None] - fit.coordinates[:, None]) * bandwidths) ** 2
    along = gaps[..., columns].sum(axis=3)
    clusters = (np.exp(along - gaps.sum(axis=3)) > _TOGETHER) & fit.present[:, None]
    # A path and its ground reflection are one direction.
    is_new = ~np.any(np.tril(np.exp(-gaps.sum(axis=3)) > _SAME, -1), axis=2)
    powers = np.abs(fit.gains) ** 2 * (np.sum(clusters & is_new[:, None], axis=2) >= _FEWEST)
    for row in np.flatnonzero(powers.any(axis=1) & (fit.counts < most)).tolist():
        main, paths = powers[row].argmax(), fit.coordinates[row]
        own = [each.of_users(np.array([row])) for each in manifolds]
        others = fit.present[row] & ~clusters[row, main]
        factors = [each[0] for each in outputs.shared.responses(own, paths[None])]
        signal, overlaps = np.moveaxis(outputs.values[row], axis, 0), 1
        for factor in reversed(factors[:axis] + factors[axis + 1 :]):
            probe = factor[main].conj()
            signal, overlaps = signal @ probe, overlaps * (factor @ probe)
        signal -= (others * fit.gains[row] * overlaps) @ factors[axis]
        pair = np.tile(paths[main], (2, 1))
        pair[:, columns] = grid[_best_pair(own[axis].response(grid[None], SINGLE)[0], signal)]
        # Each may hide its ground reflection. A twin that explains nothing is dropped at once.
        twins = pair + _TWIN / np.maximum(bandwidths, 1)
        yield row, np.vstack([paths[others], pair, twins])[:most]


def _best_pair(atoms: np.ndarray, signal: np.ndarray) -> list[int]:
    """The two of `atoms` (A, N) whose span holds most of `signal`."""
    atoms = unit(atoms)
    held = atoms.conj() @ SINGLE.working(unit(signal.astype(complex)))
    gram = atoms.conj() @ atoms.T
    added = np.abs(held[:, None] - gram * held) ** 2 / (1.001 - np.abs(gram) ** 2)
    return list(divmod(int(np.argmax(added + np.abs(held) ** 2)), len(atoms)))

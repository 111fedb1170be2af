"""MOMP off the grid: detect a path, refine all paths together, drop any that became idle."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mompnet_cli.recovery.algebra import conj, outer_rows, power, single
from mompnet_cli.recovery.batching import Batch, Kernel, Observation
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.manifold import Manifold
from mompnet_cli.recovery.newton import refine_jointly
from mompnet_cli.recovery.planar import Planar
from mompnet_cli.recovery.search import Residual, atoms_at, beam_search, refine

_BEAM_WIDTH = 96  # At the paper's size, an exhaustive search gains 0.1 dB for a third more time.
_BLOCK = 5  # paths subtracted at a time
_FEW_PATHS = 8  # The refinement is also compiled for this many slots, which most channels fit.


class Search(NamedTuple):
    """What the off-grid estimator is run with."""

    manifolds: tuple[Manifold, ...]
    dictionaries: tuple[Dictionary, ...]
    coarse: tuple[Dictionary, ...]  # every `stride`-th atom of each dictionary
    strides: tuple[int, ...]
    sweeps: int


@dataclass(frozen=True)
class Paths:
    """The paths of a batch while they are being found."""

    counts: np.ndarray  # (n,)
    coordinates: np.ndarray  # (n, K, D)
    gains: np.ndarray  # (n, K), as in `Refined`
    energies: np.ndarray  # (n, K)
    grams: np.ndarray  # (n, K, K)
    residual_energies: np.ndarray  # (n,)


@Kernel
def strongest_left(
    search: Search, observation: Observation, coordinates: tf.Tensor, gains: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """The indices and the energy of the best atom in what the given paths leave unexplained."""
    manifolds = [manifold.of_user(observation.user) for manifold in search.manifolds]
    dictionaries, coarse = (
        [dictionary.of_user(observation.user) for dictionary in group]
        for group in (search.dictionaries, search.coarse)
    )
    gains = single(gains) * observation.matrix.size**-0.5
    residual = Residual(_subtract(observation.matrix, manifolds, coordinates, gains))
    indices = beam_search(residual.matrix, coarse, _BEAM_WIDTH) * search.strides
    signal = residual.along_leading(outer_rows(atoms_at(dictionaries[:-1], indices), 1)[0])
    indices = tf.concat([indices[:-1], [dictionaries[-1].best_for(signal)]], 0)
    pick = refine(residual, dictionaries, indices, search.sweeps)
    atom = outer_rows(atoms_at(dictionaries[:-1], pick.indices), 1)[0]
    return pick.indices, power(tf.reduce_sum(conj(atom) * pick.along_last))


def _subtract(
    matrix: Planar, manifolds: list[Manifold], coordinates: tf.Tensor, gains: tf.Tensor
) -> Planar:
    """Take the paths out of `matrix` a few at a time, and stop at the first empty slot."""
    padding = [[0, -gains.shape[0] % _BLOCK + _BLOCK]]
    coordinates = tf.reshape(tf.pad(coordinates, [*padding, [0, 0]]), (-1, _BLOCK, len(manifolds)))
    gains = tf.reshape(tf.pad(gains, padding), (-1, _BLOCK))

    def step(block: tf.Tensor, matrix: Planar) -> tuple[tf.Tensor, Planar]:
        at = tf.gather(coordinates, block)
        *leading, last = (m.response(at[:, d]) for d, m in enumerate(manifolds))
        columns = tf.gather(gains, block)[:, None] * outer_rows(leading, _BLOCK)
        return block + 1, matrix.minus_outer(columns, last)

    return tf.while_loop(lambda block, _: power(tf.gather(gains, block)[0]) > 0, step, (0, matrix))[
        1
    ]


def pursue(
    search: Search, grids: list[np.ndarray], batch: Batch, thresholds: np.ndarray, max_paths: int
) -> Paths:
    """Find each observation's paths whose energy is above its entry of `thresholds`."""
    n = len(batch)
    paths = Paths(
        counts=np.zeros(n, np.int32),
        coordinates=np.zeros((n, max_paths, len(grids))),
        gains=np.zeros((n, max_paths), complex),
        energies=np.zeros((n, max_paths)),
        grams=np.zeros((n, max_paths, max_paths), complex),
        residual_energies=batch.energies.copy(),
    )
    rows = np.arange(n)
    for _ in range(2 * max_paths):  # Dropping paths can make a row need more rounds than slots.
        indices, energies = strongest_left(
            search, batch, paths.coordinates[rows], paths.gains[rows], rows=rows
        )
        detected = energies > thresholds[rows]
        rows, indices = rows[detected], indices[detected]
        found = np.column_stack([grid[indices[:, d]] for d, grid in enumerate(grids)])
        paths.coordinates[rows, paths.counts[rows]] = found
        paths.counts[rows] += 1
        changed = rows
        while len(changed):
            _refine(search, batch, paths, changed)
            # Half the threshold, so that adding and dropping cannot go round in circles.
            changed = _drop_idle(paths, changed, thresholds / 2)
        rows = rows[paths.counts[rows] < max_paths]
        if not len(rows):
            break
    return paths


def _refine(search: Search, batch: Batch, paths: Paths, rows: np.ndarray) -> None:
    max_paths = paths.gains.shape[1]
    few = (paths.counts[rows] <= _FEW_PATHS) & (max_paths > 1.5 * _FEW_PATHS)
    needed = np.where(few, _FEW_PATHS, max_paths)
    for slots in np.unique(needed):
        group = rows[needed == slots]
        fit = refine_jointly(
            search.manifolds,
            batch,
            paths.coordinates[group, :slots],
            paths.counts[group],
            rows=group,
        )
        paths.gains[group], paths.energies[group], paths.grams[group] = 0, 0, 0
        paths.coordinates[group, :slots] = fit.coordinates
        paths.gains[group, :slots] = fit.gains
        paths.energies[group, :slots] = fit.energies
        paths.grams[group, :slots, :slots] = fit.gram
        paths.residual_energies[group] = fit.residual_energy


def _drop_idle(paths: Paths, rows: np.ndarray, floors: np.ndarray) -> np.ndarray:
    """Remove each row's weakest path if it is below the floor. Returns the rows changed."""
    present = np.arange(paths.gains.shape[1]) < paths.counts[rows, None]
    energies = np.where(present, paths.energies[rows], np.inf)
    idle = energies.min(axis=1) < floors[rows]
    rows, weakest = rows[idle], energies.argmin(axis=1)[idle]
    paths.counts[rows] -= 1
    paths.coordinates[rows, weakest] = paths.coordinates[rows, paths.counts[rows]]
    return rows


def shrink(paths: Paths, noise_variances: np.ndarray) -> np.ndarray:
    """Wiener gains, each path's own power being its prior and its fitted numbers its noise.

    A path has 2 + D real parameters, each of which takes up σ²/2 of noise. A lone path of energy
    E is thus scaled by E / (E + (1 + D/2) σ²), which only matters near the threshold.
    """
    used = max(int(paths.counts.max()), 1)
    gains, grams = paths.gains[:, :used], paths.grams[:, :used, :used]
    absorbed = (1 + paths.coordinates.shape[2] / 2) * noise_variances[:, None]
    ridges = np.divide(absorbed, np.abs(gains) ** 2, out=np.ones(gains.shape), where=gains != 0)
    shrunk = np.zeros_like(paths.gains)
    matrices = grams + (ridges[:, None] + 1e-12) * np.eye(used)
    shrunk[:, :used] = np.linalg.solve(matrices, grams @ gains[..., None])[..., 0]
    return shrunk

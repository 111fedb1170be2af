"""Simultaneous OMP, the usual estimator for hybrid beamforming.

All subcarriers share one support of AoAs and AoDs, and each has gains of its own. It does not use
that a path also has a delay.
"""

import numpy as np

from mompnet_cli.physics.gaps import View, compacted, through
from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.system import System

_OVERSAMPLING = 4  # Chosen: atoms for each antenna.
_MOST_ATOMS = 30  # Chosen: as for MOMP.


def somp(
    system: System, hardware: Hardware, observations: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Channels for `observations`, with the first MS of `hardware`. They are zero on subcarriers
    that were not observed."""
    ends = zip(system.manifolds(hardware.blocks)[:DELAY], system.grids(_OVERSAMPLING), strict=False)
    atoms = [each.response(grid.reshape(1, len(grid), -1))[0] for each, grid in ends]
    seen = [sensing.apply(each, 1) for sensing, each in zip(system.sensing, atoms, strict=False)]
    observed = system.observe(observations)
    channels = np.zeros((len(observations), *system.shape), np.complex64)
    for row, variance in enumerate(variances):
        views: list[View] = observed.views(row)
        own = [through(view, each, 1) for view, each in zip(views, seen, strict=False)]
        (at_bs, at_ms), gains = _pursue(compacted(views, observed.values[row]), own, variance)
        pilots = through(views[DELAY], system.observed, 0)
        pairs = atoms[BS][at_bs, :, None] * atoms[MS][at_ms, None]
        channels[row][..., pilots] = np.tensordot(pairs, gains, (0, 0))
    return channels


def _pursue(
    y: np.ndarray, atoms: list[np.ndarray], variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The atoms (2, K) at both ends and their gains (K, S). It stops when only noise is left."""
    bs, ms = ((a / (np.linalg.norm(a, axis=1, keepdims=True) + 1e-30)).conj() for a in atoms)
    matrix = y.reshape(-1, y.shape[2]).astype(complex)
    support, columns, residual = list[tuple](), [], matrix
    while len(support) < min(_MOST_ATOMS, len(matrix)):
        beams = (bs @ residual.reshape(len(y), -1)).reshape(len(bs), y.shape[1], -1)
        scores = np.vecdot(ms, ms @ (beams @ beams.conj().swapaxes(1, 2))).real
        support.append(np.unravel_index(scores.argmax(), scores.shape))
        columns.append(np.kron(atoms[BS][support[-1][0]], atoms[MS][support[-1][1]]))
        gains = np.linalg.lstsq(np.transpose(columns), matrix, 1e-6)[0]
        residual = matrix - np.transpose(columns) @ gains
        if np.vdot(residual, residual).real <= y.size * variance:
            break
    return np.transpose(support), gains

"""Simultaneous OMP, the usual estimator for hybrid beamforming.

All subcarriers share one support of AoAs and AoDs, and each has gains of its own. It does not use
that a path also has a delay.
"""

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import unit
from mompnet_cli.recovery.settings import Recovery

_OVERSAMPLING = 4  # Chosen: atoms for each antenna.


def simultaneous_omp(
    stored_observations: np.ndarray, noise_variance: np.ndarray, calibration: Calibration
) -> np.ndarray:
    system = calibration.system
    return somp(system.nominal(), system.observe(stored_observations), noise_variance)


def somp(hardware: Hardware, outputs: Outputs, variances: np.ndarray) -> np.ndarray:
    """Channels for observations without holes, with the first MS of `hardware`. They are zero on
    subcarriers that were not observed."""
    whole = outputs.shared.whole
    ends = zip(whole.manifolds(hardware.blocks)[:DELAY], whole.axes, strict=False)
    atoms = [each.response(axis.grid(_OVERSAMPLING)[None])[0] for each, axis in ends]
    channels = np.zeros((len(variances), *whole.shape), np.complex64)
    for row, own in enumerate(outputs.own):
        observed = [axis.apply(each, 1) for axis, each in zip(own.axes, atoms, strict=False)]
        (at_bs, at_ms), gains = _pursue(own.narrow(outputs.values[row]), observed, variances[row])
        pairs = atoms[BS][at_bs, :, None] * atoms[MS][at_ms, None]
        channels[row][..., own.axes[DELAY].observed] = np.tensordot(pairs, gains, (0, 0))
    return channels


def _pursue(
    y: np.ndarray, atoms: list[np.ndarray], variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The atoms (2, K) at both ends and their gains (K, S). It stops when only noise is left."""
    bs, ms = (unit(each).conj() for each in atoms)
    matrix = y.reshape(-1, y.shape[2]).astype(complex)
    support, columns, residual = list[tuple](), [], matrix
    while len(support) < min(Recovery.max_atoms, len(matrix)):
        beams = (bs @ residual.reshape(len(y), -1)).reshape(len(bs), y.shape[1], -1)
        scores = np.vecdot(ms, ms @ (beams @ beams.conj().swapaxes(1, 2))).real
        support.append(np.unravel_index(scores.argmax(), scores.shape))
        columns.append(np.kron(atoms[BS][support[-1][0]], atoms[MS][support[-1][1]]))
        gains = np.linalg.lstsq(np.transpose(columns), matrix, 1e-6)[0]
        residual = matrix - np.transpose(columns) @ gains
        if np.vdot(residual, residual).real <= y.size * variance:
            break
    return np.transpose(support), gains

"""The paper's Algorithm 1 and Table I, line by line, in plain NumPy.

Read this first. `momp.py` computes the same some two hundred times as fast, and is tested against
it. The dictionaries D_1, D_2 and D_3 are (N, A) matrices whose columns have unit norm.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.system import System

Dictionaries = Sequence[np.ndarray]


def dictionaries(
    system: System, hardware: Hardware, user: int, oversampling: int = 10
) -> list[np.ndarray]:
    """D_B, one user's D_m, and D_S: section IV-A."""
    manifolds = system.measurement.manifolds(hardware.of_users(np.array([user]))[0].blocks)
    pairs = zip(manifolds, system.axes, strict=True)
    columns = [each.response(axis.grid(oversampling)[None])[0].T for each, axis in pairs]
    return [each / np.linalg.norm(each, axis=0) for each in columns]


def momp(
    observation: np.ndarray,
    dictionaries: Dictionaries,
    noise_variance: float,
    max_atoms: int = 30,
    sweeps: int = 2,
    exact: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """Algorithm 1. Returns the denoised channel, and the support I as rows of (i_1, i_2, i_3)."""
    y = observation.astype(complex).ravel()
    support, atoms, residual = [], [], y
    while True:
        r = residual.reshape(observation.shape)
        indices = omp_search(r, dictionaries) if exact else momp_search(r, dictionaries, sweeps)
        support.append(indices)
        atoms.append(reduce(np.kron, (d[:, i] for d, i in zip(dictionaries, indices, strict=True))))
        chosen = np.column_stack(atoms)  # D_I
        residual = y - chosen @ np.linalg.lstsq(chosen, y)[0]
        # The paper leaves the stopping criterion open. Ours is that only the noise is left.
        if len(atoms) == max_atoms or np.vdot(residual, residual).real <= y.size * noise_variance:
            return (y - residual).reshape(observation.shape), np.array(support)


def momp_search(residual: np.ndarray, dictionaries: Dictionaries, sweeps: int) -> list[int]:
    """The right column of Table I: one dimension after another."""
    indices, rest = [], residual
    for dictionary in dictionaries:  # Steps 1 to 3
        correlations = correlate(rest, dictionary, 0)
        energies = np.sum(np.abs(correlations.reshape(len(correlations), -1)) ** 2, axis=1)
        indices.append(int(np.argmax(energies)))
        rest = correlations[indices[-1]]
    for _ in range(sweeps):  # Step 4: choose each index again, with the others fixed.
        for axis, dictionary in enumerate(dictionaries):
            signal = residual
            for other in set(range(len(dictionaries))) - {axis}:
                signal = correlate(signal, dictionaries[other][:, [indices[other]]], other)
            indices[axis] = int(np.argmax(np.abs(correlate(signal, dictionary, axis))))
    return indices


def omp_search(residual: np.ndarray, dictionaries: Dictionaries) -> list[int]:
    """The left column of Table I: all dimensions at once."""
    for axis, dictionary in enumerate(dictionaries):
        residual = correlate(residual, dictionary, axis)
    return [int(i) for i in np.unravel_index(np.argmax(np.abs(residual)), residual.shape)]


def correlate(tensor: np.ndarray, dictionary: np.ndarray, axis: int) -> np.ndarray:
    """The mode product Dᴴ ×_axis tensor."""
    return np.moveaxis(np.tensordot(dictionary.conj(), tensor, (0, axis)), 0, axis)

"""MOMP in double-precision NumPy, one observation at a time: the yardsticks for the real one.

Dictionaries are (N, A) matrices with unit-norm columns. Both forms return the channel estimate
and the chosen indices.
"""

from functools import reduce

import numpy as np


def unit_dictionaries(system, hardware, user, oversampling=10):
    """One user's BS, MS and delay dictionaries."""
    pairs = zip(
        system.apertures(hardware, observed_only=True), system.grids(oversampling), strict=True
    )
    columns = [a.of_users(np.array([user])).response(grid[None])[0].T for a, grid in pairs]
    return [c / np.linalg.norm(c, axis=0) for c in columns]


def correlate(tensor: np.ndarray, matrix: np.ndarray, axis: int) -> np.ndarray:
    """The mode product Dᴴ ×_axis tensor."""
    return np.moveaxis(np.tensordot(matrix.conj(), tensor, (0, axis)), 0, axis)


def sequential_search(residual: np.ndarray, dictionaries: list, sweeps: int) -> list[int]:
    """The right column of the paper's Table I."""
    indices, rest = [], residual
    for dictionary in dictionaries:
        correlations = correlate(rest, dictionary, 0)
        energies = np.sum(np.abs(correlations.reshape(len(correlations), -1)) ** 2, axis=1)
        indices.append(int(np.argmax(energies)))
        rest = correlations[indices[-1]]
    for _ in range(sweeps):
        for axis, dictionary in enumerate(dictionaries):
            signal = residual
            for other in set(range(len(dictionaries))) - {axis}:
                signal = correlate(signal, dictionaries[other][:, [indices[other]]], other)
            indices[axis] = int(np.argmax(np.abs(dictionary.conj().T @ signal.ravel())))
    return indices


def exact_search(residual: np.ndarray, dictionaries: list, sweeps: int) -> list[int]:
    """The left column of the paper's Table I."""
    for axis, dictionary in enumerate(dictionaries):
        residual = correlate(residual, dictionary, axis)
    return [int(i) for i in np.unravel_index(np.argmax(np.abs(residual)), residual.shape)]


def literal_momp(observation, dictionaries, noise_variance, max_atoms=30, sweeps=2, exact=False):
    """The paper's Algorithm 1 as printed: explicit atoms, and least squares afresh each time."""
    search = exact_search if exact else sequential_search
    y = observation.astype(complex).ravel()
    residual, support, atoms = y, [], []
    while True:
        support.append(search(residual.reshape(observation.shape), dictionaries, sweeps))
        atoms.append(
            reduce(np.kron, (d[:, i] for d, i in zip(dictionaries, support[-1], strict=True)))
        )
        matrix = np.column_stack(atoms)
        residual = y - matrix @ np.linalg.lstsq(matrix, y)[0]
        if len(atoms) == max_atoms or np.vdot(residual, residual).real <= y.size * noise_variance:
            return (y - residual).reshape(observation.shape), np.array(support)


def gram_momp(observation, dictionaries, noise_variance, max_atoms=30, sweeps=2):
    """The same for three dictionaries, with small Gram matrices in place of explicit atoms."""
    y = observation.astype(complex)
    bs, ms, delay = (d.conj().T for d in dictionaries)
    residual, support, projections = y, [], []
    while True:
        unfolded = residual.reshape(len(y), -1)
        i = np.argmax(np.sum(bs @ (unfolded @ unfolded.conj().T) * bs.conj(), axis=1).real)
        rest = ms @ (bs[i] @ unfolded).reshape(y.shape[1:])
        j = np.argmax(np.sum(np.abs(rest) ** 2, axis=1))
        k = np.argmax(np.abs(delay @ rest[j]))
        for _ in range(sweeps):
            antennas = residual @ delay[k]
            i = np.argmax(np.abs(bs @ (antennas @ ms[j])))
            j = np.argmax(np.abs(ms @ (bs[i] @ antennas)))
            k = np.argmax(np.abs(delay @ (ms[j] @ (bs[i] @ unfolded).reshape(y.shape[1:]))))
        support.append((i, j, k))
        projections.append(bs[i] @ (y @ delay[k]) @ ms[j])
        a, b, c = (d[:, i] for d, i in zip(dictionaries, np.transpose(support), strict=True))
        gains = np.linalg.solve((a.conj().T @ a) * (b.conj().T @ b) * (c.conj().T @ c), projections)
        residual = y - (((a * gains)[:, None] * b).reshape(-1, len(gains)) @ c.T).reshape(y.shape)
        if len(gains) == max_atoms or np.vdot(residual, residual).real <= y.size * noise_variance:
            return y - residual, np.array(support)

"""The method of optimal directions: a dictionary with every entry free, as the baseline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mompnet_cli.common.parallel import split_rows
from mompnet_cli.physics.vectors import unit

# Chosen: MOD stops if so many iterations gain less than this share, or after so many in all.
_PATIENCE, _TOLERANCE, _MAX_ITERATIONS = 10, 1e-3, 1000
_BLOCK = 256  # Budget: vectors whose correlations stay in the cache.


def sparse_codes(vectors: np.ndarray, atoms: np.ndarray, sparsity: int) -> sparse.csr_array:
    """The coefficients (n, A) of unit-norm `atoms` (A, N) after `sparsity` steps of OMP.

    MOD codes thousands of short vectors at each iteration, so they all take each step together.
    The compiled MOMP takes one observation at a time, which pays only for long ones.
    """
    vectors, atoms = (np.asarray(values, np.complex64) for values in (vectors, atoms))
    count, adjoint, residuals = len(vectors), atoms.conj().T, vectors.copy()
    chosen, gains = np.empty((sparsity, count), int), np.empty((sparsity, count), np.complex64)
    basis: list[np.ndarray] = []
    triangle = np.zeros((sparsity, sparsity, count), np.complex64)
    for k in range(sparsity):
        blocks = split_rows(residuals, _BLOCK)
        chosen[k] = np.concatenate([np.abs(block @ adjoint).argmax(axis=1) for block in blocks])
        direction = atoms[chosen[k]]
        for j, earlier in enumerate(basis):
            triangle[j, k] = np.vecdot(earlier, direction)
            direction -= triangle[j, k, :, None] * earlier
        triangle[k, k] = np.maximum(np.sqrt(np.vecdot(direction, direction).real), 1e-3)
        basis.append(direction * (1 / triangle[k, k, :, None].real))
        gains[k] = np.vecdot(basis[k], residuals)
        residuals -= gains[k, :, None] * basis[k]
    for k in reversed(range(sparsity)):
        later = np.sum(triangle[k, k + 1 :] * gains[k + 1 :], axis=0)
        gains[k] = (gains[k] - later) / triangle[k, k]
    entries = gains.T.ravel().astype(complex), chosen.T.ravel(), sparsity * np.arange(count + 1)
    return sparse.csr_array(entries, (count, len(atoms)))


@dataclass(frozen=True)
class LearnedDictionary:
    atoms: np.ndarray  # (A, N), unit norm: the one that left least
    history: list[np.ndarray]  # the dictionary after each iteration, from none
    converged: bool


def mod(vectors: np.ndarray, start: np.ndarray, sparsity: int) -> LearnedDictionary:
    """Alternate OMP and least squares until the residual has stopped falling.

    The dictionary update is solved as a lightly damped change to the present atoms. That has the
    fixed points of D = Y Xᴴ (X Xᴴ)⁻¹, and exists where that does not: an unused atom stays as it
    is, and fewer vectors than atoms move the dictionary only as far as they must.
    """
    history, costs = [unit(start)], []
    while True:
        codes = sparse_codes(vectors, history[-1], sparsity)
        residual = vectors - codes @ history[-1]
        costs.append(np.vdot(residual, residual).real)
        converged = min(costs) >= (1 - _TOLERANCE) * min(costs[:-_PATIENCE], default=np.inf)
        if converged or len(costs) == _MAX_ITERATIONS:
            return LearnedDictionary(history[np.argmin(costs)], history, bool(converged))
        adjoint = codes.conj().T
        gram = (adjoint @ codes).toarray()
        gram += 1e-3 * np.trace(gram).real / len(gram) * np.eye(len(gram))
        history.append(unit(history[-1] + np.linalg.solve(gram, adjoint @ residual)))

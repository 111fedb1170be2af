"""The method of optimal directions: a dictionary with every entry free, as the baseline."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mompnet_cli import limits
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.recovery.batching import Batch
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.momp import Pursuit, momp

_PATIENCE, _TOLERANCE, _MAX_ITERATIONS = 10, 1e-3, 1000


class SparseCoder:
    """OMP with a fixed number of steps on a fixed set of vectors (n, N), for any dictionary."""

    def __init__(self, vectors: np.ndarray, sparsity: int) -> None:
        self._sparsity = sparsity
        size = limits.batch_rows(vectors.shape[1:])
        self._batches = [
            Batch.of(part, np.zeros(len(part)), np.zeros(len(part), int), size)
            for part in split_rows(vectors, size)
        ]

    def __call__(self, atoms: np.ndarray) -> sparse.csr_array:
        """The coefficients (n, A) of unit-norm `atoms` (A, N)."""
        pursuit = Pursuit((Dictionary.from_atoms(atoms[None]),), self._sparsity, sweeps=0)
        supports = list(parallel_map(lambda batch: momp(pursuit, batch), self._batches))
        scales = np.concatenate([batch.scales for batch in self._batches])
        gains = np.concatenate([support.gains for support in supports]) * scales[:, None]
        columns = np.concatenate([support.indices for support in supports]).ravel()
        rows = np.repeat(np.arange(len(gains)), self._sparsity)
        return sparse.csr_array((gains.ravel(), (rows, columns)), shape=(len(gains), len(atoms)))


@dataclass(frozen=True)
class LearnedDictionary:
    atoms: np.ndarray  # (A, N), unit norm
    iterations: int
    converged: bool


def mod(vectors: np.ndarray, start: np.ndarray, sparsity: int) -> LearnedDictionary:
    """Alternate OMP and least squares until the residual has stopped falling.

    The dictionary update is solved as a lightly damped change to the present atoms. That has the
    fixed points of D = Y Xᴴ (X Xᴴ)⁻¹, and exists where that does not: an unused atom stays as it
    is, and fewer vectors than atoms move the dictionary only as far as they must.
    """
    code = SparseCoder(vectors, sparsity)
    atoms = best = start / np.linalg.norm(start, axis=1, keepdims=True)
    lowest: list[float] = []
    for iteration in range(1, _MAX_ITERATIONS + 1):
        codes = code(atoms)
        residual = vectors - codes @ atoms
        cost = float(np.vdot(residual, residual).real)
        if not lowest or cost < lowest[-1]:
            best = atoms
        lowest.append(min([cost, *lowest[-1:]]))
        if iteration > _PATIENCE and lowest[-1] >= (1 - _TOLERANCE) * lowest[-1 - _PATIENCE]:
            return LearnedDictionary(best, iteration, converged=True)
        adjoint = codes.conj().T
        gram = (adjoint @ codes).toarray()
        damping = 1e-3 * np.trace(gram).real / len(gram)
        atoms = atoms + np.linalg.solve(gram + damping * np.eye(len(gram)), adjoint @ residual)
        atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    return LearnedDictionary(best, _MAX_ITERATIONS, converged=False)

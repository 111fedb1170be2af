"""Step 1 of Table I: the residual's energy along each atom of D_1, kept up atom by atom.

For atoms a_k ⊗ o_k with gains x_k, and c_k = ⟨a, a_k⟩ for the atom a that is scored,

    ‖aᴴR‖² = ‖aᴴY‖² - 2 Re Σ_k (x_k c_k)* aᴴY o_k* + Σ_kl (x_k c_k)* ⟨o_k, o_l⟩ x_l c_l.

That takes K² operations for each a, where the residual's covariance would take N².
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled
from mompnet_cli.recovery.kernels.dictionary import energies_along
from mompnet_cli.recovery.kernels.vectors import argmax, correlations, power


class FirstStep(NamedTuple):
    """Real and imaginary parts are in rows of their own, so that the loops vectorize."""

    observed: np.ndarray  # (A,) ‖aᴴY‖²
    overlaps: np.ndarray  # (K, 2, A) c_k
    signatures: np.ndarray  # (K, 2, A) aᴴY o_k*
    rest_gram: np.ndarray  # (K, K) ⟨o_k, o_l⟩, below the diagonal


@compiled
def start_first_step(atoms: np.ndarray, matrix: np.ndarray, most: int) -> FirstStep:
    observed = energies_along(atoms, matrix.reshape(atoms.shape[1], -1))
    overlaps = np.empty((most, 2, len(atoms)), np.float32)
    rest_gram = np.empty((most, most), np.complex64)
    return FirstStep(observed, overlaps, np.empty_like(overlaps), rest_gram)


@compiled
def correlate_into(atoms: np.ndarray, signal: np.ndarray, parts: np.ndarray) -> None:
    """Write ⟨a, signal⟩ for each atom a into `parts` (2, A)."""
    conjugated = correlations(atoms, signal).view(np.float32)
    for i in range(len(atoms)):
        parts[0, i], parts[1, i] = conjugated[2 * i], -conjugated[2 * i + 1]


@compiled
def best_first_atom(first_step: FirstStep, gains: np.ndarray) -> int:
    """The atom of the first dimension that holds most of the residual."""
    observed, c, signatures, rest_gram = first_step
    size, two = len(observed), np.float32(2)
    energies, real, imag = observed.copy(), np.empty_like(observed), np.empty_like(observed)
    for k in range(len(gains)):
        own, weight = power(gains[k]), -two * gains[k].conjugate()
        for i in range(size):
            term = weight * complex(signatures[k, 0, i], signatures[k, 1, i])
            real[i], imag[i] = term.real + own * c[k, 0, i], term.imag + own * c[k, 1, i]
        for j in range(k):
            cross = -weight * rest_gram[k, j] * gains[j]
            for i in range(size):
                term = cross * complex(c[j, 0, i], c[j, 1, i])
                real[i] += term.real
                imag[i] += term.imag
        for i in range(size):
            energies[i] += c[k, 0, i] * real[i] + c[k, 1, i] * imag[i]
    return argmax(energies)

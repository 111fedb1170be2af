"""Paths, and the algebra of their atoms, for NumPy and TensorFlow alike.

An atom is the Kronecker product of one *factor* for each axis. Factors are (n, K, N), for K atoms
in each of n observations. No function here forms that product in full.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from mompnet_cli.physics.manifold import DOUBLE, Namespace, Tensor


@dataclass(frozen=True)
class Multipath:
    """Up to K paths for each of n channels. Slots past a channel's count have zero gain."""

    gains: np.ndarray  # α, complex (n, K); or (n, K, P, Q), one for each pair of polarizations
    coordinates: np.ndarray  # (n, K, C), in the order of `Measurement.coordinates`
    counts: np.ndarray  # (n,)

    @property
    def present(self) -> np.ndarray:
        """Which slots hold a path, (n, K)."""
        return np.arange(self.gains.shape[1]) < self.counts[:, None]

    @property
    def powers(self) -> np.ndarray:
        """|α|² of each path, summed over polarizations, (n, K)."""
        return np.sum(np.abs(self.gains) ** 2, axis=tuple(range(2, self.gains.ndim)))

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """The gains, with each path's multiplied by its own of `factors` (n, K)."""
        return (self.gains.T * factors.T).T

    def as_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates (n, A, C) and gains (n, A), with each path repeated for each of its gains."""
        gains = self.gains.reshape(len(self.gains), -1)
        return np.repeat(self.coordinates, math.prod(self.gains.shape[2:]), axis=1), gains


def leading(factors: Sequence[Tensor], xp: Namespace = DOUBLE) -> Tensor:
    """The Kronecker product of all factors but the last, (n, K, L)."""
    return reduce(lambda a, b: xp.flatten(a[..., None] * b[..., None, :]), factors[:-1])


def sum_of_paths(factors: Sequence[Tensor], gains: Tensor, xp: Namespace = DOUBLE) -> Tensor:
    """The paper's channel model, H = Σ α a_bs ⊗ a_ms ⊗ a_f, with a dimension for each axis.

    The `gains` are (n, K, 1), or (n, K, L) if they differ between the pairs of antennas.
    """
    matrices = xp.transpose(gains * leading(factors, xp)) @ factors[-1]
    return xp.reshape(matrices, (-1, *(factor.shape[2] for factor in factors)))


def correlations(factors: Sequence[Tensor], tensors: Tensor, xp: Namespace = DOUBLE) -> Tensor:
    """⟨atom_k, y⟩ for each of n `tensors`, as (n, K). It is the adjoint of `sum_of_paths`."""
    rows, last = xp.conj(leading(factors, xp)), xp.conj(factors[-1])
    return xp.sum((rows @ xp.reshape(tensors, (-1, rows.shape[2], last.shape[2]))) * last, -1)


def gram(factors: Sequence[Tensor], xp: Namespace = DOUBLE) -> Tensor:
    """⟨atom_k, atom_l⟩, as (n, K, K)."""
    first, *others = (xp.conj(factor) @ xp.transpose(factor) for factor in factors)
    return math.prod(others, start=first)


def overlap(gaps: np.ndarray, bandwidths: np.ndarray) -> np.ndarray:
    """Roughly the squared correlation of two atoms whose coordinates differ by `gaps` (..., C)."""
    return np.exp(-(gaps**2) @ bandwidths**2)

"""What some paths leave of an observation, kept as its terms: they are cheaper than their sum."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled
from mompnet_cli.recovery.kernels.vectors import (
    conjugate,
    correlations,
    multiply_in_place,
    subtract_in_place,
)


class Residual(NamedTuple):
    """R = Y - Σ_k x_k leading_k last_kᵀ, with all dimensions but the last down the rows."""

    matrix: np.ndarray  # Y, (L, N_D)
    gains: np.ndarray  # x, (K,)
    leading: np.ndarray  # (K, L)
    last: np.ndarray  # (K, N_D)


@compiled
def along_last(residual: Residual, atom: np.ndarray) -> np.ndarray:
    """The correlation with an atom of the last dimension, (L,)."""
    matrix, gains, leading, last = residual
    weights = multiply_in_place(correlations(last, atom), gains)
    return subtract_in_place(correlations(matrix, atom), weights @ leading)


@compiled
def along_leading(residual: Residual, atom: np.ndarray) -> np.ndarray:
    """The correlation with an atom (L,) of all the other dimensions, (N_D,)."""
    matrix, gains, leading, last = residual
    weights = multiply_in_place(correlations(leading, atom), gains)
    return subtract_in_place(conjugate(atom) @ matrix, weights @ last)

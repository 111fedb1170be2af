"""Complex vectors, which lie along the last dimension of an array."""

import numpy as np

ROUNDING = 1e-6  # Rounding: a sum in single precision holds nothing below this share of its energy.


def power(vectors: np.ndarray) -> np.ndarray:
    """The squared norm of each."""
    return np.vecdot(vectors, vectors).real


def unit(vectors: np.ndarray) -> np.ndarray:
    """Each at unit norm, unless it is zero."""
    norms = np.sqrt(power(vectors))[..., None]
    return vectors / np.where(norms > 0, norms, 1)

"""What a compiled search is told, and what it fills in."""

from typing import NamedTuple

import numpy as np


class Rules(NamedTuple):
    """How a search proceeds."""

    sweeps: int
    exact: bool  # OMP's full search in place of MOMP's sequential one
    threshold: float  # the least energy of a path, in noise variances; 0 to stop at ‖r‖² ≤ Nσ²
    contrast: float = 0.0  # the same, in variances of whatever else is left at the path's delay
    absorbed: float = 1.0  # as in `Measurement`


class Found(NamedTuple):
    """What a search fills in: the fields of `Fit`, for each observation at unit norm."""

    norms: np.ndarray  # (n,) what each observation was divided by
    counts: np.ndarray  # (n,)
    coordinates: np.ndarray  # (n, K, C)
    gains: np.ndarray  # (n, K, parts)
    amplitudes: np.ndarray  # (n, K)
    energies: np.ndarray  # (n, K)
    residuals: np.ndarray  # (n,)
    disturbances: np.ndarray  # (n,) or 0, where there is only noise

    @classmethod
    def empty(cls, observations: int, most: int, coordinates: int, parts: int = 1) -> "Found":
        shape = (observations, most)
        return cls(
            norms=np.zeros(observations),
            counts=np.zeros(observations, np.int32),
            coordinates=np.zeros((*shape, coordinates)),
            gains=np.zeros((*shape, parts), complex),
            amplitudes=np.zeros(shape),
            energies=np.zeros(shape),
            residuals=np.zeros(observations),
            disturbances=np.zeros(observations),
        )

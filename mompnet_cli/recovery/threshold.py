"""What noise alone can reach: in a residual, and along the best atom."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, polynomial

SIGMAS = 3.5  # Chosen: the standard deviations by which noise is unlikely to exceed its mean.


def above_noise(energy: Any, values: Any, variance: Any) -> Any:
    """The part of an `energy` in so many complex `values` that is surely not their noise."""
    return np.maximum(energy - (values + SIGMAS * np.sqrt(values)) * variance, 0)


@lru_cache
def detection_threshold(
    extents: tuple[float, ...], false_alarm_rate: float, gains: int = 1
) -> float:
    """The T for which max |⟨atom, noise⟩|² > Tσ² with probability `false_alarm_rate`.

    The maximum is over a box of continuous coordinates, whose sides `extents` are each a range
    times `Manifold.bandwidths`. The probability is the expected Euler characteristic of a χ² field
    with two degrees of freedom above the threshold,

        P(T) = exp(-T) Σ_j e_j He_j(√(2T)) / (2π)^(j/2),

    with e_j the elementary symmetric polynomials of the extents and He_j Hermite's. If a path has
    several `gains`, the tail of a χ² with twice as many degrees of freedom replaces exp(-T).
    """
    weights = polynomial.polyfromroots(-np.asarray(extents) / np.sqrt(2 * np.pi))[::-1]
    thresholds = np.linspace(0, 80, 8001)
    tails = np.exp(-thresholds) * sum(thresholds**k / math.factorial(k) for k in range(gains))
    rates = tails * hermite_e.hermeval(np.sqrt(2 * thresholds), weights)
    return float(thresholds[rates > false_alarm_rate].max(initial=0) + thresholds[1])


def contrast(threshold: float, values: int) -> float:
    """The same against a variance that is itself the mean of `values`: an F test's threshold."""
    return float(values * np.expm1(threshold / values))

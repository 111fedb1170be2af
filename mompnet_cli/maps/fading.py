"""What an unresolved echo of unknown phase does to a path's level and place."""

import numpy as np

from mompnet_cli.recovery.kernels.compiled import borrowing

NEPER_DB = 20 / np.log(10)
_LOGISTIC = np.sqrt(3) / np.pi  # its scale, for each standard deviation
_ODD, _ODD_DB = 0.03, 5.0  # Tuned: the share of levels that follow no rule, and their Cauchy width.


@borrowing
def chance_above(margin_db: float, variance: float) -> float:
    """The chance that a margin this uncertain is positive."""
    return 1 / (1 + np.exp(min(-margin_db / (_LOGISTIC * np.sqrt(variance)), 100)))


@borrowing
def fading_variance(ratio: float) -> float:
    return (NEPER_DB * ratio) ** 2 / 2


@borrowing
def level_density(excess_db: float, ratio: float, variance: float) -> float:
    """The density of a level, which an echo of any phase puts between 1 - ρ and 1 + ρ."""
    low, high = NEPER_DB * np.log(max(1 - ratio, 0.25)) - 0.1, NEPER_DB * np.log1p(ratio) + 0.1
    inside = chance_above(excess_db - low, variance) - chance_above(excess_db - high, variance)
    odd = 1 / (np.pi * _ODD_DB * (1 + (excess_db / _ODD_DB) ** 2))
    return (1 - _ODD) * inside / (high - low) + _ODD * odd


@borrowing
def echo_pull(excess_db: float, ratio: float, variance: float) -> tuple[float, float]:
    """How far toward its echo a path seems to lie, as a share of the way, and the variance.

    An echo z = ρ exp(jφ) pulls by Re z / (1 + z) = 1/2 - (1 - ρ²) / 2q, and the power q = |1 + z|²
    is seen.
    """
    if ratio == 0:
        return 0.0, 0.0
    power = min(max(np.exp(2 * excess_db / NEPER_DB), (1 - ratio) ** 2), (1 + ratio) ** 2)
    short = (1 - ratio**2) / (2 * power)
    prior, seen = ratio**2 / (2 * (1 - ratio**2)), (2 * short / NEPER_DB) ** 2 * variance
    weight = prior / (prior + seen)
    return weight * max(0.5 - short, -1.5), weight * seen + (0.1 * ratio) ** 2

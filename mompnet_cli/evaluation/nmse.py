"""Normalized mean squared error, three ways."""

import numpy as np


def decibels(ratio: np.ndarray | float) -> np.ndarray:
    return 10 * np.log10(np.maximum(ratio, 1e-30))


def nmse_db(errors: np.ndarray, energies: np.ndarray) -> dict[str, float]:
    """The mean (the paper's) and median of per-link NMSE, and the pooled Σ error / Σ energy.

    Link energies span tens of decibels, so the weakest few links decide the mean and the
    strongest few the pooled figure.
    """
    ratios = errors[energies > 0] / energies[energies > 0]
    figures = {
        "mean": ratios.mean(),
        "median": np.median(ratios),
        "pooled": errors.sum() / energies.sum(),
    }
    return {name: float(decibels(value)) for name, value in figures.items()}

"""The squared error that an estimate is expected to have, if the calibration is right."""

import numpy as np

from mompnet_cli.physics.system import System
from mompnet_cli.recovery.fit import Fit, free_columns

# Tuned: in detection thresholds, on other draws of TR 38.901 and other traces than the published
# ones. The paths that a search misses, in any case, for each path found, and for each faint one.
_MISSED, _FOR_A_PATH, _FOR_A_FAINT_PATH = 0.1, 0.08, 0.8
_OF_AN_ATOM = 0.7  # Tuned: the same, for what an atom on the grid leaves or takes up of the noise.
_FAINT = 3  # Chosen: in thresholds. Many paths this faint suggest more below the threshold.
_SIGMAS = 3  # Chosen: by which a residual must exceed the noise to count as signal.


def absorbed(system: System) -> float:
    """The noise that an off-grid path takes up, in variances: one half for each real parameter."""
    return float(np.prod(system.gain_shape) + len(free_columns(system)) / 2)


def at_antennas(system: System, fit: Fit) -> np.ndarray:
    """How much larger an error is in the whole channel than in what was observed of it, (n,)."""
    return np.prod(system.shape) / (system.gain * fit.sizes)


def faint_paths(fit: Fit, variances: np.ndarray, threshold: float) -> np.ndarray:
    """How many paths were only just detected, (n,)."""
    return (fit.present & (fit.energies < _FAINT * threshold * variances[:, None])).sum(axis=1)


def path_errors(
    system: System, fit: Fit, variances: np.ndarray, threshold: float, on_grid: bool
) -> np.ndarray:
    """Of the channels that the paths alone describe, (n,)."""
    if on_grid:
        own = threshold * (_MISSED + _OF_AN_ATOM * fit.counts)
    else:
        faint = faint_paths(fit, variances, threshold)
        missed = _MISSED + _FOR_A_PATH * fit.counts + _FOR_A_FAINT_PATH * faint * (1 + faint / 8)
        own = absorbed(system) * fit.counts + threshold * missed
    noise = (fit.sizes + _SIGMAS * np.sqrt(fit.sizes)) * variances
    # A search that ran to its cap leaves signal, which single precision hides below a floor.
    left = np.maximum(fit.residual_energies - noise - 1e-6 * fit.observed_energies, 0)
    return (own * variances + left) * at_antennas(system, fit) * (fit.observed_energies > 0)

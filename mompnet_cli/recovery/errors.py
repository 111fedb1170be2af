"""The squared error that the noise is expected to leave in an estimate, if the model is right."""

import numpy as np

from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.recovery.fit import Fit

# Tuned: in detection thresholds, on other draws of TR 38.901 and other traces than the published
# ones. The paths that a search misses, in any case, for each path found, and for each faint one.
_MISSED, _FOR_A_PATH, _FOR_A_FAINT_PATH = 0.1, 0.08, 0.8
_OF_AN_ATOM = 0.7  # Tuned: the error that each atom on the grid adds, in detection thresholds.
_FAINT = 3  # Chosen: in thresholds. Many paths this faint suggest more below the threshold.


def at_antennas(measurement: Measurement, fit: Fit) -> np.ndarray:
    """How much larger an error is in the whole channel than in what was observed of it, (n,)."""
    return measurement.whole.size / (measurement.gain * fit.sizes)


def faint_paths(fit: Fit, variances: np.ndarray, threshold: float) -> np.ndarray:
    """How many paths were only just detected, (n,)."""
    return (fit.present & (fit.energies < _FAINT * threshold * variances[:, None])).sum(axis=1)


def path_errors(measurement: Measurement, fit: Fit, threshold: float, on_grid: bool) -> np.ndarray:
    """Of the channels that the paths alone describe, (n,)."""
    variances = fit.noise_variances
    if on_grid:
        own = threshold * (_MISSED + _OF_AN_ATOM * fit.counts)
    else:
        faint = faint_paths(fit, variances, threshold)
        missed = _MISSED + _FOR_A_PATH * fit.counts + _FOR_A_FAINT_PATH * faint * (1 + faint / 8)
        own = measurement.absorbed * fit.counts + threshold * missed
    return own * variances * at_antennas(measurement, fit)

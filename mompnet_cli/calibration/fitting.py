"""The paths of a data set's observations, under a calibration."""

from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.noise import NoiseMeter
from mompnet_cli.recovery.settings import Recovery

_FAR_LESS = 0.5  # Chosen: the median of a few values of noise is not that far below their mean.


def estimator_for(model: Calibration, data: Observations) -> PathEstimator:
    return PathEstimator(data.system, model.for_users(data.labels).hardware, model.recovery)


def fit_rows(model: Calibration, data: Observations, rows: np.ndarray) -> Fit:
    return data.collect(estimator_for(model, data).fit, rows)


def with_noise_under(model: Calibration, data: Observations, rows: np.ndarray) -> Observations:
    """With lower noise variances, if the paths that the `model` finds in `rows` leave far less.

    In a small observation, such as one at a single frequency, the errors of an uncalibrated array
    pass for noise. What paths leave can only be more than the noise.
    """
    if not NoiseMeter(data.system.measurement).is_rough:
        return data
    for most, share in [(1, 0), (Recovery.max_atoms, 1)]:  # The first path needs no variance.
        variances = share * data.noise_variances
        fit = fit_rows(model.prober(most), replace(data, noise_variances=variances), rows)
        left = fit.residual_energies / fit.freedom(data.system.measurement)
        stated = data.noise_variances[rows]
        factor = np.median(left[stated > 0] / stated[stated > 0]) if stated.any() else 1
        if not 0 < factor < _FAR_LESS:
            break
        data = replace(data, noise_variances=factor * data.noise_variances)
    return data

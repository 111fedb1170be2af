"""The paths of a data set's observations, under a calibration."""

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit


def estimator_for(model: Calibration, data: Observations) -> PathEstimator:
    return PathEstimator(data.system, model.for_users(data.labels).hardware, model.recovery)


def fit_rows(model: Calibration, data: Observations, rows: np.ndarray) -> Fit:
    return data.collect(estimator_for(model, data).fit, rows)

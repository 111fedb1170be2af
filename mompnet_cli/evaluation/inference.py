"""Estimate a data set batch by batch."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mompnet_cli.learning.model import Model
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.direct import DirectPaths, direct_paths
from mompnet_cli.recovery.estimator import Estimator
from mompnet_cli.recovery.fit import Fit


class Inference(NamedTuple):
    channels: np.ndarray
    fit: Fit
    direct: DirectPaths


Infer = Callable[[np.ndarray, np.ndarray, np.ndarray], Inference]


def inference(model: Model, data: Observations, memory_mb: int, workload: int) -> Infer:
    """A function from what `data.read` returns to everything that `model` makes of it."""
    hardware = model.for_users(data.labels).hardware
    estimator = Estimator(data.system, hardware, model.recovery, memory_mb, workload)

    def infer(
        observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> Inference:
        channels, fit = estimator(observations, noise_variances, users)
        return Inference(
            channels, fit, direct_paths(fit, noise_variances, data.system, hardware, model.recovery)
        )

    return infer

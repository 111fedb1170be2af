"""What each observation shows on its own of how well the model fits it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.wavefronts import Wavefronts, main_wavefronts
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

_QUICK_PATHS = 6  # Chosen: enough to take the echoes out of the strongest path.


class Misfits(NamedTuple):
    """What each of n observations shows on its own. The first three are (n, 2): BS and MS."""

    whole: np.ndarray
    phases: np.ndarray
    resolutions: np.ndarray
    residual: np.ndarray  # what the paths leave, over the noise
    unexplained: np.ndarray  # the share of the signal that the paths surely leave
    is_empty: np.ndarray

    @classmethod
    def of(
        cls,
        estimator: PathEstimator,
        fit: Fit,
        y: np.ndarray,
        variances: np.ndarray,
        users: np.ndarray,
    ) -> "Misfits":
        ends, size = main_wavefronts(estimator, fit, y, variances, users), fit.sizes
        excess = above_noise(fit.residual_energies, size, variances)
        noise = np.maximum(size * variances, 1e-12 * fit.norms**2)
        return cls(
            whole=np.column_stack([end.misfits for end in ends]),
            phases=np.column_stack([end.phase_misfits for end in ends]),
            resolutions=np.column_stack([end.resolutions for end in ends]),
            residual=fit.residual_energies / noise,
            unexplained=excess / np.maximum(fit.observed_energies - noise, noise),
            is_empty=fit.observed_energies == 0,
        )


def quick(model: Calibration) -> Calibration:
    """With an estimator that finds just enough paths to judge the strongest."""
    recovery = replace(
        model.recovery.overridden("offgrid"), max_atoms=_QUICK_PATHS, oversampling=10
    )
    return replace(model, recovery=replace(recovery, search="sequential", sweeps=2))


def measure(model: Calibration, data: Observations, rows: np.ndarray) -> Misfits:
    estimator = estimator_for(model, data)
    return data.collect(
        lambda *batch: Misfits.of(estimator, estimator.fit(*batch), *batch), rows, "Checking"
    )


def wavefronts_at_bs(model: Calibration, data: Observations, rows: np.ndarray) -> Wavefronts:
    estimator = estimator_for(quick(model), data)
    return data.collect(lambda *b: main_wavefronts(estimator, estimator.fit(*b), *b)[BS], rows)

"""Whether observations show curved wavefronts or beam squint. Each costs time, and a curvature also
takes up noise, so the off-grid estimator models only what they show."""

from functools import cache, partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.rows import thinned
from mompnet_cli.localization.wavefronts import main_wavefronts
from mompnet_cli.physics.axes import MOST_RINGS, REACH_OF_CURVATURE
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.physics.waves import MOST_TERMS, PLANE, Waves, squint_terms
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.threshold import above_noise

_FEWEST_ROWS = 4  # Chosen: observations to judge by.
# Derived: along each axis, three fit any phase, direction and curvature, and a fourth tests them.
_FEWEST_ANTENNAS = 4
_LOOKED_AT, _FITTED, _PATHS = 96, 12, 6  # Budget: observations, the clearest of them, their paths.


class _Trial(NamedTuple):
    """Of one kind of waves on n observations."""

    costs: np.ndarray  # the energy of the residual, and a price in noise for each path
    prices: np.ndarray  # the energy that a path must have to be more than noise and misfit
    freedom: np.ndarray  # in such prices, what free curvatures would fit of the misfit by chance
    curvatures: np.ndarray  # of the strongest path, if it has one

    @classmethod
    def of(
        cls, estimator: PathEstimator, y: np.ndarray, variances: np.ndarray, users: np.ndarray
    ) -> "_Trial":
        fit, measurement = estimator.fit(y, variances, users), estimator.measurement
        price = estimator.threshold + 2 * measurement.absorbed
        # What the hardware's model misses averages out over the antennas, and not the subcarriers.
        shares = main_wavefronts(estimator, fit, y, variances, users)[BS].misfits + ROUNDING
        misfits = above_noise(fit.residual_energies, fit.sizes, fit.noise_variances)
        misfits = np.maximum(misfits, shares * fit.norms**2) / measurement.shape[BS]
        return cls(
            costs=fit.residual_energies + price * fit.counts * fit.noise_variances,
            prices=price * (fit.noise_variances + misfits),
            freedom=fit.counts * measurement.is_curved / price,
            curvatures=estimator.system.curvatures(fit.strongest),
        )


def with_shown_waves(model: Calibration, data: Observations, rows: np.ndarray) -> Calibration:
    """With the simplest waves that fit the clearest of these `rows` about as well as any."""
    if not model.recovery.can_curve or len(rows) < _FEWEST_ROWS:
        return model
    system, rows = data.system, thinned(rows, _LOOKED_AT)
    rows = data.clearest(rows, data.energies(rows), _FITTED)

    @cache
    def tried(waves: Waves) -> _Trial:
        estimator = estimator_for(model.with_waves(waves).prober(_PATHS), data)
        return data.collect(partial(_Trial.of, estimator), rows)

    def better(waves: Waves, other: Waves) -> Waves:
        """The `other` must be worth a quarter of a path in each observation, and none decides that
        alone."""
        ours, theirs = tried(waves), tried(other)
        gains = (ours.costs - theirs.costs) / np.minimum(ours.prices, theirs.prices)
        gains -= theirs.freedom - ours.freedom
        return other if gains.clip(-len(rows) / 6, len(rows) / 6).mean() > 1 / 4 else waves

    waves, widest = PLANE, _widest_curvature(data)
    can_squint = 1 < squint_terms(system.axes, system.offsets_hz / system.carrier_hz) <= MOST_TERMS
    for _ in range(2):  # Either effect may hide the other.
        waves = better(waves, waves._replace(squint=can_squint))
        waves = better(waves, waves._replace(curvature=widest))
    if waves.curvature:
        waves = better(waves, waves._replace(taper=False))
        waves = waves._replace(curvature=float(np.sqrt(np.mean(tried(waves).curvatures ** 2))))
    return model.with_waves(waves)


def _widest_curvature(data: Observations) -> float:
    """The RMS with which a search reaches the array's own rim, or else its last ring."""
    axis = data.system.axes[BS]
    if len(np.unique(axis.design[axis.live], axis=0)) < _FEWEST_ANTENNAS * axis.design.shape[1]:
        return 0.0
    radius = np.linalg.norm(axis.design, axis=1).max()
    return float(min(1 / radius, MOST_RINGS / radius**2) / REACH_OF_CURVATURE)

"""Whether observations show curved wavefronts or beam squint. Each costs time, and a curvature also
takes up noise, so the off-grid estimator models only what they show."""

from functools import cache

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics.axes import MOST_RINGS, REACH_OF_CURVATURE
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.physics.waves import MOST_TERMS, PLANE, Waves, squint_terms
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

FEWEST_ROWS = 4  # Chosen: observations to judge by, and antennas to show a curvature.
_LOOKED_AT, _FITTED, _PATHS = 96, 12, 6  # Budget: observations, the clearest of them, their paths.


def with_shown_waves(model: Calibration, data: Observations, rows: np.ndarray) -> Calibration:
    """With the simplest waves that fit the clearest of these `rows` about as well as any."""
    if not model.recovery.can_curve or len(rows) < FEWEST_ROWS:
        return model
    system, rows = data.system, _clearest(data, rows)

    @cache
    def fitted(waves: Waves) -> tuple[Fit, np.ndarray]:
        """The fit, and the price of its paths in variances."""
        estimator = estimator_for(model.with_waves(waves).prober(_PATHS), data)
        fit = data.collect(estimator.fit, rows)
        return fit, fit.counts * (estimator.threshold + 2 * estimator.measurement.absorbed)

    def better(waves: Waves, **change: float) -> Waves:
        other = waves._replace(**change)  # type: ignore[arg-type]
        (ours, our_price), (theirs, their_price) = fitted(waves), fitted(other)
        left = np.minimum(ours.residual_energies, theirs.residual_energies)
        # What the hardware's model misses does not average out over the subcarriers.
        misfits = above_noise(left, ours.sizes, ours.noise_variances) / len(system.live[BS])
        variances = ours.noise_variances + misfits + ROUNDING * ours.norms**2 / len(system.live[BS])
        gains = (ours.residual_energies - theirs.residual_energies) / variances
        # It must be worth a quarter of a path in each observation, and none decides that alone.
        in_paths = (gains + our_price - their_price) / (our_price.sum() / ours.counts.sum())
        return other if np.clip(in_paths, -len(rows) / 6, len(rows) / 6).mean() > 1 / 4 else waves

    waves, widest = PLANE, _widest_curvature(data)
    can_squint = 1 < squint_terms(system.axes, system.offsets_hz / system.carrier_hz) <= MOST_TERMS
    for _ in range(2 * fitted(PLANE)[0].counts.any()):  # Either effect may hide the other.
        waves = better(better(waves, squint=can_squint), curvature=widest)
    if waves.curvature:
        waves = better(waves, taper=False)
        fit = fitted(waves)[0]
        curvature = np.sqrt(np.mean(fit.strongest[fit.counts > 0, -1] ** 2))
        waves = waves._replace(curvature=float(curvature))
    return model.with_waves(waves)


def _clearest(data: Observations, rows: np.ndarray) -> np.ndarray:
    rows = rows[:: -(-len(rows) // _LOOKED_AT)]
    energies = data.collect(lambda y, *_: energy(data.system.observe(y).values), rows)
    ratios = data.noise_variances[rows] / np.maximum(energies, np.finfo(float).tiny ** 0.5)
    return np.sort(rows[np.argsort(ratios + (energies == 0) * np.max(ratios + 1))[:_FITTED]])


def _widest_curvature(data: Observations) -> float:
    """The RMS with which a search reaches the array's own rim, or else its last ring."""
    axis = data.system.axes[BS]
    if len(np.unique(axis.design[axis.live], axis=0)) < FEWEST_ROWS * axis.design.shape[1]:
        return 0.0
    radius = np.linalg.norm(axis.design, axis=1).max()
    return float(min(1 / radius, MOST_RINGS / radius**2) / REACH_OF_CURVATURE)

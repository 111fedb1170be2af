"""A batch's channels from its paths and, where those leave more than noise, a diffuse part."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.recovery import errors
from mompnet_cli.recovery.diffuse.scatterer import Scatterer
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

# Tuned: where the paths alone leave only noise, their channel gets this weight beside the one with
# a diffuse part. The two err in different ways, so their mean is better than either.
_WEIGHT_OF_PATHS = 0.4
_SETTLED = 0.9  # Budget: holes are filled in again while that lowers the noise by this factor.
_STRONG = 150  # Tuned: in noise variances. Among scattering, a weaker path is better taken for it.


def with_diffuse_parts(
    scatterer: Scatterer,
    outputs: Outputs,
    fit: Fit,
    users: np.ndarray,
    synthesize: Callable[[Fit], np.ndarray],
    threshold: float,
    is_capped: np.ndarray,
) -> np.ndarray:
    """All but the strong paths are estimated again as scattering. The errors and the diffuse shares
    of `fit` are updated in place. `is_capped` marks the rows whose search ran out of atoms."""
    measurement = outputs.shared
    variances = np.maximum(fit.noise_variances, 1e-7 * fit.norms**2 / fit.sizes)  # single precision
    is_strong = fit.energies > _STRONG * variances[:, None]
    channels, strong = synthesize(fit), synthesize(replace(fit, gains=fit.scaled(is_strong)))
    growth = errors.at_antennas(measurement, fit)
    of_strong = is_strong.sum(axis=1) * measurement.absorbed * growth * variances
    faint = errors.faint_paths(fit, variances, threshold)
    left = above_noise(fit.residual_energies, fit.freedom(measurement), variances) * growth

    fitted, of_strong_paths = measurement(channels), measurement(strong)
    for row in np.flatnonzero(fit.observed_energies).tolist():
        own, y, clusters = outputs.own[row], outputs.values[row], scatterer.clusters(fit, row)
        filled, level = _without_holes(own, y, fitted[row], variances[row])
        residual = (filled - fitted[row]) / level**0.5
        if not scatterer.is_needed(own.product, residual, fit, row, clusters, faint[row]):
            continue
        while True:  # Each estimate fills any holes in better than the one before.
            signal = (filled - of_strong_paths[row]) / level**0.5
            part = scatterer(
                own.product, signal, user=users[row], period=fit.periods[row], clusters=clusters
            )
            channel = strong[row] + part.channel * level**0.5
            filled, lower = _without_holes(own, y, measurement(channel), variances[row])
            if not lower < _SETTLED * level:
                break
            level = lower
        change = channel - channels[row]
        error = of_strong[row] + part.error * level
        fit.errors[row], fit.wiener_filtered[row] = error + part.in_gaps * level, part.stood_in
        weight = _WEIGHT_OF_PATHS * error / (error + left[row] + 1e-300)
        channels[row] += (1 - weight * (not is_capped[row])) * change
        excess = fit.residual_energies[row] - fit.sizes[row] * variances[row]
        excess = max(excess, energy(change[None])[0] / growth[row] / 2)
        paths = fit.observed_energies[row] - fit.residual_energies[row]
        fit.diffuse_shares[row] = excess / max(excess + paths, np.finfo(float).tiny)
    return channels


def _without_holes(
    own: Measurement, outputs: np.ndarray, fitted: np.ndarray, variance: float
) -> tuple[np.ndarray, float]:
    """The solver needs every value. Filling the holes in turns some of the residual into noise."""
    if own.holes is None:
        return outputs, float(variance)
    power = energy(own.narrow(outputs - fitted)[None])[0] / own.size
    added = (1 / own.density - 1) * max(power, variance)
    return own.filled(outputs, fitted), float(variance + added)

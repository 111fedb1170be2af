"""A batch's channels from its paths and, where those leave more than noise, a diffuse part."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.recovery import errors
from mompnet_cli.recovery.diffuse.scatterer import Scatterer
from mompnet_cli.recovery.fit import Fit

# Tuned: where the paths alone leave only noise, their channel gets this weight beside the one with
# a diffuse part. The two err in different ways, so their mean is better than either.
_WEIGHT_OF_PATHS = 0.4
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
    measurement, densities = outputs.shared, outputs.densities
    variances = np.maximum(fit.noise_variances, 1e-7 * fit.norms**2 / fit.sizes)  # single precision
    is_strong = fit.energies > _STRONG * variances[:, None]
    channels, strong = synthesize(fit), synthesize(replace(fit, gains=fit.scaled(is_strong)))
    growth = errors.at_antennas(measurement, fit)
    of_strong = is_strong.sum(axis=1) * measurement.absorbed * growth * variances
    faint = errors.faint_paths(fit, variances, threshold)
    freedom = fit.sizes + np.sqrt(fit.sizes) - measurement.absorbed * fit.counts
    left = np.maximum(fit.residual_energies - freedom * variances, 0) * growth

    # The solver needs every value. Filling holes in turns some of the residual into noise.
    fitted = measurement.apply(channels)
    outputs, powers = outputs.without_holes(fitted), fit.residual_energies / fit.sizes
    levels = variances + (1 / densities - 1) * np.maximum(powers, variances)
    sizes = np.sqrt(levels).astype(np.float32)[:, None, None, None]
    residuals, signals = ((outputs.values - h) / sizes for h in (fitted, measurement.apply(strong)))
    for row in np.flatnonzero(fit.observed_energies).tolist():
        own, clusters = outputs.own[row], scatterer.clusters(fit, row)
        if not scatterer.is_needed(own, residuals[row], fit, row, clusters, faint[row]):
            continue
        part, (error, in_gaps), fit.wiener_filtered[row] = scatterer(
            own, signals[row], user=users[row], period=fit.periods[row], clusters=clusters
        )
        change = strong[row] + part * sizes[row] - channels[row]
        error = of_strong[row] + error * levels[row]
        fit.errors[row] = error + in_gaps * levels[row]
        weight = _WEIGHT_OF_PATHS * error / (error + left[row] + 1e-300)
        channels[row] += (1 - weight * (not is_capped[row])) * change
        excess = fit.residual_energies[row] - fit.sizes[row] * variances[row]
        excess = max(excess, energy(change[None])[0] / growth[row] / 2)
        paths = fit.observed_energies[row] - fit.residual_energies[row]
        fit.diffuse_shares[row] = excess / max(excess + paths, np.finfo(float).tiny)
    return channels

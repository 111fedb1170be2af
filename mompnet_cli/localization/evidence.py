"""What each fitted path says of a physical one, and whether noise alone could have made it.

Off the grid, one physical path may be fitted as several at nearly one delay. That happens when the
hardware is not calibrated, and at a very high SNR when a reflection is too close to be resolved.
Their gains may then be far too small, or large and opposite, but their sum is right.
"""

import math
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.vectors import power
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

# Chosen: the share of observations of pure noise that may show a path to locate a user by. The
# search's own rule for stopping serves the channel, and lets many more pass.
_FALSE_ALARM_RATE = 1e-3
SAME = 0.9  # Derived: two responses with this squared correlation are a fifth of a beam apart.
_NEWTON_STEPS = 3  # Chosen: enough to get from anywhere within a beam to its peak.


class Evidence(NamedTuple):
    """Of the K paths of each of n observations."""

    amplitudes: np.ndarray  # (n, K) of all paths at that delay, as seen in this one's directions
    matched: np.ndarray  # (n, K) the same of all paths
    totals: np.ndarray  # (n, K) of all paths at that delay, from any direction
    is_clear: np.ndarray  # (n, K) of the noise
    at_one_delay: np.ndarray  # (n, K, K)

    @classmethod
    def of(cls, fit: Fit, users: np.ndarray, estimator: PathEstimator) -> "Evidence":
        """For a `fit` off the grid."""
        system, manifolds = estimator.system, estimator.manifolds(users)
        shares, powers = [], []
        for responses in system.measurement.responses(manifolds, fit.coordinates, SINGLE):
            powers.append(power(responses) + 1e-30)
            shares.append(responses.conj() @ responses.mT / powers[-1][..., None])
        at_one_delay = (shares[DELAY] * shares[DELAY].mT).real > SAME
        at_one_delay &= fit.present[:, None] & fit.present[..., None]
        weights, sizes = math.prod(shares), np.prod(powers, 0, float)
        gains = fit.gains.reshape(*fit.present.shape, -1)  # with a column for each polarization
        # What a filter matched to each path would receive: of those at its delay, and of all.
        amplitudes = np.linalg.norm((at_one_delay * weights) @ gains, axis=2)
        matched = np.linalg.norm(weights @ gains, axis=2)
        products = (sizes[..., None] * weights * (gains.conj() @ gains.mT)).real
        totals = np.vecdot(at_one_delay @ products, at_one_delay) / sizes
        observed = fit.sizes[:, None] / (system.observed_size * gains.shape[2])
        energies = np.minimum(amplitudes, matched) ** 2 * sizes * observed
        return cls(
            amplitudes=amplitudes,
            matched=matched,
            totals=np.sqrt(np.maximum(totals, 0)),
            is_clear=is_clear(energies, fit, estimator),
            at_one_delay=at_one_delay,
        )


def nearest_wave(
    manifold: Manifold, start: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The waves that best fit `vectors` (n, N), by Gauss-Newton from the coordinates `start`.

    Returns their coordinates, and their steering vectors scaled to fit.
    """
    widths = manifold.bandwidths()
    widths = np.append(widths, widths.max(axis=1, keepdims=True) ** 2 / np.pi, 1)  # of a curvature
    longest = 1 / np.maximum(widths[:, None, : start.shape[1]], 1)
    found, gains = manifold.nearest(vectors[:, None], start[:, None], _NEWTON_STEPS, longest)
    return found[:, 0], (gains * manifold.response(found))[:, 0]


def is_clear(energies: np.ndarray, fit: Fit, estimator: PathEstimator) -> np.ndarray:
    """Whether paths with these `energies` (n, K) are more than noise would give.

    In a small observation an estimated variance can be far too low. So the strongest path must also
    hold a larger share of the energy than noise of any variance would give it.
    """
    threshold = estimator.threshold_at(_FALSE_ALARM_RATE)
    least_share = -np.expm1(-threshold / np.maximum(fit.sizes - 1, 1))
    stands_out = energies.max(axis=1) > least_share * fit.observed_energies
    return fit.present & stands_out[:, None] & (energies > threshold * fit.noise_variances[:, None])


def real_cosines(
    model: Calibration | PathEstimator, cosines: np.ndarray, end: int = BS
) -> np.ndarray:
    """A search that reaches past the real directions may find a path's alias there.

    How far away that lies follows from the scale of the array as it was learned.
    """
    design, periods = model.system.designs[end], model.system.periods[end]
    if model.recovery.reach == 1 or periods.min() < 2 - 1e-6 or len(design) == 1:
        return cosines
    points = (model.hardware.bs, model.hardware.ms)[end].points[0]
    scales = np.clip(layouts.slopes(design, points).diagonal(), 0.5, 2)
    aliases = cosines - np.sign(cosines) * np.minimum(periods, 9) / scales
    return np.where(np.abs(aliases) < np.abs(cosines), aliases, cosines)

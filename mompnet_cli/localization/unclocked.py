"""Points from a planar array's angles, where no clock gives the range.

The direct path meets the users' height in one point. Its reflection off the ground comes from that
point's mirror image, and so gives the range once more, with or without a height.
"""

import numpy as np

from mompnet_cli.localization.candidates import Echoes
from mompnet_cli.localization.geometry import (
    PLAUSIBLE,
    Points,
    RangeAndAngles,
    adjusted,
    mirror_directions,
    view,
    with_height,
)
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site

_FARTHEST_M = 1e4  # Chosen: a path that is more nearly level meets no height.
_FITS = 12  # Chosen: the χ² within which a later path is taken for the ground's.


def from_angles(
    seen: RangeAndAngles,
    echoes: Echoes,
    site: Site,
    axes: np.ndarray,
    prior: Prior,
    ground_m: float,
) -> Points:
    """A range whose deviation is infinite is not known, and the others come from a burst."""
    mast_m, drop_m = site.position_m[2] - ground_m, (prior.height_m or 0) - site.position_m[2]
    directions, slack = mirror_directions(seen, site, axes)
    lags_m, falls = echoes.values[:, -1:], directions[..., 2]
    measured, stds = with_height(seen, site, prior)
    measured = np.hstack([measured, echoes.values])

    def predict(offsets_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        direct, slopes = view(offsets_m, axes)
        echo, echo_slopes = view(offsets_m * [1, 1, -1] - [0, 0, 2 * mast_m], axes)
        echo_slopes = echo_slopes * [1, 1, -1]
        echo[..., -2] -= direct[..., -2]
        echo_slopes[..., -2, :] -= slopes[..., -2, :]
        both = np.concatenate([slopes, echo_slopes[..., :-1, :]], axis=2)
        return np.dstack([direct, echo[..., :-1]]), both

    def fitted(nearness: np.ndarray, echo_stds: np.ndarray) -> tuple[Points, np.ndarray]:
        """From a first guess (n, 2) at one over the range."""
        is_ranged = np.isfinite(seen.range_stds_m)[:, None]
        nearness = np.where(is_ranged, 1 / np.maximum(seen.ranges_m, 1e-3)[:, None], nearness)
        ranges_m = 1 / np.clip(nearness, 1 / _FARTHEST_M, 1e3)[..., None]
        along = directions[..., None] * directions[:, :, None]
        across = (np.eye(3) - along) / (slack + 1e-6)[:, None, None, None]
        hold, known = (across + along) / ranges_m[..., None] ** 2, np.hstack([stds, echo_stds])
        start_m = ranges_m * directions
        offsets_m, variance, misfit = adjusted(start_m, predict, measured, known, hold)
        possible = (nearness > 1 / _FARTHEST_M) & (np.vecdot(offsets_m, directions) > 0)
        possible &= misfit < 16 * PLAUSIBLE
        return Points(site.position_m + offsets_m, np.sqrt(variance), possible), misfit

    has_height = prior.height_m is not None and drop_m != 0
    plain, misfit = fitted(falls / drop_m if has_height else 0 * falls, np.inf * echoes.stds)
    # For the image, (range + lag)² = range² + 4 mast (mast + range · fall).
    nearness = (2 * lags_m - 4 * mast_m * falls) / np.maximum(4 * mast_m**2 - lags_m**2, 1e-9)
    helped, with_echo = fitted(nearness, echoes.stds)
    is_ground = helped.possible & (with_echo < misfit + _FITS) & np.isfinite(echoes.stds[:, -1:])
    is_ground &= (mast_m > 0) & (helped.positions_m[..., 2] > ground_m)
    return Points(*(np.where(is_ground.T, a.T, b.T).T for a, b in zip(helped, plain, strict=True)))

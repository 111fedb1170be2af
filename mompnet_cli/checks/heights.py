"""Whether an array that sees elevation puts its users at a common height."""

import numpy as np

from mompnet_cli.checks.sample import Sample
from mompnet_cli.common.notices import Effect, Notice
from mompnet_cli.localization.biases import cosine_covariance, cosine_variances
from mompnet_cli.localization.conventions import Convention, of_the_array
from mompnet_cli.localization.geometry import RangeAndAngles, mirror_directions
from mompnet_cli.localization.positions import UNKNOWN_HEIGHT_M
from mompnet_cli.localization.power import Levels, line_of_sight
from mompnet_cli.physics.ground import USUAL_HEIGHT_M
from mompnet_cli.physics.hardware import BS

_FEWEST_USERS = 12  # Chosen: with line of sight, to speak of a common height.
# Tuned: the users' median miss of their height, in deviations, that is wrong and that is right.
_WRONG, _RIGHT = 3.0, 0.7
_FAR_BETTER = 8  # Tuned: a reading that misses this many times less is right, whatever its miss.
_ASTRAY, _STEEP = 0.15, 0.1  # Chosen: a share of the direct paths, and the sine of their elevation.
_LEFT_OR_RIGHT = " Heights cannot tell left from right, so check that too."


def wrong_layout(sample: Sample) -> Notice | None:
    """Users may be at any heights. But if another reading of the array puts them all at one, and
    the stated reading does not, that is no coincidence."""
    model, system, direct = sample.model, sample.data.system, sample.strongest_paths[1]
    site, prior = sample.site, sample.prior
    if not prior.synchronized:
        return _wrong_side(sample)
    if not system.sees_elevation or model.anchoring is not None:
        return None
    usable = direct.found & (direct.ranges_m > 0)
    known = Levels.of(direct, usable) if prior.use_power else None
    rows = usable & (line_of_sight(direct, usable, system.max_range_m, known).confidence > 0.5)
    if rows.sum() < _FEWEST_USERS:
        return None
    cosines, ranges = direct.cosines[rows], direct.ranges_m[rows]
    variances = direct.cosine_stds[rows] ** 2 + cosine_variances(cosines, cosine_covariance(model))
    spread_m = UNKNOWN_HEIGHT_M if prior.height_m is None else max(prior.height_spread_m, 0.1)

    def miss(convention: Convention, height_m: float | None) -> tuple[float, float]:
        """How far the users lie from `height_m`, or else from their own median; and that height."""
        axes = convention.axes(system, site)
        inverse = np.linalg.pinv(axes)
        within = cosines @ inverse.T
        rest = np.sqrt(np.maximum(1 - np.vecdot(within, within), 0))
        outward = np.linalg.svd(axes)[2][2, 2] * (len(axes) == 2)  # the z of a plane's normal
        heights = site.position_m[2] + ranges * (within[:, 2] + np.outer([1, -1], outward * rest))
        slopes = inverse[2] + abs(outward) * np.abs(cosines) / np.maximum(rest, 0.1)[:, None]
        stds = np.hypot(ranges * np.sqrt(np.sum(variances * slopes**2, axis=1)), spread_m)
        levels = np.median(heights, axis=1) if height_m is None else [height_m]
        return min((np.median(np.abs(heights - z).min(axis=0) / stds), z) for z in levels)

    # A BS at z = 0 has not been placed, so the usual height says nothing.
    expected = prior.height_m if prior.height_m is not None else USUAL_HEIGHT_M
    table = list(of_the_array(system, site))
    for height_m in (
        (expected, None) if site.position_m[2] or prior.height_m is not None else [None]
    ):
        if (stated := miss(Convention(), height_m)[0]) < _WRONG:
            return None
        misses, levels = np.transpose([miss(each, height_m) for each in table])
        # Of readings that fit alike, take one with no number to fit, and with users below the BS.
        costs = misses + 0.2 * np.array([bool(each.fitted) for each in table])
        best = int(np.argmin(np.round(costs + 0.1 * (levels > site.position_m[2]), 6)))
        if misses[best] < max(_RIGHT, stated / _FAR_BETTER):
            message = (
                f"As the array is stated, the users are not at z = {levels[best]:.1f} m. They all "
                f"are if {table[best].finding}."
                + ("" if table[best].fitted else _LEFT_OR_RIGHT)
                + " If the array is right, give the users' height as user_height_m, or its "
                "scatter as localization.height_spread_m."
            )
            return Notice("layout", message, table[best].effect)
    return None


def _wrong_side(sample: Sample) -> Notice | None:
    """Without a clock there are no heights to compare. But paths must lead toward the users'."""
    system, direct = sample.data.system, sample.strongest_paths[1]
    site, prior = sample.site, sample.prior
    if not system.sees_elevation or prior.height_m is None or direct.found.sum() < _FEWEST_USERS:
        return None
    seen = RangeAndAngles(direct.cosines, direct.cosine_stds, direct.ranges_m, direct.range_stds_m)
    rises = mirror_directions(seen, site, system.array_axes[BS] @ site.frame)[0][direct.found, :, 2]
    toward = np.max(rises * np.sign(prior.height_m - site.position_m[2]), axis=1)
    if (share := np.mean(toward < -_STEEP)) < _ASTRAY:
        return None
    message = (
        f"{share:.0%} of the direct paths lead away from the users' height. Check system.bs_order, "
        "bs_antenna_positions, bs_downtilt_deg and bs_position."
    )
    return Notice("layout", message, Effect.WITHHOLDS)

"""The points that a path's length and BS cosines leave, and how well they are known."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.localization.positions import Prior, height_std_m
from mompnet_cli.physics.links import Site

PLAUSIBLE = 25  # Chosen: the χ² of five standard deviations.
_STEPS = 6  # Chosen: the Gauss-Newton steps that fit a position, from a start that is close.


class RangeAndAngles(NamedTuple):
    """Of n paths."""

    cosines: np.ndarray  # (n, C)
    cosine_stds: np.ndarray
    ranges_m: np.ndarray  # (n,)
    range_stds_m: np.ndarray


class Points(NamedTuple):
    """Two for each path, which are mirrored in the array and may coincide."""

    positions_m: np.ndarray  # (n, 2, 3)
    uncertainty_m: np.ndarray  # (n, 2)
    possible: np.ndarray  # (n, 2)


def on_a_cone(seen: RangeAndAngles, site: Site, axis: np.ndarray, prior: Prior) -> Points:
    """A linear array along `axis` (3,) sees a cone, which the users' height cuts in two points."""
    (cosine,), (cosine_std,) = seen.cosines.T, seen.cosine_stds.T
    require(prior.height_m is not None, "A linear array needs the users' height. Give it.")
    distance, range_std, spread_m = seen.ranges_m, seen.range_stds_m, prior.height_spread_m
    drop = (prior.height_m or 0) - site.position_m[2]
    level = np.append(axis[:2], 0) + np.array([1e-12, 0, 0])
    length = np.linalg.norm(level)
    along = (cosine * distance - axis[2] * drop) / length
    along_std = distance * cosine_std / length
    across_squared = distance**2 - drop**2 - along**2
    slack = 2 * np.hypot(distance * (1 - cosine**2) * range_std, along * along_std)
    slack = np.hypot(slack, 2 * drop * spread_m)
    across = np.sqrt(np.maximum(across_squared, 0))
    reach = np.sqrt(np.maximum(distance**2 - drop**2, 0))
    foot = site.position_m + np.clip(along, -reach, reach)[:, None] * level / length + [0, 0, drop]
    broadside = across[:, None] * [level[1], -level[0], 0] / length
    across_variance = slack**2 / np.maximum(4 * across**2 + slack, 1e-30)
    uncertainty = np.sqrt(along_std**2 + (cosine * range_std) ** 2 + across_variance + spread_m**2)
    # An upright line sees nothing of the bearing.
    possible = (across_squared > -3 * slack) & (distance > 0) & (length > 0.1)
    both = (np.column_stack([each, each]) for each in (uncertainty, possible))
    return Points(np.stack([foot + broadside, foot - broadside], axis=1), *both)


def along_a_ray(seen: RangeAndAngles, site: Site, axes: np.ndarray, prior: Prior) -> Points:
    """An array with two or three `axes` (C, 3) sees a direction. A height tells more."""
    directions, slack = mirror_directions(seen, site, axes)
    ranges = np.maximum(seen.ranges_m, 1e-3)
    hold = np.eye(3) / (ranges**2 * (slack + 1e-6))[:, None, None, None]
    measured, stds = with_height(seen._replace(ranges_m=ranges), site, prior)
    start = ranges[:, None, None] * directions
    offsets, variance, misfit = adjusted(start, partial(view, axes=axes), measured, stds, hold)
    # A mirror image that has to bend far more than its twin to reach the height is none.
    possible = (misfit < PLAUSIBLE * 16) & (misfit < misfit.min(axis=1, keepdims=True) + PLAUSIBLE)
    possible &= seen.ranges_m[:, None] > 0
    return Points(site.position_m + offsets, np.sqrt(variance), possible)


def with_height(seen: RangeAndAngles, site: Site, prior: Prior) -> tuple[np.ndarray, np.ndarray]:
    """What is known of the values of `view`, and their standard deviations."""
    drop, ones = (prior.height_m or 0) - site.position_m[2], np.ones(len(seen.ranges_m))
    stds = np.column_stack([seen.cosine_stds, seen.range_stds_m, height_std_m(prior) * ones])
    return np.column_stack([seen.cosines, seen.ranges_m, drop * ones]), stds


def mirror_directions(
    seen: RangeAndAngles, site: Site, axes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors (n, 2, 3) with these cosines, and the error of the cosines' squared sum."""
    cosines = seen.cosines[:, None]
    rest = 1 - np.sum(cosines**2, axis=2, keepdims=True)
    slack = 2 * np.linalg.norm(seen.cosines * (seen.cosine_stds + 1e-12), axis=1)
    normal = np.cross(*axes) if len(axes) == 2 else np.zeros(3)
    normal *= np.sign(normal @ site.frame[0] - 1e-3 * normal[2]) or 1
    # In the array's plane the two points merge, and the cosines hold them only to second order.
    outward = np.sqrt(np.maximum(rest, slack[:, None, None] / 4)) * np.array([[1], [-1]]) * normal
    directions = cosines @ axes + outward
    return directions / np.maximum(np.linalg.norm(directions, axis=2, keepdims=True), 1e-12), slack


def view(offsets_m: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cosines, the range and the height of points (n, 2, 3) from the BS, and their slopes."""
    distances = np.maximum(np.linalg.norm(offsets_m, axis=2, keepdims=True), 1e-9)
    units = offsets_m / distances
    cosines, along = units @ axes.T, units[:, :, None]
    turns = (axes - cosines[..., None] * along) / distances[..., None]
    values = np.dstack([cosines, distances, offsets_m[..., 2:]])
    return values, np.concatenate([turns, along, 0 * along + [0, 0, 1]], axis=2)


def adjusted(
    offsets_m: np.ndarray,
    predict: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    measured: np.ndarray,
    stds: np.ndarray,
    hold: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points that fit what was `measured` (n, m) best, their variances, and their χ².

    `hold` is a precision that damps each step.
    """
    weights = 1 / (stds[:, None] + 1e-12)
    for step in reversed(range(_STEPS + 1)):
        expected, slopes = predict(offsets_m)
        misses, slopes = (measured[:, None] - expected) * weights, slopes * weights[..., None]
        covariance = np.linalg.inv(slopes.swapaxes(2, 3) @ slopes + hold)
        if step:
            offsets_m = offsets_m + np.matvec(covariance, np.vecmat(misses, slopes))
    misfit = np.sum(misses**2, axis=2)
    return offsets_m, np.einsum("npii->np", covariance) * np.maximum(misfit / 4, 1), misfit

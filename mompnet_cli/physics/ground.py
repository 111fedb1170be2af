"""Where a scene's ground is, and so where its users can stand."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mompnet_cli.physics.user_positions import Disc

Y_UP = (
    "The scene seems to have y pointing up, and mompnet needs z to. Export it again with z up: in "
    "Blender, choose Y forward and Z up. If z does point up, give the scene a floor."
)
# Chosen: ground that varies by less counts as level, and this near to z = 0 as being there.
_LEVEL_M = 0.5
USUAL_HEIGHT_M = 1.5  # Standard: of a user above the ground.


def has_floor(ground_m: np.ndarray) -> bool:
    """A scene with no floor has only the tops of its objects to hit."""
    return bool(np.isnan(ground_m).mean() <= 0.5)


def standing_area(
    disc: Disc, bounds_m: np.ndarray, ground_m: Callable[[np.ndarray], np.ndarray]
) -> tuple[Disc, np.ndarray]:
    """Where users stand, and the ground's levels there.

    In a scene that is much smaller than `disc`, such as a room, they keep to its floor. `bounds_m`
    holds the scene's lowest and highest (x, y, z).
    """
    levels = ground_m(disc.lattice())
    if has_floor(levels) or np.isnan(ground_m(disc.centre_m[None, :2])).all():
        return disc, levels
    within = replace(disc, bounds_m=bounds_m[:, :2])
    inside = ground_m(within.lattice())
    return (within, inside) if has_floor(inside) else (disc, levels)


def is_plain_z(ground_m: np.ndarray, user_height_m: float) -> bool:
    """Whether `user_height_m` is a z coordinate, and not a height above a ground with these levels.

    Over level ground that is not at z = 0, it is whichever gives the more usual height: on ground
    at z = 412, both 1.5 and 413.5 put users at z = 413.5.
    """
    if not has_floor(ground_m):
        return True
    low, high = np.nanpercentile(ground_m, [5, 95])
    if high - low >= _LEVEL_M or high >= user_height_m:
        return False
    as_z, as_height = (abs(h - USUAL_HEIGHT_M) for h in (user_height_m - high, user_height_m))
    return bool(abs(high) < _LEVEL_M or as_z < as_height)


def seems_y_up(triangles_m: np.ndarray) -> bool:
    """Whether a scene's triangles (T, 3, xyz) lie on their side, as many exporters leave them.

    An outdoor scene is covered at the bottom and open at the top, and most scenes are flat.
    """
    if not len(triangles_m):
        return False
    sizes, lowest = np.ptp(triangles_m, axis=(0, 1)), triangles_m.min(axis=(0, 1))
    shadows = np.abs(np.cross(*(triangles_m[:, 1:] - triangles_m[:, :1]).swapaxes(0, 1))) / 2
    heights = triangles_m.mean(axis=1) - lowest

    def floor_area(axis: int) -> float:
        bottom = heights[:, axis] <= sizes[axis] / 2
        below, above = (shadows[half, axis].sum() for half in (bottom, ~bottom))
        return below if below > max(np.delete(sizes, axis).prod() / 2, 1.5 * above) else 0.0

    is_flat = sizes[1] < min(sizes[0], sizes[2]) / 2
    return bool(floor_area(1) > 2 * floor_area(2) or (is_flat and not floor_area(2)))

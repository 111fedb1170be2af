"""How far a path may lie from an arrival of the map, and still be that arrival."""

from typing import NamedTuple

from mompnet_cli.maps.observed import LENGTH, ObservedPaths
from mompnet_cli.maps.predictions import Arrivals
from mompnet_cli.maps.trust import WALLS_ANYWAY, Trust
from mompnet_cli.physics import combs
from mompnet_cli.recovery.kernels.compiled import borrowing

GATE = 4.0  # Chosen: the standard deviations within which a path may be an arrival.
LEVEL_SPAN_DB = 40.0  # Tuned: the range of levels that paths unknown to the map may have.

wrapped = borrowing(combs.wrapped)


class Query(NamedTuple):
    """One observation's paths, to be compared with a map."""

    arrivals: Arrivals
    observed: ObservedPaths  # of that observation alone
    trust: Trust


@borrowing
def path_variance(query: Query, arrival: int, path: int, axis: int) -> float:
    """A wall that is off by d moves its source by 2d, about half of that along each coordinate."""
    arrivals, observed, trust = query
    moved = 2 * arrivals.walls[arrivals.sources[arrival]] * trust.wall_error_m**2
    if axis < len(arrivals.periods) - 1:
        moved /= arrivals.coordinates[arrival, LENGTH] ** 2
    return observed.variances[path, axis] + moved


@borrowing
def expected_level(query: Query, arrival: int) -> tuple[float, float]:
    """In dB beside free space at one metre, and the variance."""
    arrivals, _, trust = query
    walls = arrivals.walls[arrivals.sources[arrival]]
    variance = (walls + WALLS_ANYWAY) * trust.wall_spread_db**2
    return arrivals.levels_db[arrival] + walls * trust.wall_gain_db, variance


@borrowing
def widest_variance(query: Query) -> float:
    """Of a length, for a user anywhere in a cell and a path off two misplaced walls."""
    arrivals, _, trust = query
    return arrivals.cell_m**2 / 8 + 4 * trust.wall_error_m**2 + trust.height_std_m**2


@borrowing
def cell_variance(query: Query, arrival: int, path: int, axis: int) -> float:
    """`path_variance` for a user anywhere in the cell, and for any pull of an echo."""
    arrivals, _, trust = query
    slack = arrivals.cell_m**2 / 8 + trust.height_std_m**2
    if axis < len(arrivals.periods) - 1:
        slack /= arrivals.coordinates[arrival, LENGTH] ** 2
    at = arrivals.coordinates[arrival, axis]
    to_echo = arrivals.coordinates[arrivals.echoes[arrival], axis] - at
    slack += (arrivals.echo_ratios[arrival] * to_echo) ** 2 / 4
    return path_variance(query, arrival, path, axis) + slack


@borrowing
def is_near(query: Query, arrival: int, path: int, common_m: float, common_variance: float) -> bool:
    """Whether the arrival can be this path, if all paths have gained about that common length."""
    arrivals, observed, _ = query
    last = len(arrivals.periods) - 1
    for axis in range(last, -1, -1):
        variance = cell_variance(query, arrival, path, axis)
        gap = observed.coordinates[path, axis] - arrivals.coordinates[arrival, axis]
        if axis == last:
            gap, variance = gap - common_m, variance + common_variance
        if wrapped(gap, arrivals.periods[axis]) ** 2 > GATE**2 * variance:
            return False
    return True

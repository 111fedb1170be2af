"""How far a path may lie from an arrival of the map, and still be that arrival."""

import numpy as np

from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.maps.predictions import Arrivals
from mompnet_cli.maps.trust import Trust
from mompnet_cli.recovery.kernels.compiled import borrowing

GATE = 4.0  # Chosen: standard deviations.
LEVEL_SPAN_DB = 40.0  # Tuned: of unknown paths.


@borrowing
def wrapped(gap: float, period: float) -> float:
    return gap - period * np.rint(gap / period)


@borrowing
def path_variance(
    arrivals: Arrivals, arrival: int, axis: int, measured: float, trust: Trust
) -> float:
    """A wall that is off by d moves its source by 2d, about half of that along each coordinate."""
    moved = 2 * arrivals.walls[arrivals.sources[arrival]] * trust.wall_error_m**2
    is_length = axis == len(arrivals.periods) - 1
    return measured + (moved if is_length else moved / arrivals.coordinates[arrival, -1] ** 2)


@borrowing
def expected_level(arrivals: Arrivals, arrival: int, trust: Trust) -> tuple[float, float]:
    """In dB beside free space at one metre, and the variance."""
    walls = arrivals.walls[arrivals.sources[arrival]]
    variance = (walls + 0.1) * trust.wall_spread_db**2
    return arrivals.levels_db[arrival] + walls * trust.wall_gain_db, variance


@borrowing
def cell_variance(
    arrivals: Arrivals, arrival: int, axis: int, measured: float, trust: Trust
) -> float:
    """`path_variance` for a user anywhere in the cell, and for any pull of an echo."""
    at, last = arrivals.coordinates[arrival, axis], len(arrivals.periods) - 1
    slack = arrivals.cell_m**2 / 8 + trust.height_std_m**2
    if axis != last:
        slack /= arrivals.coordinates[arrival, last] ** 2
    to_echo = arrivals.coordinates[arrivals.echoes[arrival], axis] - at
    slack += (arrivals.echo_ratios[arrival] * to_echo) ** 2 / 4
    return path_variance(arrivals, arrival, axis, measured, trust) + slack


@borrowing
def is_near(
    arrivals: Arrivals,
    arrival: int,
    seen: ObservedPaths,
    row: int,
    path: int,
    trust: Trust,
    common_m: float,
    common_variance: float,
) -> bool:
    """Whether the arrival can be this path, if all paths have gained about that common length."""
    last = len(arrivals.periods) - 1
    for axis in range(last, -1, -1):
        variance = cell_variance(arrivals, arrival, axis, seen.variances[row, path, axis], trust)
        gap = seen.coordinates[row, path, axis] - arrivals.coordinates[arrival, axis]
        if axis == last:
            gap, variance = gap - common_m, variance + common_variance
        if wrapped(gap, arrivals.periods[axis]) ** 2 > GATE**2 * variance:
            return False
    return True

"""How well each cell of the map explains one observation's paths.

A cell is a Gaussian guess at the state (x, y, z, common length). Each path in turn is either one
of the cell's arrivals or unknown to the map, and a Kalman update follows each match. The letters
M1 to M7 refer to "The map's likelihood" in equations.md.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.maps.candidates import Candidates, with_a_clock, without_a_clock
from mompnet_cli.maps.fading import chance_above, echo_pull, fading_variance, level_density
from mompnet_cli.maps.gates import (
    LEVEL_SPAN_DB,
    Query,
    cell_variance,
    expected_level,
    is_near,
    path_variance,
    wrapped,
)
from mompnet_cli.maps.observed import LENGTH
from mompnet_cli.recovery.kernels.compiled import borrowing, kernel

_TAILS = 5.0  # Tuned: Student's degrees of freedom, for the errors of cosines and lengths.
_FLOOR_VARIANCE = 4.0  # Tuned: in dB², of the level at which a path is detected.
_USUAL_LOSS_DB = 45.0  # Chosen: of the strongest path beyond one metre, while the level is unknown.
_ANY_OFFSET = 100.0  # Chosen: in cells. A Gaussian this wide stands in for a flat prior.
_STATE, _SLOPES, _GAIN = 4, 5, 6  # the rows of a filter, after those of its covariance


class Matches(NamedTuple):
    """For each of M candidates."""

    cells: np.ndarray
    scores: np.ndarray  # the log of prior times likelihood, over that of K unknown paths
    positions_m: np.ndarray  # (M, 3)
    variances: np.ndarray  # (M,) summed over the axes
    offsets_m: np.ndarray  # (M, 2) the common length, and its variance
    arrivals: np.ndarray  # (M, K) of each path, or -1
    pulls: np.ndarray  # (M, K, 2) toward its echo, and the variance of that
    absences: np.ndarray  # (M,) how many clear paths it expects and does not get


@kernel
def match(query: Query) -> Matches:
    tried = without_a_clock(query) if np.isinf(query.trust.length_std_m) else with_a_clock(query)
    size, most = len(tried.cells), len(query.observed.levels_db)
    found = Matches(
        cells=tried.cells,
        scores=np.zeros(size),
        positions_m=np.zeros((size, 3)),
        variances=np.zeros(size),
        offsets_m=np.zeros((size, 2)),
        arrivals=np.full((size, most), -1),
        pulls=np.zeros((size, most, 2)),
        absences=np.zeros(size),
    )
    filters = np.zeros((3, _GAIN + 1, _STATE))
    for index in range(size):
        _explain(query, tried, found, index, filters)
    return found


@borrowing
def _explain(
    query: Query, tried: Candidates, found: Matches, index: int, filters: np.ndarray
) -> None:
    """Fill in one cell of `found`. The level of free space has a scalar filter of its own."""
    arrivals, observed, trust = query
    now, trial, best = filters[0], filters[1], filters[2]  # Kalman's
    cell, count, taken = found.cells[index], observed.counts, found.arrivals[index]
    # M1: the prior on the state.
    for entry in range(now.size):
        now[entry // 4, entry % 4] = 0
    # Gaussians half a cell wide add up to a flat prior.
    now[0, 0] = now[1, 1] = arrivals.cell_m**2 / 4
    now[2, 2], now[3, 3] = trust.height_std_m**2, trust.length_std_m**2
    score = arrivals.log_priors[cell] + count * (1 - trust.unknown_paths) + tried.log_weights[index]
    seed, given, common_m, slack = tried.paths[index], tried.arrivals[index], 0.0, now[3, 3]
    if seed >= 0:  # M7: any timing offset is possible, and one path has fixed it.
        last, wide_m = len(arrivals.periods) - 1, _ANY_OFFSET * arrivals.cell_m
        common_m = observed.coordinates[seed, last] - arrivals.coordinates[given, last]
        slack = 2 * cell_variance(query, given, seed, last)
        now[_STATE, 3], now[3, 3] = common_m, wide_m**2
        score += np.log(np.sqrt(2 * np.pi) * wide_m / arrivals.periods[last])
    level, level_variance = trust.level_db, trust.level_spread_db**2
    if np.isnan(level):
        level = observed.levels_db[0] + _USUAL_LOSS_DB
    volume = LEVEL_SPAN_DB * arrivals.periods[LENGTH]
    for axis in range(len(arrivals.periods) - 1):
        volume *= min(arrivals.periods[axis], 2)
    for path in range(count):  # M2: the odds of each arrival, against a path that the map lacks
        total = top = 1e-300 if path == seed else trust.unknown_paths
        innovation = level_noise = 0.0
        for arrival in range(arrivals.starts[cell], arrivals.starts[cell + 1]):
            if path < seed or (path == seed and arrival != given) or _is_taken(taken, arrival):
                continue
            if not is_near(query, arrival, path, common_m, slack):
                continue
            expected, noise = expected_level(query, arrival)
            excess = observed.levels_db[path] - level - expected
            noise += observed.level_variances[path]
            ratio = 0.0 if observed.is_resolved[path] else arrivals.echo_ratios[arrival]
            density = level_density(excess, ratio, noise + level_variance)
            pull, pull_variance = echo_pull(excess, ratio, noise + level_variance)
            _copy(now, trial)
            density *= _update(query, arrival, path, pull, pull_variance, trial)
            if arrivals.hidden_db[arrival]:
                margin = observed.levels_db[path] - arrivals.hidden_db[arrival] - observed.floors_db
                density *= chance_above(margin, 9.0)
            odds = density * arrivals.lit[arrival] * (1 - trust.absent_paths) * volume / count
            total += odds
            if odds > top:
                top, taken[path] = odds, arrival
                innovation, level_noise = excess, noise + fading_variance(ratio)
                found.pulls[index, path, 0], found.pulls[index, path, 1] = pull, pull_variance
                _copy(trial, best)
        score += np.log(total)
        if taken[path] >= 0:  # M4: the likeliest arrival updates the state and the level.
            _copy(best, now)
            gain = level_variance / (level_variance + level_noise)
            level += gain * innovation
            level_variance *= 1 - gain
    # M5: arrivals that should have been seen, and were not.
    for arrival in range(arrivals.starts[cell], arrivals.starts[cell + 1]):
        if not _is_taken(taken, arrival):
            expected, noise = expected_level(query, arrival)
            margin = level + expected - arrivals.hidden_db[arrival] - observed.floors_db
            noise += _FLOOR_VARIANCE + level_variance + min(arrivals.hidden_db[arrival], 16)
            noise += fading_variance(arrivals.echo_ratios[arrival])
            chance = arrivals.lit[arrival] * chance_above(margin, noise)
            score += np.log1p(-(1 - trust.absent_paths) * chance)
            found.absences[index] += chance > 0.9
    found.scores[index], found.variances[index] = score, now[0, 0] + now[1, 1] + now[2, 2]
    found.offsets_m[index, 0], found.offsets_m[index, 1] = now[_STATE, 3], now[3, 3]
    for axis in range(3):
        found.positions_m[index, axis] = arrivals.centres_m[cell, axis] + now[_STATE, axis]


@borrowing
def _is_taken(taken: np.ndarray, arrival: int) -> bool:
    count = 0
    for other in taken:
        count += other == arrival
    return count > 0


@borrowing
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for i in range(_STATE + 1):
        for j in range(4):
            target[i, j] = source[i, j]


@borrowing
def _update(
    query: Query, arrival: int, path: int, pull: float, pull_variance: float, work: np.ndarray
) -> float:
    """M3: take in the path's length and then each cosine. Returns their density."""
    arrivals, observed, _ = query
    last = len(arrivals.periods) - 1
    source = arrivals.sources[arrival]
    cell = arrivals.cells[arrival]
    length, density = arrivals.coordinates[arrival, last], 1.0
    for axis in range(last, -1, -1):
        at = arrivals.coordinates[arrival, axis]
        for i in range(3):
            way = (arrivals.centres_m[cell, i] - arrivals.sources_m[source, i]) / length
            work[_SLOPES, i] = way
            if axis != last:
                work[_SLOPES, i] = (arrivals.axes[source, axis, i] - at * way) / length
        work[_SLOPES, 3] = axis == last
        to_echo = arrivals.coordinates[arrivals.echoes[arrival], axis] - at
        gap = observed.coordinates[path, axis] - at - pull * to_echo
        noise = path_variance(query, arrival, path, axis)
        noise, spread = noise + pull_variance * to_echo**2, 0.0
        for i in range(4):
            work[_GAIN, i] = 0
            for j in range(4):
                work[_GAIN, i] += work[i, j] * work[_SLOPES, j]
            gap -= work[_SLOPES, i] * work[_STATE, i]
            spread += work[_SLOPES, i] * work[_GAIN, i]
        gap = wrapped(gap, arrivals.periods[axis])
        # The measurement's tails are heavy, and the cell's are not.
        noise *= max((_TAILS + gap**2 / (spread + noise)) / (_TAILS + 1), 1) ** 2
        total = spread + noise
        density *= np.exp(-(gap**2) / (2 * total)) / np.sqrt(2 * np.pi * total)
        for i in range(4):
            work[_STATE, i] += work[_GAIN, i] * gap / total
            for j in range(4):
                work[i, j] -= work[_GAIN, i] * work[_GAIN, j] / total
    return density

"""The cells of the map that are worth comparing with one observation's paths in full.

Without a clock, every arrival with a path's AoA is a candidate, with the timing offset that gives
it the path's length. Those are too many, so they are thinned as in (M7) of equations.md.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.maps.fading import fading_variance
from mompnet_cli.maps.gates import (
    GATE,
    LEVEL_SPAN_DB,
    Query,
    cell_variance,
    expected_level,
    is_near,
    widest_variance,
    wrapped,
)
from mompnet_cli.maps.observed import LENGTH
from mompnet_cli.recovery.kernels.compiled import borrowing, compiled

_SEEDS = 4  # Tuned: only cells that explain one of this many strongest paths are tried.
# Budget: the candidates of an observation without a clock that are scored roughly, and in full.
_MOST_SEEDS, _KEPT = 100_000, 1000
_MOST_HITS = 128  # Budget: pairs of a path and an arrival, in one cell.
_ODDS, _OFFSET, _VARIANCE, _EXCESS, _SPREAD = range(5)  # what is known of such a pair


class Candidates(NamedTuple):
    cells: np.ndarray
    paths: np.ndarray  # without a clock, the strongest path that the cell explains; otherwise -1
    arrivals: np.ndarray  # that path's arrival
    log_weights: np.ndarray  # of how many candidates each stands for


@compiled
def with_a_clock(query: Query) -> Candidates:
    """The cells with an arrival that has the length and the AoA of a strong path."""
    arrivals, observed, trust = query
    marked, wrap = np.zeros(len(arrivals.centres_m), np.bool_), arrivals.periods[LENGTH]
    ordered, cosines, lengths = arrivals.lookup[0], arrivals.lookup[1], arrivals.lookup[2]
    slack, common = widest_variance(query), trust.length_std_m**2
    for path in range(min(int(observed.counts), _SEEDS)):
        at, variances = observed.coordinates[path], observed.variances[path]
        reach = min(GATE * np.sqrt(variances[LENGTH] + slack + common), wrap / 2)
        for middle in (at[LENGTH] - wrap, at[LENGTH], at[LENGTH] + wrap):
            first = np.searchsorted(ordered, middle - reach)
            for place in range(first, np.searchsorted(ordered, middle + reach)):
                # Most are ruled out from the lookup alone, which is read in order.
                gap = wrapped(at[0] - cosines[place], arrivals.periods[0])
                if gap**2 < GATE**2 * (variances[0] + (slack + 1) / lengths[place] ** 2):
                    arrival = arrivals.order[place]
                    marked[arrivals.cells[arrival]] |= is_near(query, arrival, path, 0.0, common)
    cells = np.flatnonzero(marked)
    none = np.full(len(cells), -1)
    return Candidates(cells, none, none, np.zeros(len(cells)))


@compiled
def without_a_clock(query: Query) -> Candidates:
    arrivals, observed, _ = query
    masks = _bearing_masks(query)
    strong, room = np.flatnonzero(masks & np.int16(2**_SEEDS - 1)), 0
    for start in strong:
        for path in range(_SEEDS):
            room += (masks[start] >> path) & 1
    seeds, odds, total = np.empty((room, 2), np.int64), np.empty(room), 0
    pairs, hits = np.empty((_MOST_HITS, 2), np.int64), np.empty((_MOST_HITS, 5))
    best = np.empty(observed.counts)
    stop, stride = 0, room // _MOST_SEEDS + 1  # Wide beams fit everywhere, so cells are sampled.
    for start in strong:
        if start < stop or arrivals.cells[start] % stride:  # Its cell is done, or left out.
            continue
        cell, size = arrivals.cells[start], 0
        first, stop = arrivals.starts[cell], arrivals.starts[cell + 1]
        for arrival in range(first, stop):
            for path in range(observed.counts if masks[arrival] else 0):
                if (masks[arrival] >> path) & 1 and size < _MOST_HITS:
                    pairs[size, 0], pairs[size, 1] = path, arrival
                    size += _is_hit(query, arrival, path, hits, size)
        prior = np.exp(arrivals.log_priors[cell])
        for own in range(size):
            if pairs[own, 0] < _SEEDS:
                seeds[total, 0], seeds[total, 1] = pairs[own, 0], pairs[own, 1]
                rough = _rough_odds(query, pairs[:size], hits, own, best)
                # The root flattens them, since they may underrate the right cell.
                odds[total], total = np.sqrt(prior * rough), total + 1
    kept, log_weights = _thinned(odds[:total])
    paths, taken = seeds[:, 0][kept], seeds[:, 1][kept]
    return Candidates(arrivals.cells[taken], paths, taken, log_weights + np.log(stride))


@compiled
def _bearing_masks(query: Query) -> np.ndarray:
    """For each arrival, a bit for each path that has about its first cosine."""
    arrivals, observed, _ = query
    cosines, nearness = arrivals.bearings[0], arrivals.bearings[1]
    masks, period = np.zeros(len(cosines), np.int16), np.float32(min(arrivals.periods[0], 99))
    widening = np.float32(GATE**2 * widest_variance(query))
    for path in range(observed.counts):
        at, bit = np.float32(observed.coordinates[path, 0]), np.int16(1 << path)
        reach = np.float32(GATE**2 * observed.variances[path, 0])
        for arrival in range(len(masks)):
            gap = at - cosines[arrival]
            gap -= period * np.rint(gap / period)  # in single precision, and without a branch
            masks[arrival] |= bit * np.int16(gap * gap < reach + widening * nearness[arrival])
    return masks


@borrowing
def _is_hit(query: Query, arrival: int, path: int, hits: np.ndarray, place: int) -> bool:
    """Whether the arrival has the path's AoA. If so, this fills in a row of `hits`."""
    arrivals, observed, trust = query
    odds = arrivals.lit[arrival] / (trust.unknown_paths * observed.counts)
    for axis in range(len(arrivals.periods)):
        variance = cell_variance(query, arrival, path, axis)
        gap = observed.coordinates[path, axis] - arrivals.coordinates[arrival, axis]
        hits[place, _OFFSET], hits[place, _VARIANCE] = gap, variance  # The length comes last.
        if axis < len(arrivals.periods) - 1:
            gap = wrapped(gap, arrivals.periods[axis])
            if gap**2 > GATE**2 * variance:
                return False
            odds *= min(arrivals.periods[axis], 2) * _density(gap, variance)
    level, spread = expected_level(query, arrival)
    spread += observed.level_variances[path] + fading_variance(arrivals.echo_ratios[arrival])
    hits[place, _ODDS], hits[place, _SPREAD] = odds, spread
    hits[place, _EXCESS] = observed.levels_db[path] - level
    return True


@borrowing
def _rough_odds(
    query: Query, pairs: np.ndarray, hits: np.ndarray, own: int, best: np.ndarray
) -> float:
    """Of the hit `own`, and of the `best` one for each weaker path at the same timing offset."""
    odds, trust, wrap_m = hits[own, _ODDS], query.trust, query.arrivals.periods[LENGTH]
    if not np.isnan(trust.level_db):
        spread = hits[own, _SPREAD] + trust.level_spread_db**2
        odds *= LEVEL_SPAN_DB * _density(hits[own, _EXCESS] - trust.level_db, spread)
    for path in range(len(best)):
        best[path] = 1
    for other in range(len(pairs)):
        if pairs[other, 0] > pairs[own, 0] and pairs[other, 1] != pairs[own, 1]:
            gap = wrapped(hits[other, _OFFSET] - hits[own, _OFFSET], wrap_m)
            timely = wrap_m * _density(gap, hits[other, _VARIANCE] + hits[own, _VARIANCE])
            spread = hits[other, _SPREAD] + hits[own, _SPREAD]
            strong = LEVEL_SPAN_DB * _density(hits[other, _EXCESS] - hits[own, _EXCESS], spread)
            path = pairs[other, 0]
            best[path] = max(best[path], 1 + hits[other, _ODDS] * timely * strong)
    for each in best:
        odds *= each
    return odds


@borrowing
def _density(gap: float, variance: float) -> float:
    """Student's with three degrees of freedom, which needs no exponential."""
    return 2 / (np.pi * np.sqrt(3 * variance) * (1 + gap**2 / (3 * variance)) ** 2)


@compiled
def _thinned(odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """About `_KEPT` of them, each with a chance that follows its odds; and their log weights."""
    scale = np.inf if len(odds) <= _KEPT else _KEPT / odds.sum()
    for _ in range(30 if len(odds) > _KEPT else 0):
        sure, rest = 0, 1e-300
        for each in odds:
            sure += each * scale >= 1
            rest += each * (each * scale < 1)
        if sure + rest * scale > 0.8 * _KEPT:
            break
        scale = (_KEPT - sure) / rest
    kept, log_weights, size, due = np.empty(len(odds), np.int64), np.empty(len(odds)), 0, 0.5
    for index, each in enumerate(odds):
        chance = min(each * scale, 1) if each else 0.0
        due += chance
        if due >= 1:
            kept[size], log_weights[size], size, due = index, -np.log(chance), size + 1, due - 1
    return kept[:size], log_weights[:size]

"""From the cells' scores to one position, and the chance that it is right."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from mompnet_cli.common.rows import take
from mompnet_cli.localization.positions import CLOSE_M, TOLERANCE_M
from mompnet_cli.maps.gates import Query
from mompnet_cli.maps.matching import match
from mompnet_cli.maps.observed import LENGTH
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import MS
from mompnet_cli.physics.system import System

_SURE = 0.7  # Tuned: the least chance of a fix.
_MOST_CELLS, _NEGLIGIBLE = 256, 14  # Budget: cells that are kept, and the log odds that drop one.
_MS_ERROR = 0.04  # Tuned: of an MS's cosine, from its scale and linear-phase ambiguities.
_UPRIGHT = 0.8  # Chosen: the chance that a user is turned about the vertical alone.
_STRAY = 0.02  # Chosen: the chance that a path's MS cosines say nothing.


class Fixes(NamedTuple):
    """For each of n observations, or for one. The defaults are for one that no cell fits."""

    positions_m: Any  # (n, 3)
    # Of the likeliest cell there, as in `Matches`:
    arrivals: Any
    pulls: Any
    absences: Any = 0.0
    uncertainties_m: Any = np.nan
    chances: Any = 0.0  # of the right place, within `TOLERANCE_M`
    confidences: Any = 0.0  # the same within `CLOSE_M`
    line_of_sight: Any = 0.0  # the chance of that
    evidence: Any = -np.inf  # the log odds that the paths are the map's, and not all unknown
    offsets_m: Any = 0.0  # the length that all paths have gained
    offset_stds_m: Any = 0.0

    @property
    def are_sure(self) -> np.ndarray:
        return self.chances >= _SURE


class Poses(NamedTuple):
    """The ways that a user's array may be turned."""

    axes: np.ndarray  # (P, C, 3)
    weights: np.ndarray
    variances: np.ndarray  # (P,) of a cosine, which include the gaps between poses
    periods: np.ndarray  # (C,)

    @classmethod
    def of(cls, system: System) -> "Poses":
        upright = Rotation.from_euler("z", np.arange(72)[:, None] * 5, degrees=True)
        turns = Rotation.concatenate([upright, Rotation.random(128, 0)]).as_matrix()
        return cls(
            system.array_axes[MS] @ turns,
            np.repeat([_UPRIGHT / 72, (1 - _UPRIGHT) / 128], [72, 128]),
            np.repeat([_MS_ERROR**2, (0.15 * len(system.array_axes[MS])) ** 2], [72, 128]),
            system.periods[MS],
        )


def best_fix(query: Query, poses: Poses | None) -> Fixes:
    """Its chances take for granted that the user is somewhere on the map."""
    (arrivals, observed, _), found = query, match(query)
    if not len(found.cells):
        most = len(observed.levels_db)
        return Fixes(np.full(3, np.nan), np.full(most, -1), np.zeros((most, 2)))
    order = np.argsort(-found.scores)
    order = order[found.scores[order] > found.scores[order[0]] - _NEGLIGIBLE]
    rest = np.logaddexp.reduce(found.scores[order[_MOST_CELLS:]])
    found = take(found, order[:_MOST_CELLS])
    matched, scores = found.arrivals[:, : observed.counts], found.scores
    sources = np.where(matched >= 0, arrivals.sources[matched], -1)
    if poses is not None:
        scores = scores + _ms_evidence(query, sources, found.positions_m, poses)
    evidence = np.logaddexp(rest, np.logaddexp.reduce(scores))
    weights, points = np.exp(scores - scores.max()), found.positions_m
    share = np.exp(scores.max() - evidence)

    close = cdist(points, points) < TOLERANCE_M
    near = close[np.argmax(close @ weights + 0.05 * weights)]
    squares = np.ones(len(points))
    for _ in range(8):  # Toward the geometric median, which a lesser rival does not move.
        pulls = weights * near / np.sqrt(squares)
        centre = pulls @ points / pulls.sum()
        squares = np.vecdot(points - centre, points - centre) + found.variances
    within = weights * (squares < TOLERANCE_M**2)
    halves = found.variances / 2 + 1e-12  # A distance from a Gaussian is nearly Gaussian too.
    best = np.argmax(weights * near)
    offsets_m, offset_variances = found.offsets_m.T
    lags = wrapped(offsets_m - offsets_m[best], arrivals.periods[LENGTH])
    lag = np.average(lags, weights=pulls)
    counted, leeway = near | (squares < 4 * TOLERANCE_M**2), CLOSE_M - np.sqrt(squares - halves)
    lag_variances = (lags - lag) ** 2 + offset_variances
    return Fixes(
        positions_m=centre,
        arrivals=found.arrivals[best],
        pulls=found.pulls[best],
        absences=found.absences[best],
        uncertainties_m=np.sqrt(np.average(squares, weights=weights * counted)),
        chances=share * within.sum(),
        confidences=share * within @ ndtr(leeway / np.sqrt(halves)),
        line_of_sight=share * weights @ np.any(sources == arrivals.direct, axis=1),
        evidence=evidence,
        offsets_m=offsets_m[best] + lag,
        offset_stds_m=np.sqrt(np.average(lag_variances, weights=weights * near)),
    )


def _ms_evidence(
    query: Query, sources: np.ndarray, points_m: np.ndarray, poses: Poses
) -> np.ndarray:
    """The log odds that one pose gives the matched paths their MS cosines, against chance.

    Cells that match the same sources see them from nearly the same side, so one stands for all.
    """
    codes = (sources + 1) @ np.sqrt(np.pi + np.arange(sources.shape[1]))
    _, firsts, owners = np.unique(codes, return_index=True, return_inverse=True)
    sources, count = sources[firsts], sources.shape[1]
    ways = query.arrivals.sources_m[sources] - points_m[firsts, None]
    ways /= np.linalg.norm(ways, axis=2, keepdims=True) + 1e-9
    expected = (ways @ poses.axes.reshape(-1, 3).T).reshape(*sources.shape, *poses.axes.shape[:2])
    gaps = (query.observed.ms_cosines[:count, None] - expected).astype(np.float32)
    gaps = wrapped(gaps, poses.periods.astype(np.float32))
    variances = query.observed.ms_variances[:count, None] + poses.variances[:, None]
    scales = np.minimum(poses.periods, 2) / np.sqrt(2 * np.pi * variances)
    odds = np.prod(scales * np.exp(-(gaps**2) / (2 * variances)), axis=3)
    odds = np.where(sources[..., None] >= 0, _STRAY + (1 - _STRAY) * odds, 1)
    evidence = np.log(odds.prod(axis=1) @ poses.weights)
    return np.where(np.sum(sources >= 0, axis=1) > 1, evidence, 0)[owners]

"""From the cells' scores to one position, and the chance that it is right."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import ndtr

from mompnet_cli.common.rows import take
from mompnet_cli.localization.positions import CLOSE_M, TOLERANCE_M
from mompnet_cli.maps.matching import Matches, match
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.maps.predictions import Arrivals
from mompnet_cli.maps.trust import Trust
from mompnet_cli.physics.hardware import MS
from mompnet_cli.physics.system import System

_SURE = 0.7  # Tuned: the least chance of a fix.
_MOST_CELLS, _NEGLIGIBLE = 256, 14  # Budget: cells that are kept, and the log odds that drop one.
_MS_ERROR = 0.04  # Tuned: of an MS's cosine, from its scale and linear-phase ambiguities.
_UPRIGHT = 0.8  # Chosen: the chance that a user is turned about the vertical alone.
_STRAY = 0.02  # Chosen: the chance that a path's MS cosines say nothing.


class Fixes(NamedTuple):
    """For each of n observations, or for one."""

    positions_m: np.ndarray  # (n, 3); NaN where no cell fits
    uncertainties_m: np.ndarray
    chances: np.ndarray  # of the right place, within `TOLERANCE_M`
    confidences: np.ndarray  # the same within `CLOSE_M`
    line_of_sight: np.ndarray  # the chance of that
    evidence: np.ndarray  # the log odds that the paths are the map's, and not all unknown
    offsets_m: np.ndarray  # the length that all paths have gained
    offset_stds_m: np.ndarray
    # Of the likeliest cell there, as in `Matches`:
    arrivals: np.ndarray
    pulls: np.ndarray
    absences: np.ndarray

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


def best_fixes(
    arrivals: Arrivals, seen: ObservedPaths, trusts: Sequence[Trust], poses: Poses | None
) -> Fixes:
    """Their chances take for granted that each user is somewhere on the map."""
    count, most = seen.levels_db.shape
    fixes = Fixes(
        np.full((count, 3), np.nan),
        np.full(count, np.nan),
        np.zeros(count),
        np.zeros(count),
        np.zeros(count),
        np.full(count, -np.inf),
        np.zeros(count),
        np.zeros(count),
        np.full((count, most), -1),
        np.zeros((count, most, 2)),
        np.zeros(count),
    )
    for row, trust in enumerate(trusts):
        found = match(arrivals, seen, row, trust)
        if len(found.cells):
            for values, value in zip(fixes, _best(arrivals, seen, row, found, poses), strict=True):
                values[row] = value
    return fixes


def _best(
    arrivals: Arrivals, seen: ObservedPaths, row: int, found: Matches, poses: Poses | None
) -> Fixes:
    order = np.argsort(-found.scores)
    order = order[found.scores[order] > found.scores[order[0]] - _NEGLIGIBLE]
    rest = np.logaddexp.reduce(found.scores[order[_MOST_CELLS:]])
    found = take(found, order[:_MOST_CELLS])
    sources = np.where(found.arrivals >= 0, arrivals.sources[found.arrivals], -1)[
        :, : seen.counts[row]
    ]
    scores = found.scores
    if poses is not None:
        scores = scores + _ms_evidence(arrivals, seen, row, sources, found.positions_m, poses)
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
    offsets_m, wrap_m = found.offsets_m[:, 0], arrivals.periods[-1]
    lags = (offsets_m - offsets_m[best] + wrap_m / 2) % wrap_m - wrap_m / 2
    lag = np.average(lags, weights=pulls)
    return Fixes(
        centre,
        np.sqrt(np.average(squares, weights=weights * (near | (squares < 4 * TOLERANCE_M**2)))),
        share * within.sum(),
        share * within @ ndtr((CLOSE_M - np.sqrt(squares - halves)) / np.sqrt(halves)),
        share * weights @ np.any(sources == arrivals.direct, axis=1),
        evidence,
        offsets_m[best] + lag,
        np.sqrt(np.average((lags - lag) ** 2 + found.offsets_m[:, 1], weights=weights * near)),
        found.arrivals[best],
        found.pulls[best],
        found.absences[best],
    )


def _ms_evidence(
    arrivals: Arrivals,
    seen: ObservedPaths,
    row: int,
    sources: np.ndarray,
    points_m: np.ndarray,
    poses: Poses,
) -> np.ndarray:
    """The log odds that one pose gives the matched paths their MS cosines, against chance.

    Cells that match the same sources see them from nearly the same side, so one stands for all.
    """
    codes = (sources + 1) @ np.sqrt(np.pi + np.arange(sources.shape[1]))
    _, firsts, owners = np.unique(codes, return_index=True, return_inverse=True)
    sources, count = sources[firsts], sources.shape[1]
    ways = arrivals.sources_m[sources] - points_m[firsts, None]
    ways /= np.linalg.norm(ways, axis=2, keepdims=True) + 1e-9
    expected = (ways @ poses.axes.reshape(-1, 3).T).reshape(*sources.shape, *poses.axes.shape[:2])
    gaps = (seen.ms_cosines[row, :count, None] - expected).astype(np.float32)
    gaps -= poses.periods * np.rint(gaps / poses.periods)
    variances = seen.ms_variances[row, :count, None] + poses.variances[:, None]
    scales = np.minimum(poses.periods, 2) / np.sqrt(2 * np.pi * variances)
    odds = np.prod(scales * np.exp(-(gaps**2) / (2 * variances)), axis=3)
    odds = np.where(sources[..., None] >= 0, _STRAY + (1 - _STRAY) * odds, 1)
    evidence = np.log(odds.prod(axis=1) @ poses.weights)
    return np.where(np.sum(sources >= 0, axis=1) > 1, evidence, 0)[owners]

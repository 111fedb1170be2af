"""Learn how far a map holds, from the paths that it has matched. No true position is used."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from mompnet_cli.common.rows import take
from mompnet_cli.maps.fading import fading_variance
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.maps.posterior import Fixes
from mompnet_cli.maps.predictions import Arrivals
from mompnet_cli.maps.trust import WALLS_ANYWAY, Trust

FEWEST_LINKS = 8  # Chosen: the links with a position that it takes to learn how far a map holds.
TAILS = 4  # Chosen: Student's degrees of freedom, for a whole link.


@dataclass(frozen=True)
class Comparison:
    """The K paths of each of n observations, beside the arrivals that they were matched to."""

    arrivals: Arrivals
    observed: ObservedPaths
    fixes: Fixes

    @classmethod
    def of(cls, arrivals: Arrivals, observed: ObservedPaths, fixes: Fixes) -> "Comparison":
        """Of two mirror positions that fit alike, either will do."""
        halves = (distinct_matches(observed, fixes.arrivals) > 1) & (fixes.chances > 0.4)
        rows = np.flatnonzero(fixes.are_sure | halves)
        return cls(arrivals, take(observed, rows), take(fixes, rows))

    @property
    def walls(self) -> np.ndarray:
        return self.arrivals.walls[self.arrivals.sources[self.fixes.arrivals]]

    def shares(self, trust: Trust) -> Trust:
        """With the shares of unknown and of absent paths."""
        paths, matched = self.observed.counts.sum(), np.sum(self.fixes.arrivals >= 0)
        absent = self.fixes.absences.sum()
        shares = (paths - matched + 2) / (paths + 10), (absent + 2) / (absent + matched + 10)
        unknown_paths, absent_paths = np.clip(shares, 0.03, 0.9).tolist()
        return trust._replace(unknown_paths=unknown_paths, absent_paths=absent_paths)

    def levels(self, trust: Trust) -> Trust:
        """With the likeliest level, gain of a wall, and spreads of both."""
        matches, observed, walls = self.fixes.arrivals, self.observed, self.walls
        used = matches >= 0
        excess = np.where(used, observed.levels_db - self.arrivals.levels_db[matches], np.nan)
        ratios = self.arrivals.echo_ratios[matches] * ~observed.is_resolved
        known = observed.level_variances + fading_variance.py_func(ratios)  # type: ignore[attr-defined]
        middle = np.nanmedian(excess)
        excess = np.nan_to_num(excess - middle)

        def cost(values: np.ndarray) -> float:
            (level, gain), (spread, wall_spread) = values[:2], np.exp(values[2:])
            weights = used / (known + (walls + WALLS_ANYWAY) * wall_spread**2)
            gaps, totals = excess - level - gain * walls, 1 + spread**2 * weights.sum(axis=1)
            common = np.vecdot(weights, gaps) ** 2 * spread**2 / totals
            misfits = np.vecdot(weights, gaps**2) - common
            volume = np.log(totals).sum() - np.log(weights[used]).sum()
            return student_cost(misfits, used.sum(axis=1)) + volume / 2 + gain**2 / 18

        bounds = [(None, None), (-10, 10), np.log([0.5, 30]), np.log([0.7, 10])]
        level, gain, *spreads = minimize(cost, [0, 0, 1, 1], bounds=bounds).x
        # Few links leave all of these uncertain.
        spread, wall_spread = np.hypot(np.exp(spreads), 8 / np.sqrt(len(used)))
        return trust._replace(
            level_db=middle + level,
            level_spread_db=spread,
            wall_gain_db=gain,
            wall_spread_db=wall_spread,
        )


def distinct_matches(observed: ObservedPaths, matches: np.ndarray) -> np.ndarray:
    return np.sum(observed.is_distinct & (matches >= 0), axis=1)


def student_cost(misfits: np.ndarray, sizes: np.ndarray) -> float:
    """Minus the log density of links with these χ² and degrees of freedom, but for its volume."""
    return float(np.sum((TAILS + sizes) / 2 * np.log1p(np.maximum(misfits, 0) / TAILS)))

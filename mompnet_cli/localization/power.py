"""Line of sight, judged by received power.

In free space, amplitude times range is the same for every direct path of one transmitter, and
greater than for any reflection. That product, in dB, is called a path's level here. The highest
dense cluster of levels gives the direct paths' own, in whatever units the data has.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.localization.direct import DirectPaths

# Tuned: the observations that a cluster of levels takes, of all users and of one.
_FEWEST_ROWS, _FEWEST_OF_A_USER = 16, 8
_REFLECTION_DB = 4.5  # Tuned: a path this far below the cluster is as likely reflected as direct.
_FADING_DB = 1.2  # Tuned: how sharply: a direct path fades with an unresolved ground reflection.
_DENSE = 0.3  # Tuned: of the densest cluster. Interferers' levels scatter, and so stay below this.
_TOO_STRONG_DB = 3.0  # Tuned: above nearly all of the cluster, or more if that is wide.


class LineOfSight(NamedTuple):
    """What the power of n paths says."""

    confidence: np.ndarray  # the chance that a path is direct
    too_weak: np.ndarray | bool = False  # for its range: it has wrapped, or it is a reflection
    too_strong: np.ndarray | bool = False  # for any path of this user


class _Cluster(NamedTuple):
    """Of the direct paths' levels, in dB."""

    middle: float
    top: float
    fade: float  # how far below the middle they reach


class Levels(NamedTuple):
    """The level of a direct path: in general, and for each user who has another."""

    shared: _Cluster
    own: dict[int, _Cluster]
    # Ascending ranges, and the share of the paths there that only pass for direct ones.
    ranges_m: np.ndarray
    impostors: np.ndarray

    @classmethod
    def of(cls, direct: DirectPaths, possible: np.ndarray) -> "Levels | None":
        """From the paths that are `possible` as direct ones; None if those are too few."""
        if possible.sum() < _FEWEST_ROWS:
            return None
        ranges, levels = _ranges_and_levels(direct, possible)
        voters = possible & ~direct.is_preceded
        order = np.flatnonzero(voters if voters.sum() >= _FEWEST_ROWS else possible)
        shared, own = _cluster(levels[order]), {}
        order = order[np.argsort(direct.users[order], kind="stable")]
        for rows in np.split(order, np.flatnonzero(np.diff(direct.users[order])) + 1):
            if cluster := _own_cluster(levels[rows], ranges[rows], shared.middle):
                own[direct.users[rows[0]]] = cluster
        middles = [own.get(user, shared).middle for user in direct.users[order]]
        return cls(shared, own, *_impostors(ranges[order], middles - levels[order]))


def line_of_sight(
    direct: DirectPaths, possible: np.ndarray, max_range_m: float, known: Levels | None
) -> LineOfSight:
    """Without `known` levels, the confidence is only the path's share of the energy."""
    if known is None:
        return LineOfSight(direct.shares * ~direct.is_preceded)
    ranges, levels = _ranges_and_levels(direct, possible)
    middles, tops, fades = np.transpose([known.own.get(u, known.shared) for u in direct.users])
    deficits = middles - levels
    one_wrap_db = 20 * np.log10(1 + direct.periods * max_range_m / ranges)
    too_strong = possible & (levels > tops + np.maximum(_TOO_STRONG_DB, 1.5 * (tops - middles)))
    even_db = np.clip(fades + 1, _REFLECTION_DB / 2, _REFLECTION_DB)
    confidence = (1 + np.tanh((1 - deficits / even_db) * _REFLECTION_DB / (2 * _FADING_DB))) / 2
    too_weak = deficits > np.maximum(one_wrap_db / 2, _REFLECTION_DB + _FADING_DB)
    confidence *= 1 - np.interp(ranges, known.ranges_m, known.impostors)
    return LineOfSight(confidence * ~(too_strong | direct.is_preceded), too_weak, too_strong)


def _impostors(ranges_m: np.ndarray, deficits_db: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At a range where many paths are just too weak to be direct, other reflections are strong
    enough. We count half as many of those, since every wall loses some power."""
    order = np.argsort(ranges_m)
    steps = deficits_db[order].clip(0) // (_REFLECTION_DB + _FADING_DB)
    window = np.ones(len(order) // 16 + _FEWEST_OF_A_USER)
    passing, weak = (np.convolve(steps == step, window, "same") for step in (0, 1))
    return ranges_m[order], np.minimum(weak / 2 / np.maximum(passing, 1), 1)


def _ranges_and_levels(direct: DirectPaths, possible: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    ranges = np.where(possible, direct.ranges_m, 1)
    return ranges, 20 * np.log10(np.where(possible, direct.amplitudes, 1) * ranges)


def _cluster(levels_db: np.ndarray) -> _Cluster:
    """The highest dense one."""
    trials = np.sort(levels_db)[:: len(levels_db) // 1000 + 1]
    densities = np.exp(-((trials[:, None] - trials) ** 2) / 2).sum(axis=1)  # smoothed over 1 dB
    dense = trials[densities >= _DENSE * densities.max()]
    kept = levels_db[levels_db < dense[-1] + _TOO_STRONG_DB]
    top = np.percentile(kept, 95)
    middle = np.median(kept[kept > top - _REFLECTION_DB])
    bottom = dense[np.flatnonzero(np.diff(dense, prepend=-np.inf) > 1)[-1]]
    # An echo ρ that lifts some direct paths by 1 + ρ lowers others by 1 - ρ.
    fade = -20 * np.log10(max(2 - 10 ** ((top - middle) / 20), 0.1))
    return _Cluster(middle, top, max(fade, middle - bottom))


def _own_cluster(levels_db: np.ndarray, ranges_m: np.ndarray, shared_db: float) -> _Cluster | None:
    """That of a user who transmits with another power than the rest, if this one does."""
    if len(levels_db) < _FEWEST_OF_A_USER:
        return None
    middle, top, _ = own = _cluster(levels_db)
    members, below = ((top - levels_db) // _REFLECTION_DB == step for step in (0, 1))
    if members.sum() < _FEWEST_OF_A_USER or abs(middle - shared_db) < _REFLECTION_DB / 2:
        return None
    # A user who never has line of sight is weak too, but not by the same amount at every range.
    nearest, farthest = np.percentile(ranges_m[members], [10, 90])
    is_free_space = members.sum() >= 2 * below.sum() and farthest > 1.4 * nearest
    return own if middle > shared_db or is_free_space else None

"""What is known of the users beforehand, and the positions that are found for them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, IntFlag
from typing import Any, NamedTuple, Self

import numpy as np

from mompnet_cli.common.keys import documented, key
from mompnet_cli.common.notices import Effect, Notice, Trait, traits
from mompnet_cli.common.rows import take
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.system import SPEED_OF_LIGHT

TOLERANCE_M = 5.0  # Chosen: a fix on the map is wrong beyond this.
CLOSE_M = 1.0  # Chosen: the confidence of a fix on the map is its chance of being within this.
HEIGHT_TOLERANCE_M = 0.01  # Chosen: even an exact height is held no more firmly.
UNKNOWN_HEIGHT_M = 0.5  # Chosen: the spread of users' heights that were not given.
_DOUBTED_CONFIDENCE = 0.2  # Chosen: well under one half, so that no such fix passes for sure.


class Status(IntEnum):
    """Why an observation has no fix."""

    FIX = 0
    NO_PATH = 1
    IMPOSSIBLE = 2  # no point at the user's height has this range and cosine
    WRAPPED = 3  # too weak for its range: its delay has wrapped, or it is a reflection
    OUT_OF_SECTOR = 4
    ALIASED = 5
    DOUBTED = 6
    AMBIGUOUS = 7
    UNMAPPED = 8
    MISFIT = 9
    TOO_STRONG = 10
    NO_RANGE = 11
    PRECEDED = 12


class Witness(IntFlag):
    """What has vouched for a position. Several add up, and 0 stands for nothing."""

    POWER = 1  # The path is as strong as free space makes it. That leaves its direction unchecked.
    ANCHORS = 2  # Surveyed users have confirmed the calibration's directions and ranges.
    MAP = 4  # The same by the walls' reflections.


_REASONS = {
    Status.NO_PATH: "no path with a direction and a delay was found",
    Status.IMPOSSIBLE: "no point at the users' height fits the path",
    Status.WRAPPED: "the path is too weak for its range, so it is reflected or longer than c/Δf",
    Status.OUT_OF_SECTOR: "it is outside the sector",
    Status.ALIASED: "a grating lobe fits as well",
    Status.DOUBTED: "a check on the data failed",
    Status.AMBIGUOUS: "the paths fit several places on the map",
    Status.UNMAPPED: "the paths fit no place on the map",
    Status.MISFIT: "the observation does not fit the model",
    Status.TOO_STRONG: "the path is too strong for its range, so it may be another transmitter's",
    Status.NO_RANGE: "without a clock, the paths give a direction but no range",
    Status.PRECEDED: "another path arrives before it, so it is not the direct one",
}


class UnstatedHeight(float):
    """The height of a `Prior` that was given none, which can be told from a stated 1.5 m."""


@documented
@dataclass(frozen=True)
class Prior:
    """What is known of the users beforehand."""

    height_m: float | None = key(
        UnstatedHeight(1.5),
        "The users' height in metres, or None if it is unknown, which a linear array refuses.",
        shown="the calibration's, or else unknown to a planar array and 1.5 to a linear one",
    )
    sector_deg: Sequence[float] | None = key(
        None, "The azimuths (from, to) in degrees, counterclockwise from x, that all users are in."
    )
    use_power: bool = key(True, "False if a gain control has scaled each observation differently.")
    height_spread_m: float = key(0.0, "The RMS error of `height_m`, in metres.")
    radius_m: float | None = key(
        None,
        "The radius around the BS, in metres, that most users on a map are in.",
        shown="the scene's",
    )
    synchronized: bool = key(True, "False if each observation has an unknown timing offset.")


class Offsets(NamedTuple):
    """The timing offsets of n observations, as the length that their paths have gained."""

    lengths_m: np.ndarray
    stds_m: np.ndarray


@dataclass(frozen=True)
class Locations:
    """The position of each of n observations, in metres. A *fix* is a position that is given."""

    nearest: np.ndarray  #: (n, 2, 3) The points that fit best, even where there is no fix.
    status: np.ndarray  #: (n,) 0 for a fix, or else the reason why there is none.
    choice: np.ndarray  #: (n,) The one candidate that the sector or the pattern leaves, or -1.
    uncertainty_m: np.ndarray  #: (n,) The expected RMS error, if the path is the direct one.
    confidence: np.ndarray  #: (n,) The probability that it is.
    map_confidence: np.ndarray | None = None  #: (n,) With a map, that of being within 1 m.
    #: (n,) Without a clock, by how much all delays are late; NaN where there is no fix. It is known
    #: only up to whole periods of the delays, and is given within half a period of zero.
    timing_offsets_s: np.ndarray | None = None
    timing_uncertainty_s: np.ndarray | None = None  #: (n,) The expected RMS error of that.
    #: (n, C) The AoA of the direct or else the dominant path, as its cosine with each axis of the
    #: BS's array. It needs no position, and is NaN only where no path stands out of the noise.
    direction_cosines: np.ndarray | None = None
    #: (n, C) The standard deviation of each; infinite if all directions may be shifted.
    direction_uncertainty: np.ndarray | None = None
    #: (n, L, C) If wide spacing, lost antennas or few beams make any direction ambiguous: that
    #: direction and all others in the sector that fit as well, padded with NaN.
    direction_lobes: np.ndarray | None = None
    #: (n,) What has vouched for each fix: the sum of 1 for its received power, 2 for anchors and 4
    #: for a map. It is 0 if nothing has, and the fix then rests on what was stated alone.
    vouched_by: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"Locations({np.sum(self.status == Status.FIX)} fixes of {len(self.status)})"

    @property
    def candidates(self) -> np.ndarray:
        """Both mirror candidates, (n, 2, 3); NaN where there is no fix."""
        return np.where((self.status == Status.FIX)[:, None, None], self.nearest, np.nan)

    @property
    def chosen(self) -> np.ndarray:
        """The one candidate that is left, (n, 3); NaN where there are two or none."""
        picked = self.candidates[np.arange(len(self.choice)), self.choice]
        return np.where(self.choice[:, None] >= 0, picked, np.nan)

    def take(self, rows: np.ndarray) -> Self:
        """Only the given rows."""
        return take(self, rows)

    def without(self, rows: np.ndarray, status: Status) -> Self:
        """With no fix, for this reason, where `rows` (n,) is true."""
        lost = ("uncertainty_m", "timing_offsets_s", "timing_uncertainty_s")
        changes: dict[str, Any] = {
            name: np.where(rows, np.nan, values)
            for name in lost
            if (values := getattr(self, name)) is not None
        }
        if self.vouched_by is not None:
            changes["vouched_by"] = self.vouched_by * ~rows
        return replace(self, status=np.where(rows, status, self.status).astype(np.int8), **changes)

    def timed(self, offsets: Offsets, wrap_m: float | np.ndarray) -> Self:
        """With these timing offsets, where there is a fix."""
        lengths_m = wrapped(offsets.lengths_m, wrap_m)
        seconds = np.where(self.status == Status.FIX, [lengths_m, offsets.stds_m], np.nan)
        offsets_s, stds_s = seconds / SPEED_OF_LIGHT
        return replace(self, timing_offsets_s=offsets_s, timing_uncertainty_s=stds_s)

    def reasons(self) -> dict[str, int]:
        """How many observations have no fix, for each reason."""
        counts = {text: int(np.sum(self.status == status)) for status, text in _REASONS.items()}
        return {text: count for text, count in counts.items() if count}

    def only(self, sound: np.ndarray) -> Self:
        """With no fix and no confidence for the observations that are not `sound`."""
        mapped = None if self.map_confidence is None else sound * self.map_confidence
        kept = replace(self, confidence=sound * self.confidence, map_confidence=mapped)
        return kept.without(~sound, Status.MISFIT)

    def doubted(self, doubts: Iterable[Notice]) -> Self:
        """What is left of the positions and the directions after the notices `doubts`."""
        doubts = list(doubts)
        effect = max((notice.effect for notice in doubts), default=Effect.NONE)
        if effect == Effect.NONE:
            return self
        kept = _DOUBTED_CONFIDENCE * (effect == Effect.WEAKENS)
        mapped = None if self.map_confidence is None else kept * self.map_confidence
        weakened = replace(
            self,
            confidence=kept * self.confidence,
            map_confidence=mapped,
            vouched_by=np.zeros_like(self.status),
        )
        if effect == Effect.WEAKENS:
            return weakened
        worst = (traits(notice) for notice in doubts if notice.effect == effect)
        if not all(Trait.OF_RANGES in each for each in worst):
            return weakened.adrift(np.ones(len(self.status), bool))
        return weakened.without(self.status != Status.NO_PATH, Status.DOUBTED)

    def adrift(self, rows: np.ndarray) -> Self:
        """With no fix, and with a direction that may be shifted, where `rows` (n,) is true."""
        stds = self.direction_uncertainty
        stds = None if stds is None else stds + np.where(rows, np.inf, 0)[:, None]
        lost = replace(self, confidence=~rows * self.confidence, direction_uncertainty=stds)
        return lost.without(rows & (self.status != Status.NO_PATH), Status.DOUBTED)


def in_sector(offsets_m: np.ndarray, sector_deg: Sequence[float] | None) -> np.ndarray:
    if sector_deg is None:
        return np.ones(offsets_m.shape[:-1], bool)
    start, stop = sector_deg
    azimuths = np.degrees(np.arctan2(offsets_m[..., 1], offsets_m[..., 0]))
    return (azimuths - start) % 360 <= ((stop - start) % 360 or 360)


def height_std_m(prior: Prior) -> float:
    if prior.height_m is None:
        return np.inf
    return float(np.hypot(prior.height_spread_m, HEIGHT_TOLERANCE_M))

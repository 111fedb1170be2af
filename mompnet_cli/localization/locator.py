"""User positions from the direct path's range and AoA.

A linear array needs the user's height as well. A flat array leaves two mirror candidates. Without
a clock, the range must follow from the angles or from the wavefront's curvature.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.rows import concatenate
from mompnet_cli.localization.aliases import rival_shifts
from mompnet_cli.localization.biases import (
    cosine_covariance,
    cosine_variances,
    range_stds_m,
    without_distortion,
    witnesses,
)
from mompnet_cli.localization.candidates import Echoes
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.geometry import Points, RangeAndAngles, along_a_ray, on_a_cone
from mompnet_cli.localization.positions import (
    TOLERANCE_M,
    Locations,
    Offsets,
    Prior,
    Status,
    in_sector,
)
from mompnet_cli.localization.power import Levels, line_of_sight
from mompnet_cli.localization.unclocked import from_angles
from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.links import Site

_FRONT = 2  # Chosen: the antennas' pattern picks a candidate that it hears 6 dB better.


class _Candidates(NamedTuple):
    points: Points
    possible: np.ndarray  # (n,) whether the path leads to any point
    inside: np.ndarray  # (n, 2) the points that the sector and the pattern leave
    best: np.ndarray  # (n,)
    bare: DirectPaths  # without the gain of the antennas' pattern


@dataclass(frozen=True)
class DirectLocator:
    model: Calibration
    site: Site
    prior: Prior
    levels: Levels | None = None  # By default, the paths that are located show them.
    ground_m: float = 0.0

    def adapted(self, direct: DirectPaths) -> "DirectLocator":
        """With the levels of these paths, for later ones that come a few at a time."""
        return replace(self, levels=self._levels(self._candidates(direct)))

    def bare(self, direct: DirectPaths) -> DirectPaths:
        """Without the gain of the antennas' pattern."""
        return self._candidates(direct).bare

    def locate(self, direct: DirectPaths, known: Offsets | None = None) -> Locations:
        """Without a clock, the timing offsets may be `known` from other observations."""
        count, shifts = len(direct.found), rival_shifts(self.model, direct)
        if shifts.shape[1] == 1:
            return self._locate(direct, known)
        # The rivals are judged by the levels of the paths as they were found.
        own, rivals = self.adapted(direct), list[Locations]()
        for shift in np.moveaxis(shifts, 1, 0):
            is_rival, shift = np.isfinite(shift[:, 0]), np.nan_to_num(shift, posinf=0)
            cosines = direct.cosines + shift[:, :-1].reshape(direct.cosines.shape)
            # Without a clock, a shift of the range changes only the timing offset.
            is_rival &= self.prior.synchronized | (shift[:, -1] == 0)
            is_rival &= (np.linalg.norm(cosines.reshape(count, -1), axis=1) <= 1) | (not rivals)
            moved = replace(direct, cosines=cosines, ranges_m=direct.ranges_m + shift[:, -1])
            rivals.append(own._locate(moved, known).without(~is_rival, Status.IMPOSSIBLE))
        fixes = np.array([each.status == Status.FIX for each in rivals])
        found = concatenate(rivals).take(count * fixes.argmax(axis=0) + np.arange(count))
        is_unlisted = direct.found & np.isinf(shifts[:, 1, 0])
        return found.without((fixes.sum(axis=0) > 1) | is_unlisted, Status.ALIASED)

    @cached_property
    def _biases(self) -> tuple[np.ndarray, np.ndarray]:
        return cosine_covariance(self.model), range_stds_m(self.model)

    def _candidates(self, direct: DirectPaths, known: Offsets | None = None) -> _Candidates:
        system, site, prior, count = self.model.system, self.site, self.prior, len(direct.found)
        cosines, stds = (each.reshape(count, -1) for each in (direct.cosines, direct.cosine_stds))
        covariance, shared_stds_m = self._biases
        seen = RangeAndAngles(
            cosines=without_distortion(self.model, cosines),
            cosine_stds=np.sqrt(stds**2 + cosine_variances(cosines, covariance)),
            ranges_m=direct.ranges_m,
            range_stds_m=np.hypot(
                direct.range_stds_m, shared_stds_m[direct.users % len(shared_stds_m)]
            ),
        )
        axes = system.array_axes[BS] @ site.frame
        if not prior.synchronized:
            points = self._unclocked(seen, direct, axes, known)
        elif system.sees_elevation:
            points = along_a_ray(seen, site, axes, prior)
        else:
            points = on_a_cone(seen, site, axes[0], prior)

        possible = direct.found & points.possible.any(axis=1)
        inside = in_sector(points.positions_m - site.position_m, prior.sector_deg)
        inside &= points.possible | ~possible[:, None]
        gains = amplitude_gain(system.bs_pattern, site.view(points.positions_m)[1])
        inside &= _FRONT * gains >= np.max(gains * inside, axis=1, keepdims=True)
        if system.sees_elevation:  # Two points that have merged are one.
            apart = np.linalg.norm(np.ptp(points.positions_m, axis=1), axis=1)
            inside[:, 1] &= ~inside[:, 0] | (apart > points.uncertainty_m[:, 0])
        best = np.argmax(gains * inside + points.possible * 1e-9, axis=1)
        bare = replace(direct, amplitudes=direct.amplitudes / gains[np.arange(count), best])
        if not prior.synchronized:
            bare = replace(bare, ranges_m=site.view(points.positions_m[np.arange(count), best])[0])
        return _Candidates(points, possible, inside, best, bare)

    def _unclocked(
        self, seen: RangeAndAngles, direct: DirectPaths, axes: np.ndarray, known: Offsets | None
    ) -> Points:
        system, count = self.model.system, len(direct.found)
        if not system.sees_elevation and direct.radii is None:
            unknown = np.full((count, 2), np.inf)
            return Points(np.ones((count, 2, 3)) + self.site.position_m, unknown, unknown < 0)
        offsets_m, stds_m = known or (0, np.inf)
        seen = seen._replace(
            ranges_m=(seen.ranges_m - offsets_m) % (direct.periods * system.max_range_m),
            range_stds_m=np.hypot(direct.range_stds_m, stds_m),
        )
        if direct.radii is not None:
            # An error in the array's scale changes every radius by twice that share.
            radii_m, own_m = direct.radii
            own_m = np.hypot(own_m, 2 * np.sqrt(self._biases[0][0, 0, 0]) * radii_m)
            seen = seen._replace(
                ranges_m=np.where(own_m < seen.range_stds_m, radii_m, seen.ranges_m),
                range_stds_m=np.minimum(own_m, seen.range_stds_m),
            )
        if not system.sees_elevation:
            is_ranged = np.isfinite(seen.range_stds_m)
            seen = seen._replace(range_stds_m=np.where(is_ranged, seen.range_stds_m, 0))
            points = on_a_cone(seen, self.site, axes[0], self.prior)
            return points._replace(possible=points.possible & is_ranged[:, None])
        values = np.column_stack([direct.cosines, np.zeros(count)])
        values, stds = direct.echoes or (values, values + np.inf)
        # What the calibration has left in the direct path's cosines is in the echo's too.
        shared = np.sqrt(cosine_variances(direct.cosines, self._biases[0]))
        shift, shared = np.pad([seen.cosines - direct.cosines, shared], [(0, 0), (0, 0), (0, 1)])
        echoes = Echoes(values + shift, np.hypot(stds, shared))
        return from_angles(seen, echoes, self.site, axes, self.prior, self.ground_m)

    def _levels(self, found: _Candidates) -> Levels | None:
        is_wanted = self.prior.use_power and self.levels is None
        return Levels.of(found.bare, found.possible) if is_wanted else self.levels

    def _locate(self, direct: DirectPaths, known: Offsets | None) -> Locations:
        points, possible, inside, best, bare = found = self._candidates(direct, known)
        uncertainty_m = points.uncertainty_m[np.arange(len(best)), best]
        is_timed = self.prior.synchronized
        levels = self._levels(found)
        sight = line_of_sight(bare, possible, self.model.system.max_range_m, levels)
        reasons = {
            Status.NO_PATH: ~direct.found,
            Status.NO_RANGE: ~(is_timed | (possible & (uncertainty_m < TOLERANCE_M))),
            Status.IMPOSSIBLE: ~possible,
            Status.WRAPPED: sight.too_weak,
            Status.TOO_STRONG: sight.too_strong,
            Status.PRECEDED: direct.is_preceded,
            Status.OUT_OF_SECTOR: ~inside.any(axis=1),
        }
        status = np.select([*reasons.values()], [*reasons], Status.FIX)
        # A point that the height rules out gives way to its twin.
        kept = (points.possible | ~possible[:, None])[..., None]
        is_free_space = (levels is not None) & (sight.confidence > 0.5)
        located = Locations(
            nearest=np.where(kept, points.positions_m, points.positions_m[:, ::-1]),
            status=status.astype(np.int8),
            choice=np.where(inside.sum(axis=1) == 1, inside.argmax(axis=1), -1),
            uncertainty_m=np.where(status == Status.FIX, uncertainty_m, np.nan),
            confidence=np.where(possible, sight.confidence, 0),
            vouched_by=(status == Status.FIX) * witnesses(self.model, is_free_space),
        )
        if is_timed:
            return located
        ranges_m = self.site.view(located.nearest)[0]
        stds_m = np.hypot(uncertainty_m, np.ptp(ranges_m, axis=1) * (located.choice < 0))
        offsets = Offsets(direct.ranges_m - bare.ranges_m, np.hypot(stds_m, direct.range_stds_m))
        return replace(
            located.timed(offsets, direct.periods * self.model.system.max_range_m),
            nearest=np.where(possible[:, None, None], located.nearest, np.nan),
            confidence=np.where(possible, sight.confidence, direct.shares * direct.found),
        )

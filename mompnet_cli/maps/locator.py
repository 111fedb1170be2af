"""Positions for a whole data set, from a map that is first compared with a sample of it."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from mompnet_cli.calibration.fitting import estimator_for
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import parallel_map, split_rows
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.localization.aliases import lobe_shifts, rival_shifts
from mompnet_cli.localization.biases import common_delay_std_m, range_stds_m, witnesses
from mompnet_cli.localization.positions import (
    UNKNOWN_HEIGHT_M,
    Locations,
    Offsets,
    Prior,
    Status,
    height_std_m,
)
from mompnet_cli.maps.adjustment import Adjustment
from mompnet_cli.maps.agreement import Agreement
from mompnet_cli.maps.comparison import FEWEST_LINKS, Comparison, distinct_matches
from mompnet_cli.maps.gates import Query
from mompnet_cli.maps.observed import LENGTH, ObservedPaths
from mompnet_cli.maps.posterior import Fixes, Poses, best_fix
from mompnet_cli.maps.predictions import Arrivals
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.maps.trust import Bias, Trust
from mompnet_cli.maps.unmapped import unmapped_chances
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.kernels import compiled

_SAMPLES = (40, 100, 240)  # Budget: the observations of each round of comparing.
_BLOCK = 2000  # Budget: observations that are searched for look-alikes together.
# Chosen: the spreads of the users' heights that are tried, over the stated one.
_HEIGHT_SHARES = np.array([1, 0.3, 0.05])
_DECISIVE = 5  # Chosen: log odds, for a narrower spread to be taken.
# Budget: the shifts of all cosines that are tried, for each antenna and in all, and in what rounds.
_SHIFTS_EACH, _MOST_SHIFTS, _SHIFT_ROUNDS = 10, 161, 6
_VAGUE_M = 2.0  # Tuned: with lengths less certain, every shift fits some cell, so none is sought.
# Tuned: from a mirror position, a path off a wall that the map lacks can pass for one that it has.
# No score shows that, so confidence is lowered by this times the squared share of unknown paths.
_MISLEADING = 0.5


@dataclass(frozen=True)
class MapLocator:
    model: Calibration
    scene: SceneMap
    arrivals: Arrivals
    poses: Poses | None
    trust: Trust
    bias: Bias
    agreement: Agreement = Agreement()  # noqa: RUF009 - it is frozen

    @classmethod
    def compared(
        cls, scene: SceneMap, observed: ObservedPaths | None, model: Calibration, prior: Prior
    ) -> "MapLocator":
        own_m = common_delay_std_m(model.hardware.ms)
        own_m = min(own_m, range_stds_m(model).max())  # Anchors may have shown it.
        trust = Trust(height_std_m=_height_std_m(prior), length_std_m=own_m)
        trust = trust if prior.synchronized else trust._replace(length_std_m=np.inf)
        shows_poses = min(len(model.system.live[MS]), model.system.extents[MS]) > 1
        poses, unanchored = Poses.of(model.system) if shows_poses else None, Bias.left_by(model)
        locator = cls(model, scene, Arrivals.of(scene, model, prior), poses, trust, unanchored)
        if observed is None:
            return locator
        compiled.prepare(lambda: locator._fixes(take(observed, np.zeros(1, int))))
        rows = np.random.default_rng(0).permutation(np.flatnonzero(observed.counts))
        is_shifted = model.hardware_model.any_phases and model.anchoring is None
        is_vague = trust.is_timed and trust.length_std_m >= _VAGUE_M
        if is_shifted and not model.system.sees_elevation and not is_vague:
            sample = take(observed, rows[: _SAMPLES[-1]])
            places = len(np.unique(model.system.designs[BS], axis=0))
            locator, unanchored = locator._with_any_linear_phase(sample, places)
        for size in _SAMPLES if len(rows) >= FEWEST_LINKS else ():
            if size > _SAMPLES[0] and prior.height_m is not None and prior.height_spread_m:
                sample = take(observed, rows[: _SAMPLES[0]])
                locator = locator._with_likeliest_heights(sample, prior)
            sample, is_last = take(observed, rows[:size]), size == _SAMPLES[-1]
            locator = locator._learned(sample, unanchored, prior.use_power, is_last)
        return locator

    def _with_any_linear_phase(
        self, sample: ObservedPaths, antennas: int
    ) -> tuple["MapLocator", Bias]:
        """Arbitrary phases shift a ULA's cosines by any amount, so each is tried on a few
        observations, and the worse half is dropped after each round. Returns the prior that leaves
        the shift free, too."""
        paths = sample.is_distinct.sum(axis=1)
        if np.sum(paths > 1) < FEWEST_LINKS:
            return self, self.bias
        few = take(sample, np.argsort(-np.minimum(paths, 3), kind="stable")[:FEWEST_LINKS])
        offset = np.arange(len(self.bias.mean)) == 1
        shifts = np.linspace(-1, 1, min(_SHIFTS_EACH * antennas + 1, _MOST_SHIFTS))
        trials = [replace(self, bias=self.bias._replace(mean=shift * offset)) for shift in shifts]
        scores = np.zeros(len(trials))
        for rows in np.array_split(np.arange(FEWEST_LINKS), _SHIFT_ROUNDS):
            evidence = partial(MapLocator._evidence, observed=take(few, rows))
            scores += list(parallel_map(evidence, trials))
            better = np.flatnonzero(scores >= np.median(scores))
            trials, scores = [trials[each] for each in better], scores[better]
        free = self.bias._replace(covariance=self.bias.covariance + np.diag(offset))
        return trials[np.argmax(scores)], free

    def _with_likeliest_heights(self, sample: ObservedPaths, prior: Prior) -> "MapLocator":
        """The users may be nearer to their stated height than its spread allows for."""
        spreads = _height_std_m(prior) * _HEIGHT_SHARES
        trials = [replace(self, trust=self.trust._replace(height_std_m=std)) for std in spreads]
        scores = np.array([trial._evidence(sample) for trial in trials])
        return trials[np.argmax(scores > scores.max() - _DECISIVE)]

    def _evidence(self, observed: ObservedPaths) -> float:
        return float(self._fixes(observed)[0].evidence.clip(0).sum())

    def _learned(
        self, sample: ObservedPaths, unanchored: Bias, use_power: bool, judges: bool
    ) -> "MapLocator":
        fixes, trust, bias = self._fixes(sample)[0], self.trust, self.bias
        found, agreement = Comparison.of(self.arrivals, sample, fixes), Agreement()
        if len(found.fixes.arrivals) >= FEWEST_LINKS:
            trust = found.shares(found.levels(trust) if use_power else trust)
        if adjustment := Adjustment.of(found, self.scene, trust, unanchored):
            error_m, bias = adjustment.bias()
            trust = trust._replace(wall_error_m=error_m)
        if adjustment and judges:
            agreement = Agreement(error_m, adjustment.pose_errors(error_m), trust.unknown_paths)
        if count := int(np.sum(sample.is_distinct.sum(axis=1) > 1)):
            explained = np.sum(distinct_matches(found.observed, found.fixes.arrivals) > 1)
            agreement = replace(agreement, witnesses=count, share=explained / count)
        return replace(self, trust=trust, bias=bias, agreement=agreement)

    def _fixes(
        self, observed: ObservedPaths, known: Offsets | None = None
    ) -> tuple[Fixes, np.ndarray]:
        """With the chance that each observation is unmapped, which the others allow for."""
        std_m = math.hypot(self.trust.length_std_m, self.bias.length_std_m)
        observed = observed._replace(direct=None)  # Compiled code could not take it.
        observed, trust = self.bias.removed(observed), Trust(*map(float, self.trust))
        if known is not None:
            observed = observed.earlier(known.lengths_m, self.arrivals.periods[LENGTH])

        def locate(row: int) -> Fixes:
            own = trust._replace(length_std_m=std_m if known is None else float(known.stds_m[row]))
            return best_fix(Query(self.arrivals, take(observed, row), own), self.poses)

        batches = split_rows(np.arange(len(observed.counts)), 10)
        pieces = parallel_map(lambda rows: [*map(locate, rows)], batches)
        fixes = Fixes(*map(np.array, zip(*chain(*pieces), strict=True)))
        fixes.offsets_m[:] += 0 if known is None else known.lengths_m
        unmapped = unmapped_chances(observed, fixes.evidence, self.arrivals.periods, trust)
        for chances in (fixes.chances, fixes.confidences):
            chances *= (1 - unmapped) * (1 - _MISLEADING * trust.unknown_paths**2)
        fixes.line_of_sight[:] *= 1 - unmapped
        return fixes, unmapped

    def locate(self, observed: ObservedPaths, known: Offsets | None = None) -> Locations:
        """Without a clock, the timing offsets may be `known` from other observations."""
        blocks = np.array_split(np.arange(len(observed.counts)), -(-len(observed.counts) // _BLOCK))
        return concatenate(self._locate(take(observed, rows), take(known, rows)) for rows in blocks)

    def _locate(self, observed: ObservedPaths, known: Offsets | None) -> Locations:
        fixes, unmapped = self._fixes(observed, known)
        status = np.select(
            [observed.counts == 0, fixes.are_sure, 2 * unmapped > 1 - fixes.chances],
            [Status.NO_PATH, Status.FIX, Status.UNMAPPED],
            Status.AMBIGUOUS,
        )
        # Where no cell fits at all, a forced position is the middle of the lit ground.
        middle = self.scene.centres_m.mean(axis=0)
        points = np.where(np.isnan(fixes.positions_m), middle, fixes.positions_m)
        is_fix = status == Status.FIX
        found = Locations(
            nearest=np.stack([points, points], axis=1),
            status=status.astype(np.int8),
            choice=np.zeros(len(status), int),
            uncertainty_m=np.where(fixes.are_sure, fixes.uncertainties_m, np.nan),
            confidence=np.minimum(fixes.line_of_sight, 1),
            map_confidence=np.minimum(fixes.confidences, 1),
            vouched_by=is_fix * witnesses(self.model, by_map=self.agreement.is_confirmed),
        )
        if observed.direct is not None:  # The map tries only the whole array's grating lobes.
            listed = np.sum(~np.isnan(rival_shifts(self.model, observed.direct)[..., 0]), axis=1)
            found = found.without(is_fix & (listed > len(lobe_shifts(self.model))), Status.ALIASED)
        offsets = Offsets(fixes.offsets_m, fixes.offset_stds_m)
        return found if self.trust.is_timed else found.timed(offsets, self.arrivals.periods[LENGTH])

    @property
    def findings(self) -> dict[str, float]:
        """What the comparison has shown."""
        names = ("wall_error_m", "wall_gain_db", "wall_spread_db", "unknown_paths", "absent_paths")
        trust = {name: float(getattr(self.trust, name)) for name in names}
        return {"explained": self.agreement.share} | trust


def _height_std_m(prior: Prior) -> float:
    return UNKNOWN_HEIGHT_M if prior.height_m is None else height_std_m(prior)


def apply_map(
    model: Calibration, data: Observations, scene: SceneMap, prior: Prior
) -> tuple[Calibration, list[Notice]]:
    """As `apply_anchors`, from reflections that must agree with the map's walls."""
    unanchored = replace(model, anchoring=None)
    estimator = estimator_for(model.off_grid(), data)
    rows = np.sort(np.random.default_rng(0).permutation(len(data))[: _SAMPLES[-1]])
    fit = data.collect(estimator.fit, rows)
    observed = ObservedPaths.of(fit, data.users[rows], unanchored, estimator)
    locator = MapLocator.compared(scene, observed, unanchored, prior)
    if locator.agreement.is_confirmed:
        return locator.bias.applied(unanchored), []
    (notice,) = locator.agreement.notices(scene.plan.site, prior.synchronized)
    return model, [Notice("anchors", f"The map is not applied as anchors. {notice.message}")]

"""Calibration and estimation, as the commands and the API both do them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import with_noise_under
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.recordings import Recordings
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.checks.checker import Checked, Checker
from mompnet_cli.checks.observations import GoodnessOfFit, Judgement, judge_quickly, too_strong
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import parallel_map, split_rows
from mompnet_cli.common.rows import concatenate, take
from mompnet_cli.common.wording import some
from mompnet_cli.learning import recordings
from mompnet_cli.learning.attempts import train_until_sound
from mompnet_cli.learning.few_directions import as_supported
from mompnet_cli.learning.settings import Training
from mompnet_cli.localization.anchors import TrainingAnchors, apply_anchors
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Locations
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.physics.correction import Correction
from mompnet_cli.physics.observations import Anchors, Observations, hold_out
from mompnet_cli.physics.outputs import is_observed, zero_filled
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.surroundings import Surroundings, locate_all
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.noise import NoiseMeter

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer

# Chosen: observations to set any aside from, and the most that are.
_FEWEST_TO_SPARE, _MOST_CHECK_ROWS = 20, 100


class Located(NamedTuple):
    locations: Locations
    notices: list[Notice]
    findings: dict[str, float] | None = None  # of how far a map holds


@dataclass(frozen=True)
class Pipeline:
    data: Observations
    surroundings: Surroundings
    test_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    data_notices: Sequence[Notice] = ()  # from when the data was read
    states: Recordings | None = None  # that have been taken out of `data`

    def calibrate(
        self,
        start: Calibration,
        training: Training,
        anchors: Anchors | SceneMap | None,
        train: Callable[["Trainer", int], Calibration] = lambda trainer, _: trainer.train(),
    ) -> tuple[Calibration, "Trainer"]:
        """The trained model with its anchors applied, its settings and its notices.

        `train` runs each attempt, whose number it is given too.
        """
        own = anchors if isinstance(anchors, Anchors) else None
        if self.data.recordings is not None or start.recordings is not None:
            start = self._with_recordings(start, training, own)
        trainer, notices = as_supported(self.aligned_by(start)._trainer(start, training))
        known, site = self.surroundings, self.surroundings.place.site
        if own:
            trainer = replace(trainer, anchors=TrainingAnchors(own, site, known.is_synchronized))
        if NoiseMeter(self.data.system.measurement).is_rough:
            rows = evenly_spaced(trainer.rows, trainer.data)
            trainer = replace(trainer, data=with_noise_under(trainer.start(), trainer.data, rows))
        trainer, model, judgement = train_until_sound(trainer, train)
        if model.recordings is not None:
            model = recordings.refined(
                model, self.data, np.unique(model.recordings.of_rows(self.data))
            )
            model = recordings.tied_to_anchors(model, self.data, own, site, True) if own else model
        notices += trainer.notices() + recordings.adrift(model.recordings, self.data)[1]
        return self.aligned_by(model)._finished(model, judgement, anchors, notices), trainer

    def _finished(
        self,
        model: Calibration,
        judgement: Judgement,
        anchors: Anchors | SceneMap | None,
        notices: list[Notice],
    ) -> Calibration:
        known = self.surroundings
        # Only a look at every row can name the right ones.
        if judgement.singles_out and len(judgement.rows) < len(self.data):
            judgement = judge_quickly(model, self.data, np.arange(len(self.data)))
        if isinstance(anchors, Anchors):
            anchors, complaints = _sound_anchors(anchors, judgement.set_aside)
            notices += complaints
        if anchors is not None:
            model, complaints = self._anchored(model, anchors)
            notices += complaints
        if anchors is not None and model.anchoring is not None:
            frame = Setup.of_place(known.place, self.data.system)
            heights = (
                anchors.positions_m[anchors.is_ranged, 2] if isinstance(anchors, Anchors) else []
            )
            if len(heights) and frame.states("user_height_m"):
                frame = replace(frame, user_height_m=float(np.median(heights)))
            known = replace(known, setup=frame | known.setup)
        checker = replace(self, surroundings=known).checker(model)
        notices += checker.notices(judgement, just_trained=True)
        return replace(model, told=known.setup.to_keys(), doubts=tuple(notices))

    def _with_recordings(
        self, start: Calibration, training: Training, anchors: Anchors | None
    ) -> Calibration:
        """With a first state of each recording. An array that is not yet known is initialized on
        the longest one, to find the others against."""
        data, site = self.data, self.surroundings.place.site
        if not start.is_nominal:
            model = recordings.with_new_recordings(start, data)
            return (
                recordings.tied_to_anchors(model, data, anchors, site, False) if anchors else model
            )
        model = recordings.with_new_recordings(start, data, is_final=False)
        assert model.recordings is not None
        owners = model.recordings.of_rows(data)
        longest = np.flatnonzero(owners == np.bincount(owners).argmax())
        trainer = replace(self.aligned_by(model)._trainer(model, training), rows=longest)
        trainer = as_supported(trainer)[0]
        first = replace(trainer, forces_initialization=trainer.can_initialize).start()
        bs = first.hardware.bs.with_chain_gains(np.exp(-1j * np.angle(first.hardware.bs.gains)))
        model = replace(first, hardware=replace(first.hardware, bs=bs))
        every = np.unique(owners)
        model = recordings.refined(recordings.with_phases(model, data, every), data, every)
        model = recordings.tied_to_anchors(model, data, anchors, site, False) if anchors else model
        return replace(start, recordings=model.recordings)

    def ready_for(self, model: Calibration) -> tuple["Pipeline", Calibration]:
        """To estimate with: the data without its recordings' states, and the model with them."""
        if self.data.recordings is not None or model.recordings is not None:
            model = recordings.with_new_recordings(model, self.data)
        return self.aligned_by(model), model

    def aligned_by(self, model: Calibration) -> "Pipeline":
        """With the recordings' states and the noise as the `model` shows them."""
        data = self.data if model.recordings is None else model.recordings.aligned(self.data)
        data = with_noise_under(model, data, evenly_spaced(np.arange(len(data)), data))
        return replace(self, data=data, states=model.recordings)

    def _trainer(self, start: Calibration, training: Training) -> "Trainer":
        """With no test set, a few observations are kept from training, to check it on."""
        from mompnet_cli.learning.trainer import Trainer  # It alone loads TensorFlow.

        count = len(self.data)
        share = min(training.check_fraction, _MOST_CHECK_ROWS / count)
        spare = not len(self.test_rows) and count >= _FEWEST_TO_SPARE
        checks = np.flatnonzero(hold_out(self.data.users, share if spare else 0))
        rows = np.setdiff1d(np.arange(count), np.union1d(self.test_rows, checks))
        origin = replace(start, check_rows=checks, misfit=None)
        return Trainer(self.data, rows, origin, training)

    def _anchored(
        self, model: Calibration, anchors: Anchors | SceneMap
    ) -> tuple[Calibration, list[Notice]]:
        if isinstance(anchors, Anchors):
            site, is_timed = self.surroundings.place.site, self.surroundings.is_synchronized
            return apply_anchors(model, self.data, anchors, site, is_timed)
        from mompnet_cli.maps.locator import apply_map  # SciPy's parts load slowly.

        return apply_map(model, self.data, anchors, self.surroundings.prior_on_map)

    def anchored_like(
        self, model: Calibration, other: Calibration
    ) -> tuple[Calibration, list[Notice]]:
        """With the anchors or the map that `other` had, so that their positions can be compared."""
        if (known := other.anchoring) is None:
            return model, []
        if not known.count:
            return self._anchored(model, self.surroundings.scene_map)
        if not len(known.positions_m):
            message = "Anchors not applied: the model has none for this data. Train it again here."
            return model, [Notice("anchors", message)]
        return self._anchored(model, Anchors(known.rows, known.positions_m, known.directions))

    def unseen_rows(self, model: Calibration) -> np.ndarray:
        return self.test_rows if len(self.test_rows) else model.check_rows

    def checker(self, model: Calibration) -> Checker:
        return Checker(
            model=model,
            data=self.data,
            data_notices=self.data_notices,
            unseen_rows=self.unseen_rows(model),
            site=self.surroundings.place.site,
            prior=self.surroundings.prior,
        )

    def estimator(self, model: Calibration, judges: bool = False) -> BatchEstimator:
        own, known = model.for_data(self.data), self.surroundings
        return BatchEstimator(own, known.uses_map, judges, known.is_synchronized)

    def correct(self, model: Calibration) -> tuple[Correction, Iterator[np.ndarray]]:
        """The maps that take the hardware out, and the corrected observations batch by batch."""
        system, estimator = self.data.system, self.estimator(model.off_grid()).estimator
        require(
            not system.has_beams,
            "correct needs each antenna's own output, and this data is behind beams (combiners or "
            "precoders; system.bs_beams or system.ms_beams). Use `mompnet estimate`, which gives "
            "the channels at the antennas.",
        )
        correction, kept = Correction.of(system, estimator.hardware), np.ix_(*system.live)

        def corrected(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> np.ndarray:
            """Undoing the coupling needs an antenna's neighbours, so gaps are filled meanwhile."""
            rows = np.flatnonzero(system.observe(y).sizes < system.observed_size)
            if not len(rows):
                return correction(y, users)
            is_gap = np.zeros(y.shape, bool)
            is_gap[rows[:, None, None, None], *kept] = True
            is_gap &= ~is_observed(y)
            filled = zero_filled(y).copy()
            filled[rows] += is_gap[rows] * estimator(y[rows], variances[rows], users[rows])[0]
            return np.where(is_gap, y, correction(filled, users))

        every = np.arange(len(self.data))
        batches = self.data.map(corrected, every)
        return correction, console.track("Correcting", batches, len(self.data.batches(every)))

    def locate(
        self,
        model: Calibration,
        rows: np.ndarray,
        checked: Checked | None = None,
        paths: DirectPaths | ObservedPaths | None = None,
    ) -> Located:
        """What the checks leave of the positions. The rows' `paths` are found unless given."""
        if paths is None:
            paths = self.data.collect(self.estimator(model).paths, rows)
        sound = checked.goodness.is_sound if checked else np.ones(len(rows), bool)
        paths, notices = paths.only(sound), list(checked.notices if checked else ())
        model = model.for_data(self.data)
        locator, notices = self.surroundings.locator(model, paths, notices)
        found, of_bursts = locate_all(locator, paths, self.data, rows)
        found = self.surroundings.with_directions(found, paths, model)
        notices += of_bursts
        if not any(notice.effect for notice in notices):  # Otherwise the ranges may be wrong.
            notices += too_strong(found, rows)
        findings = None if isinstance(locator, DirectLocator) else locator.findings
        adrift, of_recordings = recordings.adrift(self.states, self.data)
        found = found.only(sound).doubted(notices).adrift(adrift[rows])
        return Located(found, notices + of_recordings, findings)

    def estimate(
        self, model: Calibration, keep: Callable[[int, np.ndarray, Fit], None]
    ) -> tuple[Located, GoodnessOfFit]:
        """Hand `keep` the first row, the channels and the paths of each batch, in order."""
        if self.surroundings.uses_map:
            self.surroundings.scene_map  # noqa: B018 - It may fail, so it is loaded first.
        estimator, rows = self.estimator(model, judges=True), np.arange(len(self.data))
        batches, parts = split_rows(rows, self.data.batch_rows), []
        owners = self.states.of_rows(self.data) if self.states else rows
        # This thread does the reading too, so that no worker waits for HDF5 while it writes.
        read = map(self.data.read, batches)
        found = parallel_map(lambda batch: estimator(*batch), read if batches[1:] else [*read])
        for index, estimate in enumerate(console.track("Estimating", found, len(batches))):
            assert estimate.fit is not None
            channels = estimate.channels
            if self.states is not None:
                channels = channels * self.states.factors(owners[batches[index]], self.data)
            keep(batches[index][0], channels, estimate.fit)
            parts.append((estimate.paths, estimate.misfits))
        paths, misfits = concatenate(parts)
        checked = self.checker(model).check(rows, misfits)
        return self.locate(model, rows, checked, paths), checked.goodness


def _sound_anchors(anchors: Anchors, odd_rows: np.ndarray) -> tuple[Anchors | None, list[Notice]]:
    """Without those among the `odd_rows`. If none is left, None."""
    odd = np.isin(anchors.rows, odd_rows)
    message = f"Anchor {some(anchors.rows[odd])} left out: its observation does not fit the model."
    kept = take(anchors, ~odd)
    return None if odd.all() else kept, [Notice("anchors", message)] if odd.any() else []

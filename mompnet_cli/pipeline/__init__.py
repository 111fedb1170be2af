"""A data set and its site, and estimation as the commands and the API both do it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.fitting import with_noise_under
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.recordings import Recordings
from mompnet_cli.checks.checker import Checked, Checker
from mompnet_cli.checks.observations import GoodnessOfFit, lost_positions
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import parallel_map, split_rows
from mompnet_cli.common.rows import concatenate
from mompnet_cli.learning import recordings
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Locations
from mompnet_cli.localization.wave_evidence import with_shown_waves
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.physics.correction import Correction
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.outputs import is_observed, zero_filled
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.surroundings import Surroundings, locate_all
from mompnet_cli.recovery.fit import Fit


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

    def ready_for(self, model: Calibration) -> tuple["Pipeline", Calibration]:
        """To estimate with: the data without its recordings' states, and the model with them.

        If training has not chosen the waves, this data does.
        """
        if self.data.recordings is not None or model.recordings is not None:
            model = recordings.with_new_recordings(model, self.data)
        aligned = self.aligned_by(model)
        if model.recovery.waves is None:
            model = with_shown_waves(model, aligned.data, np.arange(len(self.data)))
        return aligned, model

    def aligned_by(self, model: Calibration) -> "Pipeline":
        """With the recordings' states and the noise as the `model` shows them."""
        data = self.data if model.recordings is None else model.recordings.aligned(self.data)
        data = with_noise_under(model, data, evenly_spaced(np.arange(len(data)), data))
        return replace(self, data=data, states=model.recordings)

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
            channels = estimator.estimate(y[rows], variances[rows], users[rows])[0]
            filled[rows] += is_gap[rows] * channels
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
            notices += lost_positions(found, rows)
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

"""Estimates for observations that arrive one at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.api.estimates import Estimates, collected
from mompnet_cli.api.inputs import prepare, require_same_hardware, setup_of, warn, with_method
from mompnet_cli.api.options import Options, stated, takes_options
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.recordings import labels_of
from mompnet_cli.checks.observations import judge
from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import single_threaded_blas
from mompnet_cli.learning.recordings import adrift
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.system import System
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.surroundings import Surroundings, locate_all
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.measurements import chosen_pilots
from mompnet_cli.sources.noise_levels import ESTIMATE
from mompnet_cli.sources.reader import Reader, remembered

if TYPE_CHECKING:
    from mompnet_cli.maps.locator import MapLocator

# These describe observations. Without any, the calibration's own hold.
_OF_OBSERVATIONS = (
    "user frequencies_hz carrier_hz spacing fft_order pilots bs_antenna_positions "
    "ms_antenna_positions bs_pattern combiners precoders rf_chains bs_slants_deg "
    "ms_slants_deg burst recording"
)
_UNSEEN = "\0"  # the label of all users who are not known when the estimator is built
_MISFIT = Notice(
    "observations",
    "An observation does not fit the calibration, as after a restart of the radio or with "
    "interference. It gets no position, and its channel may be less accurate.",
)


class Estimator:
    """Does what `estimate` does, with the dictionaries and any map prepared once.

    A call gives the channels and paths that `estimate` would, and checks how well its observation
    fits. What takes many observations is done once, on those that are given here: the checks of
    conventions and timing, the received power of a line of sight, and the comparison with a map.
    Without any, the calibration's own notices hold, and positions are as uncertain as those of
    `estimate` on a single observation. Without a calibration, they also stand in for its knowledge
    of which subcarriers are guards, and of where the delays begin.

    Example:
        >>> estimator = Estimator(calibration, earlier, user=labels, noise_variance=1e-12)
        >>> estimates = estimator(observation, user="7")
    """

    @takes_options
    def __init__(
        self,
        calibration: Calibration | None,
        observations: ArrayLike | None = None,
        **options: Unpack[Options],
    ) -> None:
        """Prepare the estimator.

        Args:
            calibration: From `calibrate` or `load`, or None for nominal hardware.
            observations: Complex (n, bs, ms, subcarrier): some dozens of earlier ones, from the
                same radio and site. Default: none.
        """
        given, paths = stated(options), None
        with console.from_python():
            if observations is not None:
                pipeline, model, notices = prepare(observations, calibration, options)
                pipeline, model = pipeline.ready_for(model)
                data, model, known = pipeline.data, model.for_other_data(), pipeline.surroundings
                rows, measure = np.arange(len(data)), pipeline.estimator(model, judges=True)
                paths, misfits = data.collect(lambda *batch: measure(*batch)[2:], rows)
                assert paths is not None
                goodness, lasting = pipeline.checker(model).check(rows, misfits)
                paths, labels = paths.only(goodness.is_sound), data.labels
            elif calibration is None:
                raise InputError("An Estimator needs a calibration, or some observations.")
            else:
                for name in _OF_OBSERVATIONS.split():
                    require(name not in given, f"{name} describes observations. Give some too.")
                model, setup = with_method(calibration, given), setup_of(calibration, given)
                known = Surroundings(model.system, Place.of_measurements(), setup)
                notices, lasting, labels = [], list(model.doubts), []
            require_same_hardware(model, calibration)
            self._labels = list(dict.fromkeys([*labels, *model.labels, _UNSEEN]))
            own = replace(model.for_users(self._labels), system=known.system)
            locator, lasting = known.locator(own, paths, lasting)
        warn(known.worth_telling(notices + lasting))
        self._indices = {label: index for index, label in enumerate(self._labels)}
        self._model, self._surroundings = model, known
        self._notices = [notice for notice in lasting if notice.effect]
        self._axes, self._own, self._locator = given.get("axes"), own, locator
        pilots = chosen_pilots(known.setup.pilots, known.system.shape[2])
        self._reader = Reader(known.system, pilots, known=model.system)
        self._prepared: dict[tuple, tuple[BatchEstimator, DirectLocator | MapLocator]] = {}
        variance = given.get("noise_variance")
        variances = np.unique(np.asarray(ESTIMATE if variance is None else variance))
        self._variance = variances if variances.size == 1 and variances.dtype.kind != "U" else None

    def __repr__(self) -> str:
        return f"Estimator({self._model}{', with a map' if self._surroundings.uses_map else ''})"

    def __call__(
        self,
        observations: ArrayLike,
        user: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
        burst: ArrayLike | None = None,
        recording: ArrayLike | None = None,
    ) -> Estimates:
        """Estimate one observation, or a few. The result has a row for each.

        Args:
            observations: Complex (bs, ms, subcarrier), or (n, bs, ms, subcarrier).
            user: The label of their MS, or (n,) labels. Default: "0", as in `estimate`.
            noise_variance: That of one complex value, or (n,). Default: the one value that the
                estimator was built with. Without that it is estimated, which takes far longer.
            burst: One label or (n,), equal for those of them that share a timing offset.
            recording: One label or (n,), from the calibration or the earlier observations.
        """
        variance = self._variance if noise_variance is None else noise_variance
        given = {"user": user, "noise_variance": variance, "burst": burst, "recording": recording}
        arrays = {name: Array.of(value) for name, value in given.items() if value is not None}
        with single_threaded_blas, console.from_python():
            fields = Fields(arrays, "observations", self._tensor(observations), console.say)
            data = self._reader.read(fields, fields.noise_variances()).data
            labels, unseen = data.labels, self._indices[_UNSEEN]
            indices = np.array([self._indices.get(label, unseen) for label in labels])
            data = replace(data, users=indices[data.users], labels=self._labels)
            states = self._model.recordings
            if states is not None or data.recordings is not None:
                require(
                    states and set(labels_of(data).tolist()) <= set(states.labels),
                    "This estimator does not know that recording. Give recording= as it was given "
                    "before, or build the estimator with some observations of the new one.",
                )
            data = states.aligned(data) if states else data
            batches, locator = remembered(self._prepared, data.system, self._prepare)
            rows = np.arange(len(data))
            channels, fit, paths, misfits = data.collect(batches, rows)
            assert fit is not None and paths is not None and misfits is not None
            goodness = judge(misfits, batches.model, data, rows).goodness
            found, news = locate_all(locator, paths.only(goodness.is_sound), data, rows)
            found = self._surroundings.with_directions(found, paths, batches.model)
        news += self._model.unseen_doubts(labels) + ([] if goodness.is_sound.all() else [_MISFIT])
        warn(self._surroundings.worth_telling(news))
        locations = found.only(goodness.is_sound).doubted(self._notices)
        if states is not None:
            channels = channels * states.factors(states.of_rows(data), data)
            shifted, of_recordings = adrift(states, data)
            locations, news = locations.adrift(shifted), news + of_recordings
        notices, place = self._notices + news, self._surroundings.drawn_place
        return collected(channels, fit, locations, notices, goodness, data, place)

    def _prepare(self, system: System) -> tuple[BatchEstimator, DirectLocator | MapLocator]:
        """The dictionaries and the locator for one pattern of pilots and antennas."""
        model, known = replace(self._own, system=system), self._surroundings
        batches = BatchEstimator(model, known.uses_map, True, known.is_synchronized)
        return batches, known.with_model(self._locator, model)

    def _tensor(self, observations: ArrayLike) -> Tensor:
        """A single observation needs no axis that counts them."""
        system, array, axes = self._surroundings.system, Array.of(observations), self._axes
        if axes is None and array.squeezed == tuple(n for n in system.observed_shape if n > 1):
            array = Array.of(array.read().reshape(1, *system.observed_shape))
        elif axes is not None and not isinstance(axes, str) and len(array.shape) < len(axes):
            axes = [name for name in axes if name != "observation"]
        conjugate = bool(self._surroundings.setup.conjugate)
        tensor = Tensor.of("observations", array, axes, conjugate)
        require(
            tensor.shape[1:] == system.observed_shape and tensor.shape[0],
            f"The observations are {array.shape}. This estimator takes {system.observed_shape}.",
        )
        return tensor

"""Estimates for observations that arrive one at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Unpack

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.api.estimates import Estimates, collected
from mompnet_cli.api.inputs import inherited, prepare, require_same_hardware, warn, with_method
from mompnet_cli.api.options import Options, stated, takes_options
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.notices import Notice
from mompnet_cli.checks.observations import judge
from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.limits import DEFAULT_MEMORY_MB
from mompnet_cli.common.parallel import single_threaded_blas
from mompnet_cli.common.rows import concatenate
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.physics.gaps import without_nan
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.surroundings import Surroundings, locate_all
from mompnet_cli.recovery.noise import NoiseMeter
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.measurements import chosen_pilots
from mompnet_cli.sources.noise_levels import ESTIMATE
from mompnet_cli.sources.pilot_patterns import with_outputs_of

if TYPE_CHECKING:
    from mompnet_cli.maps.locator import MapLocator

# These describe observations. Without any, the calibration's own hold.
_OF_OBSERVATIONS = (
    "user frequencies_hz carrier_hz spacing fft_order pilots bs_antenna_positions "
    "ms_antenna_positions bs_pattern combiners precoders rf_chains bs_slants_deg "
    "ms_slants_deg burst"
)
_REMEMBERED = 8  # Budget: the unusual sets of pilots whose dictionaries are kept.
_UNSEEN = "\0"  # the label of all users who are not known when the estimator is built
_MISFIT = Notice(
    "observations",
    "An observation does not fit the calibration, as after a restart of the radio or with "
    "interference. It gets no position, and its channel may be less accurate.",
)


class _Prepared(NamedTuple):
    """What depends on the pilots and the antennas that are observed."""

    batches: BatchEstimator
    locator: DirectLocator | MapLocator
    meter: NoiseMeter

    @classmethod
    def of(
        cls, model: Calibration, known: Surroundings, locator: DirectLocator | MapLocator
    ) -> _Prepared:
        batches = BatchEstimator(model, known.uses_map, True, known.is_synchronized)
        return cls(batches, locator, NoiseMeter(model.system))


class Estimator:
    """Does what `estimate` does, with the dictionaries and any map prepared once.

    Each call checks how well its own observation fits. What takes many observations is done once,
    on those that are given here: the checks of conventions and timing, the received power of a line
    of sight, and the comparison with a map. Without any, the calibration's own notices hold, and
    positions are as uncertain as those of `estimate` on a single observation.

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
                data, model, known = pipeline.data, model.for_other_data(), pipeline.surroundings
                rows, measure = np.arange(len(data)), pipeline.estimator(model, judges=True)
                parts = data.map(lambda *batch: measure(*batch)[2:], rows, pipeline.memory_mb)
                paths, misfits = concatenate(parts)
                goodness, lasting = pipeline.checker(model).check(rows, misfits)
                paths, labels = paths.only(goodness.is_sound), data.labels
            elif calibration is None:
                raise InputError("An Estimator needs a calibration, or some observations.")
            else:
                for name in _OF_OBSERVATIONS.split():
                    require(name not in given, f"{name} describes observations. Give some too.")
                model, settings = with_method(calibration, given), inherited(calibration, given)
                known = Surroundings(model.system, Place.of_measurements(), settings)
                notices, lasting, labels = [], list(model.doubts), []
            require_same_hardware(model, calibration)
            self._labels = list(dict.fromkeys([*labels, *model.labels, _UNSEEN]))
            own = replace(model.for_users(self._labels), system=known.system)
            locator, lasting = known.locator(own, paths, lasting)
        warn(known.worth_telling(notices + lasting))
        self._indices = {label: index for index, label in enumerate(self._labels)}
        self._model, self._surroundings = model, known
        self._notices = [notice for notice in lasting if notice.effect]
        self._axes, self._usual = given.get("axes"), _Prepared.of(own, known, locator)
        self._others: dict[tuple, _Prepared] = {}
        self._is_kept = chosen_pilots(known.settings.get("pilots"), known.system.shape[2])
        variances = np.unique(given.get("noise_variance", ESTIMATE))
        self._variance = variances if variances.size == 1 and variances.dtype.kind != "U" else None

    def __repr__(self) -> str:
        return f"Estimator({self._model}{', with a map' * self._surroundings.uses_map})"

    def __call__(
        self,
        observations: ArrayLike,
        user: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
        burst: ArrayLike | None = None,
    ) -> Estimates:
        """Estimate one observation, or a few. The result has a row for each.

        Args:
            observations: Complex (bs, ms, subcarrier), or (n, bs, ms, subcarrier).
            user: The label of their MS, or (n,) labels. Default: "0", as in `estimate`.
            noise_variance: That of one complex value, or (n,). Default: the one value that the
                estimator was built with. Without that it is estimated, which takes far longer.
            burst: One label or (n,), equal for those of them that share a timing offset.
        """
        with single_threaded_blas:
            data, labels = self._read(observations, user, noise_variance, burst)
            batches, locator, _ = self._prepared(data.system)
            rows = np.arange(len(data))
            parts = data.map(batches, rows, DEFAULT_MEMORY_MB)
            channels, fit, paths, misfits = concatenate(parts)
            assert fit is not None and paths is not None and misfits is not None
            goodness = judge(misfits, batches.model, data, rows).goodness
            found, news = locate_all(locator, paths.only(goodness.is_sound), data, rows)
        news += self._model.unseen_doubts(labels) + [_MISFIT] * (not goodness.is_sound.all())
        warn(self._surroundings.worth_telling(news))
        locations = found.only(goodness.is_sound).doubted(self._notices)
        notices, surroundings = self._notices + news, self._surroundings
        if data.system is not surroundings.system:
            surroundings = replace(surroundings, system=data.system)
        variances = data.noise_variances
        return collected(channels, fit, locations, variances, notices, goodness, surroundings)

    def _prepared(self, system: System) -> _Prepared:
        """Other pilots or antennas than the usual ones need other dictionaries."""
        if system is self._surroundings.system:
            return self._usual
        key = system.comb, *(live.tobytes() for live in system.live)
        if (prepared := self._others.get(key)) is None:
            model, known = replace(self._usual.batches.model, system=system), self._surroundings
            prepared = _Prepared.of(model, known, known.with_model(self._usual.locator, model))
            self._others = dict([*self._others.items(), (key, prepared)][-_REMEMBERED:])
        return prepared

    def _read(
        self,
        observations: ArrayLike,
        user: ArrayLike | None,
        variance: ArrayLike | None,
        burst: ArrayLike | None,
    ) -> tuple[Observations, list[str]]:
        system, array, axes = self._surroundings.system, Array.of(observations), self._axes
        if axes is None and array.squeezed == tuple(
            size for size in system.observed_shape if size > 1
        ):
            array = Array.of(array.read().reshape(1, *system.observed_shape))
        elif axes is not None and not isinstance(axes, str) and len(array.shape) < len(axes):
            axes = [name for name in axes if name != "observation"]
        conjugate = self._surroundings.settings.get("conjugate", False)
        tensor = Tensor.of("observations", array, axes, conjugate)
        require(
            tensor.shape[1:] == system.observed_shape and tensor.shape[0],
            f"The observations are {array.shape}. This estimator takes {system.observed_shape}.",
        )
        y = tensor[np.arange(tensor.shape[0])]
        y[..., ~self._is_kept] = 0
        variance = self._variance if variance is None else variance
        given = {"user": user, "noise_variance": variance, "burst": burst}
        arrays = {name: Array.of(value) for name, value in given.items() if value is not None}
        fields = Fields(arrays, "observations", tensor, console.notice)
        (labels, users), variances = fields.users(), fields.noise_variances()
        finite = np.nan_to_num(y, nan=0, posinf=0, neginf=0)
        noise = self._usual.meter.measure(finite)[:, 0] if variances is None else variances
        system = with_outputs_of(system, finite, noise)
        for axis, lost in enumerate((system.dead_bs, system.dead_ms, system.missing), start=1):
            np.moveaxis(y, axis, 0)[lost] = 0
        y = without_nan(y)
        if variances is None and system is not self._surroundings.system:
            noise = self._prepared(system).meter.measure(y)[:, 0]
        indices = np.array([self._indices.get(label, len(self._labels) - 1) for label in labels])
        return Observations(system, y, noise, indices[users], self._labels, fields.bursts()), labels

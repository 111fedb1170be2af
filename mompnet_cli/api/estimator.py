"""Estimates for observations that arrive one at a time."""

from __future__ import annotations

from dataclasses import replace
from typing import Unpack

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
from mompnet_cli.physics.gaps import without_nan
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.surroundings import Surroundings, locate_all
from mompnet_cli.recovery.noise import NoiseMeter
from mompnet_cli.sources.arrays import Array
from mompnet_cli.sources.fields import Fields
from mompnet_cli.sources.layout import Tensor
from mompnet_cli.sources.noise_levels import ESTIMATE

# These describe observations. Without any, the calibration's own hold.
_OF_OBSERVATIONS = (
    "user frequencies_hz carrier_hz spacing fft_order pilots bs_antenna_positions "
    "ms_antenna_positions bs_pattern combiners precoders rf_chains bs_slants_deg "
    "ms_slants_deg burst"
)
_UNSEEN = "\0"  # the label of all users who are not known when the estimator is built
_MISFIT = Notice(
    "observations",
    "An observation does not fit the calibration, as after a restart of the radio or with "
    "interference. It gets no position, and its channel may be less accurate.",
)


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
            self._locator, lasting = known.locator(own, paths, lasting)
        warn(notices + lasting)
        self._indices = {label: index for index, label in enumerate(self._labels)}
        self._model, self._surroundings = model, known
        self._notices = [notice for notice in lasting if notice.effect]
        self._batches = BatchEstimator(own, known.uses_map, True, known.is_synchronized)
        self._axes, self._meter = given.get("axes"), NoiseMeter(known.system)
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
            rows = np.arange(len(data))
            parts = data.map(self._batches, rows, DEFAULT_MEMORY_MB)
            channels, fit, paths, misfits = concatenate(parts)
            assert fit is not None and paths is not None and misfits is not None
            goodness = judge(misfits, self._batches.model, data, rows).goodness
            found, news = locate_all(self._locator, paths.only(goodness.is_sound), data, rows)
        news += self._model.unseen_doubts(labels) + [_MISFIT] * (not goodness.is_sound.all())
        warn(news)
        locations = found.only(goodness.is_sound).doubted(self._notices)
        known = data.noise_variances, self._notices + news, goodness, self._surroundings
        return collected(channels, fit, locations, *known)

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
        for axis, lost in enumerate((system.dead_bs, system.dead_ms, system.missing), start=1):
            np.moveaxis(y, axis, 0)[lost] = 0
        y = without_nan(y)
        variance = self._variance if variance is None else variance
        given = {"user": user, "noise_variance": variance, "burst": burst}
        arrays = {name: Array.of(value) for name, value in given.items() if value is not None}
        fields = Fields(arrays, "observations", tensor, console.notice)
        (labels, users), variances = fields.users(), fields.noise_variances()
        variances = self._meter.measure(y)[:, 0] if variances is None else variances
        indices = np.array([self._indices.get(label, len(self._labels) - 1) for label in labels])
        known = variances, indices[users], self._labels, fields.bursts()
        return Observations(system, y, *known), labels

"""What `mompnet train`, `estimate` and `correct` do, on arrays."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Unpack

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli.api.estimates import Estimates, collected
from mompnet_cli.api.inputs import prepare, require_same_hardware, warn
from mompnet_cli.api.options import Options, takes_options
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import console, limits
from mompnet_cli.common.rows import concatenate
from mompnet_cli.learning.settings import Training
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.pipeline.calibrating import calibrated
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.sources.anchor_table import checked_anchors
from mompnet_cli.sources.arrays import Array
from mompnet_cli.storage.model import model_file, read_model


@takes_options
def calibrate(
    observations: ArrayLike,
    *,
    training: Training | None = None,
    start: Calibration | None = None,
    anchors: ArrayLike | str | None = None,
    **options: Unpack[Options],
) -> Calibration:
    """Learn the hardware from noisy observations alone, by training MOMPnet.

    The result remembers what it is given here about the radio and the site.

    Args:
        observations: Complex (n, bs, ms, subcarrier): the least-squares channel estimates Y, with
            NaN for any value that was not observed.
        training: What is learned, and how. Default: `Training()`.
        start: An earlier calibration to continue from. Default: nominal hardware.
        anchors: Users at surveyed positions, as rows of (observation, x, y, z) in metres, or in
            known directions, as rows of (observation, azimuth_deg, zenith_deg); or "map", to use
            the `scene` in their place. Default: none.
    """
    with console.from_python():
        pipeline, model, notices = prepare(observations, start, options)
        surveyed: Anchors | SceneMap | None = None
        if isinstance(anchors, str) and anchors == "map":
            surveyed = pipeline.surroundings.scene_map
        elif anchors is not None:
            surveyed = checked_anchors(Array.of(anchors).read(), len(pipeline.data), "anchors")
        model = calibrated(pipeline, model, training or Training(), surveyed)[0]
    warn(pipeline.surroundings.worth_telling([*notices, *model.doubts]))
    return model


@takes_options
def estimate(
    observations: ArrayLike, calibration: Calibration | None = None, **options: Unpack[Options]
) -> Estimates:
    """Estimate each observation's channel, paths and position, and check the results.

    For observations that come one at a time, an `Estimator` is much faster.

    Args:
        observations: Complex (n, bs, ms, subcarrier): the least-squares channel estimates Y, with
            NaN for any value that was not observed.
        calibration: From `calibrate` or `load`. What it was given about the radio and the site
            replaces the defaults below. Default: nominal hardware.
    """
    with console.from_python():
        pipeline, model, notices = prepare(observations, calibration, options)
        require_same_hardware(model, calibration)
        pipeline, model = pipeline.ready_for(model)
        data, notices = pipeline.data, notices + model.unseen_doubts(pipeline.data.labels)
        shape = (len(data), *data.system.shape)
        fix = "Pass fewer observations at a time."
        limits.check_memory(8 * math.prod(shape), "The estimates", fix)
        channels, fits = np.empty(shape, np.complex64), []

        def keep(start: int, batch: np.ndarray, fit: Fit) -> None:
            channels[start : start + len(batch)] = batch
            fits.append(fit)

        (locations, own, _), goodness = pipeline.estimate(model.for_other_data(), keep)
    notices, surroundings = notices + own, pipeline.surroundings
    warn(surroundings.worth_telling(notices))
    fit, place = concatenate(fits), surroundings.drawn_place
    return collected(channels, fit, locations, notices, goodness, data, place)


def correct(
    observations: ArrayLike,
    calibration: Calibration,
    *,
    user: ArrayLike | None = None,
    axes: Sequence[str] | None = None,
    noise_variance: ArrayLike | None = None,
    recording: ArrayLike | None = None,
) -> np.ndarray:
    """Take gains, coupling, delays and the filter out of observations, for methods of your own.

    The antennas stay where they are, so steer with `calibration.hardware.bs.positions`. The result
    is complex (n, bs, ms, subcarrier). This warns if the observations do not fit the calibration.

    Args:
        observations: Complex (n, bs, ms, subcarrier).
        calibration: From `calibrate` or `load`.
        user: (n,) Each observation's MS, as a number or text. Default: one user.
        axes: The names of the array's axes, if they are in another order.
        noise_variance: That of one complex value, for the checks. Default: estimated.
        recording: (n,) Each observation's recording, if the radio restarted between them.
    """
    options = Options(user=user, axes=axes, noise_variance=noise_variance, recording=recording)
    with console.from_python():
        pipeline, model, notices = prepare(observations, calibration, options)
        pipeline, model = pipeline.ready_for(model)
        batches = pipeline.correct(model)[1]
        data, checked = pipeline.data, pipeline.checker(model.for_other_data()).check_channels()
    warn(notices + model.unseen_doubts(data.labels) + checked.notices)
    return concatenate(batches)


def load(path: str | Path) -> Calibration:
    """Open a calibration that `mompnet train` or `Calibration.save` wrote, in any release.

    Args:
        path: A model.h5, or the folder that holds one.
    """
    return read_model(model_file(path))

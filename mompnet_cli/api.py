"""Calibrate and estimate on NumPy arrays, with no Hydra and no files.

    calibration = calibrate(observations, user=labels, frequencies_hz=frequencies)
    estimates = estimate(observations, calibration, user=labels, frequencies_hz=frequencies)

Observations are complex (observation, bs, ms, subcarrier), unless `axes` gives another order.
What was understood is logged at level INFO to the logger `mompnet`; notices are warnings.
"""

import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mompnet_cli import limits
from mompnet_cli.errors import InputError as InputError
from mompnet_cli.errors import require
from mompnet_cli.evaluation.inference import inference
from mompnet_cli.evaluation.localization import Locations, Prior, locate
from mompnet_cli.learning.anchors import apply_anchors
from mompnet_cli.learning.model import Model
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.channels import PathTable
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.direct import DirectPaths
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.sources.anchor_table import checked_anchors
from mompnet_cli.sources.containers import Array
from mompnet_cli.sources.measurements import Assumptions, understand

Calibration = Model


@dataclass(frozen=True)
class Estimates:
    """One row for each observation, in the observations' order and units."""

    channels: np.ndarray  # (n, bs, ms, subcarrier)
    paths: PathTable
    locations: Locations
    noise_variances: np.ndarray  # (n,) as given or as estimated

    @property
    def positions(self) -> np.ndarray:
        """The two mirror candidates in metres, (n, 2, 3); NaN where there is no fix."""
        return self.locations.candidates


def calibrate(
    observations: ArrayLike,
    *,
    user: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    frequencies_hz: ArrayLike | None = None,
    axes: Sequence[str] | None = None,
    spacing: tuple[float, float] | None = None,
    estimator: str | Recovery | None = None,
    training: Training | None = None,
    start: Calibration | None = None,
    anchors: ArrayLike | None = None,
    bs_position: ArrayLike = (0, 0, 0),
    bs_yaw_deg: float = 0.0,
) -> Calibration:
    """Learn the hardware from noisy observations alone.

    `spacing` is that of the BS and MS antennas in wavelengths, by default a half. `estimator` is
    "paper", "offgrid" or a `Recovery`. `start` is an earlier calibration to continue from.
    `anchors` are rows of (observation, x, y, z), in the frame of `bs_position`.
    """
    data = _observations(observations, user, noise_variance, frequencies_hz, axes, spacing, start)
    site = _site(bs_position, bs_yaw_deg)
    surveyed = (
        None
        if anchors is None
        else checked_anchors(np.asarray(anchors, float), len(data), "anchors")
    )
    trainer = Trainer(
        data, np.arange(len(data)), _model(data, start, estimator), training or Training()
    )
    model, messages = trainer.train(), trainer.notices()
    if surveyed is not None:
        model, complaints = apply_anchors(model, data, surveyed, site, limits.DEFAULT_MEMORY_MB)
        messages += complaints
    for message in messages:
        warnings.warn(message, stacklevel=2)
    return model


def estimate(
    observations: ArrayLike,
    calibration: Calibration | None = None,
    *,
    user: ArrayLike | None = None,
    noise_variance: ArrayLike | None = None,
    frequencies_hz: ArrayLike | None = None,
    axes: Sequence[str] | None = None,
    spacing: tuple[float, float] | None = None,
    estimator: str | Recovery | None = None,
    bs_position: ArrayLike = (0, 0, 0),
    bs_yaw_deg: float = 0.0,
    prior: Prior | None = None,
) -> Estimates:
    """Clean channels, paths and positions, with `calibration` or with nominal hardware.

    Frequencies, spacing and estimator default to the calibration's. `prior` gives the users'
    height and sector.
    """
    data = _observations(
        observations, user, noise_variance, frequencies_hz, axes, spacing, calibration
    )
    site, model = _site(bs_position, bs_yaw_deg), _model(data, calibration, estimator)
    if unseen := model.unseen_notice(data.labels):
        warnings.warn(unseen, stacklevel=2)
    shape = (len(data), *data.system.shape)
    limits.check_memory(8 * math.prod(shape), "The estimates", "Pass fewer observations at a time.")
    infer = inference(model, data, limits.DEFAULT_MEMORY_MB, len(data))
    batches = split_rows(np.arange(len(data)), limits.batch_rows(data.system.shape))
    channels, tables, direct = np.empty(shape, np.complex64), [], []
    for rows, result in zip(
        batches, parallel_map(lambda rows: infer(*data.read(rows)), batches), strict=True
    ):
        channels[rows] = result.channels
        tables.append(result.fit.table(data.system))
        direct.append(result.direct)
    locations = locate(
        DirectPaths.concatenate(direct), replace(model, system=data.system), site, prior or Prior()
    )
    return Estimates(
        channels,
        PathTable(*map(np.concatenate, zip(*tables, strict=True))),
        locations,
        data.noise_variances,
    )


def _observations(
    observations: ArrayLike,
    user: ArrayLike | None,
    noise_variance: ArrayLike | None,
    frequencies_hz: ArrayLike | None,
    axes: Sequence[str] | None,
    spacing: tuple[float, float] | None,
    known: Calibration | None,
) -> Observations:
    def say(message: str) -> None:
        if message.startswith("Notice: "):
            warnings.warn(message.removeprefix("Notice: "), stacklevel=6)
        else:
            logging.getLogger("mompnet").info(message)

    assumed = Assumptions(axes=axes)
    if known is not None:
        spacing = spacing or (known.system.bs_spacing, known.system.ms_spacing)
        if frequencies_hz is None:
            frequencies_hz = known.system.carrier_hz + known.system.offsets_hz
            assumed = replace(assumed, carrier_hz=known.system.carrier_hz)
    if spacing is not None:
        require(
            np.shape(spacing) == (2,) and min(spacing) > 0,
            "spacing must be two positive numbers: BS and MS.",
        )
        assumed = replace(assumed, bs_spacing=spacing[0], ms_spacing=spacing[1])
    if user is not None and np.asarray(user).dtype == object:  # Such as a column of pandas.
        user = np.asarray(user, str)
    fields = {
        "observations": observations,
        "user": user,
        "noise_variance": noise_variance,
        "frequencies_hz": frequencies_hz,
    }
    return understand(
        {name: Array.of(v) for name, v in fields.items() if v is not None}, assumed, say
    ).data


def _model(
    data: Observations, known: Calibration | None, estimator: str | Recovery | None
) -> Model:
    model = known or Model.nominal(data.system, data.labels, Recovery())
    model.check_fits(data.system)
    if isinstance(estimator, str):
        estimator = replace(model.recovery, estimator=estimator)
    return replace(model, recovery=estimator or model.recovery)


def _site(bs_position: ArrayLike, bs_yaw_deg: float) -> Site:
    position = np.asarray(bs_position, float)
    require(
        position.shape == (3,) and np.isfinite(position).all(),
        "bs_position must be x, y and z in metres.",
    )
    return Site(position, np.radians(bs_yaw_deg))

"""From a data set to a calibration: its recordings, training, the anchors and the checks."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mompnet_cli.calibration.fitting import with_noise_under
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.checks.observations import Judgement, judge_quickly
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.rows import take, thinned
from mompnet_cli.common.wording import some
from mompnet_cli.learning.attempts import train_until_sound
from mompnet_cli.learning.bends import straightened
from mompnet_cli.learning.few_directions import as_supported
from mompnet_cli.learning.recordings import (
    adrift,
    refined,
    tied_to_anchors,
    with_new_recordings,
    with_phases,
)
from mompnet_cli.learning.settings import Training
from mompnet_cli.localization.anchors import TrainingAnchors, apply_anchors
from mompnet_cli.localization.wave_evidence import with_shown_waves
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.physics.observations import Anchors, hold_out
from mompnet_cli.pipeline import Pipeline
from mompnet_cli.recovery.noise import NoiseMeter

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer

# Chosen: observations to set any aside from, and the most that are.
_FEWEST_TO_SPARE, _MOST_CHECK_ROWS = 20, 100
_MOST_STRAIGHTENED = 1000  # Budget: the observations whose paths show the array's bend.


def calibrated(
    pipeline: Pipeline,
    start: Calibration,
    training: Training,
    anchors: Anchors | SceneMap | None,
    train: Callable[["Trainer", int], Calibration] = lambda trainer, _: trainer.train(),
) -> tuple[Calibration, "Trainer"]:
    """The trained model with its anchors applied, its settings and its notices.

    `train` runs each attempt, whose number it is given too.
    """
    data, own = pipeline.data, anchors if isinstance(anchors, Anchors) else None
    if data.recordings is not None or start.recordings is not None:
        start = _with_recordings(pipeline, start, training, own)
    trainer, notices = as_supported(_trainer(pipeline.aligned_by(start), start, training))
    known, site = pipeline.surroundings, pipeline.surroundings.place.site
    if own:
        trainer = replace(trainer, anchors=TrainingAnchors(own, site, known.is_synchronized))
    if NoiseMeter(data.system.measurement).is_rough:
        rows = evenly_spaced(trainer.rows, trainer.data)
        trainer = replace(trainer, data=with_noise_under(trainer.start(), trainer.data, rows))
    trainer, model, judgement = train_until_sound(trainer, train)
    if model.recordings is not None:
        every = np.unique(model.recordings.of_rows(data))
        model = tied_to_anchors(refined(model, data, every), data, own, site, keeps_mean=True)
    notices += trainer.notices() + adrift(model.recordings, data)[1]
    pipeline = pipeline.aligned_by(model)
    return _finished(pipeline, model, trainer.rows, judgement, anchors, notices), trainer


def _with_recordings(
    pipeline: Pipeline, start: Calibration, training: Training, anchors: Anchors | None
) -> Calibration:
    """With a first state of each recording. An array that is not yet known is initialized on
    the longest one, to find the others against."""
    data, site = pipeline.data, pipeline.surroundings.place.site
    model = with_new_recordings(start, data, is_final=not start.is_nominal)
    assert model.recordings is not None
    if start.is_nominal:
        owners = model.recordings.of_rows(data)
        longest = np.flatnonzero(owners == np.bincount(owners).argmax())
        trainer = replace(_trainer(pipeline.aligned_by(model), model, training), rows=longest)
        trainer = as_supported(trainer)[0]
        first = replace(trainer, forces_initialization=trainer.can_initialize).start()
        bs = first.hardware.bs.with_chain_gains(np.exp(-1j * np.angle(first.hardware.bs.gains)))
        model, every = replace(first, hardware=replace(first.hardware, bs=bs)), np.unique(owners)
        model = refined(with_phases(model, data, every), data, every)
    model = tied_to_anchors(model, data, anchors, site, keeps_mean=False)
    return replace(start, recordings=model.recordings)


def _trainer(pipeline: Pipeline, start: Calibration, training: Training) -> "Trainer":
    """With no test set, a few observations are kept from training, to check it on."""
    from mompnet_cli.learning.trainer import Trainer  # It alone loads TensorFlow.

    count = len(pipeline.data)
    share = min(training.check_fraction, _MOST_CHECK_ROWS / count)
    spare = not len(pipeline.test_rows) and count >= _FEWEST_TO_SPARE
    checks = np.flatnonzero(hold_out(pipeline.data.users, share if spare else 0))
    rows = np.setdiff1d(np.arange(count), np.union1d(pipeline.test_rows, checks))
    origin = with_shown_waves(replace(start, check_rows=checks, misfit=None), pipeline.data, rows)
    is_timed = pipeline.surroundings.is_synchronized
    return Trainer(pipeline.data, rows, origin, training, synchronized=is_timed)


def _finished(
    pipeline: Pipeline,
    model: Calibration,
    trained_rows: np.ndarray,
    judgement: Judgement,
    anchors: Anchors | SceneMap | None,
    notices: list[Notice],
) -> Calibration:
    known = pipeline.surroundings
    # Only a look at every row can name the right ones.
    if judgement.singles_out and len(judgement.rows) < len(pipeline.data):
        judgement = judge_quickly(model, pipeline.data, np.arange(len(pipeline.data)))
    if isinstance(anchors, Anchors):
        anchors, complaints = _sound_anchors(anchors, judgement.set_aside)
        notices += complaints
    if anchors is not None:
        model, complaints = _anchored(pipeline, model, anchors)
        notices += complaints
    anchored_m = {}
    if isinstance(anchors, Anchors) and model.anchoring is not None:
        ranges_m = anchors.view(known.place.site)[0]
        anchored_m = dict(zip(anchors.rows.tolist(), ranges_m, strict=True))
    rows = thinned(trained_rows, _MOST_STRAIGHTENED)
    model = straightened(model, pipeline.data, rows, known.is_synchronized, anchored_m)
    if anchors is not None and model.anchoring is not None:
        frame = Setup.of_place(known.place, pipeline.data.system)
        heights = anchors.positions_m[anchors.is_ranged, 2] if isinstance(anchors, Anchors) else []
        if len(heights) and frame.states("user_height_m"):
            frame = replace(frame, user_height_m=float(np.median(heights)))
        known = replace(known, setup=frame | known.setup)
    checker = replace(pipeline, surroundings=known).checker(model)
    notices += checker.notices(judgement, just_trained=True)
    return replace(model, told=known.setup.to_keys(), doubts=tuple(notices))


def _anchored(
    pipeline: Pipeline, model: Calibration, anchors: Anchors | SceneMap
) -> tuple[Calibration, list[Notice]]:
    if isinstance(anchors, Anchors):
        site, is_timed = pipeline.surroundings.place.site, pipeline.surroundings.is_synchronized
        return apply_anchors(model, pipeline.data, anchors, site, is_timed)
    from mompnet_cli.maps.locator import apply_map  # SciPy's parts load slowly.

    return apply_map(model, pipeline.data, anchors, pipeline.surroundings.prior_on_map)


def anchored_like(
    pipeline: Pipeline, model: Calibration, other: Calibration
) -> tuple[Calibration, list[Notice]]:
    """With the anchors or the map that `other` had, so that their positions can be compared."""
    if (known := other.anchoring) is None:
        return model, []
    if not known.count:
        return _anchored(pipeline, model, pipeline.surroundings.scene_map)
    if not len(known.positions_m):
        message = "Anchors not applied: the model has none for this data. Train it again here."
        return model, [Notice("anchors", message)]
    return _anchored(pipeline, model, Anchors(known.rows, known.positions_m, known.directions))


def _sound_anchors(anchors: Anchors, odd_rows: np.ndarray) -> tuple[Anchors | None, list[Notice]]:
    """Without those among the `odd_rows`. If none is left, None."""
    odd = np.isin(anchors.rows, odd_rows)
    message = f"Anchor {some(anchors.rows[odd])} left out: its observation does not fit the model."
    kept = take(anchors, ~odd)
    return None if odd.all() else kept, [Notice("anchors", message)] if odd.any() else []

"""`mompnet train`: MOMPnet on the observations alone."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.config.idle import OF_TRAINING, report_idle
from mompnet_cli.config.schema import Config
from mompnet_cli.maps.scene_map import SceneMap
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.pipeline import Pipeline
from mompnet_cli.pipeline.calibrating import calibrated
from mompnet_cli.sources.anchor_table import read_anchors
from mompnet_cli.stages import export
from mompnet_cli.stages.checkpoints import checkpointing
from mompnet_cli.stages.common import open_inputs, report
from mompnet_cli.stages.folder import reusable
from mompnet_cli.storage import hdf5, own_files
from mompnet_cli.storage.model import read_model, write_model
from mompnet_cli.storage.tables import has_anchors

if TYPE_CHECKING:
    from mompnet_cli.learning.trainer import Trainer


def run(config: Config) -> None:
    path = config.folder / "model.h5"
    with open_inputs(config, config.model or "nominal", to_train=True) as inputs:
        config, pipeline = inputs.config, inputs.pipeline
        report_idle(config, OF_TRAINING)
        anchors = _anchors(config, pipeline)
        origin = inputs.provenance("train", "train", with_map=isinstance(anchors, SceneMap))
        learning = hdf5.Provenance(config.select("train") | inputs.method, inputs.identities)
        if isinstance(anchors, Anchors):
            surveyed = {"anchors": hdf5.digest([anchors.rows, anchors.vectors])}
            origin = replace(origin, inputs=origin.inputs | surveyed)
        if reusable(config, path, "model", origin):
            model = read_model(path)
            report(pipeline.surroundings.worth_telling(model.doubts))
            if not all((config.folder / name).exists() for name in export.FILES):
                export.write(config.folder, model)
            return
        train = partial(_train, config.folder, learning, config.checkpoint_s)
        model, trainer = calibrated(pipeline, inputs.model, config.train, anchors, train)
    report(pipeline.surroundings.worth_telling(model.doubts))
    write_model(path, model, origin)
    for checkpoint in config.folder.glob("model.checkpoint*.h5"):
        checkpoint.unlink()
    fixed_by = f"{model.anchor_count} anchors" if model.anchor_count else "the map"
    method = f"estimator={model.recovery.estimator}"
    console.say(
        f"Wrote {path}: {trainer.parameter_count} parameters after {trainer.steps} "
        f"{config.train.optimizer.title().replace('_', '-')} steps with "
        f"{method if model.kind == 'paper' else f'hardware={model.kind}'}"
        + (f", and directions fixed by {fixed_by}." if model.anchoring else ".")
    )
    export.write(config.folder, model)


def _anchors(config: Config, pipeline: Pipeline) -> Anchors | SceneMap | None:
    if config.anchors is None:
        return None
    if config.anchors == "map":
        return pipeline.surroundings.scene_map
    if config.anchors != "simulated":
        return read_anchors(Path(config.anchors).expanduser(), len(pipeline.data))
    path = own_files.latest(config.folder / "anchors.csv")
    require(
        not path.is_file() or has_anchors(path),
        "anchors=simulated finds no anchor. It needs anchor_count above 0, and training users with "
        "line of sight at known positions, which TR 38.901 channels lack. Leave that key out.",
    )
    return read_anchors(path, len(pipeline.data))


def _train(
    folder: Path, origin: hdf5.Provenance, interval_s: float, trainer: "Trainer", attempt: int
) -> Calibration:
    """Each attempt has a checkpoint of its own, so that a later one is resumed too."""
    checkpoint = folder / f"model.checkpoint{'' if attempt == 1 else f'-{attempt}'}.h5"
    model = trainer.resume()
    if hdf5.is_current(checkpoint, "model", origin, verify=True):
        model = read_model(checkpoint)
        console.say(f"Resuming from step {len(model.losses)} of {trainer.steps}.")
    elif checkpoint.exists():
        console.notice(f"{checkpoint} is from other data or settings, so training starts afresh.")
    with (
        console.progress("Training", trainer.steps, len(model.losses)) as advance,
        checkpointing(partial(write_model, checkpoint, provenance=origin), interval_s) as keep,
    ):
        while len(model.losses) < trainer.steps:
            model = trainer.step(model)
            keep(model)
            advance(1)
    return model

"""`mompnet train`: MOMPnet on the observations alone."""

from dataclasses import asdict
from functools import partial
from pathlib import Path

from mompnet_cli import console
from mompnet_cli.config.schema import Config
from mompnet_cli.learning.anchors import apply_anchors
from mompnet_cli.learning.model import Model
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.sources.anchor_table import read_anchors
from mompnet_cli.stages import export
from mompnet_cli.stages.checkpoints import checkpointing
from mompnet_cli.stages.common import PLACE_KEYS, dataset_identity, load_model, placed, reusable
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import open_dataset
from mompnet_cli.storage.model import read_model, write_model


def run(config: Config) -> None:
    path, checkpoint = config.folder / "model.h5", config.folder / "model.checkpoint.h5"
    with open_dataset(config.folder / "dataset.h5") as dataset:
        start, start_identity = load_model(config, dataset.data, config.model or "nominal")
        anchors = _anchors(config, len(dataset.data))
        inputs = {"dataset": dataset_identity(config), "model": start_identity}
        learning = hdf5.Provenance(
            config.select("train") | {"recovery": asdict(start.recovery)}, inputs
        )
        origin = learning
        if anchors is not None:
            surveyed = {"anchors": hdf5.digest([anchors.rows, anchors.positions_m])}
            origin = hdf5.Provenance(
                learning.config | config.select(*PLACE_KEYS), inputs | surveyed
            )
        if reusable(config, path, "model", origin):
            return

        trainer = Trainer(dataset.data, dataset.train_rows, start, config.train, config.memory_mb)
        model = _train(trainer, checkpoint, learning, config.checkpoint_s)
        messages = trainer.notices()
        if anchors is not None:
            site = placed(config, dataset.place).site
            model, complaints = apply_anchors(model, dataset.data, anchors, site, config.memory_mb)
            messages += complaints
    for message in messages:
        console.notice(message)
    write_model(path, model, origin)
    checkpoint.unlink(missing_ok=True)
    console.say(
        f"Wrote {path}: {trainer.parameter_count} parameters after {trainer.steps} "
        f"{config.train.optimizer} steps through the {model.recovery.estimator} estimator"
        + (f", fixed by {model.anchor_count} anchors." if model.anchoring else ".")
    )
    export.write(config.folder, model)


def _anchors(config: Config, observations: int) -> Anchors | None:
    if config.anchors is None:
        return None
    simulated = config.anchors == "simulated"
    return read_anchors(
        config.folder / "anchors.csv" if simulated else Path(config.anchors).expanduser(),
        observations,
    )


def _train(trainer: Trainer, checkpoint: Path, origin: hdf5.Provenance, interval_s: float) -> Model:
    model = trainer.start()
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

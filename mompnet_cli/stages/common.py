"""What several stages do alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration, overruled
from mompnet_cli.calibration.other_pilots import on_pilots
from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.plugins import Call
from mompnet_cli.config import recorded, targets
from mompnet_cli.config.schema import Config
from mompnet_cli.config.stage_keys import CHOICES, is_among
from mompnet_cli.learning.settings import parameter_names
from mompnet_cli.physics.blocks import require_block
from mompnet_cli.pipeline import Pipeline
from mompnet_cli.pipeline.surroundings import Surroundings
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, open_dataset
from mompnet_cli.storage.history import History
from mompnet_cli.storage.model import model_file, read_model


@dataclass(frozen=True)
class Inputs:
    """The run's data set and a model, with the settings that are inherited from their files."""

    config: Config
    dataset: Dataset
    model: Calibration
    pipeline: Pipeline
    identities: dict[str, str]
    history: History  # of the data set, and of the model if it is the run's own
    trained_here: bool  # whether the model has seen this data set

    @property
    def method(self) -> dict[str, Any]:
        return {"hardware": self.model.kind, "recovery": self.model.recovery.stored()}

    def provenance(self, stage: str, *keys: str, with_map: bool = False) -> hdf5.Provenance:
        """Of the file of a `stage`, which depends on these inputs and on some top-level `keys`."""
        known = self.pipeline.surroundings
        settings = self.config.select(*keys) | {"setup": known.setup.to_keys()} | self.method
        mapped = {"map": known.map_source.provenance.recipe} if with_map else {}
        history = {**self.history, stage: self.config.stated(stage)}
        return hdf5.Provenance(settings, self.identities | mapped, history)


@contextmanager
def open_inputs(config: Config, choice: str | None, to_train: bool = False) -> Iterator[Inputs]:
    """With the model that `choice` names: `nominal`, a file or a folder, or else the run's own."""
    source = config.folder / "dataset.h5"
    with open_dataset(source, config.memory_mb) as dataset:
        data, header = dataset.data, hdf5.header(source, "dataset")
        identities, history = {"dataset": header.identity}, header.provenance.history
        setup = dataset.setup
        # A model's own estimator comes before one that was named when the data was made.
        inherited = _with_choices(config, header, CHOICES if choice == "nominal" else ("train",))
        if choice == "nominal":
            model, method = Calibration.nominal(data.system, data.labels, Recovery()), inherited
            identities["model"], own = "nominal", False
        else:
            model, of_model, own = _read_model(config, choice, header.identity)
            identities["model"] = of_model.identity
            history = history if choice else {**history, **of_model.provenance.history}
            model = on_pilots(model, data.system)
            report(model.unseen_doubts(data.labels))
            setup = _with_the_models(setup, model, own, config)
            model, method = model if own else model.for_other_data(), config
            require(
                to_train or config.hardware in (None, model.kind),
                f"The model was trained with hardware={model.kind}. Leave hardware out, or train "
                "again with it.",
            )
        model = model.as_kind(method.hardware)
        model = replace(model, recovery=method.recovery_from(model.recovery))
        identities |= code_digests(config, model.recovery.finder if config.finder else None)
        if to_train or "estimator" in config.typed:
            report(overruled(inherited.estimator, data.system))
        tests = np.flatnonzero(dataset.is_test)
        surroundings = Surroundings(data.system, dataset.place, setup | config.setup)
        pipeline = Pipeline(data, surroundings, tests, dataset.notices)
        if not to_train:
            pipeline, model = pipeline.ready_for(model)
            dataset = replace(dataset, data=pipeline.data)
        yield Inputs(inherited, dataset, model, pipeline, identities, history, own)


def _with_choices(config: Config, dataset: hdf5.Header, keys: tuple[str, ...]) -> Config:
    """With those of the `keys` that were given when the data was made, and not again."""
    told = dataset.provenance.config.get("told", {})
    plugins = recorded.last_values(dataset.provenance.history)["plugins"]
    for name in () if "train.learn" in config.given else told.get("train.learn", ()):
        if name not in parameter_names():
            require_block(name, plugins)
    return config.with_keys(
        {key: told[key] for key in told if is_among(key, keys) and key not in config.given}
    )


def _read_model(
    config: Config, choice: str | None, dataset: str
) -> tuple[Calibration, hdf5.Header, bool]:
    """The model, its header, and whether it was trained on this data set."""
    path = model_file(choice or config.folder)
    require(
        choice or path.exists(),
        f"There is no {path}. Run `mompnet train` first, or add model=nominal.",
    )
    model, header = read_model(path), hdf5.header(path, "model")
    own = header.provenance.inputs.get("dataset") == dataset
    require(
        choice or own,
        f"{path} was trained on another data set than the dataset.h5 beside it. "
        f"Run `mompnet train` again, or add model={path} to use it anyway.",
    )
    return model, header, own


def _with_the_models(of_data: Setup, model: Calibration, is_own: bool, config: Config) -> Setup:
    """What a model knows of the site holds for other data, unless that puts the BS elsewhere."""
    of_model = Setup.from_keys(model.told)
    if is_own:
        return of_data | of_model
    for key in ("bs_position", "bs_yaw_deg", "bs_downtilt_deg"):
        before, now = getattr(of_model, key), getattr(of_data, key)
        if before is None or now is None or np.allclose(before, now):
            continue
        if model.anchoring is not None and not config.setup.states(key):
            console.notice(
                f"The model's anchors were surveyed with {key}={before}, and this data states "
                f"{now}. The array is taken to have moved; if not, give {key}."
            )
        if key == "bs_position":
            return of_data
    return of_model | of_data


def code_digests(config: Config, *calls: Call | None) -> dict[str, str]:
    """Of the plugins and of `calls`, for a file's provenance: a change to them changes the file."""
    files = targets.source_files(config.plugins, calls)
    return {f"code {module}": hdf5.file_digest(file) for module, file in files.items()}


def report(notices: Iterable[Notice]) -> None:
    for notice in notices:
        console.notice(str(notice))


def print_reasons(reasons: dict[str, int]) -> None:
    for reason, count in reasons.items():
        console.say(f"No position for {count} observation{'' if count == 1 else 's'}: {reason}.")


def print_stand_ins(count: int) -> None:
    if count:
        console.say(
            f"For {count} of the observations the diffuse part's solver did not converge, and a "
            "Wiener filter along frequency stood in."
        )

"""What several stages do alike."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration, overruled
from mompnet_cli.checks.notices import Notice
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.config.schema import SITE_KEYS, Config
from mompnet_cli.physics.links import PLACE_KEYS
from mompnet_cli.pipeline import Pipeline
from mompnet_cli.pipeline.surroundings import Surroundings
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, open_dataset
from mompnet_cli.storage.model import model_file, read_model


@dataclass(frozen=True)
class Inputs:
    """The run's data set and a model, with the settings that are inherited from their files."""

    config: Config
    dataset: Dataset
    model: Calibration
    pipeline: Pipeline
    identities: dict[str, str]
    trained_here: bool  # whether the model has seen this data set

    @property
    def method(self) -> dict[str, Any]:
        return {"hardware": self.model.kind, "recovery": asdict(self.model.recovery)}

    def provenance(self, *keys: str, with_map: bool = False) -> hdf5.Provenance:
        """Of a file that depends on these inputs and on some top-level `keys`."""
        site = self.config.inheriting(self.pipeline.surroundings.settings).select(
            "localization", *PLACE_KEYS
        )
        settings = self.config.select(*keys) | site | self.method
        mapped = (
            {"map": self.pipeline.surroundings.map_source.provenance.recipe} if with_map else {}
        )
        return hdf5.Provenance(settings, self.identities | mapped)


@contextmanager
def open_inputs(config: Config, choice: str | None, to_train: bool = False) -> Iterator[Inputs]:
    """With the model that `choice` names: `nominal`, a file or a folder, or else the run's own."""
    source = config.folder / "dataset.h5"
    with open_dataset(source) as dataset:
        data, identities = dataset.data, {"dataset": hdf5.header(source, "dataset").identity}
        site = {key: value for key, value in dataset.inherited.items() if key in SITE_KEYS}
        given = config.given_values(SITE_KEYS)
        # A model's own estimator comes before one that was named when the data was made.
        inherited = config.inheriting(dataset.inherited)
        if choice == "nominal":
            model = Calibration.nominal(data.system, data.labels, Recovery()).as_kind(
                inherited.hardware
            )
            model = replace(model, recovery=inherited.recovery_from(model.recovery))
            identities["model"], own = "nominal", False
        else:
            model, identities["model"], own = _read_model(config, choice, identities["dataset"])
            model.check_fits(data.system)
            report(model.unseen_doubts(data.labels))
            site = site | model.told if own else _carried_over(model, site, given) | site
            model = model if own else model.for_other_data()
            require(
                to_train or config.hardware in (None, model.kind),
                f"The model was trained with hardware={model.kind}. Leave hardware out, or train "
                "again with it.",
            )
            model = model.as_kind(config.hardware)
            model = replace(model, recovery=config.recovery_from(model.recovery))
        if to_train or "estimator" in config.typed:
            report(overruled(inherited.estimator, data.system))
        tests = np.flatnonzero(dataset.is_test)
        surroundings = Surroundings(data.system, dataset.place, site | given)
        pipeline = Pipeline(data, surroundings, tests, config.memory_mb, dataset.notices)
        yield Inputs(inherited, dataset, model, pipeline, identities, own)


def _read_model(config: Config, choice: str | None, dataset: str) -> tuple[Calibration, str, bool]:
    """The model, its identity, and whether it was trained on this data set."""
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
    return model, header.identity, own


def _carried_over(
    model: Calibration, stated: dict[str, Any], given: dict[str, Any]
) -> dict[str, Any]:
    """What a model knows of the site holds for other data, unless that puts the BS elsewhere."""
    differing = [
        key
        for key in ("bs_position", "bs_yaw_deg", "bs_downtilt_deg")
        if key in stated and key in model.told and not np.allclose(stated[key], model.told[key])
    ]
    if model.anchoring is not None and (news := [key for key in differing if key not in given]):
        console.notice(
            f"The model's anchors were surveyed with {news[0]}={model.told[news[0]]}, and this "
            f"data states {stated[news[0]]}. The array is taken to have moved; if not, give "
            f"{news[0]}."
        )
    return {} if "bs_position" in differing else model.told


def report(notices: Iterable[Notice]) -> None:
    for notice in notices:
        console.notice(str(notice))


def print_reasons(reasons: dict[str, int]) -> None:
    for reason, count in reasons.items():
        console.say(f"No position for {count} observation{'s' * (count != 1)}: {reason}.")


def print_stand_ins(count: int) -> None:
    if count:
        console.say(
            f"For {count} of the observations the diffuse part's solver did not converge, and a "
            "Wiener filter along frequency stood in."
        )

"""What several stages do alike."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from mompnet_cli import console
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import require
from mompnet_cli.evaluation.localization import Prior
from mompnet_cli.learning.model import Model
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.records import Place

PLACE_KEYS = ("bs_position", "bs_yaw_deg", "user_height_m")


def reusable(config: Config, path: Path, kind: str, provenance: hdf5.Provenance) -> bool:
    """Whether `reuse` is on and `path` is what the stage would write."""
    current = config.reuse and hdf5.is_current(
        path, kind, provenance, verify=kind in ("model", "results")
    )
    if current:
        console.say(f"{path} is up to date.")
    return current


def placed(config: Config, place: Place) -> Place:
    """`place`, with whichever of `PLACE_KEYS` were given."""
    site = Site(
        place.site.position_m
        if config.bs_position is None
        else np.array(config.bs_position, float),
        place.site.yaw_rad if config.bs_yaw_deg is None else np.radians(config.bs_yaw_deg),
    )
    height = place.user_height_m if config.user_height_m is None else config.user_height_m
    return replace(place, site=site, user_height_m=height)


def prior(config: Config, place: Place) -> Prior:
    return Prior(place.user_height_m, config.localization.sector_deg, config.localization.use_power)


def model_path(config: Config, choice: str | None) -> Path:
    """The file that `choice` names: itself, the model in a folder, or by default the run's own."""
    path = Path(choice).expanduser() if choice else config.folder
    return path / "model.h5" if path.is_dir() else path


def load_model(config: Config, data: Observations, choice: str | None) -> tuple[Model, str]:
    """The model that `choice` names, by default the run's own, and its identity."""
    if choice == "nominal":
        return Model.nominal(data.system, data.labels, config.recovery_from(Recovery())), "nominal"
    path = model_path(config, choice)
    require(
        choice or path.exists(),
        f"There is no {path}. Run `mompnet train` first, or add model=nominal.",
    )
    model, header = read_model(path), hdf5.header(path, "model")
    model.check_fits(data.system)
    require(
        choice or header.provenance.inputs.get("dataset") == dataset_identity(config),
        f"{path} was trained on another data set than the dataset.h5 beside it. "
        f"Run `mompnet train` again, or add model={path} to use it anyway.",
    )
    if unseen := model.unseen_notice(data.labels):
        console.notice(unseen)
    return replace(model, recovery=config.recovery_from(model.recovery)), header.identity


def dataset_identity(config: Config) -> str:
    return hdf5.header(config.folder / "dataset.h5", "dataset").identity

"""From command-line overrides to a checked `Config`."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import asdict
from functools import cache
from typing import Any, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from mompnet_cli.config.checks import check
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import InputError, require
from mompnet_cli.resources import CONF, SCENES

GROUPS = {"scene": SCENES, "impairments": CONF / "impairments", "experiment": CONF / "experiment"}
# Keys whose values are taken as typed, whatever Hydra's grammar makes of their characters.
_VERBATIM = (
    "run_dir",
    "source",
    "model",
    "anchors",
    "field",
    "scene.file",
    "axes",
    "gather.metric",
)


@cache
def register() -> None:
    """Tell Hydra of the schema, and of the scenes, which live outside conf/."""
    store = ConfigStore.instance()
    store.store("schema", Config)
    for file in SCENES.glob("*.yaml"):
        store.store(file.stem, OmegaConf.load(file), group="scene")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def normalized(override: str, sweeping: bool = False) -> str:
    """The override as Hydra needs it, after a check of its key."""
    key, equals, value = key_of(override), *override.partition("=")[1:]
    require(equals or override.startswith("~"), f"'{override}' is not of the form key=value.")
    if key.startswith("hydra"):
        return override
    known = [*_keys(asdict(Config())), *GROUPS]
    if key not in known:
        close = difflib.get_close_matches(key, known, 1, 0.7)
        close = close or [name for name in known if f".{key}" in f".{name}"]
        hint = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the keys."
        raise InputError(f"There is no key {key}. {hint}")
    special = value == "null" or value.startswith(("'", '"', "[")) or "${" in value
    if key in _VERBATIM and equals and not special and not (sweeping and "," in value):
        value = "'" + value.replace("'", "\\'") + "'"
    return f"{key}={value}" if equals else override


def _keys(tree: dict[str, Any]) -> list[str]:
    nested = [
        f"{name}.{key}" for name, v in tree.items() if isinstance(v, dict) for key in _keys(v)
    ]
    return [*tree, *nested]


def load(overrides: Sequence[str] = ()) -> Config:
    register()
    try:
        with initialize_config_dir(str(CONF), version_base="1.3"):
            return typed(compose("config", [normalized(override) for override in overrides]))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error)) from error


def typed(composed: DictConfig) -> Config:
    return check(cast(Config, OmegaConf.to_object(composed)))


def explain(error: Exception) -> str:
    """Hydra's complaint in one line."""
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        if group in GROUPS:
            options = ", ".join(sorted(file.stem for file in GROUPS[group].glob("*.yaml")))
            return f"There is no {group} '{choice}'. Choose from: {options}."
        if group == "hydra/launcher":
            return (
                f"The launcher {choice} is not installed. Install mompnet's joblib or slurm extra."
            )
    if isinstance(error, OverrideParseException):
        return f"Cannot parse {error.override}. Write lists as [a,b], and quote special characters."
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", first_line):
        return (
            f"{ambiguous[1]} has several values. Write a list as [a,b], or add --multirun to sweep."
        )
    cause = str(error.__cause__ or "").strip().partition("\n")[0]
    return f"{first_line.rstrip('.')}: {cause.rstrip('.')}." if cause else first_line

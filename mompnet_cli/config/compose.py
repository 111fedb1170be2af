"""From command-line overrides to a checked `Config`."""

import difflib
import re
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from operator import attrgetter
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.resources import CONF, SCENES
from mompnet_cli.config.checks import check
from mompnet_cli.config.schema import GROUPS, Config
from mompnet_cli.learning.settings import Training

# Keys whose values are taken as typed, whatever Hydra's grammar makes of their characters.
_VERBATIM = (
    "run_dir",
    "source",
    "model",
    "anchors",
    "field",
    "scene.file",
    "axes",
    "pilots",
    "gather.metric",
)
# Tables whose keys are the user's to choose.
_OPEN_TABLES = ("evaluate.baselines", "impairments.bs.spreads", "impairments.ms.spreads")
_composing = threading.Lock()


def register() -> None:
    """Tell Hydra of the schema, and of the scenes, which live outside conf/."""
    for group, name, node in _stored():
        ConfigStore.instance().store(name, node, group=group)


@cache
def _stored() -> list[tuple[str | None, str, Any]]:
    scenes = [("scene", file.stem, OmegaConf.load(file)) for file in SCENES.glob("*.yaml")]
    return [(None, "schema", Config), *scenes]


def preset(group: str, name: str) -> dict[str, Any]:
    """The values in one of the shipped presets."""
    return yaml.safe_load((GROUPS[group] / f"{name}.yaml").read_text("utf-8"))


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def normalized(override: str, sweeping: bool = False) -> str:
    """The override as Hydra needs it, after a check of its key."""
    key, equals, value = key_of(override), *override.partition("=")[1:]
    require(equals or override.startswith("~"), f"'{override}' is not of the form key=value.")
    if key.startswith("hydra"):
        return override
    if equals and key.rpartition(".")[0] in _OPEN_TABLES:
        return f"++{key}={value}"
    known = [*_keys(Config().tree()), *GROUPS]
    if key not in known and key.rpartition(".")[0] not in _OPEN_TABLES:
        close = difflib.get_close_matches(key, known, 1, 0.7)
        close = close or [name for name in known if f".{key}" in f".{name}"]
        hint = f"Did you mean {close[0]}?" if close else "Add --cfg job to list the keys."
        raise InputError(f"There is no key {key}. {hint}")
    special = value == "null" or value.startswith(("'", '"', "[")) or "${" in value
    several = sweeping and "," in value and key != "axes"
    if key in _VERBATIM and equals and not special and not several:
        value = quoted(value)
    return f"{key}={value}" if equals else override


def quoted(text: str) -> str:
    """In Hydra's grammar, a backslash escapes only where it stands before a quote."""
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + "\\'" * bool(m[2]), text)
    return f"'{escaped}'"


def _keys(tree: dict[str, Any]) -> list[str]:
    nested = [
        f"{name}.{key}" for name, v in tree.items() if isinstance(v, dict) for key in _keys(v)
    ]
    return [*tree, *nested]


@contextmanager
def _apart_from_the_callers() -> Iterator[None]:
    """Hydra's state is global, and a program that calls `simulate` may be using it. One thread at a
    time gets a state of our own, with no configs but those of Hydra and its plugins."""
    with _composing:
        Plugins.instance()  # They store their configs when they are first imported.
        theirs, repository = Singleton._instances.copy(), ConfigStore.instance().repo
        resolvers = BaseContainer._resolvers.copy()
        try:
            for kind in (ConfigStore, GlobalHydra, JobRuntime, VersionBase):
                Singleton._instances.pop(kind, None)
            ConfigStore.instance().repo = {"hydra": repository["hydra"]} | {
                name: repository[name] for name in repository if name.startswith("_dummy")
            }
            register()
            with initialize_config_dir(str(CONF), version_base="1.3"):
                yield
        finally:
            Singleton._instances, BaseContainer._resolvers = theirs, resolvers


class Composer:
    """Composes the configs of one command, with one value of `${now:...}` for all of them."""

    def __init__(self, folders: Sequence[str] = ()) -> None:
        """`folders` hold more presets, as in FOLDER/experiment/NAME.yaml."""
        self._folders = [Path(folder).expanduser().resolve() for folder in folders]
        for folder in self._folders:
            require(folder.is_dir(), f"There is no folder {folder}. Check --config-dir.")
        listing = ",".join(quoted(f"file://{folder.as_posix()}") for folder in self._folders)
        self.search = [f"hydra.searchpath=[{listing}]"] if folders else []
        self._resolved: dict[str, Any] | None = None

    def options(self, group: str) -> list[str]:
        folders = [GROUPS[group], *(folder / group for folder in self._folders)]
        return sorted({file.stem for folder in folders for file in folder.glob("*.yaml")})

    def load(self, overrides: Sequence[str]) -> tuple[Config, DictConfig]:
        """The checked config, and Hydra's own."""
        overrides = [normalized(override) for override in overrides]
        try:
            with _apart_from_the_callers():
                whole = compose("config", [*self.search, *overrides], return_hydra_config=True)
                if self._resolved is not None:
                    OmegaConf.get_cache(whole)["now"] = self._resolved
                own = whole.hydra
                if "run_dir" not in map(key_of, overrides) and is_set(own, "run.dir"):
                    whole.run_dir = own.run.dir
                OmegaConf.update(whole, "run_dir", whole.run_dir)
                self._resolved = OmegaConf.get_cache(whole)["now"]
                with open_dict(whole):
                    del whole["hydra"]
                return typed(whole, overrides), own
        except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
            raise InputError(explain(error, self.options)) from error


def is_set(hydra: DictConfig, key: str) -> bool:
    """Whether Hydra's own `run.dir` or `sweep.dir` is other than its default."""
    group, name = key.split(".")
    value = cast(dict, OmegaConf.to_container(hydra[group]))[name]
    return not str(value).endswith("/${now:%Y-%m-%d}/${now:%H-%M-%S}") or not str(value).startswith(
        ("outputs", "multirun")
    )


def load(overrides: Sequence[str] = ()) -> Config:
    return Composer().load(overrides)[0]


def typed(composed: DictConfig, overrides: Sequence[str]) -> Config:
    """A key counts as given if it is among `overrides`, or if a preset has changed it."""
    config, usual = check(cast(Config, OmegaConf.to_object(composed))), Config(train=Training())
    named = [key_of(override) for override in overrides]
    named += ["train.seed"] * ("seed" in named)
    given = [
        key
        for key in _keys(usual.tree())
        if key in named
        or (attrgetter(key)(config) != attrgetter(key)(usual) and not key.startswith("scene"))
    ]
    # A preset's scene is for tracing. Only one that is named replaces a data set's own.
    given += ["scene.choice"] * bool({"scene", "scene.name", "scene.file"} & set(named))
    return replace(config, given=tuple(given), typed=tuple(map(key_of, overrides)))


def explain(error: Exception, options: Callable[[str], list[str]]) -> str:
    """Hydra's complaint in one line."""
    first_line = str(error).strip().partition("\n")[0]
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        if group in GROUPS:
            return f"There is no {group} '{choice}'. Choose from: {', '.join(options(group))}."
        if group == "hydra/launcher":
            return (
                f"The launcher {choice} is not installed. Install mompnet's joblib or slurm extra."
            )
    if isinstance(error, yaml.YAMLError):
        return f"A preset is not valid YAML: {' '.join(str(error).split())}. Correct it."
    if isinstance(error, OverrideParseException):
        return f"Cannot parse {error.override}. Write lists as [a,b], and quote special characters."
    if ambiguous := re.match(r"Ambiguous value for argument '(.*)'", first_line):
        return (
            f"{ambiguous[1]} has several values. Write a list as [a,b], or add --multirun to sweep."
        )
    cause = str(error.__cause__ or "").strip().partition("\n")[0]
    return f"{first_line.rstrip('.')}: {cause.rstrip('.')}." if cause else first_line

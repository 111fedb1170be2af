"""From command-line overrides, through Hydra, to a checked `Config`."""

import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import yaml
from hydra import initialize_config_dir
from hydra._internal.hydra import Hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobRuntime
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from hydra.version import VersionBase
from omegaconf import DictConfig, OmegaConf, flag_override
from omegaconf.basecontainer import BaseContainer
from omegaconf.errors import OmegaConfBaseException

from mompnet_cli.common import plugins
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.keys import flattened
from mompnet_cli.common.resources import CONF, SCENES
from mompnet_cli.config import config_file
from mompnet_cli.config.checks import check
from mompnet_cli.config.overrides import key_of, normalized, quoted, require_key
from mompnet_cli.config.schema import DEFAULTS, GROUPS, Config, shows_as_given
from mompnet_cli.config.stage_keys import STAGE_KEYS, is_among

PRIMARY = "config"  # conf/config.yaml
ONLY_BASIC_SWEEPER = (
    "Only Hydra's basic sweeper can be used. The others optimize a score, and ours are those of "
    "the test set, on which nothing should be tuned. List the values, as in snr_db=range(0,20,5)."
)
_HYDRAS_FOLDERS = {  # as they are by default
    "run.dir": "outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "sweep.dir": "multirun/${now:%Y-%m-%d}/${now:%H-%M-%S}",
    "sweep.subdir": "${hydra.job.num}",
}
_loading = threading.Lock()


def preset(group: str, name: str) -> dict[str, Any]:
    """The values in one of the shipped presets."""
    return yaml.safe_load((GROUPS[group] / f"{name}.yaml").read_text("utf-8"))


def load(overrides: Sequence[str] = ()) -> Config:
    with _loading, composing() as composer:
        return job_config(composer.compose([normalized(each) for each in overrides]))


@dataclass(frozen=True)
class Composer:
    hydra: Hydra
    folders: list[Path]  # with more presets, as in FOLDER/experiment/NAME.yaml
    leading: list[str]  # the overrides that tell Hydra of those, and of a file to start from

    def options(self, group: str) -> list[str]:
        folders = [GROUPS[group], *(folder / group for folder in self.folders)]
        return sorted({file.stem for folder in folders for file in folder.glob("*.yaml")})

    def compose(self, overrides: Sequence[str], mode: RunMode = RunMode.RUN) -> DictConfig:
        return self.hydra.compose_config(PRIMARY, [*self.leading, *overrides], mode)


@contextmanager
def composing(folders: Sequence[str] = (), start: Path | None = None) -> Iterator[Composer]:
    """Inside this, Hydra's complaints become errors of one line."""
    searched = [Path(folder).expanduser().resolve() for folder in folders]
    for folder in searched:
        require(folder.is_dir(), f"There is no folder {folder}. Check --config-dir.")
    searched += [start.parent.resolve()] if start else []
    listing = ",".join(quoted(f"file://{folder.as_posix()}") for folder in searched)
    leading = [f"hydra.searchpath=[{listing}]"] if searched else []
    with _apart_from_the_callers() as hydra:
        composer = Composer(hydra, searched, leading + ([config_file.OVERRIDE] if start else []))
        try:
            if start:
                config_file.register(start)
            yield composer
        except (HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError) as error:
            raise InputError(explain(error, composer)) from error


@contextmanager
def _apart_from_the_callers() -> Iterator[Hydra]:
    """Hydra's state is global, and a program that calls `simulate` may be using it. This gives a
    state of our own, with no other configs than those of Hydra and its plugins."""
    Plugins.instance()  # They store their configs when they are first imported.
    theirs, repository = Singleton._instances.copy(), ConfigStore.instance().repo
    resolvers = BaseContainer._resolvers.copy()
    try:
        for kind in (ConfigStore, GlobalHydra, HydraConfig, JobRuntime, VersionBase):
            Singleton._instances.pop(kind, None)
        ConfigStore.instance().repo = {"hydra": repository["hydra"]} | {
            name: repository[name] for name in repository if name.startswith("_dummy")
        }
        for group, name, node in _stored():
            ConfigStore.instance().store(name, node, group=group)
        with initialize_config_dir(str(CONF), version_base="1.3"):
            yield cast(Hydra, GlobalHydra.instance().hydra)
    finally:
        Singleton._instances, BaseContainer._resolvers = theirs, resolvers


@cache
def _stored() -> list[tuple[str | None, str, Any]]:
    """The schema, and the scenes, which live outside conf/."""
    scenes = [("scene", file.stem, OmegaConf.load(file)) for file in SCENES.glob("*.yaml")]
    return [(None, "schema", Config), *scenes]


def is_set(hydra: DictConfig, key: str) -> bool:
    """Whether one of the keys for Hydra's own folders is other than its default."""
    group, name = key.split(".")
    return cast(dict, OmegaConf.to_container(hydra[group]))[name] != _HYDRAS_FOLDERS[key]


def task_overrides(hydra: Any) -> list[str]:
    """As they were typed, with no interpolation resolved."""
    return cast(list, OmegaConf.to_container(hydra.overrides.task))


def job_config(whole: DictConfig) -> Config:
    """Of what Hydra has composed, which loses its `hydra` node."""
    HydraConfig.instance().set_config(whole)
    overrides = task_overrides(whole.hydra)
    is_renamed = is_set(whole.hydra, "run.dir") and "run_dir" not in map(key_of, overrides)
    whole.run_dir = whole.hydra.run.dir if is_renamed else whole.run_dir
    with flag_override(whole, ["struct", "readonly"], False):
        del whole["hydra"]
    return typed(whole, overrides)


def typed(composed: DictConfig, overrides: Sequence[str]) -> Config:
    """A key counts as given if it is among `overrides`, or if a preset has changed it."""
    config = check(_as_config(composed))
    named = tuple(map(key_of, overrides))
    meant = (*named, *config.explicit, *(["train.seed"] if "seed" in named else []))
    given = [
        key for key, value in config.values().items() if key in meant or shows_as_given(key, value)
    ]
    given += ["scene.name"] if "scene" in named else []
    stages = {stage: _of_stage(composed, config, stage, named) for stage in config.stages}
    return replace(config, given=tuple(given), typed=named, stages=stages)


def _as_config(composed: DictConfig) -> Config:
    """The plugins come first, since other keys may name the blocks that they add."""
    for module in composed.plugins:
        plugins.load(module, f"The plugin {module}")
    return cast(Config, OmegaConf.to_object(composed))


def _of_stage(composed: DictConfig, config: Config, stage: str, named: tuple) -> dict[str, Any]:
    """The checked keys of one entry of `stages`. The command line wins over those of a file."""
    listed = config.stages[stage]
    require(
        stage in STAGE_KEYS and isinstance(listed, dict),
        f"stages.{stage} must be one of {', '.join(STAGE_KEYS)}, and hold keys, as in "
        "stages.evaluate.estimator=offgrid.",
    )
    own, keys = composed.copy(), []
    for key, value in flattened(listed).items():
        whole = require_key(key) or key
        require(whole in DEFAULTS and whole != "stages", f"stages cannot set {key}.")
        if f"stages.{stage}.{key}" in named or not is_among(key, named):
            OmegaConf.update(own, key, value, force_add=True)
            keys.append(whole)
    changed = _as_config(own)
    check(changed if "hardware" in keys else replace(changed, hardware=None))
    values = changed.values()
    return {key: values[key] for key in keys}


def explain(error: Exception, composer: Composer) -> str:
    """Hydra's complaint in one line."""
    text = " ".join(str(error).partition("full_key:")[0].partition("\n\n")[0].split())
    if isinstance(error, MissingConfigException):
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        if group in GROUPS:
            options = ", ".join(composer.options(group))
            return f"There is no {group} '{choice}'. Choose from: {options}."
        if group == "hydra/launcher":
            return (
                f"The launcher {choice} is not installed. Install mompnet's joblib or slurm extra."
            )
        if group == "hydra/sweeper":
            return ONLY_BASIC_SWEEPER
    if isinstance(error, yaml.YAMLError | UnicodeError):
        return f"A config file is not valid YAML: {text}. Correct it."
    if isinstance(error, OverrideParseException):
        return f"Cannot parse {error.override}. Write lists as [a,b], and quote special characters."
    if ambiguous := re.match(r"Ambiguous value for argument '(.*?)' 1\.", text):
        return (
            f"{ambiguous[1]} has several values. Write a list as [a,b], or add --multirun to sweep."
        )
    if "Key 'experiment' not in" in text:
        return "A preset of experiment must begin with the line `# @package _global_`. Add it."
    cause = str(error.__cause__ or "").strip().partition("\n")[0]
    text = f"{text.rstrip('.')}: {cause}" if cause and cause not in text else text
    return f"{text.rstrip('.').removeprefix(': ').removeprefix('Error merging override ')}."

"""The jobs of a command line, as Hydra will launch them, each with its checked config."""

import itertools
import math
from typing import NamedTuple, cast

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.config import recorded
from mompnet_cli.config.compose import ONLY_BASIC_SWEEPER, PRIMARY, Composer, is_set, job_config
from mompnet_cli.config.overrides import key_of, normalized
from mompnet_cli.config.schema import GROUPS, Config

_MAX_JOBS = 10_000  # Budget: every job's config is checked beforehand.


class Job(NamedTuple):
    config: Config
    overrides: list[str]
    swept: dict[str, str]


class Plan(NamedTuple):
    jobs: list[Job]
    overrides: list[str] | None = None  # for Hydra's sweeper, if this is a sweep
    has_log_folder: bool = False  # whether the user has set hydra.sweep.dir


def plan(composer: Composer, typed: list[str], multirun: bool, can_sweep: bool = True) -> Plan:
    overrides = [normalized(override) for override in typed]
    master = composer.compose(overrides, RunMode.MULTIRUN)
    is_sweep = can_sweep and (multirun or master.hydra.mode == RunMode.MULTIRUN)
    _check_hydra(master.hydra, overrides, is_sweep, can_sweep)
    if is_sweep:
        return _sweep(composer, master, typed)
    if _axes(composer, overrides):
        require(can_sweep, "This command works on a whole sweep. Give each key one value.")
        composer.compose(overrides)  # Hydra refuses them, and says why.
    return Plan([Job(job_config(master), [*composer.leading, *overrides], {})])


def _sweep(composer: Composer, master: DictConfig, typed: list[str]) -> Plan:
    """A preset's `hydra.sweeper.params` count as typed, unless their key is typed too."""
    params = cast(dict, OmegaConf.to_container(master.hydra.sweeper))["params"] or {}
    words = {key_of(word): word for word in [*(f"{k}={v}" for k, v in params.items()), *typed]}
    overrides = {key: normalized(word, sweeping=True) for key, word in words.items()}
    axes = _axes(composer, list(overrides.values()))
    overrides |= {key: normalized(f"{key}={','.join(axes[key])}", True) for key in axes}
    of_jobs = [*composer.leading, *overrides.values()]
    parsed = OverridesParser.create().parse_overrides(of_jobs)
    (batch,) = BasicSweeper.split_arguments([o for o in parsed if not o.is_hydra_override()], None)
    jobs, of_hydra = [], [word for word in of_jobs if key_of(word).startswith("hydra")]
    for number, own in enumerate(batch):
        whole = composer.hydra.config_loader.load_sweep_config(master, own)
        whole.hydra.job.num = number
        swept = {key_of(word): word.partition("=")[2] for word in own if key_of(word) in axes}
        jobs.append(Job(job_config(whole), [*of_hydra, *own], swept))
        OmegaConf.copy_cache(whole, master)  # All jobs get one value of ${now:...}.
    return Plan(jobs, [*of_jobs, "hydra.sweeper.params=null"], is_set(master.hydra, "sweep.dir"))


def _axes(composer: Composer, overrides: list[str]) -> dict[str, list[str]]:
    """The values of each swept key. Hydra's own `glob` would miss the presets of --config-dir."""
    axes = {}
    for override in OverridesParser.create().parse_overrides(overrides):
        key, value = override.key_or_group, override.value()
        if isinstance(value, Glob):
            require(
                key in GROUPS, f"glob() chooses among presets of {', '.join(GROUPS)}, not {key}."
            )
            # scene=custom is no scene until it is given a file.
            axes[key] = value.filter([name for name in composer.options(key) if name != "custom"])
        elif override.is_sweep_override():
            require(override.is_discrete_sweep(), ONLY_BASIC_SWEEPER)
            axes[key] = list(itertools.islice(override.sweep_string_iterator(), _MAX_JOBS + 1))
    require(
        1 <= math.prod(map(len, axes.values())) <= _MAX_JOBS,
        f"A sweep must have 1 to {_MAX_JOBS:,} jobs. Change its values.",
    )
    return axes


def _check_hydra(hydra: DictConfig, overrides: list[str], is_sweep: bool, can_sweep: bool) -> None:
    """None of Hydra's own settings is passed over in silence."""
    keys, choices = [key_of(override) for override in overrides], hydra.runtime.choices
    if "run_dir" in keys and is_set(hydra, "run.dir"):
        console.notice("hydra.run.dir is another name for run_dir, which is given too and wins.")
    if not can_sweep:  # It may be given the preset of the sweep that it works on.
        return
    require(choices["hydra/sweeper"] == "basic", ONLY_BASIC_SWEEPER)
    if is_sweep:
        if is_set(hydra, "sweep.dir") or is_set(hydra, "sweep.subdir"):
            console.notice("hydra.sweep gets only the launcher's logs. The jobs go to run_dir.")
        return
    require(
        choices["hydra/launcher"] == "basic",
        f"hydra/launcher={choices['hydra/launcher']} takes effect only in a sweep. Add "
        "--multirun, even for one job.",
    )
    heeded = ("hydra.run.dir", "hydra.searchpath", "hydra.mode", "hydra/launcher")
    idle = [key for key in keys if key.startswith("hydra") and key not in heeded]
    if idle := idle or (["hydra.sweeper.params"] if hydra.sweeper.params else []):
        console.notice(f"Without --multirun, {', '.join(idle)} has no effect.")


def show_config(
    composer: Composer, plan: Plan, part: str, package: str | None, resolve: bool
) -> None:
    """For `--cfg`. A whole job's keys are always resolved, and --config-name takes them back."""
    for job in plan.jobs:
        if job.swept:
            console.say(f"--- # {' '.join(f'{key}={value}' for key, value in job.swept.items())}")
        if part == "job" and package is None:
            console.say(recorded.as_yaml(job.config.values(), set(job.config.given)))
        else:
            composer.hydra.show_cfg(PRIMARY, job.overrides, part, package, resolve)

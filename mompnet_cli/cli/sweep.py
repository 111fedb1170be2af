"""`--multirun`: Hydra launches the jobs, and each gets a folder of its own under `run_dir`."""

import itertools
import json
import math
import os
import re
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig

from mompnet_cli import console
from mompnet_cli.cli.commands import COMMANDS, run_stages
from mompnet_cli.cli.guard import INTERRUPTED, guarded
from mompnet_cli.config.compose import explain, key_of, load, normalized, typed
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import InputError, require
from mompnet_cli.resources import CONF
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.lock import exclusive

_MAX_JOBS = 10_000
# The files that a stage needs, and those that go with them.
_INPUTS = {
    "impair": ["paths.h5"],
    "train": ["dataset.h5", "anchors.csv"],
    "estimate": ["dataset.h5", "model.h5"],
    "evaluate": ["dataset.h5", "model.h5"],
    "export": ["model.h5"],
}


def sweep(command: str, overrides: list[str]) -> int:
    """Check every job's config, launch them all, and fail if any of them did."""
    overrides = [normalized(override, sweeping=True) for override in overrides]
    axes = _axes(overrides)
    fixed = [override for override in overrides if key_of(override) not in axes]
    folders = []
    for values in itertools.product(*axes.values()):
        swept = dict(zip(axes, values, strict=True))
        config = load([*fixed, *(f"{key}={value}" for key, value in swept.items())])
        folders.append(config.folder / _folder_name(swept))
    require(len(set(folders)) == len(folders), "The sweep lists a value twice. Remove one.")

    job = _Job(command, tuple(axes), f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**6}")
    logs = normalized(f"run_dir={config.folder / 'launcher' / job.launch}").partition("=")[2]

    with exclusive(config.folder):
        _launch(job, [f"hydra.sweep.dir={logs}", *overrides])
    failed = [folder.name for folder in folders if _record(folder).get("finished") != job.launch]
    require(
        not failed,
        f"{len(failed)} of {len(folders)} jobs failed: {', '.join(failed[:10])}. "
        f"Their errors are above, or in {config.folder / 'launcher'}.",
    )
    console.say(f"{len(folders)} jobs finished in {config.folder}.")
    return 0


def _launch(job: "_Job", overrides: list[str]) -> None:
    def task(composed: DictConfig) -> None:
        job.run(composed)

    # Hydra takes its arguments only from the command line, and raises errors only on request.
    sys.argv[1:], os.environ["HYDRA_FULL_ERROR"] = ["--multirun", *overrides], "1"
    try:
        hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except (HydraException, RuntimeError) as error:
        raise InputError(
            f"The launcher stopped: {explain(error)} Check hydra/launcher and its keys."
        ) from error


def _axes(overrides: list[str]) -> dict[str, list[str]]:
    """The values of each swept key."""
    try:
        parsed = OverridesParser.create().parse_overrides(overrides)
        axes = {
            o.key_or_group: list(itertools.islice(o.sweep_string_iterator(), _MAX_JOBS + 1))
            for o in parsed
            if o.is_sweep_override()
        }
    except HydraException as error:
        raise InputError(explain(error)) from error
    jobs = math.prod(map(len, axes.values()))
    require(
        1 <= jobs <= _MAX_JOBS, f"A sweep must have 1 to {_MAX_JOBS:,} jobs. Change its values."
    )
    return axes


def _folder_name(swept: dict[str, str]) -> str:
    """Such as seed-0_snr_db-5: with no = or comma, so that it can be typed as a run_dir."""
    pairs = [f"{key}-{value}" for key, value in sorted(swept.items()) if key != "run_dir"]
    name = re.sub(r"[^\w.+-]+", "_", "_".join(pairs))
    return (name if len(name) < 200 else f"{name[:180]}-{hdf5.digest([name])}") or "job"


def _record(folder: Path) -> dict:
    try:
        return json.loads((folder / "job.json").read_text("utf-8"))
    except (OSError, ValueError):
        return {}


@dataclass(frozen=True)
class _Job:
    command: str
    keys: tuple[str, ...]  # those swept
    launch: str  # tells this sweep's jobs from an earlier one's

    def run(self, composed: DictConfig) -> None:
        """A job that fails says so and lets the others run."""
        given = dict(
            override.split("=", 1)
            for override in HydraConfig.get().overrides.task
            if "=" in override
        )
        if (
            guarded(lambda: self._run(typed(composed), {key: given[key] for key in self.keys}))
            == INTERRUPTED
        ):
            raise SystemExit(INTERRUPTED)

    def _run(self, whole: Config, swept: dict[str, str]) -> None:
        config = replace(whole, run_dir=str(whole.folder / _folder_name(swept)))
        stages = COMMANDS[self.command].stages
        with exclusive(config.folder):
            if stages[0] == "trace" and len(stages) > 1:
                atomic.share(_shared_trace(whole), config.folder / "paths.h5")
                stages = stages[1:]
            else:
                _inherit(whole.folder, config.folder, swept, _INPUTS.get(stages[0], []))
            atomic.write_json(config.folder / "job.json", {"swept": swept})
            run_stages(stages, config)
            atomic.write_json(config.folder / "job.json", {"swept": swept, "finished": self.launch})


def _shared_trace(config: Config) -> Path:
    """The paths for `config`. The first job to need them traces, and the others wait for it."""
    from mompnet_cli.stages import trace

    origin, at_top = trace.provenance(config), config.folder / "paths.h5"
    if hdf5.is_current(at_top, "paths", origin):
        return at_top
    shared = replace(config, run_dir=str(config.folder / "traces" / origin.recipe))
    with exclusive(shared.folder, wait=True):
        trace.run(shared)
    return shared.folder / "paths.h5"


def _inherit(top: Path, folder: Path, swept: dict[str, str], names: list[str]) -> None:
    """Link each input that the job lacks, from the closest earlier job or from `top`."""
    sizes = range(len(swept) - 1, 0, -1)
    subsets = (
        dict(pairs) for size in sizes for pairs in itertools.combinations(swept.items(), size)
    )
    donors = [*(top / _folder_name(subset) for subset in subsets), top]
    for name in names:
        target = folder / name
        source = next((donor / name for donor in donors if (donor / name).is_file()), None)
        if source and (target.is_symlink() or not target.exists()):
            atomic.share(source, target)

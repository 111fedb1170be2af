"""`--multirun`: Hydra launches the jobs, and each gets a folder of its own under `run_dir`."""

import itertools
import json
import os
import re
import sys
import time
from contextlib import chdir
from dataclasses import dataclass, replace
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from mompnet_cli.cli.commands import COMMANDS, run_stages
from mompnet_cli.cli.guard import INTERRUPTED, guarded
from mompnet_cli.cli.jobs import Plan
from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.resources import CONF
from mompnet_cli.common.wording import some
from mompnet_cli.config.compose import Composer, explain, key_of, quoted, register, typed
from mompnet_cli.config.schema import Config
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.lock import exclusive

# The files that a stage needs, and those that go with them.
_INPUTS = {
    "impair": ["paths.h5"],
    "train": ["dataset.h5", "anchors.csv"],
    "estimate": ["dataset.h5", "model.h5"],
    "evaluate": ["dataset.h5", "model.h5"],
    "correct": ["dataset.h5", "model.h5"],
    "export": ["model.h5"],
}


def sweep(command: str, composer: Composer, plan: Plan) -> int:
    """Launch every job, and fail if any of them did."""
    tops = [job.config.folder.resolve() for job in plan.jobs]
    folders = [top / folder_name(job.swept) for top, job in zip(tops, plan.jobs, strict=True)]
    require(len(set(folders)) == len(folders), "The sweep lists a value twice. Remove one.")
    launch = f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**6}"
    top = plan.jobs[-1].config.folder
    run_dirs = {tuple(job.swept.values()): job.config.run_dir for job in plan.jobs}
    job = _Job(command, tuple(plan.jobs[0].swept), run_dirs, Path.cwd(), launch)
    logs = f"hydra.sweep.dir={quoted(str(top / 'launcher' / launch))}"

    def task(composed: DictConfig) -> None:
        job.run(composed)

    register()
    # Hydra takes its arguments only from the command line, and raises errors only on request.
    sys.argv[1:] = ["--multirun", *composer.search, logs, *plan.overrides]
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        with exclusive(top):
            hydra.main(str(CONF), "config", version_base="1.3")(task)()
    except (HydraException, RuntimeError) as error:
        raise InputError(
            f"The launcher stopped: {explain(error, composer.options)} Check hydra/launcher and "
            "its keys."
        ) from error
    failed = [folder.name for folder in folders if _record(folder).get("finished") != launch]
    require(
        not failed,
        f"{len(failed)} of {len(folders)} jobs failed: {some(failed, 10)}. "
        f"Their errors are above, or in {top / 'launcher'}.",
    )
    console.say(f"{len(folders)} jobs finished in {top}.")
    return 0


def folder_name(swept: dict[str, str]) -> str:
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
    run_dirs: dict[tuple[str, ...], str]  # by their values; settled at the launch
    working_folder: Path  # that relative paths were typed in
    launch: str  # tells this sweep's jobs from an earlier one's

    def run(self, composed: DictConfig) -> None:
        """A job that fails says so and lets the others run."""
        overrides = list(HydraConfig.get().overrides.task)
        given = {key_of(override): override.partition("=")[2] for override in overrides}
        swept = {key: given[key] for key in self.keys}
        composed.run_dir = self.run_dirs[tuple(swept.values())]
        with chdir(self.working_folder):
            if guarded(lambda: self._run(typed(composed, overrides), swept)) == INTERRUPTED:
                raise SystemExit(INTERRUPTED)

    def _run(self, whole: Config, swept: dict[str, str]) -> None:
        config = replace(whole, run_dir=str(whole.folder / folder_name(swept)))
        stages = COMMANDS[self.command].stages
        shares_trace = stages[0] == "trace" and len(stages) > 1
        with exclusive(config.folder):
            if shares_trace:
                atomic.share(_shared_trace(whole), config.folder / "paths.h5")
            else:
                _inherit(whole.folder, config.folder, swept, _INPUTS.get(stages[0], []))
            atomic.write_json(config.folder / "job.json", {"swept": swept})
            run_stages(self.command, config, skip=shares_trace)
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
    donors = [*(top / folder_name(subset) for subset in subsets), top]
    for name in names:
        target = folder / name
        source = next((donor / name for donor in donors if (donor / name).is_file()), None)
        if source and (target.is_symlink() or not target.exists()):
            atomic.share(source, target)

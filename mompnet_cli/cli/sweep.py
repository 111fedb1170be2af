"""`--multirun`: Hydra launches the jobs, and each gets a folder of its own under `run_dir`."""

import time
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from mompnet_cli.cli.guard import INTERRUPTED, guarded
from mompnet_cli.cli.jobs import Plan
from mompnet_cli.cli.running import run_stages, stages_of
from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.wording import some
from mompnet_cli.config.compose import PRIMARY, Composer, explain, task_overrides, typed
from mompnet_cli.config.overrides import quoted
from mompnet_cli.config.schema import Config
from mompnet_cli.stages import record
from mompnet_cli.stages.sweep_jobs import JobFolder, folder_name
from mompnet_cli.storage.lock import exclusive


def sweep(command: str, composer: Composer, plan: Plan, command_line: str) -> None:
    """Launch every job, and fail if any of them did."""
    tops = [job.config.folder for job in plan.jobs]
    folders = [top.resolve() / folder_name(j.swept) for top, j in zip(tops, plan.jobs, strict=True)]
    require(len(set(folders)) == len(folders), "The sweep lists a value twice. Remove one.")
    top, launch = tops[-1], f"{time.strftime('%Y%m%d-%H%M%S')}-{time.time_ns() % 10**6}"
    logs = f"hydra.sweep.dir={quoted(str(top / 'launcher' / launch))}"
    task = _Task(command, command_line, tops, [job.swept for job in plan.jobs], Path.cwd(), launch)
    overrides = [*(plan.overrides or ()), "hydra.mode=MULTIRUN"]
    overrides += [] if plan.has_log_folder else [logs]
    with exclusive(top):
        try:
            composer.hydra.multirun(PRIMARY, task, overrides)
        except (HydraException, RuntimeError) as error:
            raise InputError(
                f"The launcher stopped: {explain(error, composer)} Check hydra/launcher and "
                "its keys."
            ) from error
        failed = [folder.name for folder in folders if JobFolder.read(folder).finished != launch]
        record.add_command(top, command_line, has_finished=not failed)
    require(
        not failed,
        f"{len(failed)} of {len(folders)} jobs failed: {some(failed, 10)}. "
        f"Their errors are above, or in {top / 'launcher'}.",
    )
    console.say(f"{len(folders)} jobs finished in {top}. Each has all its messages in output.txt.")


@dataclass(frozen=True)
class _Task:
    """What a launcher calls for each job. The lists go by the job's number."""

    command: str
    command_line: str
    tops: list[Path]  # each job's run_dir, as it was at the launch
    swept: list[dict[str, str]]
    working_folder: Path  # that relative paths were typed in
    launch: str  # tells this sweep's jobs from an earlier one's

    def __call__(self, composed: DictConfig) -> None:
        """A job that fails says so and lets the others run."""
        hydra = HydraConfig.get()
        number, overrides = hydra.job.num, task_overrides(hydra)
        composed.run_dir = str(self.tops[number])
        label = f"[{number + 1}/{len(self.tops)}] {folder_name(self.swept[number])}"
        with chdir(self.working_folder), console.labelled(label):
            if guarded(lambda: self._run(typed(composed, overrides), number)) == INTERRUPTED:
                raise SystemExit(INTERRUPTED)

    def _run(self, whole: Config, number: int) -> None:
        swept, started = self.swept[number], time.monotonic()
        config = replace(whole, run_dir=str(whole.folder / folder_name(swept)))
        stages = stages_of(self.command, config)
        with exclusive(config.folder), console.in_brief(config.folder / "output.txt"):
            console.highlight("Started.")
            job = replace(JobFolder.read(config.folder), swept=swept, finished=None)
            job.write()
            if stages[0] == "trace" and len(stages) > 1:
                stages, first = stages[1:], partial(job.share_trace, whole.for_stage("trace"))
            else:
                first = partial(job.borrow_inputs, stages[0])
            run_stages(stages, config, self.command_line, first)
            replace(job, finished=self.launch).write()
            console.highlight(f"Finished in {time.monotonic() - started:.1f} s.")

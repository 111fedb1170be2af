"""`--cfg`, which prints the config and runs nothing."""

from mompnet_cli.cli.jobs import Plan
from mompnet_cli.common import console
from mompnet_cli.config import recorded
from mompnet_cli.config.compose import PRIMARY, Composer


def show_config(
    composer: Composer, plan: Plan, part: str, package: str | None, resolve: bool
) -> None:
    """A whole job's keys are always resolved, and can be given back with --config-name."""
    for job in plan.jobs:
        if job.swept:
            console.say(f"--- # {' '.join(f'{key}={value}' for key, value in job.swept.items())}")
        if part == "job" and package is None:
            console.say(recorded.as_yaml(job.config.values(), set(job.config.given)))
        else:
            composer.hydra.show_cfg(PRIMARY, job.overrides, part, package, resolve)

"""`mompnet COMMAND [key=value ...]`."""

import argparse
import atexit
import gc
import io
import os
import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from contextlib import suppress

from mompnet_cli import __version__
from mompnet_cli.cli import completion
from mompnet_cli.cli.commands import COMMANDS, described_keys, reads
from mompnet_cli.cli.guard import guarded
from mompnet_cli.common import console

_EXAMPLES = """\
examples:
  mompnet run experiment=tiny
  mompnet generate source=shipped snr_db=15 run_dir=runs/a
  mompnet train estimator=offgrid run_dir=runs/a
  mompnet run --multirun seed=0,1,2 snr_db=0,5,15 run_dir=runs/sweep
"""
_PARTS = ("job", "hydra", "all")
_TOPICS = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")


class _CommandParser(argparse.ArgumentParser):
    def format_help(self) -> str:
        """The keys are looked up only now, since that loads NumPy."""
        lines, width = ["keys, with their defaults:"], min(shutil.get_terminal_size().columns, 100)
        for name, default, meaning, _ in described_keys(self.prog.split()[-1]):
            lines.append(f"  {name} ({default})")
            lines += (f"      {line}" for line in textwrap.wrap(meaning, max(width - 6, 20)))
        return "\n".join([super().format_help(), *lines, ""])


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mompnet",
        description="Calibrate arrays, estimate channels and locate users from noisy pilots.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mompnet {__version__}")
    parser.add_argument(
        "-sc",
        "--shell-completion",
        choices=[f"install={shell}" for shell in completion.SHELLS],
        metavar="install=SHELL",
        help='complete commands and keys in bash or zsh: eval "$(mompnet -sc install=bash)"',
    )
    commands = parser.add_subparsers(
        dest="command", metavar="COMMAND", title="commands", parser_class=_CommandParser
    )
    for name, command in COMMANDS.items():
        sub = commands.add_parser(name, help=command.summary, description=f"{command.summary}.")
        _add_hydras_options(sub)
    return parser


def _add_hydras_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("overrides", nargs="*", metavar="key=value", help="Hydra overrides")
    add("-m", "--multirun", action="store_true", help="one job for each of key=a,b,c")
    add("-cp", "--config-path", metavar="FOLDER", help="the folder of --config-name")
    add("-cn", "--config-name", metavar="NAME", help="start from NAME.yaml, as from a run's config")
    add(
        "-cd",
        "--config-dir",
        action="append",
        default=[],
        metavar="FOLDER",
        help="more presets, as FOLDER/experiment/NAME.yaml",
    )
    add("-c", "--cfg", nargs="?", const="job", choices=_PARTS, help="print the config and stop")
    add("--resolve", action="store_true", help="with --cfg, resolve interpolations")
    add("-p", "--package", metavar="GROUP", help="with --cfg, print only this group of keys")
    add("-i", "--info", nargs="?", const="all", choices=_TOPICS, help="print how Hydra composes")


def script() -> int:
    """The command as a process of its own, whose global settings are therefore ours to make."""
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "0")  # It announces itself past the log level.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # A user's module may import it before us.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # Not every console has × and é.
            stream.reconfigure(errors="replace")
    # Imports make a million objects and no garbage, and walking them takes a fifth of the start.
    gc.set_threshold(100_000, 20, 100)
    codes: list[int] = []
    atexit.register(_leave, codes)  # The first to be registered is the last to run.
    codes.append(main())
    return codes[0]


def _leave(codes: list[int]) -> None:
    """End without taking TensorFlow apart, which takes a second. Every file is closed by now."""
    if codes and "tensorflow" in sys.modules:
        with suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(codes[0])
    gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options, later = parser.parse_known_args(arguments)
    if unknown := [word for word in later if word.startswith("-")]:
        parser.error(f"unknown option {unknown[0]}; settings are written key=value")
    if options.shell_completion:
        print(completion.script(options.shell_completion.removeprefix("install=")))
        return 0
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    if (options.resolve or options.package) and not options.cfg:
        parser.error("--resolve and --package go with --cfg")
    command_line = shlex.join(["mompnet", *(sys.argv[1:] if arguments is None else arguments)])
    return guarded(lambda: _dispatch(options, [*options.overrides, *later], command_line))


def _dispatch(options: argparse.Namespace, overrides: list[str], command_line: str) -> None:
    from mompnet_cli.cli import jobs
    from mompnet_cli.cli.running import run_stages, stages_of
    from mompnet_cli.cli.sweep import sweep
    from mompnet_cli.config import config_file
    from mompnet_cli.config.compose import PRIMARY, composing
    from mompnet_cli.config.overrides import key_of
    from mompnet_cli.storage.lock import exclusive

    command, start = options.command, config_file.find(options.config_path, options.config_name)
    with composing(options.config_dir, start) as composer:
        plan = jobs.plan(composer, overrides, options.multirun, COMMANDS[command].sweeps)
        if options.cfg:
            return jobs.show_config(composer, plan, options.cfg, options.package, options.resolve)
        if options.info:
            return composer.hydra.show_info(options.info, PRIMARY, plan.jobs[0].overrides)
        config = plan.jobs[0].config
        stages = stages_of(command, config)
        if unused := [key for key in map(key_of, overrides) if not reads(stages, key)]:
            console.notice(
                f"{command} does not read {', '.join(unused)}. "
                "What earlier stages fixed comes from their files."
            )
        if plan.overrides is not None:
            return sweep(command, composer, plan, command_line)
    with exclusive(config.folder):
        return run_stages(stages, config, command_line)

"""`mompnet COMMAND [key=value ...]`."""

import argparse
import sys
from collections.abc import Sequence

from mompnet_cli import __version__, console
from mompnet_cli.cli.commands import COMMANDS, keys_of, reads, run_stages
from mompnet_cli.cli.guard import guarded

_EXAMPLES = """\
examples:
  mompnet run experiment=tiny
  mompnet generate source=shipped snr_db=15 run_dir=runs/a
  mompnet train estimator=offgrid run_dir=runs/a
  mompnet run --multirun seed=0,1,2 snr_db=0,5,15 run_dir=runs/sweep
"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mompnet",
        description="Calibrate arrays, estimate channels and locate users from noisy pilots.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mompnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, command in COMMANDS.items():
        keys = ", ".join(["run_dir", "seed", *keys_of(name)])
        sub = commands.add_parser(
            name, help=command.summary, description=f"{command.summary}.", epilog=f"Keys: {keys}."
        )
        sub.add_argument("overrides", nargs="*", metavar="key=value", help="Hydra overrides")
        sub.add_argument(
            "-m", "--multirun", action="store_true", help="one job for each of key=a,b,c"
        )
        sub.add_argument(
            "-c", "--cfg", nargs="?", const="job", choices=["job"], help="print the config and stop"
        )
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    parser = _parser()
    options, later = parser.parse_known_args(arguments)
    if unknown := [word for word in later if word.startswith("-")]:
        parser.error(f"unknown option {unknown[0]}; settings are written key=value")
    if options.command is None:
        parser.print_help(sys.stderr)
        return 2
    return guarded(lambda: _dispatch(options, [*options.overrides, *later]))


def _dispatch(options: argparse.Namespace, overrides: list[str]) -> int:
    from omegaconf import OmegaConf

    from mompnet_cli.config.compose import key_of, load
    from mompnet_cli.storage.lock import exclusive

    if options.multirun:
        from mompnet_cli.cli.sweep import sweep

        return sweep(options.command, overrides)
    config = load(overrides)
    if options.cfg:
        console.say(OmegaConf.to_yaml(config))
        return 0
    if unused := [key for key in map(key_of, overrides) if not reads(options.command, key)]:
        console.notice(
            f"{options.command} does not read {', '.join(unused)}. "
            "What earlier stages fixed comes from their files."
        )
    with exclusive(config.folder):
        run_stages(COMMANDS[options.command].stages, config)
    return 0

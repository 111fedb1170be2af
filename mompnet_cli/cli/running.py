"""One command in one folder: its stages, and the keeping of that folder."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from mompnet_cli.cli.commands import COMMANDS
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.config.schema import Config
from mompnet_cli.config.stage_keys import CHOICES, FACTS, is_among
from mompnet_cli.stages import record
from mompnet_cli.stages.folder import KINDS, Contents, tidy
from mompnet_cli.storage import atomic, hdf5, own_files
from mompnet_cli.storage.model import model_file

_MODULES = {"import": "stages.import_", "reproduce": "reproduction.command"}


def stages_of(command: str, config: Config) -> tuple[str, ...]:
    """`run` begins with an import if its source holds observations, and not paths."""
    stages, source = COMMANDS[command].stages, Path(config.source or "").expanduser()
    if command != "run" or not source.is_file() or hdf5.format_of(source) == "mompnet/paths":
        return stages
    from mompnet_cli.sources.containers import format_of

    return ("import", *stages[2:]) if format_of(source) else stages


def run_stages(
    stages: tuple[str, ...], config: Config, typed: str, first: Callable[[], None] = lambda: None
) -> None:
    """Do what comes `first`, and then the stages. `typed` is the command line, for the record."""
    folder, has_finished = config.folder, False
    for path in (folder / f"{KINDS[stage]}.h5" for stage in stages if stage in KINDS):
        require(
            (hdf5.format_of(path) or "mompnet/").startswith("mompnet/"),
            f"{path} is not one of mompnet's files. Move it, or choose another run_dir.",
        )
    # A mistake in the name of a user's code should not wait for the stages before it.
    if "impair" in stages:
        config.distortions()
    if "evaluate" in stages and config.evaluate.baselines:
        import_module("mompnet_cli.stages.evaluate").baselines_of(config)
    start = contents = Contents.of(folder)
    try:
        first()
        for stage in stages:
            contents = tidy(contents)
            # Each stage's libraries load only when its turn comes.
            module = import_module(f"mompnet_cli.{_MODULES.get(stage, f'stages.{stage}')}")
            module.run(_for_stage(config, stage, stages))
            if stage == "train":
                # From here on, `model` is the result, and all keys have had their say.
                config = replace(config, model=None, typed=())
        has_finished = True
    finally:
        # The error of a stage is the one to report, and a full disk would fail here again.
        with suppress(*(() if has_finished else (InputError, OSError))):
            contents = tidy(contents)
            record.announce(start, contents)
            if has_finished or contents.changed_since(start):
                whole = {"reproduce": config.stated("reproduce")} if "reproduce" in stages else None
                record.write_config(contents, whole)
                record.add_command(folder, typed, has_finished)


def _for_stage(config: Config, stage: str, stages: tuple[str, ...]) -> Config:
    config = config.for_stage(stage)
    if stage in ("impair", "import"):
        kept: tuple[str, ...] = FACTS if "train" in stages else (*FACTS, *CHOICES)
        kept += ("scene",) if config.source else ()
        return replace(config, handed_on=tuple(key for key in config.given if is_among(key, kept)))
    anchors = own_files.latest(config.folder / "anchors.csv")
    if config.anchors == "simulated" and anchors.exists() and not own_files.is_ours(anchors):
        config = replace(config, anchors=str(anchors))  # Another run would not draw these.
    if stage == "train" and config.model:
        start = model_file(config.model)
        return replace(config, model=_spared(config.model, start, config, "model"))
    if stage == "trace" and config.source:
        source = Path(config.source).expanduser()
        return replace(config, source=_spared(config.source, source, config, "paths"))
    return config


def _spared(typed: str, source: Path, config: Config, kind: str) -> str:
    """A stage's input is kept under another name if it is the very file that the stage writes."""
    if source.resolve() != (config.folder / f"{kind}.h5").resolve():
        return typed
    kept = config.folder / f"{kind}-{hdf5.header(source, kind).identity[:8]}.h5"
    atomic.share(source, kept)
    return str(kept)

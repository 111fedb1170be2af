"""The commands, the stages behind each, and the keys that those read."""

from typing import NamedTuple

from mompnet_cli.common.keys import Key, describe_keys
from mompnet_cli.config.stage_keys import CHOICES, FACTS, GENERAL, STAGE_KEYS, is_among


class Command(NamedTuple):
    summary: str
    stages: tuple[str, ...]
    sweeps: bool = True  # False if it works on the jobs of a sweep


COMMANDS = {
    "trace": Command("Trace a scene, or read paths from source=, into paths.h5", ("trace",)),
    "impair": Command("Apply arrays, impairments and noise, into dataset.h5", ("impair",)),
    "generate": Command("trace, then impair", ("trace", "impair")),
    "import": Command("Read your own observations from source=, into dataset.h5", ("import",)),
    "train": Command("Learn the hardware from the observations alone, into model.h5", ("train",)),
    "estimate": Command("Estimate channels, paths and positions, into estimates.h5", ("estimate",)),
    "correct": Command(
        "Take the hardware out of the observations, into corrected.h5", ("correct",)
    ),
    "evaluate": Command("Score a model, into metrics.json, results.h5 and figures/", ("evaluate",)),
    "run": Command(
        "generate or import, then train and evaluate", ("trace", "impair", "train", "evaluate")
    ),
    "reproduce": Command("Run every experiment of the paper, into report.html", ("reproduce",)),
    "export": Command("Write a model as calibration.csv, .mat and .png", ("export",)),
    "merge": Command("Join the shards of a trace, into paths.h5", ("merge",), sweeps=False),
    "gather": Command("Collect a sweep, into a figure and tables", ("gather",), sweeps=False),
}


def keys_of(stages: tuple[str, ...]) -> tuple[str, ...]:
    """The keys and groups of keys that these stages read."""
    return (*GENERAL, "experiment", *(key for stage in stages for key in STAGE_KEYS[stage]))


def reads(stages: tuple[str, ...], key: str) -> bool:
    read = keys_of(stages)
    read += ("impairments",) if "train" in stages else ()  # Its `all` sets what is learned too.
    read += (*FACTS, *CHOICES) if {"impair", "import"} & set(stages) else ()
    return key.startswith("hydra") or is_among(key, read)


def described_keys(command: str) -> list[Key]:
    """Each key that `command` reads, with its default and its meaning. Presets come first."""
    from mompnet_cli.config.schema import Config, presets

    read = keys_of(COMMANDS[command].stages)
    return [key for key in [*presets(), *describe_keys(Config())] if is_among(key.name, read)]

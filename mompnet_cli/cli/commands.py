"""The commands, the stages behind each, and the keys that those read."""

from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from mompnet_cli.common.keys import Key, describe_keys

if TYPE_CHECKING:
    from mompnet_cli.config.schema import Config


class Command(NamedTuple):
    summary: str
    stages: tuple[str, ...]  # modules of `mompnet_cli.stages`


COMMANDS = {
    "trace": Command("Trace a scene, or read paths from source=, into paths.h5", ("trace",)),
    "impair": Command("Apply arrays, impairments and noise, into dataset.h5", ("impair",)),
    "generate": Command("trace, then impair", ("trace", "impair")),
    "import": Command("Read your own observations from source=, into dataset.h5", ("import_",)),
    "train": Command("Learn the hardware from the observations alone, into model.h5", ("train",)),
    "estimate": Command("Estimate channels, paths and positions, into estimates.h5", ("estimate",)),
    "correct": Command(
        "Take the hardware out of the observations, into corrected.h5", ("correct",)
    ),
    "evaluate": Command("Score a model, into metrics.json, results.h5 and figures/", ("evaluate",)),
    "run": Command("generate, train, then evaluate", ("trace", "impair", "train", "evaluate")),
    "reproduce": Command("Run every experiment of the paper, into report.html", ("reproduce",)),
    "export": Command("Write a model as calibration.csv, .mat and .png", ("export",)),
    "merge": Command("Join the shards of a trace, into paths.h5", ("merge",)),
    "gather": Command("Collect a sweep, into sweep.csv and a plot", ("gather",)),
}

_PLACE = "bs_position bs_yaw_deg bs_downtilt_deg user_height_m"
_MODEL = f"model hardware estimator recovery localization scene {_PLACE}"
_KEYS = {
    "trace": f"source scene trace carrier_hz {_PLACE}",
    "impair": "snr_db noise users test_fraction anchor_count system impairments",
    "import_": "source scene axes field carrier_hz noise_variance pilots conjugate fft_order "
    f"test_fraction {_PLACE} system.pilot_spacing_hz system.bs_spacing system.ms_spacing "
    "system.bs_rows system.ms_rows system.bs_vertical_spacing system.ms_vertical_spacing "
    "system.bs_order system.ms_order system.bs_pattern system.rf_chains "
    "system.bs_polarization system.ms_polarization",
    "train": f"train anchors {_MODEL}",
    "estimate": _MODEL,
    "evaluate": f"evaluate {_MODEL}",
    "correct": "model",
    "export": "model",
    "merge": "",
    "gather": "gather",
}
_KEYS["reproduce"] = (
    f"reproduce train recovery localization {_KEYS['trace']} "
    f"{_KEYS['impair'].removeprefix('snr_db')}"
)
_ALWAYS = "run_dir seed memory_mb checkpoint_s reuse experiment"
# What a stage that writes dataset.h5 keeps there for later commands. A choice of method is kept
# only if the command has no stage that takes it up.
_FACTS = ("localization.", "train.learn", "user_height_m")
_CHOICES = ("train.", "recovery.", "estimator", "hardware")


def keys_of(command: str) -> list[str]:
    """The keys and groups of keys that `command` reads, besides those that all do."""
    keys = (key for stage in COMMANDS[command].stages for key in _KEYS[stage].split())
    return list(dict.fromkeys(keys))


def _writes_dataset(command: str) -> bool:
    return bool({"impair", "import_"} & set(COMMANDS[command].stages))


def reads(command: str, key: str) -> bool:
    read = [*keys_of(command), *_ALWAYS.split()]
    if command == "train":
        read.append("impairments")  # Its `all` preset also sets what is learned.
    kept = _writes_dataset(command) and key.startswith((*_FACTS, *_CHOICES))
    return kept or key.startswith("hydra") or key in read or key.partition(".")[0] in read


def run_stages(command: str, config: "Config", skip: int = 0) -> None:
    """Each stage's libraries load only when its turn comes."""
    stages = COMMANDS[command].stages
    if _writes_dataset(command):
        kept: tuple[str, ...] = _FACTS if "train" in stages else (*_FACTS, *_CHOICES)
        kept += ("scene.",) if config.source else ()
        config.handed_on = tuple(key for key in config.given if key.startswith(kept))
    for stage in stages[skip:]:
        module = "reproduction.command" if stage == "reproduce" else f"stages.{stage}"
        import_module(f"mompnet_cli.{module}").run(config)
        if stage == "train":
            # From here on, `model` is the result, and all keys have had their say.
            config.model, config.typed = None, ()


def described_keys(command: str) -> list[Key]:
    """Each key that `command` reads, with its default and its meaning. Presets come first."""
    from mompnet_cli.config.schema import Config, presets

    read, every = {*keys_of(command), *_ALWAYS.split()}, [*presets(), *describe_keys(Config())]
    return [key for key in every if {key.name, key.name.partition(".")[0]} & read]

"""From the history of a run's files back to the keys of one config."""

from collections.abc import Mapping
from typing import Any

from omegaconf import OmegaConf

from mompnet_cli.config.schema import DEFAULTS, shows_as_given
from mompnet_cli.config.stage_keys import CHOICES, INHERITED, STAGE_KEYS, is_among
from mompnet_cli.storage.history import History

_OF_DATA = {"trace", "impair", "import"}


def settings(history: History) -> dict[str, Any]:
    """Every dotted key that a stage of `history` reads, with its value.

    A key that had other values in other stages stands under each of them, as `stages.train.KEY`.
    """
    history = _without_choices(history) if history.keys() - _OF_DATA else history
    read = tuple(key for stage in history for key in STAGE_KEYS[stage] if key != "scene")
    found = {key: value for key, value in DEFAULTS.items() if is_among(key, read)}
    for stage, keys in history.items():
        for key in filter(DEFAULTS.__contains__, keys):  # Earlier releases stored others too.
            found[key if _holds_throughout(history, key) else f"stages.{stage}.{key}"] = keys[key]
    return found


def last_values(history: History) -> dict[str, Any]:
    """Each key as the last stage had it."""
    stages = _without_choices(history).values()
    return DEFAULTS | {key: value for keys in stages for key, value in keys.items()}


def _without_choices(history: History) -> History:
    """Without what the data keeps for `train`. The stage that takes that up records it itself."""
    return {
        stage: {k: v for k, v in keys.items() if stage not in _OF_DATA or not is_among(k, CHOICES)}
        for stage, keys in history.items()
    }


def _holds_throughout(history: History, key: str) -> bool:
    """Whether every stage that reads `key` was given one and the same value, or inherited it."""
    values = {stage: keys[key] for stage, keys in history.items() if key in keys}
    if not is_among(key, INHERITED):
        return True
    if key == "model" or any(value != next(iter(values.values())) for value in values.values()):
        return False
    stages = [stage for stage in STAGE_KEYS if stage in history]
    for index, stage in enumerate(stages):
        uses_own_model = "model" not in history[stage]
        earlier = set(stages[:index]) & (_OF_DATA | {"train"} if uses_own_model else _OF_DATA)
        if is_among(key, STAGE_KEYS[stage]) and not values.keys() & {stage, *earlier}:
            return False
    return True


def as_config_file(history: History, comment: str) -> str:
    """One that makes the files of `history` again."""
    given = {key for stage in history.keys() - {"trace"} for key in history[stage]}
    given = {key for key in given if _holds_throughout(history, key)}
    return as_yaml(settings(history), given, comment)


def as_yaml(keys: Mapping[str, Any], given: set[str], comment: str = "") -> str:
    """A file that `--config-name` and `experiment=` both take. `given` are the keys that were."""
    tree: dict[str, Any] = {}
    for key in [key for key in {**DEFAULTS, **keys} if key in keys]:  # In the schema's order.
        *groups, name = key.split(".", 2 if key.startswith("stages.") else -1)
        branch = tree
        for group in groups:
            branch = branch.setdefault(group, {})
        branch[name] = keys[key]
    hidden = [key for key in keys if key in given and not shows_as_given(key, keys[key])]
    if explicit := [key for key in hidden if is_among(key, ("scene", "localization"))]:
        tree["explicit"] = explicit
    lines = "".join(f"# {line}\n" for line in ["@package _global_", *comment.splitlines()])
    return lines + OmegaConf.to_yaml(tree).replace("${", "\\${")

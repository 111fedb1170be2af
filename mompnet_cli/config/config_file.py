"""The file of `--config-path` and `--config-name`, which stands in for the defaults."""

from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf

from mompnet_cli.common.errors import require
from mompnet_cli.config.schema import DEFAULT_PRESETS

OVERRIDE = "config_file=given"  # conf/config.yaml has that group, just before `experiment`.


def find(folder: str | None, name: str | None) -> Path | None:
    if folder is None and name is None:
        return None
    path = Path(folder or ".", name or "config").expanduser()
    path = path if path.suffix in (".yaml", ".yml") else path.with_name(f"{path.name}.yaml")
    require(path.is_file(), f"There is no {path}. Check --config-path and --config-name.")
    return path


def register(path: Path) -> None:
    """Store the file with Hydra, so that `OVERRIDE` selects it."""
    keys = OmegaConf.to_container(OmegaConf.load(path))
    require(
        isinstance(keys, dict), f"{path} must hold keys with their values, as config.yaml does."
    )
    assert isinstance(keys, dict)
    entries, namesake = keys.pop("defaults", None) or [], path.with_name("config.yaml")
    require(
        "config" not in entries or namesake == path or not namesake.exists(),
        f"In the defaults of {path}, `config` is mompnet's own. "
        f"To build on {namesake}, rename that.",
    )
    listed = [_from_a_group(entry) for entry in entries]
    chosen = {name for entry in listed if isinstance(entry, dict) for name in entry}
    # As a preset of its own, the file's scene gives way to another one as a whole.
    for group, usual in DEFAULT_PRESETS.items():
        if usual and isinstance(keys.get(group), dict) and f"override /{group}" not in chosen:
            preset = {"defaults": [usual, "_self_"], **keys.pop(group)}
            ConfigStore.instance().store("of_config_file", preset, group=group)
            listed.append({f"override /{group}": "of_config_file"})
    if isinstance(training := keys.get("train"), dict):
        if training.get("seed") == keys.get("seed"):
            training.pop("seed", None)  # It then follows another `seed`.
        # Even at their defaults, these win over what was stored with a data set.
        keys["explicit"] = [*(keys.get("explicit") or []), *(f"train.{key}" for key in training)]
    listed += [] if "_self_" in listed else ["_self_"]
    defaults = sorted(filter(None, listed), key=lambda entry: isinstance(entry, dict))
    ConfigStore.instance().store("given", {"defaults": defaults, **keys}, "config_file", "_global_")


def _from_a_group(entry: Any) -> Any:
    """An entry of a primary config's defaults list, as a config in a group has to write it."""
    if not isinstance(entry, dict):
        is_ours = entry in ("schema", "config")
        return None if is_ours else entry if entry == "_self_" else f"/{entry}@_global_"
    ((group, choice),) = entry.items()
    group = group.removeprefix("override ").lstrip("/")
    if group == "experiment":
        return choice and f"/experiment/{choice}"
    return {f"override /{group}": choice}

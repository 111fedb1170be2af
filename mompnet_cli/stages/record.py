"""What a command leaves in its folder about itself: config.yaml and commands.yaml."""

import math
import platform
from contextlib import suppress
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import yaml

from mompnet_cli import __version__
from mompnet_cli.common import console
from mompnet_cli.common.keys import as_typed
from mompnet_cli.common.machine import core_count
from mompnet_cli.config import recorded
from mompnet_cli.config.schema import DEFAULTS
from mompnet_cli.config.stage_keys import INHERITED, is_among
from mompnet_cli.stages.folder import STALE, Contents
from mompnet_cli.storage import atomic, hdf5, own_files
from mompnet_cli.storage.history import History

_LIBRARIES = (
    *("numpy", "scipy", "numba", "tensorflow", "keras", "sionna-rt", "sionna-no-rt"),
    *("h5py", "hydra-core", "matplotlib"),
)
_STALE_MODEL = "model.h5 is stale: it was not trained on this folder's present data."


def versions() -> dict[str, str]:
    found = {"mompnet": __version__, "Python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            found[name] = version(name)
    return found


def add_command(folder: Path, command: str, has_finished: bool) -> None:
    entry = {
        "command": command,
        "typed_in": str(Path.cwd()),
        "ended": datetime.now().astimezone().isoformat(timespec="seconds"),
        "finished": has_finished,
        "machine": f"{platform.system()} {platform.machine()}, {core_count()} cores",
        "versions": versions(),
    }
    path = folder / "commands.yaml"
    text = yaml.safe_dump(
        [entry], sort_keys=False, default_flow_style=None, allow_unicode=True, width=math.inf
    )
    atomic.write_bytes(path, (path.read_bytes() if path.exists() else b"") + text.encode())


def write_config(contents: Contents, history: History | None = None) -> None:
    """With the `history` of the folder's files, unless another is given."""
    if not (history := history or contents.history()):
        return
    first = "reproduce" if "reproduce" in history else "run"
    commands = [first, *(stage for stage in ("estimate", "correct") if stage in history)]
    options = "--config-path THIS_FOLDER --config-name config run_dir=NEW_FOLDER"
    lines = ["The keys that made the files in this folder. To repeat them:"]
    lines += [f"  mompnet {command} {options}" for command in commands]
    lines += [_STALE_MODEL] if contents.has_stale("model") else []
    text = recorded.as_config_file(history, "\n".join(lines))
    own_files.write(contents.folder / "config.yaml", text.encode())


def announce(before: Contents, after: Contents) -> None:
    """Say which files were replaced by others from other keys, and which have become stale."""
    replaced, changes = list[str](), dict[str, tuple]()
    for kind in before.headers.keys() & after.changed_since(before):
        differing = _changed_keys(before.headers[kind], after.headers[kind])
        replaced += [f"{kind}.h5"] if differing else []
        changes |= differing
    if replaced:
        listed = (f"{key} {_shown(a)} → {_shown(b)}" for key, (a, b) in changes.items())
        console.highlight(
            f"Replaced {', '.join(sorted(replaced))}, made with other keys: {', '.join(listed)}."
        )
    if gone := [f"{kind}.h5" for kind in before.headers if kind not in after.headers]:
        more = ", with metrics.json and any figures" if "results.h5" in gone else ""
        console.highlight(
            f"Now stale, and moved to {after.folder / STALE}: {', '.join(gone)}{more}."
        )
    if after.has_stale("model") and not before.has_stale("model"):
        console.highlight(_STALE_MODEL)


def _changed_keys(old: hdf5.Header, new: hdf5.Header) -> dict[str, tuple]:
    """Each with its two values."""
    was, now = (recorded.last_values(each.provenance.history) for each in (old, new))
    keys = [key for key in DEFAULTS if was[key] != now[key]]
    if not old.has_history:  # It knows its own stage alone, and holds inherited values as given.
        known = {key for stage in old.provenance.history.values() for key in stage}
        inherited = {key for key in keys if is_among(key, INHERITED) and now[key] == DEFAULTS[key]}
        keys = [key for key in keys if key in known - inherited]
    return {key: (was[key], now[key]) for key in keys}


def _shown(value: object) -> str:
    return "default" if value is None else as_typed(value)

"""Text files that a user may have too, under the same name. Theirs are never overwritten."""

import json
from contextlib import suppress
from pathlib import Path

from mompnet_cli.common import console
from mompnet_cli.storage import atomic, hdf5

_LEDGER = ".written.json"  # the digest of each such file, as it was last written


def beside(path: Path) -> Path:
    """Where our file goes if the user has one at `path`."""
    return path.with_suffix(f".mompnet{path.suffix}")


def latest(path: Path) -> Path:
    """The file that was last written for `path`."""
    return beside(path) if beside(path).exists() else path


def is_ours(path: Path) -> bool:
    return path.is_file() and _ledger(path.parent).get(path.name) == hdf5.file_digest(path)


def write(path: Path, content: bytes) -> None:
    """To `path`, unless the user has made or edited the file there."""
    if path.exists() and not is_ours(path) and path.read_bytes() != content:
        if not beside(path).exists() or beside(path).read_bytes() != content:
            console.highlight(f"{path} is yours and stays as it is. Ours is {beside(path).name}.")
        path = beside(path)
    else:
        beside(path).unlink(missing_ok=True)
    atomic.write_bytes(path, content)
    written = _ledger(path.parent) | {path.name: hdf5.file_digest(path)}
    atomic.write_json(path.with_name(_LEDGER), written)


def _ledger(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _LEDGER).read_bytes()))
    return {}

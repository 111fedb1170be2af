"""Writing that either completes or leaves the earlier file as it was."""

import json
import math
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from mompnet_cli.common.errors import InputError, write_error

# Checks that raise if this run may no longer write. A folder's lock adds one while it is held.
permissions: list[Callable[[Path], None]] = []


def _check_permitted(path: Path) -> None:
    for check in permissions.copy():
        check(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch file that takes the place of `path` if the block completes.

    Its name is fixed, so that what a killed run left is overwritten by the next one.
    """
    scratch = path.with_name(f".{path.name}.partial")
    _check_permitted(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch.unlink(missing_ok=True)
        yield scratch
        _check_permitted(path)
        if scratch.stat().st_nlink == 1:
            with scratch.open("r+b") as written:  # Windows flushes only what is open for writing.
                os.fsync(written.fileno())
        scratch.replace(path)
    except OSError as error:
        raise write_error(path, error) from error
    finally:
        with suppress(OSError, InputError):
            _check_permitted(path)  # Otherwise the scratch file is the next run's.
            scratch.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def to_json(value: Any, indent: int | None = None) -> str:
    """Strict JSON, with null for what is not finite."""

    def finite(item: Any) -> Any:
        if isinstance(item, dict):
            return {key: finite(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [finite(entry) for entry in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(finite(value), indent=indent, ensure_ascii=False)


def write_json(path: Path, value: Any) -> None:
    write_bytes(path, (to_json(value, indent=2) + "\n").encode())


def share(source: Path, target: Path) -> None:
    """A hard link, or else a copy. Either stays whole if `source` is replaced or left behind."""
    with replacing(target) as scratch:
        try:
            scratch.hardlink_to(source.resolve())
        except OSError:
            shutil.copyfile(source, scratch)

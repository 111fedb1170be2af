"""The one kind of error that reaches a user as a message, without a traceback."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# What reading a damaged file may raise.
DAMAGE = (OSError, KeyError, ValueError, TypeError, IndexError, RuntimeError)
_ADVICE = {
    errno.ENOSPC: "the disk is full. Free some space or choose another run_dir",
    errno.EDQUOT: "the disk quota is used up. Free some space or choose another run_dir",
    errno.EFBIG: "the file is larger than this disk or a limit allows. Choose another run_dir",
    errno.EACCES: "the folder is read-only. Choose a run_dir that you can write to",
    errno.EPERM: "the folder is read-only. Choose a run_dir that you can write to",
    errno.EROFS: "the file system is read-only. Choose a run_dir that you can write to",
    errno.EEXIST: "it is a file, not a folder. Choose another run_dir",
    errno.ENOTDIR: "part of it is a file, not a folder. Choose another run_dir",
}


class InputError(ValueError):
    """Something the user can put right. The message names the cause and the fix."""


def require(condition: object, message: str) -> None:
    """Raise `InputError` with `message` unless `condition` holds."""
    if not condition:
        raise InputError(message)


def write_error(path: Path, error: Exception) -> InputError:
    """Why `path` could not be written. HDF5 gives the system's code only inside its text."""
    quoted = re.search(r"errno = (\d+)", str(error))
    code = int(quoted[1]) if quoted else getattr(error, "errno", None) or 0
    cause = _ADVICE.get(code) or (os.strerror(code) if code else str(error))
    return InputError(f"Cannot write {path}: {cause}. Earlier files are untouched.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise write_error(path, error) from error

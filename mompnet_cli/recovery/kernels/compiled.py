"""How the searches become machine code: once for all sizes, and kept on disk."""

import hashlib
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from llvmlite import binding as llvm
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from mompnet_cli\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz", "arcp"}, "error_model": "numpy"}
_INNER = _OPTIONS | {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Numba compiles a function afresh for each constant that it is called with, unless that is cast.
variable: Callable[[int], int] = np.int64  # type: ignore[assignment]


def compiled(function: Function) -> Function:
    """A part of a kernel, which only other compiled code can call."""
    return numba.njit(function, **_INNER)


def borrowing(function: Function) -> Function:
    """A part that makes no array, and so need not count references to those that it is given.

    `_nrt` is not in Numba's public interface, which is why pyproject.toml caps Numba's version.
    """
    return numba.njit(function, _nrt=False, forceinline=True, **_INNER)


@intrinsic
def borrowed(_: Any, kind: Any) -> Any:
    """An array or a nest of tuples, with no count of the references to its arrays.

    Numba counts one, atomically, whenever an array is passed on or taken out of a tuple, which was
    a fifth of a search's time. The original must outlive the result, as a kernel's arguments do.
    Numba may drop an assignment to an entry of the result, so only pass it on or read it.
    """

    def uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            array = context.make_array(kind)(context, builder, value)
            array.meminfo = array.meminfo.type(None)
            return array._getvalue()
        for place, own in enumerate(kind if isinstance(kind, numba.types.BaseTuple) else ()):
            part = uncounted(context, builder, own, builder.extract_value(value, place))
            value = builder.insert_value(value, part, place)
        return value

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        return uncounted(context, builder, kind, value)

    return numba.core.typing.signature(kind, kind), generate


def inlined(function: Function) -> Function:
    """A large part with one caller. On its own, it would be optimized twice."""
    return numba.njit(function, inline="always", **_OPTIONS)


def kernel(function: Function) -> Function:
    """An entry from Python. It releases the interpreter lock, so that threads use every core."""
    folder, theirs = cache_folder(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder / source_digest(function) if folder else theirs)
    try:
        return numba.njit(function, nogil=True, cache=folder is not None, **_OPTIONS)
    finally:
        numba.config.CACHE_DIR = theirs


def prepare(call: Callable[[], object]) -> None:
    """Make a kernel's first `call`, which loads its stored code or else compiles and stores it."""
    # Numba keeps what it has compiled even if a full disk then stops it from storing that.
    with suppress(OSError):
        try:
            call()
        except (EOFError, pickle.UnpicklingError):  # A file was cut short, as by a power failure.
            folder = cache_folder()
            for file in folder.rglob("*.nb[ic]") if folder else ():
                file.unlink(missing_ok=True)
            call()


def source_digest(function: Callable[..., Any]) -> str:
    """Of the function's file, and of all files of ours that it imports, directly or not.

    Numba notices a change only in a kernel's own file, and not in the types, constants and
    functions that it takes from others.
    """
    files = [Path(function.__code__.co_filename)]
    for file in files:
        files += [each for each in _imported_files(file) if each not in files]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


@cache
def _imported_files(file: Path) -> list[Path]:
    found = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        home = _PACKAGE.joinpath(*module.split("."))
        found += [home.with_suffix(".py"), home / "__init__.py"]
        found += [home / f"{name}.py" for name in re.findall(r"\w+", names)]
    return [each for each in dict.fromkeys(found) if each.is_file()]


@cache
def cache_folder() -> Path | None:
    """A writable folder for this interpreter and processor, if there is one."""
    # A cluster's nodes share their home folders, and not always their kind of processor.
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    state = hashlib.sha256(f"{sys.version} {numba.__version__} {processor}".encode())
    user = os.getuid() if hasattr(os, "getuid") else 0
    given = [os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "LOCALAPPDATA")]
    homes = [Path(parent) / "mompnet" for parent in [*given, "~/.cache"] if parent]
    temporary = Path(tempfile.gettempdir()) / f"mompnet-{user}"
    # Anyone may have put a link there, and may point it elsewhere later.
    for home in homes if temporary.is_symlink() else [*homes, temporary]:
        with suppress(OSError, RuntimeError):
            folder = home.expanduser() / state.hexdigest()[:16]
            folder.parent.mkdir(0o700, parents=True, exist_ok=True)
            if folder.parent.stat().st_uid == user:  # Another's cache would be another's code.
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None

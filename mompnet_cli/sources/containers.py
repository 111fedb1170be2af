"""The named arrays in a .npy, .npz, MATLAB or HDF5 file. Nothing is ever unpickled."""

import math
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import InputError, require
from mompnet_cli.storage.atomic import check_space

Index = tuple[slice, ...]
_DAMAGE = (
    OSError,
    EOFError,
    ValueError,
    KeyError,
    TypeError,
    IndexError,
    zipfile.BadZipFile,
    zlib.error,
    RuntimeError,
    SyntaxError,
)
_PART_NAMES = [("real", "imag"), ("r", "i"), ("re", "im")]


@dataclass(frozen=True)
class Array:
    """An array in a file, with its axes as the program that wrote it showed them."""

    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the type of what `read` returns
    fetch: Callable[[Index], np.ndarray]
    file: str = "the array"

    @classmethod
    def of(cls, values: Any) -> "Array":
        array = np.asarray(values)
        return cls(array.shape, array.dtype.kind, array.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def read(self, index: Index = ()) -> np.ndarray:
        with _reading(self.file):
            return np.asarray(self.fetch(index))


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(
            f"Cannot read {name}: {str(error)[:150]}. Save or copy it again."
        ) from error


@contextmanager
def open_arrays(path: Path, scratch: Path) -> Iterator[dict[str, Array]]:
    """The file's arrays by their full names. Its content, not its suffix, tells its format."""
    require(path.is_file(), f"There is no file {path}. Check the path.")
    with ExitStack() as stack:
        with _reading(path.name):
            with path.open("rb") as file:
                start = file.read(128)
            if start.startswith(np.lib.format.MAGIC_PREFIX):
                with path.open("rb") as file:
                    arrays = {path.stem: _npy(file, lambda: path, path.name)}
            elif start.startswith(b"PK"):
                folder = stack.enter_context(
                    tempfile.TemporaryDirectory(dir=scratch, prefix=".import-")
                )
                arrays = _npz(stack.enter_context(zipfile.ZipFile(path)), Path(folder), path.name)
            elif start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
                arrays = _matlab_v5(path)
            else:
                require(
                    start.startswith(b"MATLAB 7.3") or h5py.is_hdf5(path),
                    f"{path.name} is not a .npy, .npz, MATLAB or HDF5 file. "
                    "Save it as one of those.",
                )
                hdf5 = stack.enter_context(h5py.File(path, "r", locking=False))
                arrays = _hdf5(hdf5, start.startswith(b"MATLAB"), path.name)
        yield arrays


def _npy(file: IO[bytes], on_disk: Callable[[], Path], name: str) -> Array:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    header = (
        np.lib.format.read_array_header_1_0
        if first_version
        else np.lib.format.read_array_header_2_0
    )
    shape, _, dtype = header(file)

    def fetch(index: Index) -> np.ndarray:
        require(
            not dtype.hasobject,
            f"{name} holds pickled Python objects, which are unsafe to load. Save it as numbers "
            "or text, for example with np.asarray(labels, dtype=str).",
        )
        # Mapped afresh for each batch, so that the pages read are given back.
        return _joined(np.array(np.load(on_disk(), mmap_mode="r", allow_pickle=False)[index]))

    return Array(shape, "c" if _parts(dtype) else dtype.kind, fetch, name)


def _npz(archive: zipfile.ZipFile, folder: Path, name: str) -> dict[str, Array]:
    @cache
    def unpacked(number: int) -> Path:
        member, target = archive.infolist()[number], folder / f"{number}.npy"
        check_space(target, member.file_size)
        with archive.open(member) as source, target.open("wb") as copy:
            shutil.copyfileobj(source, copy)
        return target

    arrays = {}
    for number, member in enumerate(archive.infolist()):
        if member.filename.endswith(".npy"):
            key = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                arrays[key] = _npy(file, partial(unpacked, number), f"{key} in {name}")
    return arrays


def _matlab_v5(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    with path.open("rb") as file:
        values = sum(math.prod(shape) for _, shape, _ in whosmat(file))
        limits.check_memory(
            max(32 * values, 2 * path.stat().st_size),
            f"{path.name}, which can only be read whole,",
            "Save it with -v7.3, which is read in batches.",
        )
        file.seek(0)
        pending = [(k, v) for k, v in loadmat(file).items() if not k.startswith("__")]
    arrays = {}
    for name, value in pending:
        if not isinstance(value, np.ndarray):
            continue
        if type(value).__name__ == "MatlabOpaque":  # A string or a table; even its name is hidden.
            name = (
                value["s0"][0].decode(errors="replace")
                if "s0" in (value.dtype.names or ())
                else name
            )
            arrays[name] = _matlab_object(name, path.name)
        elif value.dtype.names and value.size == 1:  # a struct
            pending += [(f"{name}/{field}", value[field].item()) for field in value.dtype.names]
        elif value.dtype.kind == "O" and all(np.size(cell) <= 1 for cell in value.flat):
            arrays[name] = Array.of(["".join(map(str, np.ravel(cell))) for cell in value.flat])
        else:
            arrays[name] = Array.of(np.char.rstrip(value) if value.dtype.kind == "U" else value)
    return arrays


def _matlab_object(name: str, file: str) -> Array:
    def refuse(_: Index) -> np.ndarray:
        raise InputError(
            f"{name} in {file} is a MATLAB object. Save it as numbers or as cellstr({name})."
        )

    return Array((), "O", refuse)


def _hdf5(file: h5py.File, matlab: bool, file_name: str) -> dict[str, Array]:
    arrays = {}

    def add(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if matlab:
            arrays[name] = _matlab_v73(item, name, file_name)
        elif h5py.check_string_dtype(item.dtype):
            arrays[name] = Array(
                item.shape, "U", lambda i: np.array(item.asstr("utf-8")[i], str), file_name
            )
        else:
            kind = "c" if _parts(item.dtype) else item.dtype.kind
            arrays[name] = Array(item.shape, kind, lambda index: _joined(item[index]), file_name)

    file.visititems(add)
    return arrays


def _matlab_v73(item: h5py.Dataset, name: str, file: str) -> Array:
    """MATLAB stores its axes in reverse, text as UTF-16 and a cell array as references."""

    def texts(dataset: h5py.Dataset) -> list[str]:
        if dataset.attrs.get("MATLAB_class") not in (b"char", "char"):
            return [str(value) for value in dataset[()].ravel()]
        return [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in dataset[()].T]

    def cells(_: Index) -> np.ndarray:
        return np.array(["".join(texts(item.file[reference])) for reference in item[()].ravel()])

    def numbers(index: Index) -> np.ndarray:
        whole = (*index, *[slice(None)] * (item.ndim - len(index)))
        return _joined(item[whole[::-1]]).T

    if "MATLAB_object_decode" in item.attrs:
        return _matlab_object(name, file)
    if item.attrs.get("MATLAB_empty"):
        return Array.of(np.zeros(0))
    if h5py.check_ref_dtype(item.dtype):
        return Array((item.size,), "U", cells, file)
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return Array(item.shape[-1:], "U", lambda _: np.array(texts(item)), file)
    return Array(item.shape[::-1], "c" if _parts(item.dtype) else item.dtype.kind, numbers, file)


def _parts(dtype: np.dtype) -> tuple[str, ...] | None:
    """The names of the real and imaginary fields, if `dtype` is such a pair."""
    names = {name.lower(): name for name in dtype.names or ()}
    return next(
        (tuple(names[n] for n in pair) for pair in _PART_NAMES if set(pair) == set(names)), None
    )


def _joined(values: np.ndarray) -> np.ndarray:
    parts = _parts(values.dtype)
    return values[parts[0]] + 1j * values[parts[1]] if parts else values

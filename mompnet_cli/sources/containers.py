"""The named arrays in a .npy, .npz, MATLAB or HDF5 file. Nothing is ever unpickled."""

import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from pathlib import Path
from typing import IO

import h5py
import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require, writing
from mompnet_cli.sources.arrays import Array, Index, joined, kind_of, reading, unless_hollow
from mompnet_cli.sources.matlab import members, v5_arrays, v73_arrays

_CHUNK_BYTES = 2**22  # Budget: how much of a .npz file is unpacked at a time.


def format_of(path: Path) -> str | None:
    """As its content tells, whatever its suffix is. None if it is no file of arrays."""
    with path.open("rb") as file:
        start = file.read(128)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        return "npy"
    if start.startswith(b"PK"):
        return "npz"
    if start[124:] in (b"\x00\x01IM", b"\x01\x00MI"):
        return "MATLAB 5"
    if start.startswith(b"MATLAB 7.3"):
        return "MATLAB 7.3"
    return "HDF5" if h5py.is_hdf5(path) else None


@contextmanager
def open_arrays(path: Path, scratch: Path) -> Iterator[dict[str, Array]]:
    """The file's arrays by their full names."""
    require(path.is_file(), f"There is no file {path}. Check the path.")
    with ExitStack() as stack:
        with reading(path.name):
            kind = format_of(path)
            require(
                kind,
                f"{path.name} is not a .npy, .npz, MATLAB or HDF5 file. Save it as one of those.",
            )
            if kind == "npy":
                whole = stack.enter_context(path.open("rb"))
                arrays = {path.stem: _npy(whole, lambda: whole, path.name)}
            elif kind == "npz":
                archive = stack.enter_context(zipfile.ZipFile(path))
                arrays = _npz(archive, scratch, stack, path.name)
            elif kind == "MATLAB 5":
                arrays = v5_arrays(path)
            else:
                hdf5 = stack.enter_context(h5py.File(path, "r", locking=False))
                arrays = _hdf5(hdf5, kind == "MATLAB 7.3", path.name)
        yield arrays


def _npy(file: IO[bytes], on_disk: Callable[[], IO[bytes]], name: str) -> Array:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    header = (
        np.lib.format.read_array_header_1_0
        if first_version
        else np.lib.format.read_array_header_2_0
    )
    (shape, is_fortran, dtype), start = header(file), file.tell()

    def fetch(index: Index) -> np.ndarray:
        require(
            not dtype.hasobject,
            f"{name} holds pickled Python objects, which are unsafe to load. Save it as numbers "
            "or text, for example with np.asarray(labels, dtype=str).",
        )
        # Mapped afresh for each batch, so that the pages read are given back.
        mapped = np.memmap(on_disk(), dtype, "r", start, shape, "F" if is_fortran else "C")
        return joined(np.array(mapped[index]))

    return Array(shape, kind_of(dtype), fetch, name)


def _npz(archive: zipfile.ZipFile, scratch: Path, stack: ExitStack, name: str) -> dict[str, Array]:
    @cache
    def unpacked(number: int) -> IO[bytes]:
        """In a file without a name, which is gone when this process is, however that ends."""
        member, target = archive.infolist()[number], scratch / f"an unpacked copy of {name}"
        limits.check_space(target, member.file_size)
        with writing(target):
            copy = stack.enter_context(tempfile.TemporaryFile(buffering=0, dir=scratch))  # noqa: SIM115
        with archive.open(member) as source:
            while chunk := memoryview(source.read(_CHUNK_BYTES)):
                with writing(target):
                    while chunk:  # A disk that fills up takes a part, and then fails.
                        chunk = chunk[copy.write(chunk) :]
        return copy

    arrays = {}
    for number, member in enumerate(archive.infolist()):
        if member.filename.endswith(".npy"):
            key = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                arrays[key] = _npy(file, partial(unpacked, number), f"{key} in {name}")
    return arrays


def _hdf5(file: h5py.File, matlab: bool, file_name: str) -> dict[str, Array]:
    arrays: dict[str, Array] = {}
    if matlab:
        for name in members(file):
            arrays |= v73_arrays(file[name], name, file_name)
        return arrays

    def add(name: str, item: h5py.HLObject) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name.startswith("#"):
            return
        if h5py.check_string_dtype(item.dtype):
            array = Array(
                item.shape, "U", lambda i: np.array(item.asstr("utf-8")[i], str), file_name
            )
        else:
            array = Array(item.shape, kind_of(item.dtype), lambda i: joined(item[i]), file_name)
        arrays[name] = unless_hollow(array, item, name)

    file.visititems(add)
    return arrays

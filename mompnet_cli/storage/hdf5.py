"""What all HDF5 files share: a format version, provenance, units, axis names and checksums."""

import hashlib
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import DTypeLike

from mompnet_cli import __version__
from mompnet_cli.common import limits
from mompnet_cli.common.errors import DAMAGE, InputError, require, write_error
from mompnet_cli.storage import atomic
from mompnet_cli.storage.history import History, of_earlier_release

FORMAT_VERSION = 4
# HDF5 1.8 checksums its own structures, and MATLAB and old clusters can read it.
_LIBRARY = ("v108", "v108")
_MADE_BY = {
    "paths": "mompnet trace",
    "dataset": "mompnet generate` or `mompnet import",
    "model": "mompnet train",
    "results": "mompnet evaluate",
}


@dataclass(frozen=True)
class Provenance:
    """How a file was made."""

    config: dict[str, Any]  # the settings that its content depends on
    inputs: dict[str, str] = field(default_factory=dict)  # the identity of each file read
    history: History = field(default_factory=dict)  # the keys that would make it again

    @property
    def recipe(self) -> str:
        """Equal for two runs of one version that would write the same content."""
        text = json.dumps([__version__, self.config, self.inputs], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


class Field(NamedTuple):
    values: Any
    unit: str = "1"
    axes: str = ""  # names, separated by spaces


def digest(arrays: Iterable[Any]) -> str:
    """An identity for content."""
    state = hashlib.sha256()
    for array in arrays:
        state.update(np.ascontiguousarray(array).tobytes())
    return state.hexdigest()[:16]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def put(group: h5py.Group, fields: Mapping[str, Field], compress: bool = False) -> None:
    for name, (values, unit, axes) in fields.items():
        array = np.asarray(values)
        options: dict[str, Any] = {}
        if array.dtype.kind == "U":
            array = array.astype(h5py.string_dtype())
        elif array.ndim and array.size:
            options = {
                "fletcher32": True,
                "shuffle": compress,
                "compression": 6 if compress else None,
            }
        _label(group.create_dataset(name, data=array, **options), unit, axes)


def read_field(item: h5py.Dataset) -> Any:
    """An array, or a plain number or text."""
    values = (item.asstr() if h5py.check_string_dtype(item.dtype) else item)[()]
    return values.item() if isinstance(values, np.generic) else values


def reserve(
    group: h5py.Group,
    name: str,
    shape: tuple[int, ...],
    dtype: DTypeLike,
    unit: str,
    axes: str,
    rows: int = 0,
) -> h5py.Dataset:
    """An array to be filled a batch of rows at a time, with a checksum for each chunk of `rows`."""
    row_bytes = np.dtype(dtype).itemsize * int(np.prod(shape[1:]))
    chunks = (min(rows or max(2**16 // row_bytes, 1), shape[0]), *shape[1:])
    return _label(
        group.create_dataset(name, shape, dtype, chunks=chunks, fletcher32=True), unit, axes
    )


def _label(dataset: h5py.Dataset, unit: str, axes: str) -> h5py.Dataset:
    dataset.attrs.update(unit=unit, axes=axes)
    for dimension, name in zip(dataset.dims, axes.split(), strict=True):
        dimension.label = name
    return dataset


def _stamp(file: h5py.File, kind: str, provenance: Provenance, identity: str | None) -> None:
    file.attrs.update(
        format=f"mompnet/{kind}",
        format_version=FORMAT_VERSION,
        mompnet_version=__version__,
        config=json.dumps(provenance.config),
        inputs=json.dumps(provenance.inputs),
        history=json.dumps(provenance.history),
        recipe=provenance.recipe,
        id=identity or provenance.recipe,
    )


@contextmanager
def create(
    path: Path, kind: str, provenance: Provenance, identity: str | None = None
) -> Iterator[h5py.File]:
    """A small file, built in memory and written in one piece."""
    image = io.BytesIO()
    with h5py.File(image, "w", libver=_LIBRARY) as file:
        _stamp(file, kind, provenance, identity)
        yield file
    atomic.write_bytes(path, image.getvalue())


@contextmanager
def stream(
    path: Path, kind: str, provenance: Provenance, size_bytes: int, identity: str | None = None
) -> Iterator[h5py.File]:
    """A large file of about `size_bytes`, written as it is computed."""
    with atomic.replacing(path) as scratch:
        limits.check_space(path, size_bytes)
        file = h5py.File(scratch, "w", libver=_LIBRARY, locking=False, rdcc_nbytes=0)
        try:
            _stamp(file, kind, provenance, identity)
            yield file
            file.close()
        except RuntimeError as error:  # HDF5's word for a failure to flush
            if "errno" not in str(error):
                raise
            raise write_error(path, error) from error
        finally:
            with suppress(OSError, RuntimeError, ValueError):
                file.close()


@contextmanager
def parsing(path: Path | str) -> Iterator[None]:
    """Report any failure to make sense of a stored file as damage to it."""
    try:
        yield
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged or incomplete ({str(error).strip(chr(34))[:120]}). "
            "Run the stage that writes it again."
        ) from error


def format_of(path: Path) -> str | None:
    """Such as `mompnet/model`. None unless `path` is a readable HDF5 file."""
    with suppress(OSError, KeyError, RuntimeError), h5py.File(path, "r", locking=False) as file:
        return str(file.attrs.get("format", "not one of mompnet's"))
    return None


def open_file(path: Path, kind: str) -> h5py.File:
    """Open a file of ours for reading, with no lock, after checking its kind and version."""
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a link to {path.readlink()}, which is not there. Copy the folder with "
            "`cp -rL`, which follows links."
        )
    require(
        path.is_file(),
        f"There is no {path}. Run `{_MADE_BY.get(kind, 'mompnet reproduce')}` first, "
        "or check the path.",
    )
    with parsing(path):
        file = h5py.File(path, "r", locking=False)
        try:
            found = str(file.attrs.get("format", "not one of mompnet's"))
            require(
                found == f"mompnet/{kind}", f"{path} is not a {kind} file: its format is {found}."
            )
            require(
                file.attrs["format_version"] <= FORMAT_VERSION,
                f"{path} has format version {file.attrs['format_version']}, and this mompnet reads "
                f"up to {FORMAT_VERSION}. Upgrade mompnet.",
            )
        except BaseException:
            file.close()
            raise
    return file


class Header(NamedTuple):
    identity: str
    provenance: Provenance
    version: str  # of mompnet
    has_history: bool  # Files before format 4 have none, so theirs is pieced together.


def header(path: Path, kind: str) -> Header:
    with open_file(path, kind) as file, parsing(path):
        config, inputs = (json.loads(file.attrs[name]) for name in ("config", "inputs"))
        stored = file.attrs.get("history")
        history = json.loads(stored) if stored else of_earlier_release(kind, config, inputs)
        return Header(
            identity=str(file.attrs["id"]),
            provenance=Provenance(config, inputs, history),
            version=str(file.attrs["mompnet_version"]),
            has_history=bool(stored),
        )


def is_current(path: Path, kind: str, provenance: Provenance, verify: bool = False) -> bool:
    """Whether `path` was made in this very way. With `verify`, all of it must be readable too."""

    def read(_: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            item[()]

    try:
        with open_file(path, kind) as file, parsing(path):
            if verify:
                file.visititems(read)
            return file.attrs["recipe"] == provenance.recipe
    except InputError:
        return False

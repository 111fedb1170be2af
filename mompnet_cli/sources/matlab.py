"""The variables of a MATLAB workspace. One that cannot be read does not hinder the others."""

import io
import math
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.sources.arrays import Array, Index, joined, kind_of, unless_hollow

_HEADER_BYTES = 128  # Standard: of a MAT-file.


def v5_arrays(path: Path) -> dict[str, Array]:
    """Each variable is loaded alone, since SciPy gives up on a file at its first MATLAB object."""
    arrays: dict[str, Array] = {}
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = "<" if header.endswith(b"IM") else ">"
        while len(tag := file.read(8)) == 8:
            size = struct.unpack(f"{order}II", tag)[1]
            if file.tell() + size > path.stat().st_size:
                raise EOFError("it ends in the middle of a variable")
            limits.check_memory(2 * size, f"Reading {path.name}", "Save it with -v7.3.")
            arrays |= _v5_variable(io.BytesIO(header + tag + file.read(size)), path.name)
    return arrays


def _v5_variable(image: io.BytesIO, file: str) -> dict[str, Array]:
    from scipy.io import loadmat, whosmat

    try:
        ((name, shape, _),) = whosmat(image)
    except (TypeError, ValueError):  # An object has no size, and SciPy no other way to say so.
        name, shape = "", ()
    try:
        limits.check_memory(
            32 * math.prod(shape),
            f"{name} in {file}, which can only be read whole,",
            "Save it with -v7.3, which is read in batches.",
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            variables = [(k, v) for k, v in loadmat(image).items() if not k.startswith("__")]
        return {key: array for pair in variables for key, array in _unpacked(*pair, file)}
    except InputError as error:
        return {name: Array.unreadable(str(error))}
    except Exception as error:  # SciPy fails in many ways on what it does not know.
        return {name: Array.unreadable(f"Cannot read {name} in {file}: {error}. Save it again.")}


def _unpacked(name: str, value: object, file: str) -> Iterator[tuple[str, Array]]:
    if not isinstance(value, np.ndarray):
        return
    fields = value.dtype.names or ()
    if type(value).__name__ == "MatlabOpaque":  # A string or a table; even its name is hidden.
        hidden = value["s0"][0].decode(errors="replace") if "s0" in fields else ""
        yield hidden or name, _object(hidden or name, file)
    elif fields and value.size == 1:  # a struct
        for field in fields:
            yield from _unpacked(f"{name}/{field}", value[field].item(), file)
    elif fields or (value.dtype.kind == "O" and any(map(_is_no_label, value.flat))):
        items = (each.reshape(1) if fields else each for each in value.flat)
        elements = [dict(_unpacked(name, np.asarray(item), file)) for item in items]
        yield from _stacked(elements, value.shape, file).items()
    else:
        yield name, Array.of(value)


def _is_no_label(cell: Any) -> bool:
    return (
        np.size(cell) > 1 or bool(np.asarray(cell).dtype.names) or np.asarray(cell).dtype == object
    )


def _stacked(
    elements: list[dict[str, Array]], shape: tuple[int, ...], file: str
) -> dict[str, Array]:
    """The arrays in the elements of a cell array or struct array of that `shape`, by name."""
    places = np.arange(len(elements)).reshape([length for length in shape if length > 1])
    names = dict.fromkeys(name for element in elements for name in element)
    absent = Array.of(np.zeros(0))
    return {
        name: _stack([element.get(name, absent) for element in elements], places, name, file)
        for name in names
    }


def _stack(parts: list[Array], places: np.ndarray, name: str, file: str) -> Array:
    """With the axes of `places` in front. An empty matrix among the `parts` counts as NaN."""
    filled = [part for part in parts if part.size]
    if len(parts) == 1 or not filled or filled[0].kind == "O":
        return (filled or parts)[0]
    first = filled[0]
    if other := next((part for part in filled if part.shape != first.shape), None):
        return Array.unreadable(
            f"{name} in {file} holds matrices of different sizes, such as {first.shape} and "
            f"{other.shape}. Pad them with NaN to one size, or join them with cat."
        )
    # What every element repeats, such as the frequencies, is one field of them all.
    if first.kind != "c" and len(first.squeezed) == 1:
        values = first.read()
        if all(np.array_equal(part.read(), values) for part in parts):
            return first

    def fetch(index: Index) -> np.ndarray:
        outer, inner = places[index[: places.ndim]], index[places.ndim :]
        nothing = np.broadcast_to(np.float32(np.nan), first.shape)[inner]
        rows = [parts[n].read(inner) if parts[n].size else nothing for n in outer.flat]
        return np.reshape(rows, (*outer.shape, *nothing.shape))

    # MATLAB stores a matrix as real if all its imaginary parts happen to be zero.
    kind = "c" if any(part.kind == "c" for part in filled) else first.kind
    return Array((*places.shape, *first.shape), kind, fetch, file)


def _object(name: str, file: str) -> Array:
    return Array.unreadable(
        f"{name} in {file} is a MATLAB object. Save it as numbers or as cellstr({name})."
    )


def members(group: h5py.Group) -> list[str]:
    """Its variables or fields, without MATLAB's own stores and without links to other places."""
    names = (name for name in group if not name.startswith("#"))
    return [name for name in names if isinstance(group.get(name, getlink=True), h5py.HardLink)]


def v73_arrays(
    item: h5py.HLObject, name: str, file: str, within: tuple[h5py.HLObject, ...] = ()
) -> dict[str, Array]:
    """All arrays in one variable. A struct is a group, and a cell array holds references."""
    require(item not in within, f"{name} in {file} contains itself. Save it again.")
    if isinstance(item, h5py.Group):
        found = (
            v73_arrays(item[key], f"{name}/{key}", file, (*within, item)) for key in members(item)
        )
        return {key: array for arrays in found for key, array in arrays.items()}
    if not isinstance(item, h5py.Dataset) or item.shape is None:
        return {}
    if h5py.check_ref_dtype(item.dtype) and item.size:
        references = item[()].T
        # A struct array is a group with such references for each field, and those have no class.
        cells = (item.file[reference] for reference in references.flat)
        if "MATLAB_class" not in item.attrs or any(map(_is_no_label_in_v73, cells)):
            elements = [
                v73_arrays(item.file[r], name, file, (*within, item)) for r in references.flat
            ]
            return _stacked(elements, references.shape, file)
    return {name: unless_hollow(_v73_array(item, name, file), item, name)}


def _is_no_label_in_v73(cell: h5py.HLObject) -> bool:
    if isinstance(cell, h5py.Group) or h5py.check_ref_dtype(cell.dtype):
        return True
    is_text = cell.attrs.get("MATLAB_class") in (b"char", "char")
    return cell.size > 1 and not is_text and not cell.attrs.get("MATLAB_empty")


def _v73_array(item: h5py.Dataset, name: str, file: str) -> Array:
    """MATLAB stores its axes in reverse, text as UTF-16 and a cell array as references."""

    def texts(dataset: h5py.Dataset) -> list[str]:
        if dataset.attrs.get("MATLAB_class") not in (b"char", "char"):
            return [str(value) for value in dataset[()].ravel()]
        return [row.astype("<u2").tobytes().decode("utf-16-le").rstrip() for row in dataset[()].T]

    def cells(_: Index) -> np.ndarray:
        return np.array(["".join(texts(item.file[reference])) for reference in item[()].ravel()])

    def numbers(index: Index) -> np.ndarray:
        whole = (*index, *[slice(None)] * (item.ndim - len(index)))
        return joined(item[whole[::-1]]).T

    if "MATLAB_object_decode" in item.attrs:
        return _object(name, file)
    if item.attrs.get("MATLAB_empty"):
        return Array.of(np.zeros(0))
    if h5py.check_ref_dtype(item.dtype):
        return Array((item.size,), "U", cells, file)
    if item.attrs.get("MATLAB_class") in (b"char", "char"):
        return Array(item.shape[-1:], "U", lambda _: np.array(texts(item)), file)
    return Array(item.shape[::-1], kind_of(item.dtype), numbers, file)

"""An array in someone else's file, read only when and as far as it is needed."""

import math
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import h5py
import numpy as np

from mompnet_cli.common.errors import DAMAGE, InputError

Index = tuple[slice, ...]
_MOST_COMPRESSION = 10_000  # Chosen: ten times what gzip makes of zeros.
PART_NAMES = [("real", "imag"), ("re", "im"), ("r", "i")]


@dataclass(frozen=True)
class Array:
    """An array with its axes as the program that wrote it showed them."""

    shape: tuple[int, ...]
    kind: str  # NumPy's letter for the type of what `read` returns
    fetch: Callable[[Index], np.ndarray]
    file: str = "the array"

    @classmethod
    def of(cls, values: Any) -> "Array":
        """From values in memory. Cells of one value each, as MATLAB's `cellstr`, become text."""
        with reading("an argument", "Pass one array of fixed size"):
            array = np.asarray(values)
        if array.dtype.kind == "O" and all(np.size(cell) <= 1 for cell in array.flat):
            texts = ["".join(map(str, np.ravel(cell))) for cell in array.flat]
            array = np.array(texts, str).reshape(array.shape)
        if array.dtype.kind == "U":  # MATLAB pads the rows of a character matrix.
            array = np.asarray(np.char.rstrip(array))
        return cls(array.shape, array.dtype.kind, array.__getitem__)

    @classmethod
    def unreadable(cls, message: str) -> "Array":
        """A variable that is an error only for someone who needs it."""

        def refuse(_: Index) -> np.ndarray:
            raise InputError(message)

        return cls((), "O", refuse)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def squeezed(self) -> tuple[int, ...]:
        """The shape without its axes of length one."""
        return tuple(length for length in self.shape if length != 1)

    def read(self, index: Index = ()) -> np.ndarray:
        with reading(self.file):
            return np.asarray(self.fetch(index))


@contextmanager
def reading(name: str, fix: str = "Save or copy it again") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*DAMAGE, EOFError, SyntaxError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"Cannot read {name}: {str(error)[:150]}. {fix}.") from error


def unless_hollow(array: Array, item: h5py.Dataset, name: str) -> Array:
    """The `array` that reads `item`, or one that refuses to if most of that was never written."""
    held = item.id.get_storage_size()
    if not item.chunks or item.nbytes <= _MOST_COMPRESSION * (held + 1e4):
        return array
    hollow = Array.unreadable(
        f"{name} in {array.file} declares {item.nbytes / 1e9:,.1f} GB and holds "
        f"{held / 1e6:,.1f} MB: most of it was never written. Save only the rows that were."
    )
    return replace(array, fetch=hollow.fetch)


def _parts(dtype: np.dtype) -> tuple[str, ...] | None:
    """The names of the real and imaginary fields, if `dtype` is such a pair."""
    names = {name.lower(): name for name in dtype.names or ()}
    pairs = (pair for pair in PART_NAMES if set(pair) == set(names))
    return next((tuple(names[name] for name in pair) for pair in pairs), None)


def kind_of(dtype: np.dtype) -> str:
    return "c" if _parts(dtype) else dtype.kind


def joined(values: np.ndarray) -> np.ndarray:
    """Complex numbers, if `values` has a real and an imaginary field."""
    parts = _parts(values.dtype)
    return values[parts[0]] + 1j * values[parts[1]] if parts else values

"""Records whose fields are arrays with one row for each observation."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import is_dataclass
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record")


def concatenate(records: Iterable[Any]) -> Any:
    """Join arrays, or dataclasses, tuples and dictionaries of them, row after row."""
    parts = list(records)
    first = parts[0]
    if first is None or isinstance(first, np.ndarray):
        return first if first is None else np.concatenate(parts)
    if isinstance(first, dict):
        return {key: concatenate(part[key] for part in parts) for key in first}
    columns = zip(*(p if isinstance(p, tuple) else vars(p).values() for p in parts), strict=True)
    joined = map(concatenate, columns)
    return tuple(joined) if type(first) is tuple else type(first)(*joined)


def take(record: Record, rows: np.ndarray | int) -> Record:
    """Some rows of an array, or of each array in a dataclass or a named tuple."""
    if isinstance(record, tuple) or is_dataclass(record):
        fields = record if isinstance(record, tuple) else vars(record).values()
        return type(record)(*(take(each, rows) for each in fields))  # type: ignore[misc, return-value]
    return record[rows] if isinstance(record, np.ndarray) else record  # type: ignore[return-value]


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Every k-th row, for the least k that leaves at most so many."""
    return values[:: max(math.ceil(len(values) / most), 1)]


def alike(masks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows, in groups that agree in each of these `masks`."""
    groups: dict[bytes, list[int]] = {}
    for row, parts in enumerate(zip(*masks, strict=True)):
        groups.setdefault(b"".join(part.tobytes() for part in parts), []).append(row)
    return [np.array(rows) for rows in groups.values()]

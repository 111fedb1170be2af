"""Records whose fields are arrays with one row for each observation."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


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


def alike(masks: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The rows, in groups that agree in each of these `masks`."""
    groups: dict[bytes, list[int]] = {}
    for row, parts in enumerate(zip(*masks, strict=True)):
        groups.setdefault(b"".join(part.tobytes() for part in parts), []).append(row)
    return [np.array(rows) for rows in groups.values()]

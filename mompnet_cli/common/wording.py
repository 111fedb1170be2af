"""Pieces of messages."""

from collections.abc import Iterable


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few of `items`, and how many more there are."""
    names = [str(item) for item in items]
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def by(shape: Iterable[int]) -> str:
    """Such as 16×8×128."""
    return "×".join(map(str, shape))

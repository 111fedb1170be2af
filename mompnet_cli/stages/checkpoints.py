"""Saving a long stage's progress, so that it can be resumed."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

State = TypeVar("State")


class _Checkpoints(Generic[State]):
    """Saves the latest state now and then."""

    def __init__(self, save: Callable[[State], None], interval_s: float) -> None:
        self._save, self._interval_s = save, interval_s
        self._unsaved: State | None = None
        self._due = time.monotonic() + interval_s

    def offer(self, state: State) -> None:
        self._unsaved = state
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        started = time.monotonic()
        if self._unsaved is not None:
            self._save(self._unsaved)
        # A state that is slow to write is written less often.
        cost = time.monotonic() - started
        self._unsaved, self._due = None, time.monotonic() + max(self._interval_s, 10 * cost)


@contextmanager
def checkpointing(
    save: Callable[[State], None], interval_s: float
) -> Iterator[Callable[[State], None]]:
    """Yield a function to call after each step. Ctrl-C saves the last step that it was given."""
    checkpoints = _Checkpoints(save, interval_s)
    try:
        yield checkpoints.offer
    except KeyboardInterrupt:
        checkpoints.flush()
        raise

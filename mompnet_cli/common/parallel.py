"""Batches of rows, worked on by a few threads and held only a few at a time."""

import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from multiprocessing import current_process, get_context, parent_process
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from mompnet_cli.common.machine import core_count

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_WORKERS = 8  # Chosen: more threads than this only queue for the interpreter lock and for HDF5.
_in_pool = ContextVar("in_pool", default=False)


@cache
def _blas() -> ThreadpoolController:
    """It knows the libraries that are loaded when it is made, and the searches use SciPy's."""
    import_module("scipy.linalg.cython_blas")
    return ThreadpoolController()


class _SingleThreadedBlas:
    """BLAS on one thread while any of our work runs.

    That setting belongs to the whole process, so of calls from several threads the first makes it
    and the last undoes it.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._undo.enter_context(_blas().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()


single_threaded_blas = _SingleThreadedBlas()


def worker_count() -> int:
    """The threads to use: one for each core that this process may run on."""
    return 1 if _in_pool.get() else min(core_count(), _MAX_WORKERS)


def split_rows(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Consecutive pieces of `rows`, each of at most `size`."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on threads, with only a few results for each thread in memory."""
    workers = worker_count()
    # A worker does its own inner loops: the other cores are busy already.
    if _in_pool.get() or (isinstance(items, Sized) and len(items) == 1):
        with single_threaded_blas:
            yield from map(work, items)
        return
    pending: deque[Future[Result]] = deque()
    with (
        single_threaded_blas,
        ThreadPoolExecutor(workers, initializer=_in_pool.set, initargs=(True,)) as pool,
    ):
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()


@contextmanager
def meanwhile(work: Callable[[], None]) -> Iterator[None]:
    """Do `work`, which threads cannot share, in a forked process while the block runs.

    Forking is safe only on Linux, and before a library with its own threads is loaded. Otherwise
    the work follows the block.
    """
    threaded = {"tensorflow", "drjit", "torch", "jax"} & set(sys.modules)
    if sys.platform != "linux" or threaded or worker_count() == 1 or current_process().daemon:
        yield
        work()
        return
    with ProcessPoolExecutor(1, get_context("fork"), _follow_the_parent) as pool:
        done = pool.submit(work)
        yield
        done.result()


def _follow_the_parent() -> None:
    """Leave Ctrl-C for the parent to report, and end with it even if it is killed."""

    def wait() -> None:
        if parent := parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()

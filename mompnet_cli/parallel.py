"""Batches of rows, worked on by a few threads and held only a few at a time."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

# More threads than this only queue for the interpreter lock and for HDF5.
_MAX_WORKERS = 8
_blas = cache(ThreadpoolController)


def worker_count() -> int:
    """The threads to use: one for each core that this process may run on."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MAX_WORKERS)


def split_rows(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """Consecutive pieces of `rows`, each of at most `size`."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def parallel_map(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Like `map`, on threads, with at most one result more than there are threads in memory."""
    workers = worker_count()
    pending: deque[Future[Result]] = deque()
    with _blas().limit(limits=1, user_api="blas"), ThreadPoolExecutor(workers) as pool:
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

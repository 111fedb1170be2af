"""Where compiled kernels run.

A kernel is a long chain of small operations. Splitting those across cores costs more than it
gains, so each core gets a single-threaded CPU device of its own and runs whole batches.
That must be set up before TensorFlow starts. If another part of the program has started it,
kernels take turns on the default device: two at once on one thread pool can deadlock in an FFT.
"""

import os
import queue
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import tensorflow as tf

from mompnet_cli.parallel import worker_count


def _split_cpu() -> list[str]:
    count = worker_count()
    try:
        tf.config.threading.set_intra_op_parallelism_threads(1)
        tf.config.set_logical_device_configuration(
            tf.config.list_physical_devices("CPU")[0],
            [tf.config.LogicalDeviceConfiguration()] * count,
        )
    except RuntimeError:
        return ["CPU:0"]
    os.environ["TF_OVERRIDE_GLOBAL_THREADPOOL"] = "1"  # a pool for each device
    return [f"CPU:{index}" for index in range(count)]


@cache
def has_gpu() -> bool:
    return bool(tf.config.list_physical_devices("GPU"))


_free: queue.LifoQueue[str] = queue.LifoQueue()
for _name in ["GPU:0"] if has_gpu() else reversed(_split_cpu()):
    _free.put(_name)


@contextmanager
def borrow() -> Iterator[None]:
    """Run the block on a device that no other thread is using."""
    name = _free.get()
    try:
        with tf.device(name):
            yield
    finally:
        _free.put(name)

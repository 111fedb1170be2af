"""Turn a function of one observation into a compiled function of a batch.

The algorithms are written for one observation, as on paper, and batched in one of two ways.
On a CPU the rows take turns inside one XLA program: each stays in the cache while it is worked
on and costs only the iterations that it needs. On a GPU all rows advance together, and each
leaves the batch when it is finished.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from mompnet_cli.errors import require
from mompnet_cli.recovery import devices
from mompnet_cli.recovery.planar import Planar

# Single precision resolves nothing below this share of an observation's energy.
PRECISION_FLOOR = 1e-9


class Observation(NamedTuple):
    """One observation, scaled so that its largest real or imaginary part is 1."""

    matrix: Planar  # (N_1 ⋯ N_{D-1}, N_D)
    energy: tf.Tensor  # ‖y‖², float64
    noise_variance: tf.Tensor  # float64
    user: tf.Tensor  # int32


@dataclass(frozen=True)
class Batch:
    """Scaled observations, padded to a fixed number of rows so that one compilation serves all."""

    tensors: Observation  # each field with a leading axis of `capacity`
    scales: np.ndarray  # (n,) what each observation was divided by
    noise_variances: np.ndarray  # (n,) after scaling
    energies: np.ndarray  # (n,) after scaling
    users: np.ndarray  # (n,)
    compiled: bool = True  # False: run the same graph without XLA, which starts sooner

    def __len__(self) -> int:
        return len(self.scales)

    @property
    def capacity(self) -> int:
        return int(self.tensors.user.shape[0])

    @classmethod
    def of(
        cls, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray, capacity: int
    ) -> "Batch":
        """Scale and pad `observations` (n, N_1, ..., N_D), with n ≤ `capacity`."""
        count = len(observations)
        parts = np.ascontiguousarray(observations, np.complex64).reshape(count, -1).view(np.float32)
        scales = np.maximum(parts.max(axis=1), -parts.min(axis=1))
        require(np.isfinite(scales).all(), "An observation holds NaN or infinity. Remove it.")
        scales[scales == 0] = 1
        length = observations.shape[-1]
        pairs = parts.reshape(count, -1, length, 2)
        scaled = np.zeros((capacity, pairs.shape[1], 2 * length), np.float32)
        np.divide(pairs[..., 0], scales[:, None, None], out=scaled[:count, :, :length])
        np.divide(pairs[..., 1], scales[:, None, None], out=scaled[:count, :, length:])
        # Short sums in single precision, then their total in double.
        energies = np.vecdot(scaled[:count], scaled[:count]).sum(axis=1, dtype=float)
        variances = noise_variances / scales.astype(float) ** 2
        fields = (
            tf.constant(_pad(f, capacity)) for f in (energies, variances, users.astype(np.int32))
        )
        tensors = Observation(Planar(tf.constant(scaled)), *fields)
        return cls(tensors, scales.astype(float), variances, energies, users)


class Kernel:
    """`function(shared, observation, *inputs)`, compiled to run on rows of a `Batch`.

    Tensors in `shared` are arguments of the compiled program. Anything else in it, and every
    shape, is a constant that selects which program is run.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._programs: dict[tuple, Any] = {}
        self._tracing = threading.Lock()
        self.__doc__ = function.__doc__

    def __call__(
        self, shared: Any, batch: Batch, *inputs: np.ndarray, rows: np.ndarray | None = None
    ) -> Any:
        """Run on `rows` (default: all). `inputs` and results have one entry for each of them."""
        rows = np.arange(len(batch)) if rows is None else rows
        padded = [tf.constant(_pad(x, batch.capacity)) for x in (rows.astype(np.int32), *inputs)]
        together = devices.has_gpu()
        compiled = batch.compiled and not together  # XLA cannot drop rows from a batch.
        arguments = (shared, batch.tensors, padded, tf.constant(len(rows)), together)
        leaves = tf.nest.flatten(arguments)
        key = (
            compiled,
            *((*x.shape, x.dtype) if isinstance(x, tf.Tensor) else x for x in leaves),
        )
        tensors = [leaf for leaf in leaves if isinstance(leaf, tf.Tensor)]
        with self._tracing:  # Once for all devices; `tf.function` alone would trace for each.
            if key not in self._programs:
                self._programs[key] = self._trace(arguments, tensors, compiled)
        with devices.borrow():
            results = self._programs[key](*tensors)
        return tf.nest.map_structure(lambda tensor: tensor.numpy()[: len(rows)], results)

    def _trace(self, arguments: tuple, tensors: list[tf.Tensor], compiled: bool) -> Any:
        template = tf.nest.map_structure(lambda x: ... if tf.is_tensor(x) else x, arguments)

        def program(*symbols: tf.Tensor) -> Any:
            feed = iter(symbols)
            filled = tf.nest.map_structure(lambda x: next(feed) if x is ... else x, template)
            return self._over_rows(*filled)

        return tf.function(program, jit_compile=compiled, autograph=False).get_concrete_function(
            *tensors
        )

    def _over_rows(
        self, shared: Any, batch: Observation, inputs: list, count: tf.Tensor, together: bool
    ) -> Any:
        def one(index: tf.Tensor) -> Any:
            row, *own = (tf.gather(tensor, index) for tensor in inputs)
            observation = tf.nest.map_structure(lambda tensor: tf.gather(tensor, row), batch)
            return self._function(shared, observation, *own)

        capacity = batch.user.shape[0]
        if together:
            return tf.vectorized_map(one, tf.range(capacity), fallback_to_while_loop=False)
        traced = tf.function(one, autograph=False).get_concrete_function(
            tf.TensorSpec((), tf.int32)
        )
        empty = [
            tf.TensorArray(out.dtype, capacity, element_shape=out.shape)
            for out in tf.nest.flatten(traced.structured_outputs)
        ]

        def store(index: tf.Tensor, arrays: list) -> tuple:
            values = tf.nest.flatten(traced(index))
            return index + 1, [a.write(index, v) for a, v in zip(arrays, values, strict=True)]

        _, filled = tf.while_loop(lambda index, _: index < count, store, (0, empty))
        return tf.nest.pack_sequence_as(traced.structured_outputs, [a.stack() for a in filled])


def _pad(values: np.ndarray, rows: int) -> np.ndarray:
    padded = np.zeros((rows, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded

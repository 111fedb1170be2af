"""The hardware's equations and the measurement, in TensorFlow."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from mompnet_cli.learning.backend import tf
from mompnet_cli.physics.manifold import Namespace
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs

_ALIGNMENT = 64  # Standard: in bytes, what TensorFlow requires.


class TensorFlow(Namespace):
    """The `Namespace` that training differentiates."""

    conj, sum = staticmethod(tf.math.conj), staticmethod(tf.reduce_sum)
    transpose, reshape = staticmethod(tf.linalg.matrix_transpose), staticmethod(tf.reshape)
    repeat, maximum = staticmethod(tf.repeat), staticmethod(tf.maximum)

    def complex(self, values: tf.Tensor) -> tf.Tensor:
        values = tf.convert_to_tensor(values)
        if values.dtype.is_floating:  # The gradient of a cast would warn of a lost imaginary part.
            values = tf.complex(values, tf.zeros_like(values))
        return tf.cast(values, tf.complex128)

    def wave(self, cycles: tf.Tensor) -> tf.Tensor:
        phase = tf.cast(2 * math.pi * (cycles - tf.stop_gradient(tf.round(cycles))), tf.float32)
        return tf.complex(tf.cos(phase), tf.sin(phase))

    def working(self, values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, tf.complex64)

    def take(self, values: tf.Tensor, indices: tf.Tensor, axis: int) -> tf.Tensor:
        return tf.gather(values, indices, axis=axis)

    def along(self, matrix: np.ndarray, tensors: tf.Tensor, axis: int) -> tf.Tensor:
        axes, tensors = "abcdefgh"[: len(tensors.shape)], tf.convert_to_tensor(tensors)
        constant = tf.cast(matrix.astype(complex), tensors.dtype)
        equation = f"z{axes[axis]},{axes}->{axes.replace(axes[axis], 'z')}"
        return tf.einsum(equation, constant, tensors)

    def cycled(self, masks: np.ndarray, like: tf.Tensor) -> tf.Tensor:
        rows = tf.range(tf.shape(like)[-2]) % len(masks)
        return tf.gather(masks.astype(tf.as_dtype(like.dtype).as_numpy_dtype), rows)

    def flatten(self, tensors: tf.Tensor) -> tf.Tensor:
        sizes = *tf.unstack(tf.shape(tensors)[:2]), tensors.shape[2] * tensors.shape[3]
        return tf.reshape(tensors, sizes)


TENSORFLOW = TensorFlow(np.complex64)


def aligned_like(values: np.ndarray) -> np.ndarray:
    """An empty array that `as_tensor` need not copy."""
    memory = np.empty(values.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    return memory[start : start + values.nbytes].view(values.dtype).reshape(values.shape)


def as_tensor(values: np.ndarray) -> tf.Tensor:
    """TensorFlow's own copy of a batch would take as long as its backward pass."""
    if values.size < 2**16 or values.ctypes.data % _ALIGNMENT or not values.flags.carray:
        return tf.constant(values)
    return tf.experimental.dlpack.from_dlpack(values.__dlpack__())


def power(values: tf.Tensor) -> tf.Tensor:
    return tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values))


def from_numpy(
    function: Callable[..., Sequence[np.ndarray]],
    arguments: Sequence[tf.Tensor],
    results: Sequence[tf.TensorSpec],
) -> list[tf.Tensor]:
    """The results of a NumPy `function`, through which no gradient passes."""
    inputs, types = [tf.stop_gradient(x) for x in arguments], [each.dtype for each in results]
    found = zip(tf.nest.flatten(tf.numpy_function(function, inputs, types)), results, strict=True)
    return [tf.stop_gradient(tf.ensure_shape(each, spec.shape)) for each, spec in found]


def outputs(measurement: Measurement, observations: tf.Tensor) -> tf.Tensor:
    """As `Outputs.of`, with a gradient."""
    known = tf.where(tf.math.is_finite(tf.abs(observations)), observations, 0)
    values = measurement.whiten(measurement.select(known, TENSORFLOW), TENSORFLOW)
    if any(axis.beams is not None for axis in measurement.axes):
        # Without one of its beams, an observation is whitened differently.
        like = [tf.TensorSpec.from_tensor(values)]
        (exact,) = from_numpy(lambda y: [Outputs.of(measurement, y).values], [observations], like)
        values += exact - tf.stop_gradient(values)
    return values


def projected(measurement: Measurement, observations: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """As `Outputs.project` for these `observations`. A projection is its own adjoint."""

    def project(y: np.ndarray, tensors: np.ndarray) -> list[np.ndarray]:
        return [Outputs.of(measurement, y).project(tensors)]

    @tf.custom_gradient
    def linear(tensors: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        like = [tf.TensorSpec(values.shape, values.dtype)]
        return from_numpy(project, [observations, tensors], like)[0], linear

    return linear(values)

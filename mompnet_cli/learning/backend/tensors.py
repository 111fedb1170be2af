"""The hardware's equations in TensorFlow, and the inner products of paths."""

import math
from collections.abc import Sequence

import numpy as np

from mompnet_cli.learning.backend import tf
from mompnet_cli.physics.channels import antenna_pairs

_ALIGNMENT = 64  # Standard: in bytes, what TensorFlow requires.


class TensorFlow:
    """The `Namespace` that training differentiates."""

    def complex(self, values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, tf.complex128)

    def wave(self, cycles: tf.Tensor) -> tf.Tensor:
        phase = tf.cast(2 * math.pi * (cycles - tf.stop_gradient(tf.round(cycles))), tf.float32)
        return tf.complex(tf.cos(phase), tf.sin(phase))

    def working(self, values: tf.Tensor) -> tf.Tensor:
        return tf.cast(values, tf.complex64)

    def take(self, values: tf.Tensor, indices: tf.Tensor, axis: int) -> tf.Tensor:
        return tf.gather(values, indices, axis=axis)

    def along(self, matrix: np.ndarray, tensors: tf.Tensor, axis: int) -> tf.Tensor:
        axes, tensors = "abcd"[: len(tensors.shape)], tf.convert_to_tensor(tensors)
        constant = tf.cast(matrix.astype(complex), tensors.dtype)
        return tf.einsum(
            f"z{axes[axis]},{axes}->{axes.replace(axes[axis], 'z')}", constant, tensors
        )

    def cycled(self, masks: np.ndarray, like: tf.Tensor) -> tf.Tensor:
        return tf.gather(masks.astype(np.complex64), tf.range(tf.shape(like)[-2]) % len(masks))

    def transpose(self, matrices: tf.Tensor) -> tf.Tensor:
        return tf.linalg.matrix_transpose(matrices)

    def flatten(self, tensors: tf.Tensor) -> tf.Tensor:
        sizes = *tf.unstack(tf.shape(tensors)[:2]), tensors.shape[2] * tensors.shape[3]
        return tf.reshape(tensors, sizes)

    def reshape(self, values: tf.Tensor, shape: tuple[int, ...]) -> tf.Tensor:
        return tf.reshape(values, shape)


TENSORFLOW = TensorFlow()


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


def gram(factors: Sequence[tf.Tensor]) -> tf.Tensor:
    """⟨atom_k, atom_l⟩ for atoms given by their (n, K, N) factors."""
    first, *others = (tf.matmul(factor, factor, adjoint_b=True) for factor in factors)
    return tf.math.conj(math.prod(others, start=first))


def correlations(factors: Sequence[tf.Tensor], observations: tf.Tensor) -> tf.Tensor:
    """⟨atom_k, y⟩, as (n, K)."""
    leading = tf.math.conj(antenna_pairs(factors, TENSORFLOW))
    matrices = tf.reshape(observations, (-1, leading.shape[2], factors[2].shape[2]))
    return tf.reduce_sum((leading @ matrices) * tf.math.conj(factors[2]), 2)

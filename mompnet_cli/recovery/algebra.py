"""Small tensor operations that the compiled kernels share."""

from collections.abc import Sequence

import tensorflow as tf

from mompnet_cli.recovery import devices

conj = tf.math.conj


def power(values: tf.Tensor) -> tf.Tensor:
    """|x|² of each entry."""
    return tf.square(tf.math.real(values)) + tf.square(tf.math.imag(values))


def single(values: tf.Tensor) -> tf.Tensor:
    return tf.cast(values, tf.complex64)


def double(values: tf.Tensor) -> tf.Tensor:
    return tf.cast(values, tf.complex128)


def argmax(scores: tf.Tensor) -> tf.Tensor:
    return tf.argmax(scores, output_type=tf.int32)


def combine(weights: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Σ_k weights[k] rows[k]."""
    return tf.matmul(weights[None], rows)[0]


def inner(rows: tf.Tensor, vector: tf.Tensor) -> tf.Tensor:
    """⟨rows[k], vector⟩ for each k, conjugating the rows."""
    return tf.reduce_sum(conj(rows) * vector, 1)


def product(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
    """left @ right for complex matrices, as one real product, which a CPU does much faster."""
    rows = left.shape[0]
    stacked = tf.concat([tf.math.real(left), tf.math.imag(left)], 0)
    both = tf.matmul(stacked, tf.concat([tf.math.real(right), tf.math.imag(right)], 1))
    columns = right.shape[1]
    return tf.complex(
        both[:rows, :columns] - both[rows:, columns:], both[:rows, columns:] + both[rows:, :columns]
    )


def gram(rows: tf.Tensor) -> tf.Tensor:
    """G[k, l] = ⟨rows[k], rows[l]⟩."""
    count = rows.shape[0]
    stacked = tf.concat([tf.math.real(rows), tf.math.imag(rows)], 0)
    both = tf.matmul(stacked, stacked, transpose_b=True)
    return tf.complex(
        both[:count, :count] + both[count:, count:], both[:count, count:] - both[count:, :count]
    )


def outer_rows(factors: Sequence[tf.Tensor], rows: int) -> tf.Tensor:
    """Row by row, the flattened outer product of (rows, N_d) factors; ones if there is none."""
    result = factors[0] if factors else tf.ones((rows, 1), tf.complex64)
    for factor in factors[1:]:
        result = tf.reshape(result[:, :, None] * factor[:, None, :], (rows, -1))
    return result


def contract_except(tensors: tf.Tensor, factors: Sequence[tf.Tensor], kept: int) -> tf.Tensor:
    """Correlate row k of `tensors` (K, N_1 ⋯ N_d) with row k of every factor but one. (K, N)"""
    rows = tensors.shape[0]
    before, after = outer_rows(factors[:kept], rows), outer_rows(factors[kept + 1 :], rows)
    blocks = tf.reshape(tensors, (rows, before.shape[1], -1, after.shape[1]))
    return tf.reduce_sum(blocks * conj(before[:, :, None, None] * after[:, None, None, :]), (1, 3))


def set_row(matrix: tf.Tensor, index: tf.Tensor, row: tf.Tensor) -> tf.Tensor:
    if devices.has_gpu():  # A scatter does not vectorize over a batch.
        return tf.where((tf.range(matrix.shape[0]) == index)[:, None], row, matrix)
    return tf.tensor_scatter_nd_update(matrix, [[index]], row[None])


def solve(matrix: tf.Tensor, right: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
    """matrix⁻¹ right over the first `count` unknowns of a positive definite matrix.

    XLA has no complex solver, and its real ones cannot skip unused slots; Gauss-Jordan
    elimination does both, and needs no pivoting here. Other rows of `right` pass through.
    """
    size = matrix.shape[0]

    def eliminate(pivot: tf.Tensor, table: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        row, column = tf.gather(table, pivot), tf.gather(table, pivot, axis=1)
        row *= 1 / tf.gather(row, pivot)
        is_pivot = (tf.range(size) == pivot)[:, None]
        return pivot + 1, tf.where(is_pivot, row, table - column[:, None] * row)

    start = (0, tf.concat([matrix, right], 1))
    return tf.while_loop(lambda pivot, _: pivot < count, eliminate, start)[1][:, size:]

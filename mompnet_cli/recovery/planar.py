"""Complex matrices held as [real part | imaginary part].

The large operands of MOMP are kept this way because a CPU multiplies real matrices about twice
as fast as complex ones of the same arithmetic.
"""

from typing import NamedTuple

import tensorflow as tf

from mompnet_cli.recovery.algebra import set_row

real, imag = tf.math.real, tf.math.imag


class Planar(NamedTuple):
    """An M × N complex matrix."""

    parts: tf.Tensor  # float32 (M, 2N)

    @classmethod
    def of(cls, matrix: tf.Tensor) -> "Planar":
        return cls(tf.concat([real(matrix), imag(matrix)], 1))

    @property
    def size(self) -> int:
        return self.parts.shape.num_elements() // 2

    def complex(self) -> tf.Tensor:
        return tf.complex(*tf.split(self.parts, 2, 1))

    def with_row(self, index: tf.Tensor, row: tf.Tensor) -> "Planar":
        return Planar(set_row(self.parts, index, tf.concat([real(row), imag(row)], 0)))

    def combine(self, weights: tf.Tensor) -> tf.Tensor:
        """Σ_m weights[m] row_m. With fewer weights than rows, each takes a block of rows."""
        blocks = tf.reshape(self.parts, (weights.shape[0], -1))
        return tf.reshape(self._sums(weights[None], blocks), (-1,))

    def mix(self, weights: tf.Tensor) -> tf.Tensor:
        """weights @ this matrix, for a few rows of `weights` (K, M)."""
        return self._sums(weights, self.parts)[:, 0]

    def _sums(self, weights: tf.Tensor, blocks: tf.Tensor) -> tf.Tensor:
        sums = tf.matmul(tf.concat([real(weights), imag(weights)], 0), blocks)
        sums = tf.reshape(sums, (2, weights.shape[0], -1, 2, self.parts.shape[1] // 2))
        return tf.complex(
            sums[0, ..., 0, :] - sums[1, ..., 1, :], sums[0, ..., 1, :] + sums[1, ..., 0, :]
        )

    def along(self, vectors: tf.Tensor) -> tf.Tensor:
        """⟨vector, row_m⟩ for one vector (N,) as (M,), or for several (K, N) as (K, M)."""
        if vectors.shape.rank == 1:
            forms = tf.unstack(_real_form(vectors[None]))
            return tf.complex(*(tf.linalg.matvec(self.parts, form) for form in forms))
        sums = tf.matmul(self.parts, tf.transpose(_real_form(vectors)))
        return tf.complex(*tf.split(tf.transpose(sums), 2))

    def minus_outer(self, columns: tf.Tensor, rows: tf.Tensor) -> "Planar":
        """This matrix less Σ_k columns[k] rows[k]ᵀ, for `columns` (K, M) and `rows` (K, N)."""
        left = tf.concat([real(columns), imag(columns)], 0)
        return Planar(self.parts - tf.matmul(left, _real_form(rows), transpose_a=True))


def _real_form(rows: tf.Tensor) -> tf.Tensor:
    """The planar form of `rows` above that of j `rows`."""
    a, b = real(rows), imag(rows)
    return tf.concat([tf.concat([a, b], 1), tf.concat([-b, a], 1)], 0)

"""`Aperture.response` in TensorFlow, for coordinates off the grid and for gradients."""

import math
from typing import NamedTuple

import tensorflow as tf

from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.recovery.algebra import single
from mompnet_cli.recovery.dictionary import of_user


class Manifold(NamedTuple):
    """An aperture as real numbers, in the layout of `Aperture.to_vector`."""

    vector: tf.Tensor  # float64 (3N + 2,), or (U, 3N + 2) for U users

    @classmethod
    def from_aperture(cls, aperture: Aperture) -> "Manifold":
        return cls(tf.constant(aperture.to_vector()))

    def of_user(self, user: tf.Tensor) -> "Manifold":
        return Manifold(of_user(self.vector, user))

    @property
    def elements(self) -> int:
        return self.vector.shape[0] // 3

    @property
    def gains(self) -> tf.Tensor:
        n = self.elements
        return single(tf.complex(self.vector[:n], self.vector[n : 2 * n]))

    @property
    def positions(self) -> tf.Tensor:
        return self.vector[2 * self.elements : -2]

    @property
    def coupling(self) -> tf.Tensor:
        return single(tf.complex(self.vector[-2], self.vector[-1]))

    def waves(self, coordinates: tf.Tensor) -> tf.Tensor:
        """exp(+j2π p θ) for `coordinates` (K,), as complex64 (K, N)."""
        cycles = coordinates[:, None] * self.positions
        phase = tf.cast(2 * math.pi * (cycles - tf.stop_gradient(tf.round(cycles))), tf.float32)
        return tf.complex(tf.cos(phase), tf.sin(phase))

    def couple(self, signals: tf.Tensor) -> tf.Tensor:
        """The coupling matrix applied to each row."""
        return signals + self.coupling * neighbours(signals)

    def response(self, coordinates: tf.Tensor) -> tf.Tensor:
        """a(θ), as (K, N)."""
        return self.couple(self.gains * self.waves(coordinates))

    def response_and_slope(self, coordinates: tf.Tensor) -> tf.Tensor:
        """K rows of a(θ), then K rows of da/dθ."""
        signals = self.gains * self.waves(coordinates)
        return self.couple(tf.concat([signals, signals * turning(self.positions)], 0))


def turning(values: tf.Tensor) -> tf.Tensor:
    """j2π times real `values`: what differentiating a wave brings down."""
    return single(tf.complex(tf.zeros_like(values), 2 * math.pi * values))


def neighbours(signals: tf.Tensor) -> tf.Tensor:
    """For each element of each row, the sum of the two beside it."""
    padded = tf.pad(signals, [[0, 0], [1, 1]])
    return padded[:, :-2] + padded[:, 2:]

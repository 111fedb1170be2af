"""A study of narrowband interference, with hardware, a network and a baseline of its own."""

import keras
import numpy as np
import tensorflow as tf

from mompnet_cli import BLOCKS, Block, MOMPnet


def couple_second_neighbours(response, coupling, xp):
    """The paper couples only nearest neighbours. `coupling` has a number for each device."""
    count = len(response.design)
    pairs = np.eye(count, k=2, dtype=complex) + np.eye(count, k=-2)
    return response.mixed(coupling[:, None, None] * pairs + np.eye(count, dtype=complex))


BLOCKS["second_coupling"] = Block(couple_second_neighbours, scope="device", ideal=0j)


def interference(observations, rng, noise_variance, inr_db, share=0.05):
    """More noise, `inr_db` above the receiver's own, on a random `share` of the subcarriers."""
    is_hit = rng.random(observations.shape[-1]) < share
    noise = rng.normal(size=(*observations.shape, 2)) @ [1, 1j] / np.sqrt(2)
    return observations + is_hit * noise * np.sqrt(10 ** (inr_db / 10) * noise_variance)


def misfit(observations, channels, noise_variance):
    """The power that `channels` leave of each subcarrier, in noise variances."""
    left = tf.cast(observations, tf.complex64) - channels
    power = tf.reduce_mean(tf.math.real(left * tf.math.conj(left)), (1, 2), keepdims=True)
    return power / tf.cast(noise_variance, tf.float32)[:, None, None, None]


class RobustNet(MOMPnet):
    """MOMPnet twice over. The second pass is spared the subcarriers that the first cannot fit."""

    def __init__(self, *arguments, threshold=4.0, **keywords):
        super().__init__(*arguments, **keywords)
        start = keras.initializers.Constant(np.log(threshold))
        self.log_threshold = self.add_weight((), start, dtype="float32")

    def call(self, inputs):
        observations, user, noise_variance = inputs
        first = super().call(inputs)
        levels = tf.math.log(misfit(observations, first, noise_variance))
        usual = keras.ops.median(levels, axis=3, keepdims=True)
        trust = tf.complex(tf.sigmoid(4 * (self.log_threshold - levels + usual)), 0.0)
        # The stated noise includes the interference, which the second pass no longer sees.
        variance = tf.cast(noise_variance, tf.float32) * tf.exp(tf.reshape(usual, [-1]))
        return super().call((trust * observations + (1 - trust) * first, user, variance))

    def compute_loss(self, x, y, y_pred, sample_weight=None):
        """The logarithm gives a subcarrier with interference little say."""
        observations, _, noise_variance = x
        return tf.reduce_mean(tf.math.log(misfit(observations, y_pred, noise_variance)))


class Denoiser:
    """A small network that learns how much to keep of each beam and tap, from its power."""

    def __init__(self, width=16, epochs=20):
        keras.utils.set_random_seed(0)
        layers = keras.layers.Dense(width, "tanh"), keras.layers.Dense(1, "sigmoid")
        self.shares, self.epochs = keras.Sequential(layers), epochs

    def features(self, taps):
        """Each tap's power over the median, which the noise and the interference set."""
        power = np.abs(taps) ** 2
        floor = np.median(power, axis=(1, 2, 3), keepdims=True)
        return np.log1p(power / floor).reshape(-1, 1), (power / floor).ravel()

    def fit(self, observations, channels):
        """Naming `channels` makes it supervised."""
        noisy, clean = (
            np.fft.fftn(each[:100], axes=(1, 2, 3)) for each in (observations, channels)
        )
        inputs, weights = self.features(noisy)
        best = (clean / noisy).real.ravel()
        self.shares.compile(keras.optimizers.Adam(0.02), "mse")
        self.shares.fit(inputs, best, 2**14, self.epochs, verbose=0, sample_weight=weights)

    def __call__(self, observations):
        taps = np.fft.fftn(observations, axes=(1, 2, 3))
        shares = self.shares(self.features(taps)[0]).numpy().reshape(taps.shape)
        return np.fft.ifftn(shares * taps, axes=(1, 2, 3))

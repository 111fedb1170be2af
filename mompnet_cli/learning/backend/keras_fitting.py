"""Keras's `fit`, losses and metrics, for a model with three inputs and a complex output."""

from abc import abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.learning.backend import keras, tensors, tf
from mompnet_cli.learning.backend.tensors import TENSORFLOW


class ChannelModel(keras.Model):
    """A model from (observations, user, noise_variance) to channels."""

    @abstractmethod
    def beside_observations(self, observations: tf.Tensor, channels: tf.Tensor) -> list[tf.Tensor]:
        """The `observations`, and what they would hold of `channels`."""

    @property
    def losses(self) -> list[tf.Tensor]:
        """The regularizers and `add_loss` terms, in the precision in which Keras adds them up."""
        return [tf.cast(penalty, keras.config.floatx()) for penalty in super().losses]

    def fit(self, x: Any = None, y: Any = None, *arguments: Any, **keywords: Any) -> Any:
        if isinstance(validation := keywords.get("validation_data"), tuple | list):
            inputs, *rest = _as_keras_batch(validation)
            keywords["validation_data"] = (_one_for_each(inputs), *rest)
        return super().fit(_one_for_each(x), _target(y, keywords), *arguments, **keywords)

    def evaluate(self, x: Any = None, y: Any = None, *arguments: Any, **keywords: Any) -> Any:
        return super().evaluate(_one_for_each(x), _target(y, keywords), *arguments, **keywords)

    def predict(self, x: Any, *arguments: Any, **keywords: Any) -> Any:
        return super().predict(_one_for_each(x), *arguments, **keywords)

    def train_step(self, data: Any) -> Any:
        return super().train_step(_as_keras_batch(data))

    def test_step(self, data: Any) -> Any:
        return super().test_step(_as_keras_batch(data))

    def predict_step(self, data: Any) -> Any:
        return super().predict_step(_as_keras_batch(data))

    def _compared(self, x: Any, y: Any, estimates: tf.Tensor) -> list[tf.Tensor]:
        """The target and the estimates. With no true channels, the observations are the target."""
        if y is not None and len(y.shape) > 1:
            return [tf.cast(y, tf.complex64), estimates]
        return self.beside_observations(tf.cast(x[0], tf.complex64), estimates)

    def compute_loss(
        self, x: Any = None, y: Any = None, y_pred: Any = None, sample_weight: Any = None, **_: Any
    ) -> tf.Tensor:
        """By default the paper's cost (4) with each term divided by ‖y‖², plus any regularizers.

        A loss function of your own gets complex tensors. One of Keras's gets their real and
        imaginary parts along a last axis. `sample_weight` has one weight for each observation.
        """
        target, estimates = self._compared(x, y, y_pred)
        loss = getattr(self, "loss", None)
        if loss is not None and _is_from_keras(loss):
            parts = map(_real_pairs, (target, estimates))
            return super().compute_loss(x, *parts, _by_observation(sample_weight, 4))
        losses = tf.cast((loss or _normalized_errors)(target, estimates), tf.float64)
        if sample_weight is not None:
            require(
                losses.shape.rank,
                "sample_weight needs a loss for each observation, and this loss function returns "
                "one number. Leave out its mean over the first axis.",
            )
            losses *= _by_observation(tf.cast(sample_weight, tf.float64), losses.shape.rank)
        mean = tf.cast(tf.reduce_mean(losses), keras.config.floatx())
        return sum(map(tf.reduce_sum, self.losses), mean)

    def compute_metrics(self, x: Any, y: Any, y_pred: Any, sample_weight: Any = None) -> Any:
        """Metrics get real and imaginary parts along a last axis, as Keras's losses do."""
        parts = map(_real_pairs, self._compared(x, y, y_pred))
        return super().compute_metrics(x, *parts, _by_observation(sample_weight, 4))


def _as_keras_batch(data: Any) -> Any:
    """Keras would take a plain (observations, user, noise_variance) for (x, y, sample_weight)."""
    is_plain = isinstance(data, tuple | list) and not isinstance(data[0], tuple | list)
    return (tuple(data),) if is_plain else data


def _one_for_each(inputs: Any) -> Any:
    """Keras cuts every input into batches, so one user or variance for all is repeated."""
    if not isinstance(inputs, tuple | list):
        return inputs
    observations, *others = inputs
    repeated = (np.full(len(observations), v) if np.size(v) == 1 else v for v in others)
    return (observations, *repeated)


def _target(y: Any, keywords: dict[str, Any]) -> Any:
    """Keras drops `sample_weight` if there is no target, so a vector then stands in for one."""
    weights = keywords.get("sample_weight")
    return np.zeros(len(weights)) if y is None and weights is not None else y


def _is_from_keras(loss: Any) -> bool:
    while isinstance(loss, partial):
        loss = loss.func
    is_function = getattr(loss, "__module__", "").startswith("keras.")
    return is_function or isinstance(loss, str | list | tuple | Mapping | keras.losses.Loss)


def _normalized_errors(target: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    errors, energies = (
        tf.reduce_sum(tensors.power(TENSORFLOW.complex(h)), range(1, len(h.shape)))
        for h in (target - estimates, target)
    )
    return tf.math.divide_no_nan(errors, energies)


def _real_pairs(values: tf.Tensor) -> tf.Tensor:
    return tf.stack([tf.math.real(values), tf.math.imag(values)], -1)


def _by_observation(weights: Any, rank: int) -> Any:
    """With axes added behind. Broadcasting would add them in front, and weigh the subcarriers."""
    if weights is None:
        return None
    weights = tf.convert_to_tensor(weights)
    return weights[(..., *[None] * (rank - weights.shape.rank))]

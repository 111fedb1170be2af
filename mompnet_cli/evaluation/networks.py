"""A subclass of `MOMPnet` as a baseline, which Keras trains on the run's training set."""

import inspect
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.plugins import Call
from mompnet_cli.learning.backend import keras
from mompnet_cli.learning.network import MOMPnet
from mompnet_cli.learning.schedule import Schedule
from mompnet_cli.learning.settings import PAPER_PARAMETERS, Training

_OF_TRAINING = ("epochs", "batch_size", "learning_rate", "max_atoms", "seed", "supervised")


def as_baseline(call: Call) -> Call:
    """Arguments that are about training stay here, unless the subclass names them itself."""
    arguments, named = call.arguments, inspect.signature(call.target).parameters
    ours = {key: arguments.pop(key) for key in _OF_TRAINING if key in arguments.keys() - named}
    return replace(call, function=partial(_Network, call.title, call.target, arguments, **ours))


class _Network:
    """It starts from nominal hardware, with the blocks and the estimator of the run's model."""

    def __init__(
        self,
        title: str,
        subclass: type[MOMPnet],
        arguments: dict[str, Any],
        calibration: Calibration,
        supervised: bool = False,
        **training: Any,
    ) -> None:
        try:
            self._title, self._training = title, Training(optimizer="adam", **training)
        except InputError as error:
            raise InputError(f"{title}: {str(error).removeprefix('train.')}") from None
        keras.utils.set_random_seed(self._training.seed)
        usual: dict[str, Any] = {
            "shape": calibration.system,
            "users": calibration.labels,
            "learn": calibration.learned_blocks or PAPER_PARAMETERS,
            "estimator": calibration.recovery,
            "hardware": calibration.kind,
        }
        self._net = subclass(**usual | arguments)
        self.calibration = self._net.calibration
        self.fit: Callable[..., Any] = self._fit
        if "observations" in inspect.signature(self._net.fit).parameters:
            self.fit = self._net.fit
        elif not supervised:
            self.fit = partial(self._fit, channels=None)

    def _fit(
        self,
        stored_observations: np.ndarray,
        user: np.ndarray,
        noise_variance: np.ndarray,
        channels: np.ndarray | None,
    ) -> None:
        """As `train.optimizer=adam` does, unless the subclass has compiled itself."""
        net, training, recovery = self._net, self._training, self._net.recovery
        schedule = Schedule(training, net.calibration(), net.learn, len(user))
        if not net.compiled:
            first = schedule.learning_rate(0, devices=1)
            rates = keras.optimizers.schedules.CosineDecay(first, schedule.steps)
            net.compile(keras.optimizers.Adam(rates))
        plans = map(schedule.at, itertools.count())

        def next_step(*_: Any, **__: Any) -> None:
            net.recovery = next(plans).applied_to(recovery)
            advance(1)

        with console.progress(f"Training {type(net).__name__}", schedule.steps) as advance:
            history = net.fit(
                (stored_observations, user, noise_variance),
                channels,
                batch_size=training.batch_size,
                epochs=schedule.steps // schedule.steps_per_epoch,
                verbose=0,
                callbacks=[keras.callbacks.LambdaCallback(on_train_batch_begin=next_step)],
            )
        net.recovery = recovery
        require(
            all(map(math.isfinite, history.history["loss"])),
            f"{self._title} has a loss that is not finite. Correct it, or lower its learning_rate.",
        )

    def __call__(
        self, stored_observations: np.ndarray, user: np.ndarray, noise_variance: np.ndarray
    ) -> Any:
        return self._net((stored_observations, user, noise_variance))

"""An estimator that is a function or a class, and that names the inputs it needs."""

import sys
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.calibration.other_pilots import on_pilots
from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import Call, blamed
from mompnet_cli.evaluation.inputs import Batch, BatchInputs, Setting, SharedInputs, TrainingInputs
from mompnet_cli.pipeline.batches import Estimate


@dataclass(frozen=True)
class Baseline:
    call: Call
    model: Calibration  # the run's, which it may ask for
    is_supervised: bool

    @classmethod
    def trained(cls, call: Call, setting: Setting) -> Self:
        """A class is made into an instance, and any `fit` of that is called."""
        if _is_a_mompnet(call.target):
            from mompnet_cli.evaluation.networks import as_baseline

            call = as_baseline(call)
        call, is_supervised = call.instance(SharedInputs(setting.model)), False
        if hasattr(call.target, "fit"):
            fit = replace(call, function=call.target.fit)
            fit(TrainingInputs(setting))
            is_supervised = "channels" in fit.inputs
        return cls(call, setting.model, is_supervised)

    def __call__(self, batch: Batch) -> Estimate:
        result = self.call(BatchInputs(self.model, batch))
        shape = len(batch.rows), *self.model.system.shape
        channels = self.call.numbers(result, shape, "channels")
        require(
            np.isfinite(channels).all(), f"{self.call.title} returned NaN or infinity. Correct it."
        )
        return Estimate(channels)

    def own_calibration(self) -> Calibration | None:
        """What its method `calibration` returns, if it has one."""
        if not callable(method := getattr(self.call.target, "calibration", None)):
            return None
        with blamed(self.call.title):
            own = method()
        require(
            isinstance(own, Calibration),
            f"{self.call.title} has a method calibration, which must return a Calibration.",
        )
        return on_pilots(own, self.model.system)


def _is_a_mompnet(target: object) -> bool:
    """Only a program that has loaded TensorFlow can have one."""
    network = sys.modules.get("mompnet_cli.learning.network")
    return bool(network and isinstance(target, type) and issubclass(target, network.MOMPnet))

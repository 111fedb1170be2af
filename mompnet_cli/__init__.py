"""Self-calibrating channel estimation and localization for large MIMO arrays."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from mompnet_cli.common.moved import MovedModules

if TYPE_CHECKING:
    from mompnet_cli.api import *  # noqa: F403
    from mompnet_cli.learning.network import MOMPnet
    from mompnet_cli.link_level.estimator import SionnaChannelEstimator

sys.meta_path.append(MovedModules())  # type: ignore[arg-type]

__version__ = "0.4.0"
__all__ = [
    "BLOCKS",
    "Axis",
    "Block",
    "Calibration",
    "Estimates",
    "Estimator",
    "InputError",
    "MOMPnet",
    "Prior",
    "Recovery",
    "SimulatedData",
    "SionnaChannelEstimator",
    "System",
    "Training",
    "calibrate",
    "correct",
    "estimate",
    "iq_imbalance",
    "load",
    "phase_noise",
    "quantize",
    "simulate",
    "slot_observations",
]
# The names that need TensorFlow, with their modules.
_LATE = {"MOMPnet": "learning.network", "SionnaChannelEstimator": "link_level.estimator"}


def __getattr__(name: str) -> Any:
    # `mompnet --help` should not wait for the API, nor the API for TensorFlow.
    if name in __all__:
        return getattr(import_module(f"mompnet_cli.{_LATE.get(name, 'api')}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__]

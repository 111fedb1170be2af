"""Self-calibrating channel estimation and localization for large MIMO arrays."""

from typing import Any

__version__ = "0.1.0"
__all__ = [
    "Calibration",
    "Estimates",
    "InputError",
    "Prior",
    "Recovery",
    "Training",
    "calibrate",
    "estimate",
]


def __getattr__(name: str) -> Any:
    # The API loads TensorFlow, which `mompnet --help` should not wait for.
    if name in __all__:
        from mompnet_cli import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

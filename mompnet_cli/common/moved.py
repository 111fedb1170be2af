"""Modules that earlier releases had elsewhere, and that can still be imported from there."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "limits": "common.limits",
    "parallel": "common.parallel",
    "surroundings": "pipeline.surroundings",
    "verdict": "checks",
    "localization.mapped": "maps",
    "errors": "common.errors",
    # These are named inside a calibration that was pickled.
    "learning.model": "calibration.model",
    "physics.aperture": "physics.hardware",
    "physics.sensing": "common.moved",
    "notices": "common.notices",
    "checks.notices": "common.notices",
}


class Sensing:
    """Stands in for values that such a pickle has cached, and that nothing reads any more."""

    def __new__(cls, *_: object) -> "Sensing":
        return super().__new__(cls)


_Maps = Sensing


class MovedModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, inner = name.partition(".")
        return ModuleSpec(name, self) if package == "mompnet_cli" and inner in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """Python makes an empty one."""

    def exec_module(self, module: ModuleType) -> None:
        home = _HOMES[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = import_module(f"mompnet_cli.{home}")

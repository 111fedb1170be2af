"""Start Sionna RT, and load a Mitsuba scene into it at a given carrier."""

import re
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any
from xml.etree import ElementTree

import numpy as np
import yaml

from mompnet_cli.common.errors import InputError, require
from mompnet_cli.common.resources import SCENES
from mompnet_cli.sources.scene_xml import SceneXml

_VARIANTS = ("cuda_ad_mono_polarized", "llvm_ad_mono_polarized")
# Rounding: Sionna compares a single-precision carrier with the ends of each material's range.
_ROUNDING = 2e-7
_tracing = threading.Lock()


class RayTracerUnavailable(InputError):
    """Sionna RT cannot start on this machine."""

    def advising(self, way_round: str) -> "RayTracerUnavailable":
        return RayTracerUnavailable(f"{self} {way_round}")


def load_sionna() -> ModuleType:
    """Import Sionna RT, or explain how to do without it."""
    try:
        import mitsuba

        if mitsuba.variant() not in (None, *_VARIANTS):  # Sionna works with no other.
            mitsuba.set_variant(*_VARIANTS)
        import sionna.rt
    except (ImportError, RuntimeError, OSError) as error:
        cause = (str(error).strip().splitlines() or ["no reason given"])[0]
        raise RayTracerUnavailable(
            f"The ray tracer cannot start ({cause}). It needs LLVM: `apt install llvm` on Debian "
            "or Ubuntu, `brew install llvm` on macOS, and DRJIT_LIBLLVM_PATH set to the library "
            "if it is still not found."
        ) from error
    return sionna.rt


@contextmanager
def tracing() -> Iterator[None]:
    """Use the ray tracer inside this. Its settings are global, so one thread has them at a time,
    and a variant of Mitsuba that the caller has chosen is put back."""
    with _tracing:
        mitsuba = sys.modules.get("mitsuba")
        theirs = mitsuba and mitsuba.variant()
        try:
            yield
        finally:
            if mitsuba and theirs:
                mitsuba.set_variant(theirs)


def builtin_scene(name: str) -> Path:
    """The XML file of one of our scenes or of Sionna's, which is not started for it."""
    spec = find_spec("sionna")
    theirs = [
        Path(path, "rt", "scenes") for path in (spec and spec.submodule_search_locations) or []
    ]
    known = {file.stem: file for at in (SCENES, *theirs) for file in sorted(at.glob("*/*.xml"))}
    if name not in known and not theirs:
        load_sionna()
    require(
        name in known,
        f"There is no scene '{name}'. Give your own as scene.file=SCENE.xml, or choose from: "
        f"{', '.join(known)}.",
    )
    return known[name]


def scene_preset(scene: str) -> dict[str, Any]:
    """The one of scenes/ that is called `scene` or names it, or else that of a user's own."""
    presets = {file.stem: yaml.safe_load(file.read_text("utf-8")) for file in SCENES.glob("*.yaml")}
    matching = (each for stem, each in presets.items() if scene in (stem, each["name"]))
    return next(matching, presets["custom"] | {"name": scene})


def scene_file(scene: str) -> Path:
    """The XML file that `scene` is or names."""
    require(scene != "custom", "scene=custom needs scene.file=SCENE.xml or scene.name=NAME.")
    file = Path(scene).expanduser()
    if file.name == scene and not file.suffix:
        return builtin_scene(scene_preset(scene)["name"])
    require(file.is_file(), f"There is no file {file}. scene.file takes a Mitsuba XML scene.")
    return file


def scene_files(xml: Path) -> list[Path]:
    """A scene's XML files and the meshes that they name."""
    return SceneXml.read(xml).files


def load_scene(file: Path, carrier_hz: float, origin_m: np.ndarray) -> Any:
    """Sionna's `Scene`, with its materials at `carrier_hz` and its zero moved to `origin_m`."""
    text = SceneXml.read(file).text(origin_m)
    load_sionna()
    module: Any = import_module("sionna.rt.scene")
    default = module.DEFAULT_FREQUENCY
    try:
        # A scene is born at this frequency, and fails there if one material does not hold.
        module.DEFAULT_FREQUENCY = _within_ranges(carrier_hz, _itu_materials(text), file)
        return module.load_scene_from_string(text)
    except InputError:
        raise
    except Exception as error:  # Sionna and Mitsuba report a bad scene with errors of every kind.
        last = str(error).rpartition("Error: ")[2]  # Mitsuba may quote a whole Python traceback.
        cause = re.sub(r"\s+", " ", last)[:300].rstrip(". ")
        raise InputError(
            f"Sionna cannot load {file.name}: {cause}. It needs a Mitsuba XML scene of triangle "
            "meshes with radio materials."
        ) from error
    finally:
        module.DEFAULT_FREQUENCY = default


def _itu_materials(text: str) -> set[str]:
    """The ITU materials that a scene's shapes are made of."""
    root = ElementTree.fromstring(import_module("sionna.rt.scene_utils").process_xml(text))
    used = {item.get("id") for item in root.findall(".//shape/ref") + root.findall(".//shape/bsdf")}
    return {
        kind.attrib["value"]
        for bsdf in root.findall(".//bsdf[@type='itu-radio-material']")
        for kind in bsdf.findall("string[@name='type']")
        if bsdf.get("id") in used
    }


def _within_ranges(carrier_hz: float, materials: set[str], file: Path) -> float:
    """The carrier, moved by a rounding error if it lies on the end of a material's range."""
    table = import_module("sionna.rt.radio_materials.itu").ITU_MATERIALS_PROPERTIES
    ranges = {name: list(table[name]) for name in sorted(materials) if name in table}
    listing = "; ".join(
        f"{name} " + " and ".join(f"{low:g} to {high:g}" for low, high in spans)
        for name, spans in ranges.items()
    )
    frequency = carrier_hz
    for name, spans in ranges.items():
        holding = [(low, high) for low, high in spans if low <= carrier_hz / 1e9 <= high]
        require(
            holding,
            f"{name} in {file.name} is not defined at {carrier_hz / 1e9:g} GHz. Choose a "
            f"carrier_hz within all of the scene's materials, in GHz: {listing}.",
        )
        low, high = holding[0]
        frequency = min(max(frequency, 1e9 * low * (1 + _ROUNDING)), 1e9 * high * (1 - _ROUNDING))
    return frequency

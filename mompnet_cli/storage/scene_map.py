"""A scene's map, as it is cached."""

from pathlib import Path

from mompnet_cli.physics.scene_map import MapPlan, SceneMap
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.hdf5 import Field, Provenance

_ARRAYS = {
    "images_m": ("m", "image xyz"),
    "turns": ("1", "image xyz xyz"),
    "walls": ("1", "image"),
    "bounces": ("1", "image"),
    "centres_m": ("m", "cell xyz"),
    "beam_counts": ("1", "cell"),
    "images": ("index", "beam"),
    "lit": ("1", "beam"),
    "amplitudes": ("1", "beam"),
    "outlines_m": ("m", "segment end xy"),
    "slopes": ("1", ""),
    "seems_y_up": ("1", ""),
}


def write_map(path: Path, scene: SceneMap, provenance: Provenance) -> None:
    with hdf5.create(path, "map", provenance) as file:
        hdf5.put(file, {name: Field(getattr(scene, name), *rest) for name, rest in _ARRAYS.items()})


def read_map(path: Path, plan: MapPlan) -> SceneMap:
    with hdf5.open_file(path, "map") as file, hdf5.parsing(path):
        return SceneMap(plan, **{name: array[()] for name, array in file.items()})

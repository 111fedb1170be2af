"""A scene's map: from the cache, or else built and put there."""

import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.errors import InputError
from mompnet_cli.maps.scene_map import MapPlan, SceneMap
from mompnet_cli.recovery.kernels import compiled
from mompnet_cli.sources.scenes import RayTracerUnavailable, scene_files, tracing
from mompnet_cli.storage import hdf5

_MOST_CACHED = 30  # Budget: maps on disk.
_ARRAYS = {
    "sources_m": ("m", "source xyz"),
    "turns": ("1", "source xyz xyz"),
    "walls": ("1", "source"),
    "bounces": ("1", "source"),
    "centres_m": ("m", "cell xyz"),
    "arrival_counts": ("1", "cell"),
    "sources": ("index", "arrival"),
    "lit": ("1", "arrival"),
    "amplitudes": ("1", "arrival"),
    "outlines_m": ("m", "segment end xy"),
    "slopes": ("1", ""),
    "seems_y_up": ("1", ""),
}


def cache_folder() -> Path | None:
    """Beside the compiled code, if that has a place."""
    folder = compiled.cache_folder()
    return folder and folder.parent / "maps"


@dataclass(frozen=True)
class MapSource:
    file: Path
    plan: MapPlan

    @cached_property
    def provenance(self) -> hdf5.Provenance:
        """The scene counts by its content, so that an edited one is mapped afresh."""
        settings = asdict(self.plan)
        site = self.plan.site  # An upright array's yaw changes nothing on the map.
        pose = [*site.position_m, site.downtilt_rad, site.yaw_rad if site.downtilt_rad else 0]
        settings["site"] = np.round(pose, 6).tolist()
        digest = hdf5.digest(map(hdf5.file_digest, scene_files(self.file)))
        return hdf5.Provenance(settings, {"scene": digest})

    def load(self) -> SceneMap:
        folder = cache_folder()
        path = folder and folder / f"{self.provenance.recipe}.h5"
        if path:  # One that is absent or damaged is built.
            with suppress(InputError), hdf5.open_file(path, "map") as file, hdf5.parsing(path):
                return SceneMap(self.plan, **{name: array[()] for name, array in file.items()})
        from mompnet_cli.maps.building import build_map

        x, y, z = self.plan.site.position_m
        console.say(f"Mapping {self.file.stem} from ({x:g}, {y:g}, {z:g}). This is done once.")
        try:
            with tracing():
                scene = build_map(self.file, self.plan)
        except RayTracerUnavailable as error:
            raise error.advising("Or do without the map: localization.map=false.") from error
        if path:
            with suppress(InputError, OSError):  # A full disk costs only the next start.
                fields = {n: hdf5.Field(getattr(scene, n), *rest) for n, rest in _ARRAYS.items()}
                with hdf5.create(path, "map", self.provenance) as file:
                    hdf5.put(file, fields)
                for old in sorted(path.parent.glob("*.h5"), key=os.path.getmtime)[:-_MOST_CACHED]:
                    old.unlink()
        return scene

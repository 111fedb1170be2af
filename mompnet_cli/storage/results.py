"""results.h5 and the files of `reproduce`: named arrays, with their summary beside them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.system import System
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.atomic import to_json
from mompnet_cli.storage.hdf5 import Field, Provenance

Study = tuple[dict[str, Field], dict[str, Any]]  # the arrays and the metrics of one such file


@dataclass(frozen=True)
class Results:
    """All that a figure or a table is drawn from."""

    arrays: dict[str, Any]  # by their path in the file
    metrics: dict[str, Any]
    hardware: dict[str, Hardware]
    place: Place | None
    system: System | None = None

    def __getitem__(self, name: str) -> Any:
        return self.arrays[name]

    def __contains__(self, name: str) -> bool:
        return name in self.arrays


def write_results(
    path: Path, fields: Mapping[str, Field], metrics: dict[str, Any], provenance: Provenance
) -> None:
    with hdf5.create(path, "results", provenance) as file:
        hdf5.put(file, {**fields, "metrics": Field(to_json(metrics), "JSON")})


def read_results(path: Path) -> Results:
    arrays: dict[str, Any] = {}

    def keep(name: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Dataset):
            arrays[name] = hdf5.read_field(item)

    with hdf5.open_file(path, "results") as file, hdf5.parsing(path):
        file.visititems(keep)
        states = file.get("hardware", {})
        return Results(
            arrays=arrays,
            metrics=json.loads(arrays.pop("metrics")),
            hardware={name: records.read_hardware(group) for name, group in states.items()},
            place=records.read_place(file["scene"]) if "scene" in file else None,
            system=records.read_system(file["system"]) if "system" in file else None,
        )

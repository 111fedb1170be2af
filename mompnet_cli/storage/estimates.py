"""estimates.h5: channels, paths and positions, one row for each observation."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

import h5py
import numpy as np

from mompnet_cli.checks.observations import GoodnessOfFit
from mompnet_cli.common.notices import Notice
from mompnet_cli.localization.positions import Locations, Status
from mompnet_cli.physics.channels import path_angles, path_table
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.rows import write_rows

# Each field of `PathTable`, in order: its name in the file and its unit.
_PATHS = [
    ("count", "1"),
    ("gain", "channel"),
    ("delay_s", "s"),
    ("bs_cosine", "1"),
    ("ms_cosine", "1"),
]


@dataclass(frozen=True)
class EstimatesWriter:
    file: h5py.File
    channels: h5py.Dataset
    system: System
    arrays: dict[str, h5py.Dataset] = field(default_factory=dict)

    def write_batch(self, start: int, channels: np.ndarray, fit: Fit) -> None:
        write_rows(self.channels, start, channels)
        fields = {
            **{
                f"paths/{name}": (values, unit)
                for (name, unit), values in zip(_PATHS, path_table(self.system, fit), strict=True)
            },
            **{
                f"paths/{end}_angles": (values, "rad")
                for end, values in path_angles(self.system, fit).items()
            },
            "diffuse_share": (fit.diffuse_shares, "1"),
            "wiener_filtered": (fit.wiener_filtered, "1"),
            "error_variance": (fit.errors / math.prod(self.system.shape), "channel²"),
        }
        for name, (values, unit) in fields.items():
            if name not in self.arrays:  # A chunk for each batch, so that none is read back.
                shape = (len(self.channels), *values.shape[1:])
                last = ["bs_slant", "ms_slant"] if name == "paths/gain" else ["azimuth_zenith"]
                axes = " ".join(["observation", "path", *last][: values.ndim])
                self.arrays[name] = hdf5.reserve(
                    self.file, name, shape, values.dtype, unit, axes, len(values)
                )
            self.arrays[name][start : start + len(values)] = values

    def write_locations(
        self, locations: Locations, goodness: GoodnessOfFit, notices: list[Notice]
    ) -> None:
        records.put_notices(self.file, notices)
        fields = {
            "positions": Field(locations.candidates, "m", "observation mirror xyz"),
            "position": Field(locations.chosen, "m", "observation xyz"),
            "position_uncertainty": Field(locations.uncertainty_m, "m", "observation"),
            "los_confidence": Field(locations.confidence, "1", "observation"),
            "fix_status": Field(locations.status, "code", "observation"),
        }
        optional = {
            "position_confidence": (locations.map_confidence, "1", "observation"),
            "timing_offset": (locations.timing_offsets_s, "s", "observation"),
            "timing_uncertainty": (locations.timing_uncertainty_s, "s", "observation"),
            "direction_cosines": (locations.direction_cosines, "1", "observation array_axis"),
        }
        fields |= {name: Field(*each) for name, each in optional.items() if each[0] is not None}
        hdf5.put(self.file, fields | goodness_fields(goodness))
        self.file["fix_status"].attrs["codes"] = " ".join(s.name.lower() for s in Status)


@contextmanager
def create_estimates(
    path: Path, data: Observations, anchors: int, provenance: Provenance
) -> Iterator[EstimatesWriter]:
    shape = (len(data), *data.system.shape)
    with hdf5.stream(path, "estimates", provenance, 8 * math.prod(shape)) as file:
        file.attrs["anchors"] = anchors
        channels = hdf5.reserve(
            file, "channels", shape, np.complex64, "channel", records.CHANNEL_AXES
        )
        fields = {
            "user": Field(data.users, "index", "observation"),
            "user_labels": Field(data.labels, "1", "user"),
            "frequencies_hz": records.system_fields(data.system)["frequencies_hz"],
        }
        hdf5.put(file, fields)
        yield EstimatesWriter(file, channels, data.system)


def goodness_fields(goodness: GoodnessOfFit) -> dict[str, Field]:
    return {f"fit/{name}": Field(v, "1", "observation") for name, v in goodness._asdict().items()}


def read_notices(path: Path, kind: str = "estimates") -> tuple[Notice, ...]:
    with hdf5.open_file(path, kind) as file, hdf5.parsing(path):
        return records.read_notices(file)

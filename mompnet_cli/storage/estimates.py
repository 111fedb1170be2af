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
from mompnet_cli.localization.positions import Locations, Status, Witness
from mompnet_cli.physics.channels import path_angles, path_curvatures, path_table
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.rows import write_rows

_PATHS = {
    "counts": ("paths/count", "1", "observation"),
    "gains": ("paths/gain", "channel", "observation path bs_slant ms_slant"),
    "delays_s": ("paths/delay_s", "s", "observation path"),
    "bs_cosines": ("paths/bs_cosine", "1", "observation path"),
    "ms_cosines": ("paths/ms_cosine", "1", "observation path"),
}
_LOCATIONS = {
    "candidates": ("positions", "m", "observation mirror xyz"),
    "chosen": ("position", "m", "observation xyz"),
    "uncertainty_m": ("position_uncertainty", "m", "observation"),
    "confidence": ("los_confidence", "1", "observation"),
    "status": ("fix_status", "code", "observation"),
    "vouched_by": ("vouched_by", "flags", "observation"),
    "map_confidence": ("position_confidence", "1", "observation"),
    "timing_offsets_s": ("timing_offset", "s", "observation"),
    "timing_uncertainty_s": ("timing_uncertainty", "s", "observation"),
    "direction_cosines": ("direction_cosines", "1", "observation array_axis"),
    "direction_uncertainty": ("direction_uncertainty", "1", "observation array_axis"),
    "direction_lobes": ("direction_lobes", "1", "observation lobe array_axis"),
}


@dataclass(frozen=True)
class EstimatesWriter:
    file: h5py.File
    channels: h5py.Dataset
    data: Observations
    arrays: dict[str, h5py.Dataset] = field(default_factory=dict)

    def write_batch(self, start: int, channels: np.ndarray, fit: Fit) -> None:
        write_rows(self.channels, start, channels)
        variances = self.data.error_variances(fit.errors)
        fields = records.fields_of(path_table(self.data.system, fit), _PATHS) | {
            "diffuse_share": Field(fit.diffuse_shares, "1", "observation"),
            "wiener_filtered": Field(fit.wiener_filtered, "1", "observation"),
            "error_variance": Field(variances, "channel²", "observation"),
        }
        for end, angles in path_angles(self.data.system, fit).items():
            fields[f"paths/{end}_angles"] = Field(angles, "rad", "observation path azimuth_zenith")
        if (curvatures := path_curvatures(self.data.system, fit)) is not None:
            fields["paths/curvature"] = Field(curvatures, "1/m", "observation path")
        for name, (values, unit, axes) in fields.items():
            if name not in self.arrays:  # A chunk for each batch, so that none is read back.
                shape = (len(self.channels), *values.shape[1:])
                axes = " ".join(axes.split()[: values.ndim])  # One polarization has no slants.
                self.arrays[name] = hdf5.reserve(
                    self.file, name, shape, values.dtype, unit, axes, len(values)
                )
            self.arrays[name][start : start + len(values)] = values

    def write_locations(
        self, locations: Locations, goodness: GoodnessOfFit, notices: list[Notice]
    ) -> None:
        records.put_notices(self.file, notices)
        hdf5.put(self.file, records.fields_of(locations, _LOCATIONS) | goodness_fields(goodness))
        self.file["fix_status"].attrs["codes"] = " ".join(s.name.lower() for s in Status)
        flags = (f"{each.value}={name.lower()}" for name, each in Witness.__members__.items())
        self.file["vouched_by"].attrs["flags"] = " ".join(flags)


@contextmanager
def create_estimates(
    path: Path, data: Observations, anchors: int, provenance: Provenance
) -> Iterator[EstimatesWriter]:
    shape = (len(data), *data.system.shape)
    with hdf5.stream(path, "estimates", provenance, 8 * math.prod(shape)) as file:
        file.attrs["anchors"] = anchors
        frequencies = records.system_fields(data.system)["frequencies_hz"]
        hdf5.put(file, records.user_fields(data) | {"frequencies_hz": frequencies})
        yield EstimatesWriter(file, records.reserve_channels(file, "channels", shape), data)


def goodness_fields(goodness: GoodnessOfFit) -> dict[str, Field]:
    return {f"fit/{name}": Field(v, "1", "observation") for name, v in goodness._asdict().items()}


def read_notices(path: Path, kind: str = "estimates") -> tuple[Notice, ...]:
    with hdf5.open_file(path, kind) as file, hdf5.parsing(path):
        return records.read_notices(file)

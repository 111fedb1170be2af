"""dataset.h5: what a receiver sees at the top, and ground truth in a group of its own."""

import json
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path

import h5py
import numpy as np

from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common import limits
from mompnet_cli.common.notices import Notice
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.truth import Truth
from mompnet_cli.physics.waves import EXACT, PLANE
from mompnet_cli.storage import hdf5, records
from mompnet_cli.storage.hdf5 import Field, Provenance
from mompnet_cli.storage.records import under
from mompnet_cli.storage.rows import StoredRows


@dataclass(frozen=True)
class Dataset:
    """Everything but ground truth."""

    data: Observations
    is_test: np.ndarray  # (n,)
    place: Place
    setup: Setup = field(default_factory=Setup)
    notices: tuple[Notice, ...] = ()

    @property
    def train_rows(self) -> np.ndarray:
        return np.flatnonzero(~self.is_test)

    @property
    def test_rows(self) -> np.ndarray:
        """The held-out rows or, if none are held out, all of them."""
        return np.flatnonzero(self.is_test if self.is_test.any() else ~self.is_test)


def write_dataset(
    path: Path,
    dataset: Dataset,
    truth: Truth,
    batches: Iterable[tuple[np.ndarray, np.ndarray | None]],
    provenance: Provenance,
) -> None:
    """Write `dataset`, whose observations and true channels arrive in order as `batches`."""
    data = dataset.data
    fields = {
        **records.user_fields(data),
        "noise_variance": Field(data.noise_variances, "channel²", "observation"),
        "is_test": Field(dataset.is_test, "1", "observation"),
        **under("system", records.system_fields(data.system)),
        **under("scene", records.place_fields(dataset.place)),
    }
    if data.bursts is not None:
        fields["burst"] = Field(data.bursts, "index", "observation")
    if data.recordings is not None:
        fields["recording"] = Field(data.recordings.tolist(), "1", "observation")
    if truth.timing_offsets_s is not None and truth.timing_offsets_s.any():
        fields["truth/timing_offset"] = Field(truth.timing_offsets_s, "s", "observation")
    if truth.positions_m is not None:
        fields["truth/positions"] = Field(truth.positions_m, "m", "observation xyz")
    if truth.directions is not None:
        fields["truth/directions"] = Field(truth.directions, "1", "observation xyz")
    if truth.waves == EXACT:
        fields["truth/exact_waves"] = Field(True, "1", "")
    if truth.hardware is not None:
        fields |= under("truth/hardware", records.hardware_fields(truth.hardware))
    if truth.links is not None:
        fields |= under("truth/links", records.links_fields(truth.links))

    shapes = {"observations": (len(data), *data.system.observed_shape)}
    if truth.channels is not None:
        shapes["truth/channels"] = (len(data), *data.system.shape)
    # What it keeps for `train` to choose from does not make it another data set.
    setup, size_bytes = dataset.setup.to_keys(), 8 * sum(map(math.prod, shapes.values()))
    identity = replace(provenance, config=provenance.config | {"told": setup}).recipe
    with hdf5.stream(path, "dataset", provenance, size_bytes, identity) as file:
        file.attrs["told"] = json.dumps(provenance.config.get("told", {}) | setup)
        records.put_notices(file, dataset.notices)
        hdf5.put(file, fields)
        arrays = [records.reserve_channels(file, name, shape) for name, shape in shapes.items()]
        start = 0
        for batch in batches:
            for array, values in zip(arrays, batch, strict=False):
                array[start : start + len(batch[0])] = values
            start += len(batch[0])


@contextmanager
def open_dataset(path: Path, memory_mb: int = limits.DEFAULT_MEMORY_MB) -> Iterator[Dataset]:
    """The data set, with its observations left on disk. Ground truth is not touched."""
    with hdf5.open_file(path, "dataset") as file:
        with hdf5.parsing(path):
            values, system = file["observations"], records.read_system(file["system"])
            limits.check_shape(len(values), values.shape[1:])
            data = Observations(
                system=system,
                values=StoredRows(values),
                noise_variances=file["noise_variance"][()],
                users=file["user"][()],
                labels=list(file["user_labels"].asstr()[()]),
                bursts=file["burst"][()] if "burst" in file else None,
                memory_mb=memory_mb,
                recordings=file["recording"].asstr()[()].astype(str)
                if "recording" in file
                else None,
            )
            place, told = records.read_place(file["scene"]), file.attrs.get("told")
            setup = Setup.from_keys(json.loads(told)) if told else _setup_in_version_1(file, place)
            dataset = Dataset(data, file["is_test"][()], place, setup, records.read_notices(file))
            _check(dataset, values)
        yield dataset


def _setup_in_version_1(file: h5py.File, place: Place) -> Setup:
    """A simulation knows its geometry. An import knew what differs from the defaults."""
    usual = Place.of_measurements().keys if "source" in json.loads(file.attrs["inputs"]) else {}
    return Setup.from_keys({k: value for k, value in place.keys.items() if value != usual.get(k)})


def _check(dataset: Dataset, values: h5py.Dataset) -> None:
    data = dataset.data
    lengths = {len(values), len(data.users), len(data.noise_variances), len(dataset.is_test)}
    lengths |= {len(each) for each in (data.bursts, data.recordings) if each is not None}
    if values.shape[1:] != data.system.observed_shape or len(lengths) > 1:
        raise ValueError("the sizes of its arrays disagree")
    if not ((data.users >= 0) & (data.users < len(data.labels))).all():
        raise ValueError("a user has no label")
    if not (np.isfinite(data.noise_variances) & (data.noise_variances >= 0)).all():
        raise ValueError("a noise variance is negative or not finite")


@contextmanager
def open_truth(path: Path) -> Iterator[Truth]:
    with hdf5.open_file(path, "dataset") as file:
        with hdf5.parsing(path):
            group = file.get("truth", {})
            truth = Truth(
                channels=StoredRows(group["channels"]) if "channels" in group else None,
                positions_m=group["positions"][()] if "positions" in group else None,
                hardware=records.read_hardware(group["hardware"]) if "hardware" in group else None,
                links=records.read_links(group["links"]) if "links" in group else None,
                timing_offsets_s=group["timing_offset"][()] if "timing_offset" in group else None,
                directions=group["directions"][()] if "directions" in group else None,
                waves=EXACT if "exact_waves" in group else PLANE,
            )
        yield truth

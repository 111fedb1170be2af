"""`mompnet import`: a user's observations as a data set."""

from pathlib import Path

import numpy as np

from mompnet_cli import console, limits
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import require
from mompnet_cli.evaluation.truth import hold_out
from mompnet_cli.parallel import split_rows
from mompnet_cli.physics.links import Site
from mompnet_cli.sources.containers import open_arrays
from mompnet_cli.sources.measurements import Assumptions, understand
from mompnet_cli.stages.common import PLACE_KEYS, placed
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, write_dataset
from mompnet_cli.storage.records import Place

KEYS = ("axes", "field", "carrier_hz", "system", "test_fraction", *PLACE_KEYS)


def run(config: Config) -> None:
    require(
        config.source, "import needs source=FILE: a .npy, .npz, .mat or HDF5 file of observations."
    )
    source, path, sizes = (
        Path(str(config.source)).expanduser(),
        config.folder / "dataset.h5",
        config.system,
    )
    require(
        source.resolve() != path.resolve(),
        f"{source} is the file that import writes. Choose another run_dir.",
    )
    assumed = Assumptions(
        config.field,
        config.axes,
        config.carrier_hz,
        sizes.pilot_spacing_hz,
        sizes.bs_spacing,
        sizes.ms_spacing,
        config.memory_mb,
    )
    with open_arrays(source, config.folder) as arrays:
        found = understand(arrays, assumed, console.say)
        data, truth = found.data, found.truth
        position = np.zeros(3) if found.bs_position_m is None else found.bs_position_m
        place = placed(config, Place(Site(position), name=source.stem))
        console.say(
            f"Geometry: BS at {place.site.position_m.tolist()} m, "
            f"users at a height of {place.user_height_m:g} m"
        )
        known = [
            n
            for n, v in [("channels", truth.channels), ("positions", truth.positions_m)]
            if v is not None
        ]
        is_test = hold_out(data.users, config.test_fraction if known else 0)
        console.say(f"Ground truth: {' and '.join(known) or 'none'}")

        def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            values = data.values[rows]
            values[..., data.system.missing] = 0
            if truth.channels is None:
                return values, None
            channels = truth.channels[rows]
            require(
                np.isfinite(channels[..., data.system.observed]).all(),
                "channels holds NaN or infinity on observed subcarriers. "
                "Correct it or leave it out.",
            )
            return values, channels

        batches = split_rows(
            np.arange(len(data)), limits.batch_rows(data.system.shape, config.memory_mb)
        )
        origin = hdf5.Provenance(
            config.select(*KEYS) | {"source": source.name}, {"source": hdf5.file_digest(source)}
        )
        write_dataset(
            path,
            Dataset(data, is_test, place),
            truth,
            console.track("Importing", map(read, batches), len(batches)),
            origin,
        )
    console.say(f"Wrote {path}: {(~is_test).sum()} training and {is_test.sum()} test observations.")

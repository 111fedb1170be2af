"""`mompnet import`: a user's observations as a data set."""

from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np

from mompnet_cli.calibration.setup import Setup
from mompnet_cli.checks.units import implausible_units
from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import split_rows
from mompnet_cli.config.schema import Config
from mompnet_cli.physics.links import PLACE_KEYS, Place
from mompnet_cli.physics.observations import hold_out
from mompnet_cli.physics.outputs import is_observed
from mompnet_cli.pipeline.surroundings import Surroundings
from mompnet_cli.sources.containers import open_arrays
from mompnet_cli.sources.measurements import understand
from mompnet_cli.sources.settings import ImportConfig
from mompnet_cli.stages.common import report
from mompnet_cli.stages.folder import reusable
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, write_dataset

_KEYS = (*(each.name for each in fields(ImportConfig)), "test_fraction", *PLACE_KEYS)


def run(config: Config) -> None:
    require(
        config.source, "import needs source=FILE: a .npy, .npz, .mat or HDF5 file of observations."
    )
    source = Path(str(config.source)).expanduser()
    path = config.folder / "dataset.h5"
    require(
        source.resolve() != path.resolve(),
        f"{source} is the file that import writes. Choose another run_dir.",
    )
    notices = []

    def notify(message: str) -> None:
        console.notice(message)
        notices.append(Notice("import", message))

    with open_arrays(source, config.folder) as arrays:
        told = config.given_values(config.handed_on)
        settings = config.select(*_KEYS) | {"source": source.name, "told": told}
        inputs, history = {"source": hdf5.file_digest(source)}, {"import": config.stated("import")}
        origin = hdf5.Provenance(settings, inputs, history)
        if reusable(config, path, "dataset", origin):
            return
        make_room = partial(limits.check_space, path)
        found = understand(arrays, config, notify, None, config.memory_mb, make_room)
        data, truth, setup = found.data, found.truth, config.setup
        if found.bs_position_m is not None:
            setup = Setup(bs_position=found.bs_position_m.tolist()) | setup
        place = Surroundings(data.system, Place.of_measurements(source.stem), setup).place
        if place.site.position_m.any():
            setup = Setup(bs_position=place.site.position_m.tolist()) | setup
        report(others := [*found.notices, *implausible_units(data.system)])
        is_unknown = data.system.sees_elevation and setup.user_height_m is None
        height = "any height" if is_unknown else f"a height of {place.user_height_m:g} m"
        console.say(f"Geometry: BS at {place.site.position_m.tolist()} m, users at {height}")
        truths = {
            "channels": truth.channels,
            "positions": truth.positions_m,
            "directions": truth.directions,
        }
        known = [name for name, values in truths.items() if values is not None]
        is_test = hold_out(data.users, config.test_fraction if known else 0)
        console.say(f"Ground truth: {' and '.join(known) or 'none'}")

        def read(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
            values = data.values[rows]
            if truth.channels is None:
                return values, None
            channels = truth.channels[rows]
            readings = data.system.measurement.beamformed(channels)
            require(
                np.isfinite(readings[is_observed(values)]).all(),
                "channels holds NaN or infinity where the observations do not. "
                "Correct it or leave it out.",
            )
            return values, channels

        batches = split_rows(np.arange(len(data)), data.batch_rows)
        dataset = Dataset(data, is_test, place, setup, (*notices, *others))
        values = console.track("Importing", map(read, batches), len(batches))
        write_dataset(path, dataset, truth, values, origin)
    console.say(f"Wrote {path}: {(~is_test).sum()} training and {is_test.sum()} test observations.")
    if "hardware" not in config.given:
        console.say(
            "For measured or clustered channels, calibrate with `mompnet train hardware=full`."
        )

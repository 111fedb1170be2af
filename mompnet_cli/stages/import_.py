"""`mompnet import`: a user's observations as a data set."""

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
from mompnet_cli.sources.antennas import Panel
from mompnet_cli.sources.containers import open_arrays
from mompnet_cli.sources.measurements import Assumptions, understand
from mompnet_cli.stages.common import report
from mompnet_cli.stages.reuse import reusable
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, write_dataset

KEYS = (
    "axes",
    "field",
    "carrier_hz",
    "noise_variance",
    "pilots",
    "conjugate",
    "fft_order",
    "system",
    "test_fraction",
    *PLACE_KEYS,
)


def run(config: Config) -> None:
    require(
        config.source, "import needs source=FILE: a .npy, .npz, .mat or HDF5 file of observations."
    )
    source = Path(str(config.source)).expanduser()
    path = config.folder / "dataset.h5"
    sizes = config.system
    require(
        source.resolve() != path.resolve(),
        f"{source} is the file that import writes. Choose another run_dir.",
    )
    assumed = Assumptions(
        field=config.field,
        axes=config.axes,
        carrier_hz=config.carrier_hz,
        noise_variance=config.noise_variance,
        conjugate=config.conjugate,
        fft_order=config.fft_order,
        pilot_spacing_hz=sizes.pilot_spacing_hz,
        bs=Panel(*sizes.panel("bs")),
        ms=Panel(*sizes.panel("ms")),
        pilots=config.pilots,
        bs_pattern=sizes.bs_pattern,
        bs_polarization=sizes.bs_polarization,
        ms_polarization=sizes.ms_polarization,
        rf_chains=sizes.rf_chains,
        memory_mb=config.memory_mb,
    )
    notices = []

    def notify(message: str) -> None:
        console.notice(message)
        notices.append(Notice("import", message))

    with open_arrays(source, config.folder) as arrays:
        told = config.given_values(config.handed_on)
        settings = config.select(*KEYS) | {"source": source.name, "told": told}
        origin = hdf5.Provenance(
            settings, {"source": hdf5.file_digest(source)}, {"import": config.stated("import")}
        )
        if reusable(config, path, "dataset", origin):
            return
        found = understand(arrays, assumed, notify, partial(limits.check_space, path))
        data, truth, setup = found.data, found.truth, config.setup
        if found.bs_position_m is not None:
            setup = Setup(bs_position=found.bs_position_m.tolist()) | setup
        place = Surroundings(data.system, Place.of_measurements(source.stem), setup).place
        if place.site.position_m.any():
            setup = Setup(bs_position=place.site.position_m.tolist()) | setup
        report(others := [*found.notices, *implausible_units(data.system)])
        console.say(
            f"Geometry: BS at {place.site.position_m.tolist()} m, "
            + (
                "users at any height"
                if data.system.sees_elevation and setup.user_height_m is None
                else f"users at a height of {place.user_height_m:g} m"
            )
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
            if truth.channels is None:
                return values, None
            channels = truth.channels[rows]
            require(
                np.isfinite(
                    data.system.measurement.beamformed(channels)[is_observed(values)]
                ).all(),
                "channels holds NaN or infinity where the observations do not. "
                "Correct it or leave it out.",
            )
            return values, channels

        batches = split_rows(np.arange(len(data)), data.batch_rows)
        write_dataset(
            path,
            Dataset(data, is_test, place, setup, (*notices, *others)),
            truth,
            console.track("Importing", map(read, batches), len(batches)),
            origin,
        )
    console.say(f"Wrote {path}: {(~is_test).sum()} training and {is_test.sum()} test observations.")
    if "hardware" not in config.given:
        console.say(
            "For measured or clustered channels, calibrate with `mompnet train hardware=full`."
        )

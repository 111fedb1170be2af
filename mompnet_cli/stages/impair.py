"""`mompnet impair`: arrays, impairments and noise on the traced paths."""

import numpy as np

from mompnet_cli import console, limits
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import require
from mompnet_cli.evaluation.truth import Truth, hold_out
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.physics.channels import noise_variances
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.simulation import Simulation, add_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.stages.common import reusable
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.dataset import Dataset, write_dataset
from mompnet_cli.storage.paths import read_trace
from mompnet_cli.storage.tables import write_anchors

KEYS = (
    "seed",
    "snr_db",
    "noise",
    "users",
    "test_fraction",
    "anchor_count",
    "system",
    "impairments",
)


def run(config: Config) -> None:
    source, path = config.folder / "paths.h5", config.folder / "dataset.h5"
    origin = hdf5.Provenance(config.select(*KEYS), {"paths": hdf5.header(source, "paths").identity})
    if reusable(config, path, "dataset", origin):
        return
    trace, sizes = read_trace(source), config.system
    links, site = trace.links, trace.place.site
    require(
        config.users <= len(links),
        f"users={config.users} is more than the {len(links)} links. Lower it.",
    )
    offsets = centred(sizes.subcarriers, sizes.pilot_spacing_hz)
    system = System(
        sizes.bs_antennas,
        sizes.ms_antennas,
        offsets,
        trace.carrier_hz,
        sizes.bs_spacing,
        sizes.ms_spacing,
    )
    atomic.check_space(path, 16 * len(links) * system.observed_size)

    hardware = config.impairments.apply(
        system.nominal(config.users), np.random.default_rng([config.seed, 0])
    )
    users = np.arange(len(links)) % config.users
    channels = Simulation(system, hardware, links, site, users)
    batches = split_rows(np.arange(len(links)), limits.batch_rows(system.shape, config.memory_mb))
    energies = np.concatenate(list(parallel_map(channels.energies, batches)))
    variances = noise_variances(
        energies, system.observed_size, config.snr_db, config.noise != "shared"
    )

    def observe(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        clean = channels[rows]
        return add_noise(clean, variances[rows], config.seed, rows), clean

    labels = [str(user) for user in range(config.users)]
    is_test = hold_out(users, config.test_fraction)
    dataset = Dataset(
        Observations(system, channels, variances, users, labels), is_test, trace.place
    )
    located = np.isfinite(links.positions_m).any()
    truth = Truth(channels, links.positions_m if located else None, hardware, links)
    write_dataset(
        path,
        dataset,
        truth,
        console.track("Impairing", parallel_map(observe, batches), len(batches)),
        origin,
    )

    sighted = np.flatnonzero(links.line_of_sight & ~is_test)
    rng = np.random.default_rng([config.seed, 2])
    write_anchors(
        config.folder / "anchors.csv",
        Anchors.survey(sighted, links.positions_m, site, config.anchor_count, rng),
    )
    console.say(
        f"Wrote {path}: {(~is_test).sum()} training and {is_test.sum()} test observations of "
        f"{'×'.join(map(str, system.shape))} from {config.users} users at {config.snr_db:g} dB."
    )

"""`mompnet impair`: arrays, impairments and noise on the traced paths."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mompnet_cli.calibration.setup import Setup
from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map, split_rows
from mompnet_cli.common.plugins import Call
from mompnet_cli.common.wording import by
from mompnet_cli.config.idle import OF_SIMULATION, report_idle
from mompnet_cli.config.schema import Config
from mompnet_cli.config.stage_keys import STAGE_KEYS
from mompnet_cli.physics.channels import energy, noise_variances
from mompnet_cli.physics.codebooks import CODEBOOKS
from mompnet_cli.physics.elements import POLARIZATIONS
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Anchors, Observations, OnDemand, hold_out
from mompnet_cli.physics.outputs import zero_filled
from mompnet_cli.physics.simulation import Simulation, Tail, distorted, observe
from mompnet_cli.physics.system import SPEED_OF_LIGHT, System, centred
from mompnet_cli.physics.truth import Truth
from mompnet_cli.physics.waves import EXACT, MOST_TERMS, PLANE, Waves, squint_terms
from mompnet_cli.sources.antennas import Design, named_slants
from mompnet_cli.stages.beamforming import with_beams
from mompnet_cli.stages.common import code_digests
from mompnet_cli.stages.folder import reusable
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, write_dataset
from mompnet_cli.storage.paths import Trace, read_trace
from mompnet_cli.storage.tables import write_anchors

# Chosen: the cosine with broadside at which antennas with a pattern still hear an anchor.
_IN_FRONT = 0.3


def run(config: Config) -> None:
    source, path = config.folder / "paths.h5", config.folder / "dataset.h5"
    told = config.given_values(config.handed_on)
    settings = config.select(*STAGE_KEYS["impair"]) | {"told": told}
    paths, trace = hdf5.header(source, "paths"), read_trace(source)
    distortions = config.distortions()
    inputs = {"paths": paths.identity} | code_digests(config, *distortions.values())
    if distortions:  # A recipe does not see the order of the settings.
        inputs["distortions"] = " ".join(distortions)
    history = {**paths.provenance.history, "impair": config.stated("impair")}
    system = system_of(config, trace)
    report_idle(config, OF_SIMULATION)
    if config.system.codebook not in CODEBOOKS:
        inputs["codebook"] = hdf5.file_digest(Path(config.system.codebook).expanduser())
    origin = hdf5.Provenance(settings, inputs, history)
    if not reusable(config, path, "dataset", origin):
        sizes = math.prod(system.shape) + math.prod(system.observed_shape)
        limits.check_space(path, 8 * len(trace.links) * sizes)
        shape = by(system.shape)
        if system.has_beams:
            shape += f" through {by(system.observed_shape[:2])} beams"
        dataset, truth, batches = impaired(config, trace)
        write_dataset(path, dataset, truth, batches, origin)
        console.say(
            f"Wrote {path}: {len(dataset.train_rows)} training and {dataset.is_test.sum()} test "
            f"observations of {shape} from {config.users} users at {config.snr_db:g} dB."
        )
        _report_wrapped(trace, system)
    elif (config.folder / "anchors.csv").exists():
        return
    write_anchors(config.folder / "anchors.csv", anchors(config, trace))


def _report_wrapped(trace: Trace, system: System) -> None:
    distances_m = trace.place.site.view(trace.links.positions_m)[0]
    if len(system.offsets_hz) > 1 and (is_far := distances_m > system.max_range_m).any():
        console.notice(
            f"{is_far.mean():.0%} of the users are farther from the BS than the "
            f"{system.max_range_m:.0f} m at which delays wrap, so their ranges cannot be found. "
            "Their channels are not affected. For positions, set system.pilot_spacing_hz to "
            f"{0.95 * SPEED_OF_LIGHT / np.nanmax(distances_m):.2g} or less."
        )


def _split(config: Config, trace: Trace) -> tuple[np.ndarray, np.ndarray]:
    """Each link's user, and whether it is held out."""
    require(
        config.users <= len(trace.links),
        f"users={config.users} is more than the {len(trace.links)} links. Lower it, or raise "
        "trace.links.",
    )
    users = np.arange(len(trace.links)) % config.users
    return users, hold_out(users, config.test_fraction)


def anchors(config: Config, trace: Trace) -> Anchors:
    links, site, rng = trace.links, trace.place.site, np.random.default_rng([config.seed, 2])
    ahead = site.view(links.positions_m)[1][:, 0] > _IN_FRONT
    usable = links.line_of_sight & np.isfinite(links.positions_m).all(axis=1)
    usable &= ahead | (config.system.bs_pattern == "iso")
    rows = np.flatnonzero(usable & ~_split(config, trace)[1])
    return Anchors.pick(rows, links.positions_m, site, config.anchor_count, rng)


def system_of(config: Config, trace: Trace) -> System:
    sizes = config.system
    bs_slants = named_slants("bs", sizes.bs_polarization, sizes.bs_antennas)
    ms_slants = named_slants("ms", sizes.ms_polarization, sizes.ms_antennas)
    bs = sizes.panel("bs").antennas("bs", sizes.bs_antennas, bs_slants)
    ms = sizes.panel("ms").antennas("ms", sizes.ms_antennas, ms_slants)
    if sizes.bs_circle:
        require(sizes.bs_rows == 1, "A circle has no rows. Leave system.bs_rows out.")
        ports = len(POLARIZATIONS[sizes.bs_polarization])
        bs = Design.on_a_circle(sizes.bs_antennas // ports, sizes.bs_spacing)
        bs = bs if bs_slants is None else bs.with_slants(bs_slants)
    for end, slants, gains in [
        ("bs", bs_slants, trace.links.cross_gains),
        ("ms", ms_slants, trace.links.horizontal_gains),
    ]:
        require(
            slants is None or gains.any(),
            f"These paths have one polarization at the {end.upper()}, so system.{end}_polarization "
            "must be V. For two, trace a scene without source=, or use source=umi.",
        )
    system = System(
        bs_antennas=sizes.bs_antennas,
        ms_antennas=sizes.ms_antennas,
        offsets_hz=centred(sizes.subcarriers, sizes.pilot_spacing_hz),
        carrier_hz=trace.carrier_hz,
        bs_pattern=sizes.bs_pattern,
        **bs.at_end("bs") | ms.at_end("ms"),
    )
    return with_beams(system, sizes, config.seed)


def _waves(config: Config, system: System, trace: Trace) -> Waves:
    if config.system.waves == "plane":
        return PLANE
    radius_m = np.linalg.norm(system.layouts[BS], axis=1).max() * system.wavelength_m
    require(
        (shortest_m := SPEED_OF_LIGHT * trace.links.delays_s.min()) > radius_m,
        f"system.waves=exact takes a path's length for its radius, and the shortest, of "
        f"{shortest_m:.3g} m, begins inside the array. Give delays that count from the sending.",
    )
    require(
        squint_terms(system.axes, system.offsets_hz / system.carrier_hz) <= MOST_TERMS,
        "With system.waves=exact, a path may lag by at most 7 delay cells across the arrays. "
        "Narrow the band, or make the arrays smaller.",
    )
    return EXACT


def impaired(config: Config, trace: Trace) -> tuple[Dataset, Truth, Iterator[tuple]]:
    """The data set, its ground truth, and its observations and true channels batch by batch."""
    users, is_test = _split(config, trace)
    site, system, faults = trace.place.site, system_of(config, trace), config.impairments
    if site.downtilt_rad and not trace.links.cross_gains.any():
        console.notice(
            "These paths are of one polarization, so the tilted BS leaves out what the other "
            "would add. Trace a scene to get both."
        )
    offsets_s = faults.timing_offsets_s(users, np.random.default_rng([config.seed, 8]))
    links = trace.links.delayed(offsets_s)
    bursts = faults.bursts(users) if faults.burst_length > 1 else None
    rng = np.random.default_rng([config.seed, 0])
    hardware = faults.apply(system.nominal(config.users), rng, system)
    tail = Tail(faults.diffuse_share, faults.diffuse_decay_ns, config.seed)
    waves = _waves(config, system, trace)
    channels = Simulation(system.with_waves(waves), hardware, links, site, users, tail, offsets_s)
    largest = tuple(map(max, system.shape, system.observed_shape))
    batches = split_rows(np.arange(len(links)), limits.batch_rows(largest, config.memory_mb))
    energies = np.concatenate(list(parallel_map(channels.energies, batches)))
    is_own = config.noise == "per_observation"
    variances = noise_variances(energies, math.prod(system.shape), config.snr_db, is_own)

    distortions = {name: each.instance() for name, each in config.distortions().items()}

    def of_rows(rows: np.ndarray, calls: dict[str, Call] = distortions) -> tuple[np.ndarray, ...]:
        clean = channels[rows]
        y = observe(system, clean, variances[rows], config.seed, rows)
        return distorted(y, calls, system, variances[rows], users[rows], config.seed, rows), clean

    def added_power(rows: np.ndarray) -> np.ndarray:
        """By the distortions, to each value that they leave observed."""
        changes = of_rows(rows)[0] - of_rows(rows, calls={})[0]
        return energy(zero_filled(changes)) / np.isfinite(changes).sum(axis=(1, 2, 3)).clip(1)

    added = np.concatenate(list(parallel_map(added_power, batches))) if distortions else 0
    told = Setup.from_keys(config.given_values(config.handed_on))
    labels = [str(user) for user in range(config.users)]
    noisy = OnDemand(lambda rows: of_rows(rows)[0])
    data = Observations(system, noisy, variances + added, users, labels, bursts)
    dataset = Dataset(data, is_test, trace.place, Setup.of_place(trace.place, system) | told)
    located = np.isfinite(links.positions_m).any()
    positions_m = links.positions_m if located else None
    truth = Truth(channels, positions_m, hardware, links, offsets_s, waves=waves)
    return dataset, truth, console.track("Impairing", parallel_map(of_rows, batches), len(batches))

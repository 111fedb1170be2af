"""The experiments that are not pipeline runs. Each stores one file of results."""

import math
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import console, limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.wording import by
from mompnet_cli.config.compose import load, preset
from mompnet_cli.config.schema import Config
from mompnet_cli.learning.settings import Training
from mompnet_cli.localization.direct import find_direct_paths
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.simulation import Simulation, add_noise
from mompnet_cli.physics.system import centred
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.reproduction import effects
from mompnet_cli.reproduction.dictionary_study import DictionaryStudy, bs_snapshots, sparse_vectors
from mompnet_cli.reproduction.draws import DrawStudy, cells_moved, is_clear
from mompnet_cli.reproduction.search_study import angle_delay_map, search_seconds
from mompnet_cli.stages.common import Inputs, open_inputs
from mompnet_cli.stages.folder import store
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import open_truth
from mompnet_cli.storage.hdf5 import Field
from mompnet_cli.storage.results import Study

MOD_SNR_DB = 10.0  # Paper: that of its Fig. 5a.
# Tuned: on separate draws this located users as well as the paper's training, in a fifth of the
# time.
_QUICK_TRAINING = Training(batch_size=50, epochs=1, max_atoms=6)
_QUICK_STEPS = 20  # Tuned: the fewest steps of `_QUICK_TRAINING`.


def run_all(run: Config, folder: Path) -> None:
    """All studies use the data set and the model of `run`."""
    with open_inputs(run, None) as inputs, open_truth(run.folder / "dataset.h5") as truth:
        assert truth.hardware is not None and truth.links is not None
        data, site, settings = inputs.dataset.data, inputs.dataset.place.site, asdict(run.reproduce)
        channels = Simulation(data.system, truth.hardware, truth.links, site, data.users)
        recovery = {"recovery": inputs.model.recovery.stored()}
        of_mod = {key: value for key, value in settings.items() if key.startswith(("mod", "omp"))}
        studies = {  # Each with the settings that it depends on.
            "angle_delay": (_angle_delay, inputs.identities),
            "draws": (_draws, recovery | {"draws": settings["location_draws"]}),
            "mod": (_mod, recovery | of_mod),
            "effects": (_effects, {"links": settings["effect_links"]}),
            "cost": (_cost, {"oversamplings": settings["oversamplings"]}),
        }
        console.say("\nstudies")
        for name, (study, config) in studies.items():
            origin = hdf5.Provenance(config, {"dataset": inputs.identities["dataset"]})
            store(run, folder / f"{name}.h5", partial(study, inputs, channels), origin)


def _draws(inputs: Inputs, channels: Simulation) -> Study:
    run, dataset, links = inputs.config, inputs.dataset, channels.links
    if not (run.reproduce.location_draws and np.isfinite(links.positions_m).all()):
        return {}, {}
    epochs = math.ceil(_QUICK_STEPS / _QUICK_TRAINING.steps_per_epoch(len(dataset.train_rows)))
    training = replace(_QUICK_TRAINING, epochs=epochs, learn=run.train.learn)
    prior, recovery = inputs.pipeline.surroundings.prior, inputs.model.recovery
    study = DrawStudy(run, channels, prior, dataset.is_test, recovery, training)
    strong = replace(run.impairments.bs, **preset("impairments", "strong")["bs"])
    fields, count = {}, run.reproduce.location_draws
    worlds = {"paper": run.impairments, "strong": replace(run.impairments, bs=strong)}
    for name, impairments in worlds.items():
        results = parallel_map(partial(study, impairments), range(count))
        draws = list(console.track(f"Draws, {name}", results, count))
        for key in draws[0]:
            unit = "m" if key.startswith(("authors", "ours")) else "1"
            fields[f"{name}/{key}"] = Field([draw[key] for draw in draws], unit, "draw")
    return fields, {}


def _angle_delay(inputs: Inputs, channels: Simulation) -> Study:
    """Map the test link on which impairments move the first pick most plainly."""
    data, rows = inputs.dataset.data, inputs.dataset.test_rows
    system, model = data.system, inputs.model
    nominal = Calibration.nominal(system, data.labels, model.recovery)
    first_atom = replace(model.recovery, max_atoms=1)
    before, after, ideal = (
        find_direct_paths(replace(model, hardware=hardware, recovery=first_atom), data, rows)[1]
        for hardware in (nominal.hardware, model.hardware, channels.hardware)
    )
    snrs = channels.energies(rows) / (system.observed_size * data.noise_variances[rows])
    was_off, is_off = (cells_moved(picks, ideal, system) > 1 for picks in (before, after))
    misled = is_clear(snrs) & was_off & ~is_off
    row = rows[np.lexsort((snrs, channels.links.path_counts[rows] >= 3, misled))[-1:]]
    metrics = {"row": int(row[0]), "misled": bool(misled.any())}

    paths = channels.links.take(row).multipath(system, channels.site)
    seen, variance, user = data.read(row)
    clean = replace(channels, hardware=nominal.hardware)[row]
    unimpaired = add_noise(clean, variance, inputs.config.seed, row)
    cosines = np.linspace(-1, 1, 321)
    delays = np.linspace(0, 1, 8 * system.shape[2], endpoint=False)
    fields = {
        "cosines": Field(cosines, "1", "cosine"),
        "ranges": Field(delays * system.max_range_m, "m", "range"),
        "paths/cosine": Field(paths.coordinates[0, :, BS], "1", "path"),
        "paths/range": Field(paths.coordinates[0, :, DELAY] % 1 * system.max_range_m, "m", "path"),
        "paths/amplitude": Field(np.abs(paths.gains[0]), "1", "path"),
    }
    for name, values, hardware in [
        ("unimpaired", unimpaired, nominal.hardware),
        ("nominal", seen, nominal.hardware),
        ("learned", seen, model.hardware),
    ]:
        fit = PathEstimator(system, hardware, first_atom).fit(values, variance, user)
        pick = fit.coordinates[0, 0, [BS, DELAY]] * [1, system.max_range_m]
        energies_db = angle_delay_map(values[0], system, hardware, cosines, delays)
        fields[f"{name}/map"] = Field(energies_db.astype(np.float32), "dB", "cosine range")
        fields[f"{name}/pick"] = Field(pick, "1, m", "cosine_range")
    return fields, metrics


def _mod(inputs: Inputs, channels: Simulation) -> Study:
    run, dataset, settings = inputs.config, inputs.dataset, inputs.config.reproduce
    line = replace(channels.system, ms_antennas=1, offsets_hz=np.zeros(1))
    oversampling, steps = inputs.model.recovery.oversampling, settings.ompnet_steps
    study = DictionaryStudy(line, channels.hardware.bs, oversampling, steps, run.seed)
    sizes, snrs = sorted(settings.mod_sizes), sorted(settings.mod_snrs_db)
    tests = settings.mod_test_vectors
    rng, atoms = np.random.default_rng([run.seed, 3]), study.atoms(study.true_bs)
    vectors = {
        "synthetic": (sparse_vectors(atoms, sizes[-1], rng), sparse_vectors(atoms, tests, rng)),
        "snapshots": (
            bs_snapshots(channels, dataset.train_rows, sizes[-1], rng),
            bs_snapshots(channels, dataset.test_rows, tests, rng),
        ),
    }
    sweeps = {
        "size": [(size, MOD_SNR_DB) for size in sizes],
        "snr": [(sizes[-1], snr) for snr in snrs],
    }
    distinct = sorted({*sweeps["size"], *sweeps["snr"]})
    jobs = [(name, *point) for name in vectors for point in distinct]

    def compare(job: tuple[str, int, float]) -> dict[str, float]:
        name, size, snr = job
        return study.compare(vectors[name][0][:size], vectors[name][1], snr)

    results = console.track("OMPnet and MOD", parallel_map(compare, jobs), len(jobs))
    figures = dict(zip(jobs, results, strict=True))
    fields = {
        "sizes": Field(sizes, "1", "size"),
        "snrs": Field(snrs, "dB", "snr"),
        "atoms": Field(len(atoms)),
        "size_snr": Field(MOD_SNR_DB, "dB"),
    }
    for name in vectors:
        for sweep, points in sweeps.items():
            for key in figures[jobs[0]]:
                values = [figures[name, *point][key] for point in points]
                fields[f"{name}/{sweep}/{key}"] = Field(values, "1" if "_" in key else "dB", sweep)
    return fields, {}


def _effects(inputs: Inputs, channels: Simulation) -> Study:
    """On a smaller system, since it trains fourteen times."""
    run, whole = inputs.config, channels.system
    count = min(run.reproduce.effect_links, len(channels.links))
    if not count:
        return {}, {}
    offsets = centred(min(whole.shape[2], 64), whole.pilot_spacing_hz)
    system = replace(whole, ms_antennas=min(whole.ms_antennas, 4), offsets_hz=offsets)
    links = channels.links.take(np.arange(count))
    study = partial(effects.errors_db, system, links, channels.site, run.seed)
    names, worlds = zip(*effects.effects(load(["impairments=realistic"]).impairments), strict=True)
    scores = list(console.track("Real radios", parallel_map(study, worlds), len(worlds)))
    fields = {key: Field([each[key] for each in scores], "dB", "effect") for key in scores[0]}
    setting = f"{count} links of {by(system.shape)} at {effects.SNR_DB} dB"
    return fields | {"effects": Field(names, "1", "effect")}, {"setting": setting}


def _cost(inputs: Inputs, channels: Simulation) -> Study:
    data, factors = inputs.dataset.data, sorted(inputs.config.reproduce.oversamplings)
    shape = [n for n in channels.system.shape if n > 1]
    sizes = {f: math.prod(shape) * f ** len(shape) for f in factors}
    factors = [f for f in factors if sizes[f] <= limits.MAX_EXACT_SEARCH]
    require(
        factors,
        "No dictionary is small enough for the exact search. Lower reproduce.oversamplings.",
    )
    fields = {"atoms": Field([sizes[f] for f in factors], "1", "size")}
    for search in ("sequential", "exact"):
        seconds = [search_seconds(data, channels.hardware, f, search) for f in factors]
        fields[search] = Field(seconds, "s", "size")
    return fields, {}

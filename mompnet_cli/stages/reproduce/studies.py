"""The experiments that are not pipeline runs. Each stores one file of results."""

import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mompnet_cli import console, limits
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import require
from mompnet_cli.evaluation.dictionary_study import DictionaryStudy, bs_snapshots, sparse_vectors
from mompnet_cli.evaluation.search_study import angle_delay_map, search_seconds
from mompnet_cli.evaluation.trial import Trial
from mompnet_cli.learning.model import Model
from mompnet_cli.physics.simulation import Simulation, add_noise
from mompnet_cli.physics.system import BS, DELAY
from mompnet_cli.recovery.estimator import Estimator
from mompnet_cli.stages.common import dataset_identity, load_model, reusable
from mompnet_cli.storage import hdf5
from mompnet_cli.storage.dataset import Dataset, open_dataset, open_truth
from mompnet_cli.storage.hdf5 import Field
from mompnet_cli.storage.results import write_results

MOD_SNR_DB = 10.0
Study = tuple[dict[str, Field], dict[str, Any]]


def run_all(run: Config, folder: Path) -> None:
    """All studies use the data set and the model of `run`."""
    source, settings = run.folder / "dataset.h5", asdict(run.reproduce)
    with open_dataset(source) as dataset, open_truth(source) as truth:
        assert truth.hardware is not None and truth.links is not None
        data = dataset.data
        channels = Simulation(
            data.system, truth.hardware, truth.links, dataset.place.site, data.users
        )
        model, identity = load_model(run, data, None)
        trial = Trial(
            data, truth, channels.site, dataset.train_rows, dataset.test_rows, run.memory_mb
        )
        oversampling = {"oversampling": model.recovery.oversampling}
        studies: list[tuple[str, Callable[[], Study], dict, dict]] = [
            (
                "angle_delay",
                partial(_angle_delay, run, trial, channels, model),
                {},
                {"model": identity},
            ),
            (
                "mod",
                partial(_mod, run, dataset, channels, model),
                oversampling | {k: v for k, v in settings.items() if k.startswith(("mod", "omp"))},
                {},
            ),
            (
                "cost",
                partial(_cost, run, dataset, channels),
                {"oversamplings": settings["oversamplings"]},
                {},
            ),
        ]
        console.say("\nstudies")
        for name, study, config, inputs in studies:
            path, origin = (
                folder / f"{name}.h5",
                hdf5.Provenance(config, inputs | {"dataset": dataset_identity(run)}),
            )
            if not reusable(run, path, "results", origin):
                write_results(path, *study(), origin)
                console.say(f"Wrote {path}.")


def _angle_delay(run: Config, trial: Trial, channels: Simulation, model: Model) -> Study:
    """Count the first picks that impairments move, and map the link where it is plainest."""
    data, system, rows = trial.data, trial.data.system, trial.test_rows
    nominal = Model.nominal(system, data.labels, model.recovery)
    ideal = replace(model, hardware=channels.hardware)
    picks = trial.direct_paths({"nominal": nominal, "learned": model, "ideal": ideal})
    snrs = channels.energies(rows) / (system.observed_size * data.noise_variances[rows])
    clear = snrs >= min(0.1, snrs.max())  # Weaker links pick noise whatever the hardware.

    def cells_moved(name: str) -> np.ndarray:
        cosines = (picks[name].cosines - picks["ideal"].cosines + 1) % 2 - 1
        ranges = (picks[name].ranges_m - picks["ideal"].ranges_m) / system.max_range_m
        return np.maximum(
            np.abs(cosines) * system.bs_antennas * system.bs_spacing,
            np.abs(ranges) * system.shape[2],
        )

    metrics: dict[str, Any] = {
        name: float(np.mean(cells_moved(name)[clear] > 1)) for name in ("nominal", "learned")
    }
    misled = (cells_moved("nominal") > 1) & (cells_moved("learned") <= 1)
    row = rows[np.lexsort((snrs, channels.links.path_counts[rows] >= 3, clear & misled))[-1:]]
    metrics |= {
        "links": int(clear.sum()),
        "row": int(row[0]),
        "misled": bool((clear & misled).any()),
    }

    paths = channels.links.take(row).multipath(system, channels.site)
    seen, variance, user = data.read(row)
    unimpaired = add_noise(
        replace(channels, hardware=nominal.hardware)[row], variance, run.seed, row
    )
    cosines, delays = (
        np.linspace(-1, 1, 321),
        np.linspace(0, 1, 8 * system.shape[2], endpoint=False),
    )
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
        first = Estimator(system, hardware, model.recovery, run.memory_mb)(values, variance, user)[
            1
        ].coordinates[0, 0]
        fields[f"{name}/map"] = Field(
            angle_delay_map(values[0], system, hardware, cosines, delays).astype(np.float32),
            "dB",
            "cosine range",
        )
        fields[f"{name}/pick"] = Field(
            [first[BS], first[DELAY] * system.max_range_m], "1, m", "cosine_range"
        )
    return fields, metrics


def _mod(run: Config, dataset: Dataset, channels: Simulation, model: Model) -> Study:
    settings = run.reproduce
    line = replace(channels.system, ms_antennas=1, offsets_hz=np.zeros(1))
    study = DictionaryStudy(
        line, channels.hardware.bs, model.recovery.oversampling, settings.ompnet_steps, run.seed
    )
    sizes, snrs, tests = (
        sorted(settings.mod_sizes),
        sorted(settings.mod_snrs_db),
        settings.mod_test_vectors,
    )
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
    jobs = [
        (name, *point) for name in vectors for point in sorted({*sweeps["size"], *sweeps["snr"]})
    ]
    # Once beforehand, so that no training time includes compilation.
    replace(study, ompnet_steps=10).compare(
        vectors["synthetic"][0][:200], vectors["synthetic"][1], MOD_SNR_DB
    )
    figures = {
        (name, size, snr): study.compare(vectors[name][0][:size], vectors[name][1], snr)
        for name, size, snr in console.track("OMPnet and MOD", jobs, len(jobs))
    }
    fields = {
        "sizes": Field(sizes, "1", "size"),
        "snrs": Field(snrs, "dB", "snr"),
        "atoms": Field(len(atoms)),
        "size_snr": Field(MOD_SNR_DB, "dB"),
    }
    for name in vectors:
        for sweep, points in sweeps.items():
            for key in figures[jobs[0]]:
                unit = "s" if key.endswith("seconds") else "1" if key.startswith("mod_") else "dB"
                fields[f"{name}/{sweep}/{key}"] = Field(
                    [figures[name, *point][key] for point in points], unit, sweep
                )
    return fields, {}


def _cost(run: Config, dataset: Dataset, channels: Simulation) -> Study:
    factors, shape = (
        sorted(run.reproduce.oversamplings),
        [n for n in channels.system.shape if n > 1],
    )
    sizes = {f: math.prod(shape) * f ** len(shape) for f in factors}
    factors = [f for f in factors if sizes[f] <= limits.MAX_EXACT_SEARCH]
    require(
        factors,
        "No dictionary is small enough for the exact search. Lower reproduce.oversamplings.",
    )
    fields = {"atoms": Field([sizes[f] for f in factors], "1", "size")}
    for search in ("sequential", "exact"):
        seconds = [search_seconds(dataset.data, channels.hardware, f, search) for f in factors]
        fields[search] = Field(seconds, "s", "size")
    return fields, {}

"""Speed and memory, as ratios within one run.

    python scripts/benchmark.py [stages] [training] [scaling]

It takes about a quarter of an hour on two cores, and 12 GB in the temporary folder.
"""

import argparse
import json
import math
import shutil
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from measuring import best_seconds, command
from numpy_momp import gram_momp, literal_momp, unit_dictionaries

from mompnet_cli import console
from mompnet_cli.learning.model import Model
from mompnet_cli.learning.network import MOMPnet
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.parallel import parallel_map, split_rows
from mompnet_cli.recovery.estimator import Estimator
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.resources import SHIPPED_TRACE
from mompnet_cli.storage.dataset import open_dataset, open_truth
from mompnet_cli.storage.hdf5 import Provenance
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.paths import read_trace, write_trace

SIZES = [(16, 8, 128), (64, 8, 128), (256, 8, 128), (16, 16, 128), (16, 8, 1024), (256, 16, 1024)]


def stages(folder: Path) -> None:
    """Each command on the shipped trace and on ten times as many links; then MOMP's three forms."""
    trace, costs = read_trace(SHIPPED_TRACE), {}
    for times in (10, 1):
        run = folder / f"times-{times}"
        links = trace.links.take(np.tile(np.arange(len(trace.links)), times))
        write_trace(run / "paths.h5", replace(trace, links=links), Provenance({}))
        costs[times] = {
            "impair": command("impair", run),
            "train": command("train", run, "train.epochs=3"),
            "estimate, off-grid": command("estimate", run, "estimator=offgrid"),
            "estimate": command("estimate", run),
            "evaluate": command("evaluate", run),
            "import": command("import", run / "imported", f"source={run / 'dataset.h5'}"),
        }
        if times > 1:
            shutil.rmtree(run)
    # The difference between the two runs is free of start-up and compilation.
    extra_ms = {
        name: 1e3 * (costs[10][name].seconds - cost.seconds) / (9 * len(links))
        for name, cost in costs[1].items()
    }
    console.table(
        f"Commands on {len(links):,} observations, and on ten times as many",
        ["", "s", "s, ×10", "ms for each more", "MB", "MB, ×10", "growth"],
        [
            [
                name,
                f"{one.seconds:.1f}",
                f"{ten.seconds:.1f}",
                f"{extra_ms[name]:.2f}",
                f"{one.peak_mb:.0f}",
                f"{ten.peak_mb:.0f}",
                f"{ten.peak_mb / one.peak_mb - 1:+.0%}",
            ]
            for (name, one), ten in zip(costs[1].items(), costs[10].values(), strict=True)
        ],
    )
    console.say(
        f"Off-grid takes {extra_ms['estimate, off-grid'] / extra_ms['estimate']:.1f} times the "
        "paper estimator's time."
    )
    _momp_forms(run, extra_ms["estimate"])


def _momp_forms(run: Path, ours_ms: float) -> None:
    hardware, rows = read_model(run / "model.h5").hardware, np.arange(0, 1500, 11)
    with open_dataset(run / "dataset.h5") as dataset, h5py.File(run / "estimates.h5") as file:
        system, batch = dataset.data.system, dataset.data.read(rows)
        ours, counts = file["channels"][rows], file["paths/count"][()]
    dictionaries = [
        unit_dictionaries(system, hardware, user) for user in range(hardware.ms.devices)
    ]
    results = []
    for name, form in [("Literal NumPy", literal_momp), ("Gram-form NumPy", gram_momp)]:
        started = time.perf_counter()
        theirs = [
            form(y, dictionaries[user], variance)[0]
            for y, variance, user in zip(*batch, strict=True)
        ]
        elapsed_ms = 1e3 * (time.perf_counter() - started) / len(rows)
        same = sum(
            np.linalg.norm(a - b) < 1e-4 * np.linalg.norm(b)
            for a, b in zip(ours, theirs, strict=True)
        )
        results.append((name, elapsed_ms, f"{same} of {len(rows)}"))
    results += [
        ("mompnet estimate", ours_ms, ""),
        ("Floor", _floor_ms(system.shape, counts.mean()), ""),
    ]
    console.table(
        f"MOMP for one observation ({counts.mean():.1f} atoms; "
        f"{counts[rows].mean():.1f} in the NumPy sample)",
        ["", "ms", "speed-up", "equal to ours"],
        [[name, f"{ms:.2f}", f"{results[0][1] / ms:.0f}", same] for name, ms, same in results],
    )


def _floor_ms(shape: tuple[int, int, int], atoms: float) -> float:
    """Our algorithm's multiplications, at the rate of this machine's best matrix product."""
    bs, ms, subcarriers = shape
    size, delays = math.prod(shape), 10 * subcarriers
    passes, corrections = 6 * size, atoms / 2 * (size / bs + 5 * (bs * ms + subcarriers))
    searches = 10 * (bs**3 + ms**3) + 3 * 5 / 8 * delays * math.log2(delays)
    operations = 8 * (bs * size + atoms * (passes + corrections + searches + size))
    square = np.ones((2048, 2048), np.float32)
    return 1e3 * operations * best_seconds(lambda: square @ square) / (2 * 2048**3)


def one_pass(estimator: Estimator, data, rows: np.ndarray) -> np.ndarray:
    batches = split_rows(rows, estimator.batch_size)
    return np.concatenate(list(parallel_map(lambda r: estimator(*data.read(r))[0], batches)))


def training(folder: Path) -> None:
    """One step against full backpropagation, and whole runs against a pass of nominal MOMP."""
    from backpropagation import full_gradients  # After mompnet, which quietens TensorFlow.

    command("generate", folder, "source=shipped")
    with open_dataset(folder / "dataset.h5") as dataset, open_truth(folder / "dataset.h5") as truth:
        data, rows, clean = dataset.data, dataset.train_rows, truth.channels[dataset.test_rows]
        origin = Model.nominal(data.system, data.labels, Recovery())
        nominal = Estimator(data.system, origin.hardware)
        pass_s = best_seconds(lambda: one_pass(nominal, data, rows))

        def pooled_db(hardware):
            error = one_pass(Estimator(data.system, hardware), data, dataset.test_rows) - clean
            return f"{20 * np.log10(np.linalg.norm(error) / np.linalg.norm(clean)):.2f}"

        table = [["One pass of nominal MOMP", f"{pass_s:.1f}", "1.0", pooled_db(origin.hardware)]]
        for optimizer in ("gauss_newton", "adam"):
            trainer = Trainer(data, rows, origin, Training(optimizer=optimizer))
            seconds = best_seconds(trainer.train, repeats=1)
            table.append(
                [
                    optimizer,
                    f"{seconds:.1f}",
                    f"{seconds / pass_s:.1f}",
                    pooled_db(trainer.train().hardware),
                ]
            )
        table.append(["True parameters", "", "", pooled_db(truth.hardware)])
        console.table("Training", ["", "s", "passes", "pooled test NMSE (dB)"], table)

        step_s = best_seconds(lambda: trainer.step(trainer.start()))
        batch, started = data.read(rows[:50]), time.perf_counter()
        expected = full_gradients(data.system, origin.hardware, *batch, max_atoms=12)[0]
        plain_s = 2 * (time.perf_counter() - started)
        network = MOMPnet(replace(nominal, recovery=Recovery(max_atoms=12)), (0,))
        difference = np.linalg.norm(
            expected + 2 * network.evidence(*batch)[1][0].descent
        ) / np.linalg.norm(expected)
        console.say(
            f"A step of 100: {step_s:.3f} s against {plain_s:.1f} s by full backpropagation, "
            f"{plain_s / step_s:.0f} times as fast. The gradients differ by {difference:.0e}."
        )


def scaling(folder: Path) -> None:
    """Calibration from 40 observations of two users, as each dimension grows."""
    table = []
    for shape in SIZES:
        sizes = [
            f"system.{k}={n}"
            for k, n in zip(("bs_antennas", "ms_antennas", "subcarriers"), shape, strict=True)
        ]
        command("generate", folder, "source=shipped", "trace.links=60", "users=2", *sizes)
        trained = command("train", folder, "train.batch_size=10")
        command("evaluate", folder, "evaluate.compare=[nominal,ideal]", "evaluate.figures=false")
        scores = json.loads((folder / "metrics.json").read_text())
        with open_dataset(folder / "dataset.h5") as dataset:
            estimator = Estimator(dataset.data.system, read_model(folder / "model.h5").hardware)
            batch = estimator.batch(*dataset.data.read(dataset.test_rows[: estimator.batch_size]))
            atom_ms = (
                1e3
                * best_seconds(partial(estimator.fit, batch))
                / estimator.fit(batch).counts.sum()
            )
        errors = [
            f"{scores['nmse_db'][name]['pooled']:.1f}" for name in ("nominal", "learned", "ideal")
        ]
        table.append(
            [
                "×".join(map(str, shape)),
                f"{atom_ms:.2f}",
                f"{trained.seconds:.0f}",
                f"{trained.peak_mb:.0f}",
                *errors,
            ]
        )
    header = [
        "",
        "ms an atom, one core",
        "train (s)",
        "train (MB)",
        "nominal (dB)",
        "learned",
        "true",
    ]
    console.table("Sizes, with pooled NMSE", header, table)


def main() -> None:
    parts = {part.__name__: part for part in (stages, training, scaling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

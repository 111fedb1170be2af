"""Speed and memory, as ratios within one run.

    python scripts/benchmark.py [PART ...]

All parts take an hour on two cores, and 10 GB in the temporary folder.
"""

import argparse
import json
import shutil
import tempfile
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from beside_releases import commands, importing, one_call, umi
from measuring import NOW, RELEASE, ROOT, Version, best_seconds
from numpy_momp import gram_momp
from threadpoolctl import threadpool_limits

from mompnet_cli import Estimator, SimulatedData, calibrate, estimate, simulate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import console
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.learning.settings import Training
from mompnet_cli.physics.system import System
from mompnet_cli.recovery import loading, reference
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery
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
            "impair": NOW.command("impair", run),
            "train": NOW.command("train", run, "train.epochs=3"),
        }
        for name, estimator in [("estimate, off-grid", "offgrid"), ("estimate", "paper")]:
            (run / "estimates.h5").unlink(missing_ok=True)
            costs[times][name] = NOW.command("estimate", run, f"estimator={estimator}")
        costs[times]["evaluate"] = NOW.command("evaluate", run)
        costs[times]["import"] = NOW.command("import", run / "in", f"source={run / 'dataset.h5'}")
        if times > 1:
            shutil.rmtree(run)
    # The difference between the two runs is free of start-up.
    extra_ms = {
        name: 1e3 * (costs[10][name].seconds - cost.seconds) / (9 * len(links))
        for name, cost in costs[1].items()
    }
    rows = [
        [name, f"{one.seconds:.1f}", f"{ten.seconds:.1f}", f"{extra_ms[name]:.2f}",
         f"{one.peak_mb:.0f}", f"{ten.peak_mb / one.peak_mb - 1:+.0%}"]
        for (name, one), ten in zip(costs[1].items(), costs[10].values(), strict=True)
    ]  # fmt: skip
    header = ["", "s", "s, ×10", "ms for each more", "MB", "growth"]
    console.table(
        f"Commands on {len(links):,} observations, and on ten times as many", header, rows
    )
    _momp_forms(run, extra_ms["estimate"])


def _momp_forms(run: Path, ours_ms: float) -> None:
    hardware, rows = read_model(run / "model.h5").hardware, np.arange(0, 1500, 11)
    with open_dataset(run / "dataset.h5") as dataset, h5py.File(run / "estimates.h5") as file:
        system, batch = dataset.data.system, dataset.data.read(rows)
        ours, counts = file["channels"][rows], file["paths/count"][()]
    dictionaries = [
        reference.dictionaries(system, hardware, user) for user in range(hardware.ms.devices)
    ]
    results = []
    for name, form in [("Literal NumPy", reference.momp), ("Gram-form NumPy", gram_momp)]:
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
    results.append(("mompnet estimate", ours_ms, ""))
    console.table(
        f"MOMP for one observation ({counts.mean():.1f} atoms; "
        f"{counts[rows].mean():.1f} in the NumPy sample)",
        ["", "ms", "speed-up", "equal to ours"],
        [[name, f"{ms:.2f}", f"{results[0][1] / ms:.0f}", same] for name, ms, same in results],
    )


def training(folder: Path) -> None:
    """One step against full backpropagation, and whole runs against a pass of nominal MOMP."""
    from mompnet_cli.learning.gradients import Backward  # It quietens TensorFlow, so it is first.
    from mompnet_cli.learning.trainer import Trainer
    from mompnet_cli.learning.updates import Updater

    from backpropagation import full_gradients  # isort: skip

    NOW.command("generate", folder, "source=shipped")
    with open_dataset(folder / "dataset.h5") as dataset, open_truth(folder / "dataset.h5") as truth:
        data, rows, clean = dataset.data, dataset.train_rows, truth.channels[dataset.test_rows]
        origin = Calibration.nominal(data.system, data.labels, Recovery())

        def one_pass(hardware, rows):
            return np.concatenate(
                [h for h, _ in data.map(PathEstimator(data.system, hardware), rows)]
            )

        def row(name, seconds, hardware):
            error = np.linalg.norm(one_pass(hardware, dataset.test_rows) - clean) / np.linalg.norm(
                clean
            )
            times = [f"{seconds:.1f}", f"{seconds / pass_s:.1f}"] if seconds else ["", ""]
            return [name, *times, f"{20 * np.log10(error):.2f}"]

        pass_s = best_seconds(lambda: one_pass(origin.hardware, rows))
        table = [row("One pass of nominal MOMP", pass_s, origin.hardware)]
        for optimizer in ("gauss_newton", "adam"):
            trainer = Trainer(data, rows, origin, Training(optimizer=optimizer))
            step_s, started = best_seconds(lambda t=trainer: t.step(t.start())), time.perf_counter()
            hardware = trainer.train().hardware
            table.append(row(optimizer, time.perf_counter() - started, hardware))
        table.append(row("True parameters", 0, truth.hardware))
        console.table("Training", ["", "s", "passes", "pooled test NMSE (dB)"], table)

        batch, started = data.read(rows[:50]), time.perf_counter()
        expected = full_gradients(data.system, origin.hardware, *batch, max_atoms=12)[0]
        plain_s = 2 * (time.perf_counter() - started)
        estimator = PathEstimator(data.system, origin.hardware, Recovery(max_atoms=12))
        backward = Backward(origin, Updater.of(origin, trainer.learned, False))
        ours = -2 * backward.at(estimator)(*batch)[1][0].descent
        console.say(
            f"A step of 100: {step_s:.3f} s against {plain_s:.1f} s by full backpropagation, "
            f"{plain_s / step_s:.0f} times as fast. The gradients differ by "
            f"{np.linalg.norm(ours - expected) / np.linalg.norm(expected):.0e}."
        )


def scaling(folder: Path) -> None:
    """Calibration from 40 observations of two users, as each dimension grows."""
    table = []
    for shape in SIZES:
        sizes = [
            f"system.{k}={n}"
            for k, n in zip(("bs_antennas", "ms_antennas", "subcarriers"), shape, strict=True)
        ]
        NOW.command("generate", folder, "source=shipped", "trace.links=60", "users=2", *sizes)
        trained = NOW.command("train", folder, "train.batch_size=10")
        NOW.command(
            "evaluate", folder, "evaluate.compare=[nominal,ideal]", "evaluate.figures=false"
        )
        scores = json.loads((folder / "metrics.json").read_text())["nmse_db"]
        seconds, atoms = map(
            float,
            NOW.python(ROOT / "scripts" / "time_search.py", folder, "paper", "true", 8).split(),
        )
        errors = [f"{scores[name]['pooled']:.1f}" for name in ("nominal", "learned", "ideal")]
        costs = [f"{1e3 * seconds / atoms:.2f}", f"{trained.seconds:.0f}", f"{trained.peak_mb:.0f}"]
        table.append(["×".join(map(str, shape)), *costs, *errors])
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


def radios(folder: Path) -> None:
    """hardware=full against the off-grid estimator, and a planar array against a ULA."""
    seconds = []
    for world, method in [("paper", "estimator=offgrid"), ("realistic", "hardware=full")]:
        NOW.command("generate", folder, "source=shipped", f"impairments={world}")
        seconds.append(
            [NOW.command("train", folder, method).seconds, NOW.command("estimate", folder).seconds]
        )
    rows = [
        [name, f"{offgrid:.1f}", f"{full:.1f}", f"{full / offgrid:.1f}"]
        for name, offgrid, full in zip(("train", "estimate"), *seconds, strict=True)
    ]
    console.table(
        "Each on the hardware that it models", ["", "s, off-grid", "s, full", "ratio"], rows
    )
    atom_ms: dict[str, list[float]] = {"paper": [], "offgrid": []}
    for count in (1, 4):
        sizes = ["trace.links=64", "system.bs_antennas=32", f"system.bs_rows={count}"]
        NOW.command("generate", folder, "source=shipped", *sizes)
        for method, times in atom_ms.items():
            timed = NOW.python(ROOT / "scripts" / "time_search.py", folder, method, "true", 64)
            each, atoms = map(float, timed.split())
            times.append(1e3 * each / atoms)
    rows = [
        [m, f"{line:.2f}", f"{panel:.2f}", f"{panel / line:.1f}"]
        for m, (line, panel) in atom_ms.items()
    ]
    console.table("An atom, on one core", ["", "ms, ULA of 32", "ms, 8×4", "ratio"], rows)


def maps(folder: Path) -> None:
    """What the map adds to `estimate`, from reading it to the last fix."""
    rows, mapped, cache = [], "localization.map=true", {"NUMBA_CACHE_DIR": str(folder / "cache")}
    NOW.command("run", folder, "experiment=tiny", mapped, **cache)  # It compiles.
    for scene in ("etoile", "munich", "florence"):
        NOW.command("generate", folder, f"scene={scene}")
        NOW.command("train", folder, "estimator=offgrid", "anchors=simulated")
        first, plain, again = (
            NOW.command("estimate", folder, *keys, **cache) for keys in ([mapped], [], [mapped])
        )
        adrift = NOW.command("estimate", folder, mapped, "localization.synchronized=false", **cache)
        figures = (
            first.seconds - again.seconds,
            plain.seconds,
            again.seconds,
            adrift.seconds,
            adrift.seconds / again.seconds,
        )
        rows.append(
            [scene, *(f"{x:.1f}" for x in figures), f"{first.peak_mb:.0f}", f"{again.peak_mb:.0f}"]
        )
    header = [
        "",
        "s to build",
        "s without",
        "s with",
        "s, no clock",
        "ratio",
        "MB to build",
        "MB with",
    ]
    console.table("`estimate` on 1500 links", header, rows)


def single(_: Path) -> None:
    """One observation at a time: `estimate` beside an `Estimator` that is built once."""
    data, rows = simulate("trace.links=300", source="shipped"), []
    y, users, variance = data.observations, data.user, data.noise_variance[0]
    known = {"user": users, "noise_variance": variance, "anchors": data.anchors, **data.setup}
    paper = calibrate(y, **known)
    offgrid = calibrate(y, estimator="offgrid", **known)
    warnings.simplefilter("ignore")
    for title, calibration, noise, scene, count in [
        ("MOMP", paper, variance, "", 40),
        ("Off-grid", offgrid, variance, "", 40),
        ("Off-grid, noise unknown", offgrid, None, "", 20),
        ("Off-grid, with the map", offgrid, variance, "etoile", 5),
    ]:
        built = Estimator(calibration, y, user=users, noise_variance=noise, scene=scene)
        each = partial(estimate, calibration=calibration, noise_variance=noise, scene=scene)
        afresh, once = (
            best_seconds(lambda f=f, n=count: [f(y[[i]], user=users[i]) for i in range(n)], 1)
            / count
            for f in (each, built)
        )
        together = best_seconds(partial(built, y, user=users), 1) / len(y)
        rows.append([title, *(f"{1e3 * each:.2f}" for each in (afresh, once, together))])
    header = ["", "estimate", "Estimator", f"Estimator, {len(y)} at once"]
    console.table("Milliseconds for one observation", header, rows)


def pilots(_: Path) -> None:
    """What beams cost for each atom, and what it costs that gaps differ between observations."""
    rows, sizes = [], {"bs_antennas": 32, "subcarriers": 64}
    for method in ("paper", "offgrid"):
        times = []
        for beams in ({}, {"bs_beams": 16, "ms_beams": 6}):
            data = simulate("trace.links=300", source="shipped", system=sizes | beams)
            known = {name: data.setup[name] for name in ("combiners", "precoders") if beams}
            system = System(32, 8, data.frequencies_hz - 28e9, **known, rf_chains=16)
            fit = PathEstimator(system, data.hardware, Recovery(method)).fit
            batch = data.observations, data.noise_variance, data.user
            with threadpool_limits(1):
                times.append(1e3 * best_seconds(partial(fit, *batch)) / fit(*batch).counts.sum())
        rows.append([method, *(f"{value:.3f}" for value in (*times, times[1] / times[0]))])
    console.table("An atom on one core", ["", "ms, 32×8", "ms, 16×6 beams", "ratio"], rows)

    data, rows = simulate("trace.links=1000", source="shipped"), []
    system, rng = System(16, 8, data.frequencies_hz - 28e9), np.random.default_rng(0)
    warnings.simplefilter("ignore")
    for method in ("paper", "offgrid"):
        model = Calibration(system, [*map(str, range(10))], data.hardware, Recovery(method))
        costs = []
        for masks in (1, 1000):
            lost = (rng.permuted(np.tile(range(n), (masks, 1)), axis=1) < n // 8 for n in (16, 128))
            y = data.observations * ~next(lost)[..., None, None] * ~next(lost)[:, None, None]
            run = partial(estimate, y, model, user=data.user, noise_variance=data.noise_variance)
            seconds = best_seconds(run)
            tracemalloc.start()
            run()
            costs.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
            tracemalloc.stop()
        (one, one_mb), (many, many_mb) = costs
        rows.append([method, *(f"{x:.2f}" for x in (one, many, many / one, many_mb / one_mb))])
    header = ["", "s, one mask", "s, 1000 masks", "ratio", "ratio of memory"]
    console.table("`estimate` with an eighth of the antennas and subcarriers lost", header, rows)


def clusters(folder: Path) -> None:
    """A UMi link beside Sionna's LMMSE, and `evaluate` with a diffuse part beside the release."""
    from uplink import flat_lmmse, tf

    sizes = {"ms_antennas": 1, "subcarriers": 64}
    data = simulate("trace.links=100", source="umi", snr_db=10, users=1, system=sizes)
    y, variance = data.observations, data.noise_variance[0]
    system, recovery = System(16, 1, data.frequencies_hz - 28e9), Recovery("offgrid", diffuse=True)
    model = Calibration(system, ["0"], data.hardware, recovery)
    warnings.simplefilter("ignore")
    runs = {"MOMPnet": partial(Estimator(model, noise_variance=variance), y)}
    for order in ("t-f-s", "s-t-f"):
        lmmse = flat_lmmse(data.channels, order)  # XLA cannot compile its least squares.
        for mode, run in [("eager", lmmse), ("tf.function", tf.function(lmmse))]:
            runs[f"Sionna, {order}, {mode}"] = partial(
                run, y[:, None], tf.constant(variance, tf.float32)
            )
    times = {name: 1e3 * best_seconds(run) / len(y) for name, run in runs.items()}
    rows = [[name, f"{ms:.1f}", f"{ms / times['MOMPnet']:.1f}"] for name, ms in times.items()]
    console.table("A UMi link of 16×1×64", ["", "ms", "ratio"], rows)

    data = simulate("trace.links=1200", source="umi", snr_db=10, users=1, system=sizes)
    fields = "observations", "channels", "frequencies_hz", "noise_variance"
    np.savez(folder / "umi.npz", **{name: getattr(data, name) for name in fields})
    traced = "source=shipped", "system.ms_antennas=4", "system.subcarriers=64", "users=2"
    cases = {
        "1000 UMi links of 16×1×64": ("import", f"source={folder}/umi.npz", "test_fraction=0.8333"),
        "500 traced links of 16×4×64": ("generate", *traced, "impairments.diffuse_share=0.1"),
    }
    versions, rows = [Version.of_commit(RELEASE, folder / "release"), NOW], []
    for case, (command, *keys) in cases.items():
        runs = {folder / f"{command}-{index}": each for index, each in enumerate(versions)}
        for run, version in runs.items():
            version.command(command, run, *keys)
            version.command("train", run, "hardware=full")
        # The versions take turns, so that both meet the same load on the machine.
        turns = [[v.command("evaluate", run).seconds for run, v in runs.items()] for _ in range(3)]
        then, now = np.median(turns, axis=0)
        rows.append([case, f"{then:.1f}", f"{now:.1f}", f"{then / now:.1f}"])
    console.table("evaluate with a diffuse part", ["", "s, released", "s", "speed-up"], rows)


def bands(_: Path) -> None:
    """How the cost grows with the subcarriers, and what a calibration loses on other pilots."""
    warnings.simplefilter("ignore")

    def umi(subcarriers: int, links: int, **keys: object) -> SimulatedData:
        sizes = {
            "ms_antennas": 1,
            "subcarriers": subcarriers,
            "pilot_spacing_hz": 98e6 / subcarriers,
        }
        return simulate(f"trace.links={links}", source="umi", users=1, system=sizes, **keys)

    def cost(data: SimulatedData, **options: object) -> tuple[float, float, float]:
        run = partial(estimate, data.observations, frequencies_hz=data.frequencies_hz, **options)
        seconds = best_seconds(run)
        tracemalloc.start()
        error = error_db(run().channels, data.channels)
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return seconds, peak, error

    def error_db(estimates: np.ndarray, channels: np.ndarray) -> float:
        return 20 * np.log10(np.linalg.norm(estimates - channels) / np.linalg.norm(channels))

    header, rows = ["", "s", "ratio", "MB", "NMSE (dB)"], []
    for count in (330, 3300, 16384):
        sizes = {"ms_antennas": 1, "subcarriers": count, "pilot_spacing_hz": 30e3}
        data = simulate(
            "trace.links=2", "impairments=none", source="shipped", users=1, system=sizes
        )
        rows.append([count, *cost(data, estimator="offgrid", noise_variance=data.noise_variance)])
    rows = [
        [n, f"{s:.2f}", f"{s / rows[0][1]:.1f}", f"{mb:.0f}", f"{e:.1f}"] for n, s, mb, e in rows
    ]
    console.table("Two traced observations of 16×1 off the grid, by subcarriers", header, rows)

    rows = []
    for count, snr_db in [(408, 16), (1632, 10)]:
        data = umi(count, 12, snr_db=snr_db, impairments="none")
        rows.append([count, *cost(data, hardware="full", noise_variance=data.noise_variance)])
    rows = [
        [n, f"{s:.2f}", f"{s / rows[0][1]:.1f}", f"{mb:.0f}", f"{e:.1f}"] for n, s, mb, e in rows
    ]
    console.table("12 UMi links of 16×1 over 98 MHz, by pilots of the same energy", header, rows)

    sizes = {"ms_antennas": 2, "subcarriers": 256, "pilot_spacing_hz": 0.36e6}
    data = simulate(
        "trace.links=300",
        "impairments=realistic",
        source="shipped",
        users=2,
        snr_db=15,
        system=sizes,
    )
    pilots = {"every 4th": np.s_[::4], "every 2nd": np.s_[1::2], "upper half": np.s_[128:]}

    def given(rows: np.ndarray, own: slice) -> dict:
        known = {"user": data.user[rows], "noise_variance": data.noise_variance[rows]}
        return known | {
            "observations": data.observations[rows][..., own],
            "frequencies_hz": data.frequencies_hz[own],
        }

    models = {
        n: calibrate(**given(~data.is_test, own), hardware="full") for n, own in pilots.items()
    }
    rows = []
    for name, own in list(pilots.items())[1:]:
        found = (
            estimate(calibration=models[n], **given(data.is_test, own)) for n in ("every 4th", name)
        )
        truth = data.channels[data.is_test][..., own]
        rows.append([name, *(f"{error_db(each.channels, truth):.1f}" for each in found)])
    header = ["used on", "learned on every 4th", "learned there"]
    console.table("NMSE (dB) of a real radio's calibration on other subcarriers", header, rows)


def compiling(folder: Path) -> None:
    """Two first commands that start at once on an empty cache, and one after them."""

    def estimate(name: str) -> float:
        cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
        return NOW.command("estimate", folder / name, "model=nominal", **cache).seconds

    for name in "ab":
        NOW.command("generate", folder / name, "experiment=tiny", "source=shipped")
    with ThreadPoolExecutor() as pool:
        first = list(pool.map(estimate, "ab"))
    console.say(
        f"\nFirst commands: {first[0]:.0f} and {first[1]:.0f} s. The next: {estimate('a'):.1f} s."
    )


def main() -> None:
    every = [
        commands,
        one_call,
        umi,
        single,
        stages,
        training,
        scaling,
        radios,
        maps,
        pilots,
        clusters,
    ]
    parts = {part.__name__: part for part in [*every, bands, importing, compiling]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; default: all")
    chosen = parser.parse_args().parts or parts
    if unknown := set(chosen) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    loading.load()
    for name in chosen:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))


if __name__ == "__main__":
    main()

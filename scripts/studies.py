"""Whole radios, other arrays and maps over several seeds, with the noise unknown.

    python scripts/studies.py STUDY source=shipped
    python scripts/studies.py STUDY scene=munich --seeds 0,1

Each study runs the commands, and prints the median and the range of its figures over the seeds.
"""

import argparse
import contextlib
import io
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import h5py
import numpy as np
from wrong_maps import FAULTS, write_wrong_map

from mompnet_cli.cli.main import main as command
from mompnet_cli.recovery.noise import NoiseMeter, pool
from mompnet_cli.reproduction.numbers import pick, spread
from mompnet_cli.sources.scenes import scene_file
from mompnet_cli.storage.dataset import open_dataset
from mompnet_cli.storage.paths import read_trace

REAL, FULL = "impairments=realistic", "hardware=full"
SMALL = "trace.links=300 users=2 system.ms_antennas=4 system.subcarriers=64"
PANEL, CIRCLE = "system.bs_antennas=32 system.bs_rows=4", "system.bs_circle=true"
OFFGRID, ANCHORS, MAP = "estimator=offgrid", "anchors=simulated", "localization.map=true"
ADRIFT = "impairments.timing_spread_ns=347 localization.synchronized=false"


class Bench:
    def __init__(self, folder: Path, source: list[str]) -> None:
        self.folder = folder
        self._run("trace", *source, folder=folder / "trace")

    def _run(self, name: str, *overrides: str, folder: Path | None = None) -> None:
        with contextlib.redirect_stdout(io.StringIO()):
            assert (
                command([name, f"run_dir={folder or self.folder}", *" ".join(overrides).split()])
                == 0
            )

    def observe(self, *overrides: str) -> None:
        """A data set whose noise variance is measured as `import` does, on 200 rows if they
        agree."""
        self._run("generate", f"source={self.folder / 'trace' / 'paths.h5'}", *overrides)
        with open_dataset(self.folder / "dataset.h5") as dataset:
            data, meter = dataset.data, NoiseMeter(dataset.data.system.measurement)
            for count in (min(200, len(data)), len(data)):
                parts = data.map(lambda y, *_: meter.measure(y), np.arange(count))
                variances, is_shared = pool(np.concatenate(list(parts)))
                if is_shared and count < len(data):
                    variances = np.full(len(data), np.median(variances))
                if len(variances) == len(data):
                    break
        with h5py.File(self.folder / "dataset.h5", "r+") as file:
            file["noise_variance"][:] = variances

    def score(self, training: str, compare: str = "") -> dict:
        """After `train`, unless `training` names the nominal model."""
        if "nominal" not in training:
            self._run("train", training)
        return self.evaluate(training * ("nominal" in training), compare)

    def evaluate(self, overrides: str, compare: str = "") -> dict:
        self._run("evaluate", overrides, f"evaluate.compare=[{compare}]", "evaluate.figures=false")
        return json.loads((self.folder / "metrics.json").read_text())


def pooled(metrics: dict, name: str = "learned") -> float:
    return metrics["nmse_db"][name]["pooled"]


def located(metrics: dict, key: str = "los") -> dict[str, float]:
    keys = [f"{key}.median_m", "uncertainty.within_1", "uncertainty.within_2"]
    return {name: pick([metrics], f"localization.learned.{name}")[0] for name in keys}


def radios(bench: Bench, seed: str):
    for snr in ("snr_db=5", "snr_db=15"):
        bench.observe(seed, snr, "impairments=none")
        ideal = pooled(bench.score(f"model=nominal {OFFGRID}"))
        bench.observe(seed, snr, REAL, "impairments.timing_spread_ns=50")
        ours = pooled(bench.score(f"{seed} {FULL}"))
        yield snr, {"pooled": ours, "above ideal hardware": ours - ideal}


def simple(bench: Bench, seed: str):
    bench.observe(seed)
    offgrid, full = (pooled(bench.score(f"{seed} {method}")) for method in (OFFGRID, FULL))
    yield "the paper's impairments", {"pooled": full, "above off-grid": full - offgrid}


def positions(bench: Bench, seed: str):
    bench.observe(seed, REAL)
    metrics = bench.score(f"{seed} {FULL} {ANCHORS}")
    yield "five anchors", located(metrics) | {"notices": len(metrics["notices"])}


def diffuse(bench: Bench, seed: str):
    for share in (0.01, 0.1, 0.5):
        for snr in ("snr_db=0", "snr_db=20", "snr_db=40"):
            bench.observe(seed, snr, SMALL, REAL, f"impairments.diffuse_share={share}")
            metrics = bench.score(f"{seed} {FULL} train.batch_size=50", "wiener")
            gaps = {f"above {n}": pooled(metrics) - pooled(metrics, n) for n in ("ls", "wiener")}
            yield f"{share:.0%} {snr}", gaps | {"share": metrics["diffuse_share"]}


def arrays(bench: Bench, seed: str):
    for name, array in [("panel", PANEL), ("circle", CIRCLE)]:
        for snr in ("snr_db=5", "snr_db=15"):
            bench.observe(seed, snr, array)
            grid = bench.score(seed, "ideal")
            off = bench.score(f"{seed} {OFFGRID} {ANCHORS}", "bounds")
            gaps = {
                "MOMPnet above true parameters": pooled(grid) - pooled(grid, "ideal"),
                "off-grid above Cramér-Rao": pooled(off) - pooled(off, "crb"),
            }
            yield f"{name} {snr}", gaps | located(off) | {"notices": len(off["notices"])}


def real_panel(bench: Bench, seed: str):
    for snr in ("snr_db=5", "snr_db=15"):
        bench.observe(seed, snr, PANEL, "impairments=none")
        ideal = pooled(bench.score(f"model=nominal {OFFGRID}"))
        bench.observe(seed, snr, PANEL, REAL)
        metrics = bench.score(f"{seed} {FULL} {ANCHORS}", "bounds")
        gaps = {"above ideal hardware": ideal, "above Cramér-Rao": pooled(metrics, "crb")}
        yield snr, {name: pooled(metrics) - db for name, db in gaps.items()} | located(metrics)


def real_256(bench: Bench, seed: str):
    large = "trace.links=450 users=2 system.bs_antennas=256 system.ms_antennas=4"
    large += " system.subcarriers=64 snr_db=15"
    bench.observe(seed, large, "impairments=none")
    ideal = pooled(bench.score(f"model=nominal {OFFGRID}"))
    bench.observe(seed, large, REAL)
    ours = pooled(bench.score(f"{seed} {FULL}"))
    yield "256 antennas", {"pooled": ours, "above ideal hardware": ours - ideal}


def beams(bench: Bench, seed: str):
    hybrid = "system.bs_antennas=32 system.subcarriers=64 system.bs_beams=16 system.ms_beams=6"
    for snr in ("snr_db=5", "snr_db=15"):
        bench.observe(seed, snr, hybrid)
        grid, off = bench.score(seed, "ideal"), bench.score(f"{seed} {OFFGRID}", "ideal,bounds")
        yield (
            snr,
            {
                "MOMPnet above true parameters": pooled(grid) - pooled(grid, "ideal"),
                "off-grid": pooled(off),
                "off-grid above true parameters": pooled(off) - pooled(off, "ideal"),
                "off-grid above Cramér-Rao": pooled(off) - pooled(off, "crb"),
                "notices": len(off["notices"]),
            },
        )


def on_the_map(metrics: dict) -> dict[str, float]:
    keys = "los.median_m nlos.median_m nlos.within_5_m map.wrong_fixes map.confidence map.close"
    keys = [*keys.split(), "map.uncertainty_m", "uncertainty.within_2"]
    figures = {key: pick([metrics], f"localization.learned.{key}")[0] for key in keys}
    return figures | {"walls": metrics["map"]["wall_error_m"], "notices": len(metrics["notices"])}


def maps(bench: Bench, seed: str):
    """Each seed also draws the maps' faults."""
    bench.observe(seed)
    bench.score(f"{seed} {OFFGRID} {ANCHORS}")
    yield "the exact map", on_the_map(bench.evaluate(MAP))
    scene = scene_file(read_trace(bench.folder / "paths.h5").place.scene)
    for name, fault in FAULTS.items():
        wrong = write_wrong_map(scene, bench.folder / "wrong.xml", int(seed[5:]), **fault)
        yield name, on_the_map(bench.evaluate(f"{MAP} scene.file={wrong}"))


def map_heights(bench: Bench, seed: str):
    """The users are 1.5 m high."""
    bench.observe(seed)
    bench.score(f"{seed} {OFFGRID} {ANCHORS}")
    for spread_m in (0, 0.3):
        height = f"user_height_m=2 localization.height_spread_m={spread_m}"
        yield height, on_the_map(bench.evaluate(f"{MAP} {height}"))


def map_anchors(bench: Bench, seed: str):
    bench.observe(seed)
    for anchors in ("anchors=null", ANCHORS, "anchors=map"):
        yield f"{anchors}, direct path", located(bench.score(f"{seed} {OFFGRID} {anchors}"))
        if anchors == "anchors=null":
            yield "no anchors, on the map", on_the_map(bench.evaluate(MAP))


def map_radios(bench: Bench, seed: str):
    for name, setting, method in [
        ("a real radio", REAL, f"{FULL} {ANCHORS}"),
        ("a real radio without anchors", REAL, f"{FULL} anchors=map"),
        ("8×4 panel", PANEL, f"{OFFGRID} {ANCHORS}"),
    ]:
        bench.observe(seed, setting)
        yield name, on_the_map(bench.score(f"{seed} {method} {MAP}"))


def without_a_clock(bench: Bench, metrics: dict) -> dict[str, float]:
    keys = "los.median_m los.within_1_m nlos.within_1_m map.wrong_fixes map.confidence map.close"
    keys = [*keys.split(), "uncertainty.within_2"]
    figures = {key: pick([metrics], f"localization.learned.{key}")[0] for key in keys}
    with h5py.File(bench.folder / "results.h5") as file:
        located, paths = file["localization"], np.minimum(file["atoms/learned"][()], 4)
        is_close = located["learned/fix"][()] & (located["learned/error"][()] <= 1)
        paths = np.where(located["line_of_sight"][()], -1, paths)
    for count in range(1, 5):
        figures[f"nlos.within_1_m, {count} paths"] = is_close[paths == count].mean()
    return figures | {"notices": len(metrics["notices"])}


def clocks(bench: Bench, seed: str):
    """Timing offsets over the whole range of delays, in training too."""
    bench.observe(seed, ADRIFT)
    yield "no clock", without_a_clock(bench, bench.score(f"{seed} {OFFGRID} {ANCHORS} {MAP}"))
    scene = scene_file(read_trace(bench.folder / "paths.h5").place.scene)
    moved = write_wrong_map(scene, bench.folder / "wrong.xml", int(seed[5:]), moved_m=0.5)
    yield "buildings moved", without_a_clock(bench, bench.evaluate(f"scene.file={moved}"))
    bench.observe(seed)
    timed = bench.evaluate(f"localization.synchronized=true model={bench.folder}")
    yield "synchronized", without_a_clock(bench, timed)
    bench.observe(seed, ADRIFT, REAL)
    yield "a real radio", without_a_clock(bench, bench.score(f"{seed} {FULL} {ANCHORS} {MAP}"))


def clock_helps(bench: Bench, seed: str):
    """Bursts, the map as anchors, and a panel without a map. A third of each burst is tested."""
    bench.observe(seed, ADRIFT, "impairments.burst_length=12")
    yield "bursts", without_a_clock(bench, bench.score(f"{seed} {OFFGRID} anchors=map {MAP}"))
    bench.observe(seed, ADRIFT, PANEL, "system.ms_antennas=4")
    known = bench.score(f"{seed} {OFFGRID} {ANCHORS} user_height_m=1.5")
    shares = {
        n: pick([known], f"localization.learned.los.{n}")[0]
        for n in ("fix_rate", "within_1_m", "within_5_m")
    }
    yield "8×4 panel without a map", located(known) | shares


def main() -> None:
    every = [radios, simple, positions, diffuse, arrays, real_panel, real_256, beams]
    every += [maps, map_heights, map_anchors, map_radios, clocks, clock_helps]
    studies = {study.__name__: study for study in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("source", nargs="+", help="overrides for `mompnet trace`")
    parser.add_argument("--seeds", default="0,1,2,3,4")
    options, figures = parser.parse_args(), defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder), options.source)
        for seed in options.seeds.split(","):
            for case, values in studies[options.study](bench, f"seed={seed}"):
                print(
                    f"seed={seed} {case}:",
                    {k: round(float(v), 3) for k, v in values.items()},
                    flush=True,
                )
                for name, value in values.items():
                    figures[case, name].append(value)
    for (case, name), values in figures.items():
        print(f"{case}, {name}: {spread(values, '.3f')}")


if __name__ == "__main__":
    main()

"""Run random combinations of the documented keys, tiny, under caps on memory and time.

    python scripts/combinations.py                  # 200 combinations
    python scripts/combinations.py --first 17 --count 1 --show

Each must end with a result, or with a one-line refusal that names one of the keys that were drawn.
Anything else is listed with the commands that repeat it, and makes the exit code 1.
"""

import argparse
import contextlib
import io
import multiprocessing
import os
import re
import resource
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil

MEMORY_MB, SECONDS = 3000, 240
TRACES = ["shipped", Path(__file__).resolve().parents[1] / "tests" / "courtyard.h5"]

# Usual values, and values at the ends of what each key allows.
ARRAY_ERRORS = {
    "gains": "true false",
    "positions": "true false",
    "coupling": "true false",
    "dipoles": "true",
    "amplitude_spread": "0 0.99",
    "phase_spread_rad": "0 1.5 6.28",
    "position_spread": "0 0.5 10",
    "coupling_magnitude": "0 0.5 0.99",
    "coupling_phase_deg": "0 180",
    "delay_spread_ns": "1 100 1e6",
}
DATA_KEYS = {
    "snr_db": "-60 -10 0 30 120",
    "noise": "per_observation",
    "users": "1 7 60",
    "test_fraction": "0 0.95",
    "anchor_count": "0 1 2 40",
    "trace.links": "1 3 20",
    "source": "umi uma cdl-a cdl-d",
    "trace.delay_spread_ns": "1 1e4",
    "bs_yaw_deg": "90 -400",
    "bs_downtilt_deg": "10 90 -90",
    "user_height_m": "0 40",
    "impairments": "none strong all realistic realistic realistic",
    "impairments.distortions.adc": "{_target_:mompnet_cli.quantize,bits:1} "
    "{_target_:mompnet_cli.quantize,bits:5}",
    "impairments.distortions.oscillator": "{_target_:mompnet_cli.phase_noise,std_deg:30}",
    "impairments.distortions.iq": "{_target_:mompnet_cli.iq_imbalance,phase_deg:10}",
    "impairments.clock_offset_ppm": "20 -1e4",
    "impairments.filter_edge_db": "3 60",
    "impairments.timing_spread_ns": "50 1e6",
    "impairments.burst_length": "2 1000",
    "impairments.diffuse_share": "0.1 0.99",
    "impairments.diffuse_decay_ns": "1e-3 1e6",
    "system.bs_antennas": "1 2 3 4 6 12 16",
    "system.ms_antennas": "1 2 3 6",
    "system.subcarriers": "1 2 3 7 16 48",
    "system.pilot_spacing_hz": "1 3e4 1e8 1e11",
    "system.bs_spacing": "0.01 0.3 0.7 2 100",
    "system.ms_spacing": "0.01 1 100",
    "system.bs_rows": "2 2 4 8",
    "system.ms_rows": "2 4",
    "system.bs_vertical_spacing": "0.01 0.8 100",
    "system.ms_vertical_spacing": "0.8 100",
    "system.bs_order": "+y+z -z-y",
    "system.ms_order": "-y-z",
    "system.bs_circle": "true",
    "system.bs_pattern": "tr38901",
    "system.bs_polarization": "VH cross",
    "system.ms_polarization": "VH cross",
    "system.bs_beams": "1 2 5 8 8 20",
    "system.ms_beams": "1 3 4 9",
    "system.codebook": "dft subarrays",
    "system.waves": "exact",
    "system.phase_bits": "1 16",
    "system.rf_chains": "1 3 1024",
}
METHOD_KEYS = {
    "hardware": "full",
    "estimator": "paper offgrid offgrid",
    "anchors": "simulated " * 5 + "map",
    "memory_mb": "16 100000",
    "recovery.oversampling": "1 3 100",
    "recovery.max_atoms": "1 2 40",
    "recovery.sweeps": "0 100",
    "recovery.search": "exact",
    "recovery.stop": "false_alarm",
    "recovery.false_alarm_rate": "1e-12 0.5",
    "recovery.diffuse": "true false",
    "recovery.reach": "1.3 2",
    "train.learn": "[bs_gains] [ms_positions] [clock_offset] [bs_crosstalk,ms_delays] "
    "[bs_positions,frequency_response]",
    "train.optimizer": "adam",
    "train.learning_rate": "1e-9 5",
    "train.batch_size": "1 7 1000",
    "train.epochs": "1 3",
    "train.max_atoms": "1 40",
    "train.shuffle": "false",
    "train.check_fraction": "0 0.5",
    "localization.sector_deg": "[0,1] [-90,90]",
    "localization.use_power": "false",
    "localization.height_spread_m": "0 0.5 1000",
    "localization.map": "true",
    "localization.synchronized": "false",
    "evaluate.compare": "[] [wiener,false_alarm,somp] [genie_lmmse]",
    "evaluate.curve_points": "1 5",
    "evaluate.withheld_share": "0.01 0.9",
    "evaluate.figures": "true",
}
KEYS = DATA_KEYS | METHOD_KEYS
KEYS |= {f"impairments.{end}.{k}": v for end in ("bs", "ms") for k, v in ARRAY_ERRORS.items()}
# These change the most code, so they are drawn more often than the others' one time in sixteen.
CHANCES = {"hardware": 0.4, "impairments": 0.4, "estimator": 0.3, "anchors": 0.35, "source": 0.12}
CHANCES |= {"localization.synchronized": 0.25, "impairments.burst_length": 0.2}
CHANCES |= {key: 0.15 for key in KEYS if key.startswith("system.")} | {"system.waves": 0.3}
_FIELDS = "recording", "frequencies_hz", "bs_antenna_positions", "ms_antenna_positions"
RECORDINGS = 0.2  # the chance that the data is then imported again, as from a radio that restarts


class Outcome(NamedTuple):
    seed: int
    kind: str  # "result", "refusal", or what went wrong
    message: str = ""
    seconds: float = 0.0
    peak_mb: float = 0.0

    @property
    def is_sound(self) -> bool:
        return self.kind in ("result", "refusal")


def draw(seed: int) -> dict[str, str]:
    """A key's draw depends on its own name, so adding a key leaves the others' as they were."""
    drawn = {"source": str(TRACES[seed % 2]), "seed": str(seed), "evaluate.figures": "false"}
    for key, values in KEYS.items():
        rng = np.random.default_rng([seed, *key.encode()])
        if rng.random() < CHANCES.get(key, 1 / 16):
            drawn[key] = str(rng.choice(values.split()))
    if "recovery.search" in drawn:  # Its time grows with the cube of this, as documented.
        drawn.setdefault("recovery.oversampling", "3")
    if "system.codebook" in drawn:
        drawn.setdefault("system.bs_beams", "8")
    return drawn


def commands(seed: int) -> list[list[str]]:
    overrides = [f"{key}={value}" for key, value in draw(seed).items()]
    has_beams = any("_beams=" in each for each in overrides)  # `correct` always refuses those.
    return [["run", "experiment=tiny", *overrides], ["estimate"], *[["correct"]] * (not has_beams)]


def restarted(folder: Path, seed: int) -> list[list[str]]:
    """The commands for the same data as two recordings, with other phases in each."""
    from mompnet_cli.storage.dataset import open_dataset

    rng, drawn = np.random.default_rng([seed, *b"recordings"]), draw(seed)
    if rng.random() >= RECORDINGS:
        return []
    with open_dataset(folder / "dataset.h5", 1000) as dataset:
        data, system = dataset.data, dataset.data.system
        y, labels = data.values[np.arange(len(data))], np.arange(len(data)) * 2 // len(data)
    y = y * np.exp(2j * np.pi * rng.random((2, y.shape[1], 1, 1)))[labels]
    arrays = {"observations": y, "recording": labels, "user": data.users}
    arrays |= {"frequencies_hz": system.frequencies_hz, "carrier_hz": system.carrier_hz}
    for end, layout in zip(("bs", "ms"), system.layouts, strict=True):
        arrays |= {f"{end}_antenna_positions": layout}
    names = "combiners", "precoders", "bs_slants_deg", "ms_slants_deg"
    arrays |= {name: value for name in names if (value := getattr(system, name)) is not None}
    np.savez(folder / "restarted.npz", **arrays)
    method = [f"{key}={drawn[key]}" for key in ("hardware", "estimator") if key in drawn]
    return [["import", f"source={folder / 'restarted.npz'}"], ["train", *method], ["estimate"]]


def run(seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as name:
        outcome = run_in(Path(name), commands(seed), seed)
        if outcome.kind == "result":
            return run_in(Path(name) / "again", restarted(Path(name), seed), seed, *_FIELDS)
    return outcome


def run_in(folder: Path, commands: list[list[str]], seed: int, *causes: str) -> Outcome:
    from mompnet_cli.cli.main import main

    for command in commands:
        errors = io.StringIO()
        try:
            with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(errors):
                code = main([*command, f"run_dir={folder}"])
        except Exception:
            return Outcome(seed, "traceback", traceback.format_exc(-6))
        message = errors.getvalue().strip()
        if re.search(r"\w+Warning", message):
            return Outcome(seed, "library warning", message)
        if code:
            names = set(re.findall(r"[\w.]*\w", message))
            is_named = names & {*draw(seed), *causes} - {"source", "seed"}
            return Outcome(seed, "refusal" if is_named else "refusal without a key", message)
    return Outcome(seed, "result")


def _end_with_parent() -> None:
    multiprocessing.parent_process().join()
    os._exit(1)


def _serve(pipe) -> None:
    # The product is told its limit as a Slurm job would be. The system's is a last resort.
    os.environ.update(SLURM_MEM_PER_NODE=str(MEMORY_MB), SLURM_CPUS_PER_TASK="1")
    os.environ.update(TF_ENABLE_ONEDNN_OPTS="0", TF_NUM_INTRAOP_THREADS="1")
    resource.setrlimit(resource.RLIMIT_DATA, (2 * MEMORY_MB * 2**20,) * 2)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    while True:
        pipe.send(run(pipe.recv()))


def run_capped(seeds: Iterable[int]) -> Iterator[Outcome]:
    """In a process of their own, which serves several so that TensorFlow is loaded less often."""
    context, worker = multiprocessing.get_context("spawn"), None
    try:
        for seed in seeds:
            if worker is None or not worker.is_alive():
                ours, theirs = context.Pipe()
                worker = context.Process(target=_serve, args=(theirs,))
                worker.start()
            ours.send(seed)
            outcome = _watch(seed, worker, ours)
            if not outcome.is_sound or outcome.peak_mb > MEMORY_MB / 2:
                worker.kill()
                worker.join()
            yield outcome
    finally:
        if worker is not None:
            worker.kill()


def _watch(seed: int, worker, pipe) -> Outcome:
    started, peak_mb, outcome = time.monotonic(), 0.0, None
    while outcome is None:
        if pipe.poll(0.05):
            outcome = pipe.recv()
        elif not worker.is_alive():
            outcome = Outcome(seed, "crash", f"exit code {worker.exitcode}")
        elif time.monotonic() - started > SECONDS:
            outcome = Outcome(seed, "over the time cap")
        else:
            peak_mb = max(peak_mb, psutil.Process(worker.pid).memory_info().rss / 2**20)
            outcome = Outcome(seed, "over the memory cap") if peak_mb > MEMORY_MB else None
    return outcome._replace(seconds=time.monotonic() - started, peak_mb=peak_mb)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--show", action="store_true", help="print the sound ones too")
    options, outcomes = parser.parse_args(), []
    seeds = iter(range(options.first, options.first + options.count))

    def work(_: int) -> None:
        for outcome in run_capped(seeds):
            outcomes.append(outcome)
            if options.show or not outcome.is_sound:
                typed = "mompnet " + " ".join(commands(outcome.seed)[0])
                heading = f"Seed {outcome.seed}, {outcome.seconds:.0f} s: {outcome.kind}"
                print(heading, typed, outcome.message, "", sep="\n", flush=True)

    with ThreadPoolExecutor(options.jobs) as pool:
        list(pool.map(work, range(options.jobs)))
    print(dict(Counter(outcome.kind for outcome in outcomes)))
    seconds, peak_mb = np.max([outcome[-2:] for outcome in outcomes], axis=0)
    print(f"The longest took {seconds:.0f} s, and the largest {peak_mb:.0f} MB.")
    return int(not all(outcome.is_sound for outcome in outcomes))


if __name__ == "__main__":
    sys.exit(main())

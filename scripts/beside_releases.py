"""The parts of benchmark.py that time this checkout beside earlier releases."""

import json
from pathlib import Path

import numpy as np
from measuring import NOW, RELEASE, Version

from mompnet_cli import simulate
from mompnet_cli.common import console

_ONE_CALL = """
import time, warnings
from mompnet_cli import calibrate, estimate, simulate
warnings.simplefilter("ignore")
data = simulate("trace.links=300", source="shipped")
y, users, known = data.observations, data.user, {"noise_variance": data.noise_variance[0]}
for estimator in ("paper", "offgrid"):
    told = {"anchors": data.anchors, "estimator": estimator, **known, **data.setup}
    model = calibrate(y, user=users, **told)
    times = []
    for _ in range(4):
        started = time.perf_counter()
        for row in range(40):
            estimate(y[[row]], model, user=users[row], **known)
        times.append((time.perf_counter() - started) / 40)
    print(min(times))
"""


def _versions(folder: Path, *commits: str) -> dict[str, Version]:
    return {each: Version.of_commit(each, folder / "source" / each) for each in commits} | {
        "now": NOW
    }


def _nmse_db(run: Path) -> str:
    errors = json.loads((run / "metrics.json").read_text())["nmse_db"]["learned"]
    return f"{errors['pooled']:.2f}"


def commands(folder: Path) -> None:
    """Whole commands at the paper's size. The versions take turns, and so meet the same load."""
    versions, rows = _versions(folder, "1bde174", RELEASE), []
    for name, version in versions.items():
        version.command("generate", folder / name, "source=shipped")
        version.command("estimate", folder / name, "model=nominal")  # It compiles.
    for command, made in [("train", "model"), ("estimate", "estimates"), ("evaluate", "results")]:
        turns = []
        for name, version in 3 * [*versions.items()]:
            (folder / name / f"{made}.h5").unlink(missing_ok=True)
            turns.append(version.command(command, folder / name))
        costs = np.median(np.reshape(turns, (3, -1, 2)), axis=0)
        rows.append([command, *(f"{seconds:.1f} s, {mb:.0f} MB" for seconds, mb in costs)])
    rows.append(["pooled NMSE (dB)", *(_nmse_db(folder / name) for name in versions)])
    console.table("Commands", ["", *versions], rows)


def one_call(folder: Path) -> None:
    """The function `estimate` on a single observation."""
    versions = _versions(folder, RELEASE).values()
    then, now = (map(float, each.python("-c", _ONE_CALL).split()) for each in versions)
    rows = [
        [name, f"{1e3 * theirs:.0f}", f"{1e3 * ours:.0f}", f"{theirs / ours:.1f}"]
        for name, theirs, ours in zip(("MOMP", "Off-grid"), then, now, strict=True)
    ]
    console.table("One call of `estimate`", ["", "ms, released", "ms", "speed-up"], rows)


def umi(folder: Path) -> None:
    """`train hardware=full` on 200 UMi links."""
    links = "source=umi trace.links=300 users=4 snr_db=10"
    sizes = "system.subcarriers=64 system.ms_antennas=2"
    ports = "system.bs_antennas=32 system.bs_rows=4 system.bs_polarization=cross"
    versions, rows = _versions(folder, RELEASE), []
    for version in versions.values():  # It compiles.
        version.command(
            "run", folder / "tiny", "experiment=tiny", "source=shipped", "hardware=full"
        )
        (folder / "tiny").rename(folder / f"tiny-{version.root.name}")
    for case, keys in {"ULA of 16": "", "4×4×2": f"{ports} system.ms_polarization=VH"}.items():
        runs, seconds = [folder / f"{len(rows)}-{name}" for name in versions], []
        for run, version in zip(runs, versions.values(), strict=True):
            version.command("generate", run, *f"{links} {sizes} {keys}".split())
            seconds.append(version.command("train", run, "hardware=full").seconds)
            version.command("evaluate", run, "evaluate.compare=[]", "evaluate.figures=false")
        times = (f"{each:.1f}" for each in (*seconds, seconds[0] / seconds[1]))
        rows.append([case, *times, *map(_nmse_db, runs)])
    header = ["", "s, released", "s", "speed-up", "NMSE (dB), released", "NMSE (dB)"]
    console.table("Training with hardware=full on 200 UMi links", header, rows)


def importing(folder: Path) -> None:
    """Many small observations whose noise is unknown."""
    sizes = {"bs_antennas": 8, "ms_antennas": 2, "subcarriers": 16}
    y = np.concatenate(
        [simulate(source="shipped", system=sizes, seed=n).observations for n in range(10)]
    )
    np.savez(folder / "small.npz", observations=y)
    then, now = (
        version.command("import", folder / name, f"source={folder / 'small.npz'}").seconds
        for name, version in _versions(folder, RELEASE).items()
    )
    console.say(
        f"\nimport of {len(y):,} × 8×2×16: {now:.1f} s, {then / now:.1f} times as fast as released."
    )

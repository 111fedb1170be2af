"""Whether this checkout still gives the results of a commit, on a small case of each feature.

    python scripts/same_outputs.py                 # beside HEAD, in about five minutes
    python scripts/same_outputs.py 8c5434a beams   # another commit, and one case

Use it while moving code. The commit's results are kept in runs/same_outputs, and made only once.
Training on a grid amplifies rounding, so the arrays are compared for the commit's own model.
"""

import argparse
import json
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
from measuring import ROOT, Version

from mompnet_cli.common import console

# Several commands in one process, which spares TensorFlow's start.
PROGRAM = """
import sys
from mompnet_cli.cli.main import main
sys.exit(any(main(line.split()) for line in sys.argv[1:]))
"""
SMALL = "experiment=tiny source=shipped system.pilot_spacing_hz=1.44e6 evaluate.figures=false"
PANEL = "system.bs_antennas=16 system.bs_rows=4"
SIMULATED = {
    "paper": "train.optimizer=adam evaluate.compare=[nominal,ideal,bounds,lmmse,somp,false_alarm]",
    "exact": "recovery.search=exact recovery.oversampling=3 impairments=all",
    "anchors": "estimator=offgrid anchors=simulated",
    "panel": f"{PANEL} system.bs_pattern=tr38901 estimator=offgrid",
    "polarized": f"{PANEL} system.bs_polarization=cross",
    "beams": "system.bs_beams=6 system.ms_beams=3 system.rf_chains=2 estimator=offgrid",
    "radio": "impairments=realistic hardware=full anchors=simulated",
    "clusters": "source=umi trace.links=30 system.ms_antennas=2 system.ms_polarization=VH "
    "hardware=full",
    "map": "estimator=offgrid anchors=simulated localization.map=true",
    "clocks": f"{PANEL} estimator=offgrid user_height_m=1.5 localization.synchronized=false "
    "impairments.timing_spread_ns=100 impairments.burst_length=4",
}
CASES = [*SIMULATED, "gaps"]
ROUNDING = 1e-4  # Of an array's largest value: a thousand times single precision.


def run(version: Version, case: str, folder: Path) -> None:
    shutil.rmtree(folder, ignore_errors=True)
    there = f"run_dir={folder}"
    if case == "gaps":
        version.python("-c", PROGRAM, f"generate {SMALL} run_dir={folder / 'whole'}")
        with h5py.File(folder / "whole" / "dataset.h5") as file:
            y, channels = file["observations"][()], file["truth/channels"][()]
        y[::2, ..., ::2] = y[1::2, ..., 1::2] = y[:, 5] = y[::7, 2] = np.nan
        np.savez(folder / "gaps.npz", observations=y, channels=channels)
        first = [f"import {there} source={folder / 'gaps.npz'}", f"train {there} hardware=full"]
        first.append(f"evaluate {there} evaluate.figures=false")
    else:
        first = [f"run {SMALL} {SIMULATED[case]} {there}"]
    version.python("-c", PROGRAM, *first, f"estimate {there}")
    (folder / "finished").touch()


def estimate_again(theirs: Path, folder: Path) -> None:
    """With this checkout, from the commit's data set and model."""
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(theirs, folder, ignore=shutil.ignore_patterns("results.h5", "estimates.h5"))
    there = f"run_dir={folder} evaluate.figures=false"
    compare = json.loads(h5py.File(theirs / "results.h5").attrs["config"])["evaluate"]["compare"]
    listed = ",".join(compare)
    Version().python(
        "-c", PROGRAM, f"evaluate {there} evaluate.compare=[{listed}]", f"estimate run_dir={folder}"
    )


def differences(theirs: Path, ours: Path) -> dict[str, float]:
    """Of each array and of the notices, relative to their size. Infinite for what is unlike."""
    found = {}
    for path in sorted(theirs.glob("*.h5")):
        with h5py.File(path) as old, h5py.File(ours / path.name) as new:
            names: list[str] = []
            old.visit(names.append)
            for name in names:
                if isinstance(old[name], h5py.Dataset) and old[name].dtype.kind != "O":
                    found[f"{path.name} {name}"] = difference(old[name], new.get(name))
            is_same = old.attrs.get("notices") == new.attrs.get("notices")
            found[f"{path.name} notices"] = 0.0 if is_same else np.inf
    return found


def difference(old: h5py.Dataset, new: h5py.Dataset | None) -> float:
    if new is None or new.shape != old.shape:
        return np.inf
    before, after = (np.asarray(each[()], complex) for each in (old, new))
    is_finite = np.isfinite(before)
    if (is_finite != np.isfinite(after)).any():
        return np.inf
    size = np.abs(before[is_finite]).max(initial=0) or 1
    return float(np.abs(after[is_finite] - before[is_finite]).max(initial=0) / size)


def pooled_db(folder: Path) -> float:
    with h5py.File(folder / "results.h5") as file:
        return 10 * np.log10(file["squared_error/learned"][()].sum() / file["energy"][()].sum())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default="HEAD")
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    asking = ["git", "rev-parse", "--short", options.commit]
    commit = subprocess.check_output(asking, cwd=ROOT, text=True).strip()
    home, rows = ROOT / "runs" / "same_outputs", []
    earlier = Version.of_commit(commit, home / commit / "source")
    for case in console.track("Comparing", options.cases or CASES, len(options.cases or CASES)):
        theirs, ours = home / commit / case, home / "now" / case
        if not (theirs / "finished").exists():
            run(earlier, case, theirs)
        run(Version(), case, ours)
        estimate_again(theirs, again := home / "again" / case)
        found = differences(theirs, again)
        found |= {
            k: v for k, v in differences(theirs, ours).items() if "dataset" in k or "notices" in k
        }
        name, largest = max(found.items(), key=lambda pair: pair[1])
        change = f"{pooled_db(ours) - pooled_db(theirs):+.3f}"
        rows.append([case, change, f"{largest:.1e}", name if largest > ROUNDING else ""])
    header = [
        "",
        "pooled NMSE if trained afresh (dB)",
        "largest difference",
        "where, if beyond rounding",
    ]
    console.table(f"This checkout beside {commit}", header, rows)
    return int(any(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())

"""Timing for the benchmarks."""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

# A child starts with its parent's peak memory, so the command is started by a small go-between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def command(name: str, run_dir: Path, *overrides: str) -> Cost:
    """Run `mompnet` as a user would, start-up and all."""
    arguments = [sys.executable, "-m", "mompnet_cli", name, f"run_dir={run_dir}", *overrides]
    started = time.perf_counter()
    peak = int(subprocess.check_output([sys.executable, "-c", _MEASURED, *arguments]))
    return Cost(
        time.perf_counter() - started, peak / (2**20 if sys.platform == "darwin" else 2**10)
    )


def best_seconds(action, repeats: int = 2) -> float:
    """The least time of `action`, after one call that compiles whatever it needs."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times[1:])

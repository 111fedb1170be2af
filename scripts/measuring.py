"""Timing for the benchmarks, of this checkout or of an earlier release."""

import io
import os
import subprocess
import sys
import tarfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "8c5434a"  # the latest
# A child starts with its parent's peak memory, so the command is started by a small go-between.
_MEASURED = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


@dataclass(frozen=True)
class Version:
    """A source tree, run with this environment's libraries."""

    root: Path = ROOT

    @classmethod
    def of_commit(cls, commit: str, folder: Path) -> "Version":
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as tree:
            tree.extractall(folder, filter="data")
        subprocess.run(
            [sys.executable, "-m", "compileall", "-q", folder / "mompnet_cli"], check=True
        )
        return cls(folder)

    def python(self, *arguments: object, **environment: str) -> str:
        environment = os.environ | {"PYTHONPATH": str(self.root)} | environment
        return subprocess.check_output(
            [sys.executable, "-P", *map(str, arguments)], env=environment, text=True
        )

    def command(self, name: str, run_dir: Path, *overrides: str, **environment: str) -> Cost:
        """Run `mompnet` as a user would, start-up and all."""
        arguments = [
            sys.executable,
            "-P",
            "-m",
            "mompnet_cli",
            name,
            f"run_dir={run_dir}",
            *overrides,
        ]
        started = time.perf_counter()
        peak = int(self.python("-c", _MEASURED, *arguments, **environment))
        return Cost(
            time.perf_counter() - started, peak / (2**20 if sys.platform == "darwin" else 2**10)
        )


NOW = Version()


def best_seconds(action, repeats: int = 2) -> float:
    """The least time of `action`, after one call that compiles whatever it needs."""
    times = []
    for _ in range(repeats + 1):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times[1:])

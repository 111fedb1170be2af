"""Planted problems, and ways to run the command. Most tests share one size, so that TensorFlow
traces each kernel once."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from mompnet_cli.cli.main import main
from mompnet_cli.physics.channels import Multipath, energy, noise_variances, synthesize, white_noise
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import Hardware, System, centred

ROOT = Path(__file__).parents[1]
SYSTEM = System(8, 4, centred(32, 3e6))
COMMAND = [sys.executable, "-m", "mompnet_cli"]


@dataclass
class Planted:
    data: Observations
    hardware: Hardware
    paths: Multipath
    channels: np.ndarray

    @property
    def everything(self):
        return self.data.read(np.arange(len(self.data)))

    def error_db(self, estimates):
        return 10 * np.log10(energy(estimates - self.channels).sum() / energy(self.channels).sum())


def plant(count=20, paths=3, snr_db=15, seed=0, system=SYSTEM, impairments=None, users=2):
    """Random paths through random hardware."""
    rng = np.random.default_rng(seed)
    hardware = (impairments or Impairments()).apply(system.nominal(users), rng)
    coordinates = rng.uniform([-0.9, -0.9, 0.05], [0.9, 0.9, 0.95], (count, paths, 3))
    gains = 1e-5 * 0.7 ** (np.arange(paths) % 6) * np.exp(2j * np.pi * rng.random((count, paths)))
    multipath, owners = (
        Multipath(gains, coordinates, np.full(count, paths)),
        np.arange(count) % users,
    )
    channels = synthesize(system, hardware, multipath, owners, np.complex64)
    variances = noise_variances(energy(channels), channels[0].size, snr_db)
    values = channels + white_noise(channels.shape, variances[0], rng)
    labels = [str(user) for user in range(users)]
    return Planted(
        Observations(system, values, variances, owners, labels), hardware, multipath, channels
    )


def mompnet(command, run_dir, *overrides):
    """Run a command on the tiny preset in this process, and require that it succeeds."""
    assert main([command, "experiment=tiny", f"run_dir={run_dir}", *map(str, overrides)]) == 0


def refusal(capsys, command, run_dir, *overrides):
    """The one-line message of a command that must fail."""
    capsys.readouterr()
    assert main([command, "experiment=tiny", f"run_dir={run_dir}", *map(str, overrides)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line


def shell(*arguments, **options):
    """Run the command as a process of its own."""
    return subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=400, **options
    )


def stored(path, name):
    with h5py.File(path) as file:
        return file[name][()]


def metrics(run_dir):
    return json.loads((run_dir / "metrics.json").read_text())

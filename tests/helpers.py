"""Planted problems, and ways to run the command."""

import json
import os
import re
import subprocess
import sys
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from mompnet_cli.cli.main import main
from mompnet_cli.config.schema import Config
from mompnet_cli.physics import blocks
from mompnet_cli.physics.channels import energy, noise_variances, synthesize, white_noise
from mompnet_cli.physics.hardware import PAPER_BLOCKS, Hardware
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.links import Place
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.system import System, centred
from mompnet_cli.sources.settings import SystemConfig
from mompnet_cli.stages.impair import system_of
from mompnet_cli.storage.paths import read_trace

ROOT = Path(__file__).parents[1]
COURTYARD_TRACE = ROOT / "tests" / "courtyard.h5"  # from `mompnet trace experiment=tiny`
SYSTEM = System(8, 4, centred(32, 3e6))
PAPER_MODEL = [f"{end}_{block}" for end in ("bs", "ms") for block in PAPER_BLOCKS] + [
    "clock_offset"
]
_REAL = ArrayImpairments(
    phase_spread_rad=np.pi, position_spread=0.05, dipoles=True, delay_spread_ns=2
)
REALISTIC = Impairments(_REAL, _REAL, filter_edge_db=3)
# What rounding may change of a result, relative to its size, when the same sums are taken in
# another order or on another processor: a thousand times the precision.
SINGLE, DOUBLE = (1000 * float(np.finfo(kind).eps) for kind in (np.float32, np.float64))
LOW_CARRIER_HZ = 2e9  # At 28 GHz, the rounding of the phases would hide small faults.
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


def assert_same(ours, theirs, precision=SINGLE):
    """Equal but for rounding, which goes by the largest of the values. NaN equals NaN."""
    size = np.nanmax(np.abs(theirs), initial=0)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=precision * size)


def carrier_rounding(length_m):
    """Sionna's error in a path's phase at `LOW_CARRIER_HZ`, in radians. It takes the length and the
    phase in single precision, and this allows for eight roundings of half a digit each."""
    return 4 * np.finfo(np.float32).eps * 2 * np.pi * length_m * LOW_CARRIER_HZ / 299792458


def to_vectors(hardware):
    return [blocks.pack(values) for values in hardware.blocks]


def from_vectors(vectors, like=None):
    like = (like or SYSTEM.nominal()).blocks
    return Hardware.of([blocks.unpack(*pair) for pair in zip(vectors, like, strict=True)])


def plant(count=20, paths=3, snr_db=15, seed=0, system=SYSTEM, impairments=None, users=2):
    """Random paths through random hardware."""
    rng = np.random.default_rng(seed)
    hardware = (impairments or Impairments()).apply(system.nominal(users), rng, system)
    bounds = np.concatenate(
        [np.full(d.shape[1], 0.9 / np.sqrt(d.shape[1])) for d in system.designs[:2]]
    )
    coordinates = rng.uniform([*-bounds, 0.05], [*bounds, 0.95], (count, paths, len(bounds) + 1))
    gains = 1e-5 * 0.7 ** (np.arange(paths) % 6) * np.exp(2j * np.pi * rng.random((count, paths)))
    multipath = Multipath(gains, coordinates, np.full(count, paths))
    owners = np.arange(count) % users
    channels = synthesize(system, hardware, multipath, owners, np.complex64)
    variances = noise_variances(energy(channels), channels[0].size, snr_db)
    values = channels + white_noise(channels.shape, variances[0], rng)
    labels = [str(user) for user in range(users)]
    return Planted(
        Observations(system, values, variances, owners, labels), hardware, multipath, channels
    )


@dataclass
class Field:
    """Users around a base station, written out with none of mompnet's own physics."""

    y: np.ndarray
    channels: np.ndarray
    variance: float
    users_m: np.ndarray
    gains: np.ndarray
    frequencies_hz: np.ndarray

    def shuffled(self):
        """So that any run of rows comes from all bearings."""
        rows = np.random.default_rng(0).permutation(len(self.y))
        return replace(
            self, y=self.y[rows], channels=self.channels[rows], users_m=self.users_m[rows]
        )

    def through(self, factors):
        """The observations of a radio that multiplies the channels by `factors`."""
        return self.y + (factors - 1) * self.channels

    def anchors(self, first=0, among=None):
        rows = np.array([1, 14, 29, 44, 58])
        if among is not None:
            ordered = np.flatnonzero(among)[
                np.argsort(self.users_m[among, 1] / self.users_m[among, 0])
            ]
            rows = ordered[rows * len(ordered) // 60]
        return np.column_stack([rows + first, self.users_m[rows]])

    def error_db(self, channels, rows=slice(None)):
        error = (channels - self.channels)[rows]
        return 20 * np.log10(np.linalg.norm(error) / np.linalg.norm(self.channels[rows]))

    def errors_m(self, candidates):
        return np.linalg.norm(candidates - self.users_m[:, None], axis=2).min(axis=1)

    def error_m(self, candidates):
        return np.median(self.errors_m(candidates))


def field(
    bs=(0, 0, 10),
    yaw_deg=0,
    phases=0.3,
    rows=1,
    spacing=0.5,
    radii=(20, 60),
    bearing=1.0,
    delay=None,
    echoes=2,
    seed=0,
):
    """60 observations of 8×4×32 at 20 dB: a direct path and some echoes, in order of bearing."""
    rng, count = np.random.default_rng(seed), 60
    bearings, reach = np.linspace(-bearing, bearing, count), rng.uniform(*radii, count)
    ground = reach * np.exp(1j * (bearings + np.radians(yaw_deg)))
    users = np.column_stack([bs[0] + ground.real, bs[1] + ground.imag, np.full(count, bs[2] - 8.5)])
    ranges = np.hypot(reach, 8.5)

    def with_echoes(direct, low, high):
        return np.column_stack([direct, rng.uniform(low, high, (count, echoes))])

    lengths = ranges[:, None] + with_echoes(0 * ranges, 8, 30)
    across = with_echoes(reach * np.sin(bearings) / ranges, -0.9, 0.9)[..., None]
    upward = with_echoes(-8.5 / ranges, -0.4, 0.1)[..., None]
    column, row = np.divmod(np.arange(8), rows)
    turns, line = rng.uniform(-phases, phases, 8), np.arange(8) - 3.5
    turns -= (phases < 1) * line * (line @ turns) / (line @ line)
    gains, offsets = rng.uniform(0.7, 1, 8) * np.exp(1j * turns), (np.arange(32) - 15.5) * 3e6
    timed = lengths if delay is None else delay(lengths, rng)
    channels = np.einsum(
        "np,npb,npm,npk->nbmk",
        [1, 0.35, 0.25][: 1 + echoes] * np.exp(2j * np.pi * rng.random(lengths.shape)) / lengths,
        gains * np.exp(2j * np.pi * spacing * (across * (column - column.mean()) + upward * row)),
        np.exp(1j * np.pi * rng.uniform(-0.9, 0.9, (*lengths.shape, 1)) * (np.arange(4) - 1.5)),
        np.exp(-2j * np.pi * timed[..., None] * offsets / 299792458),
    )
    variance = np.mean(np.abs(channels) ** 2) / 100
    noise = rng.standard_normal((*channels.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    return Field(channels + noise, channels, variance, users, gains, 3.5e9 + offsets)


def import_arrays(folder, *overrides, **arrays):
    folder.mkdir(exist_ok=True)
    np.savez(folder / "in.npz", **arrays)
    mompnet("import", folder, f"source={folder / 'in.npz'}", *overrides)


def quietly(function, *arguments, **keywords):
    """The result, and the text of all warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return function(*arguments, **keywords), " ".join(str(w.message) for w in caught)


def notices(capsys):
    return [line for line in capsys.readouterr().out.splitlines() if line.startswith("Notice:")]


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


def without_llvm(folder):
    """An environment in which the ray tracer cannot start."""
    return os.environ | {"DRJIT_LIBLLVM_PATH": str(folder / "none.so"), "CUDA_VISIBLE_DEVICES": ""}


def stored(path, name):
    with h5py.File(path, locking=False) as file:
        return file[name][()]


def metrics(run_dir):
    return json.loads((run_dir / "metrics.json").read_text())


def system_for(links, site, **keys):
    """The arrays that `impair` builds from these `system` keys."""
    trace = replace(read_trace(COURTYARD_TRACE), links=links, place=Place(site))
    return system_of(Config(system=SystemConfig(**keys)), trace)


def examples(heading):
    """The blocks of code in one section of the guide to extending."""
    page = (ROOT / "docs" / "how-to" / "extending.md").read_text()
    section = page.partition(f"# {heading}")[2].partition("\n## ")[0]
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)

"""Noisy observations of traced links through impaired hardware, made on demand."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import Call
from mompnet_cli.common.rows import take
from mompnet_cli.physics.channels import atoms, energy, synthesize, white_noise
from mompnet_cli.physics.hardware import Hardware
from mompnet_cli.physics.links import Links, Site
from mompnet_cli.physics.manifold import DOUBLE, SINGLE
from mompnet_cli.physics.paths import Multipath, gram
from mompnet_cli.physics.system import System

_FEW_PATHS = 128  # Budget: with more paths, a channel's energy is not taken from its Gram matrix.
_DECAYS = 25  # Derived: after so many decay times, a tail is over 100 dB down.


class Tail(NamedTuple):
    """Scattering from all around, with a power that falls exponentially after the first path."""

    share: float = 0.0  # of the expected power
    decay_ns: float = 40.0
    seed: int = 0


@dataclass(frozen=True)
class Simulation:
    system: System
    hardware: Hardware
    links: Links
    site: Site
    users: np.ndarray  # (n,)
    tail: Tail = Tail()  # noqa: RUF009 - it is a tuple
    offsets_s: np.ndarray | None = None  # (n,) of the timing, which the links' delays include

    def _paths(self, rows: np.ndarray) -> Multipath:
        return self.links.take(rows).multipath(self.system, self.site, take(self.offsets_s, rows))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """The true channels of `rows`, computed in double precision and rounded once."""
        paths = self._paths(rows)
        channels = synthesize(self.system, self.hardware, paths, self.users[rows])
        if self.tail.share:
            channels += self._tails(rows, paths)
        return channels.astype(np.complex64)

    def energies(self, rows: np.ndarray) -> np.ndarray:
        """The expected ‖H‖² of `rows`, from the paths' Gram matrices."""
        paths = self._paths(rows)
        if paths.gains[0].size * self.system.measurement.terms > _FEW_PATHS:
            channels = synthesize(self.system, self.hardware, paths, self.users[rows], np.complex64)
            return energy(channels) / (1 - self.tail.share)
        factors, gains = atoms(self.system, self.hardware, paths, self.users[rows])
        products = self.system.measurement.summed(gram(factors))
        return np.vecdot(gains, np.matvec(products, gains)).real / (1 - self.tail.share)

    def _tails(self, rows: np.ndarray, paths: Multipath) -> np.ndarray:
        """Independent at each element, and then through the hardware."""
        system, (hardware, users) = self.system, self.hardware.of_users(self.users[rows])
        manifolds = system.manifolds(hardware.blocks)
        bs, ms, pilots = manifolds
        decay = 1e-9 * self.tail.decay_ns * system.pilot_spacing_hz
        span = min(_DECAYS * decay, 1)
        lags = np.linspace(0, span, math.ceil(2 * span * system.shape[2]) + 1, endpoint=False)
        taps = np.exp(-lags[:, None] / (2 * decay)) * pilots.response(lags[None, :, None])[0]
        firsts = np.where(paths.present, system.delays(paths.coordinates), np.inf).min(axis=1)
        tails = np.empty((len(rows), *system.shape), np.complex64)
        for tail, row in zip(tails, rows, strict=True):
            rng = np.random.default_rng([self.tail.seed, 7, row])
            tail[:] = white_noise((*system.shape[:2], len(lags)), 1, rng) @ SINGLE.working(taps)
        mixed = ms.of_users(users).matrix[:, None] @ DOUBLE.along(bs.matrix[0], tails, 1)
        scales = np.sqrt(self.tail.share * self.energies(rows) / energy(mixed))
        starts = scales[:, None] * pilots.waves(firsts[None, :, None])[0]
        return system.delayed(mixed * starts[:, None, None], manifolds, users)


def observe(
    system: System, channels: np.ndarray, variances: np.ndarray, seed: int, rows: np.ndarray
) -> np.ndarray:
    """Wᴴ (H F + N), for which the beams that are received at once share N."""
    if not system.has_beams:
        return add_noise(channels, variances, seed, rows)
    silence = np.zeros((len(rows), *system.measurement.shape), np.complex64)
    noise = system.measurement.colour(add_noise(silence, variances, seed, rows))
    return system.measurement.beamformed(channels) + noise


def add_noise(
    channels: np.ndarray, variances: np.ndarray, seed: int, rows: np.ndarray
) -> np.ndarray:
    """Each row has a random stream of its own, so the noise does not depend on the batching."""
    noisy = channels.copy()
    for values, variance, row in zip(noisy, variances, rows, strict=True):
        values += white_noise(values.shape, variance, np.random.default_rng([seed, 1, row]))
    return noisy


def distorted(
    observations: np.ndarray,
    distortions: Mapping[str, Call],
    system: System,
    variances: np.ndarray,
    users: np.ndarray,
    seed: int,
    rows: np.ndarray,
) -> np.ndarray:
    """Each of the `distortions` has a random stream for each row, which goes by its name. So
    neither the batching nor another distortion changes what it draws."""
    for (name, distortion), index in itertools.product(distortions.items(), range(len(rows))):
        one = np.s_[index : index + 1]
        rng = np.random.default_rng([seed, 9, rows[index], *name.encode()])
        known = SimpleNamespace(
            noise_variance=variances[one], user=users[one], frequencies_hz=system.frequencies_hz
        )
        result = distortion(known, observations[one], rng)
        observations[one] = distortion.numbers(result, observations[one].shape, "observations")
        require(
            not np.isinf(observations[one]).any(),
            f"{distortion.title} returned infinity. Correct it, or return NaN for what is lost.",
        )
    return observations

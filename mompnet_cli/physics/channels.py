"""Channels as sums of paths, and the noise on them."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.manifold import NumPy
from mompnet_cli.physics.system import AXES, Hardware, System


class PathTable(NamedTuple):
    """Paths in physical units, (n, K) with NaN past each row's count."""

    counts: np.ndarray  # (n,)
    gains: np.ndarray  # complex, at the carrier
    delays_s: np.ndarray
    bs_cosines: np.ndarray  # with the first of the array's axes
    ms_cosines: np.ndarray  # NaN throughout for a single antenna


@dataclass(frozen=True)
class Multipath:
    """Up to K paths for each of n channels. Slots past a channel's count have zero gain."""

    gains: np.ndarray  # α, complex (n, K)
    coordinates: np.ndarray  # (n, K, C): BS cosines, MS cosines, delay times the pilot spacing
    counts: np.ndarray  # (n,)

    @property
    def present(self) -> np.ndarray:
        """Which slots hold a path, (n, K)."""
        return np.arange(self.gains.shape[1]) < self.counts[:, None]

    def table(self, system: System) -> PathTable:
        firsts = self.coordinates[..., [columns.start for columns in system.columns]]
        known = self.present[..., None] & (np.array(system.shape) > 1)
        bs, ms, delay = np.moveaxis(np.where(known, firsts, np.nan), -1, 0)
        gains = np.where(self.present, self.gains, np.nan)
        return PathTable(self.counts, gains, delay / system.pilot_spacing_hz, bs, ms)

    def angles_rad(self, system: System) -> dict[str, np.ndarray]:
        """(azimuth, zenith) in the array's frame, (n, K, 2), at each end that is no line."""
        return {
            end: np.where(
                self.present[..., None],
                layouts.angles(layouts.front_directions(self.coordinates[..., columns], axes)),
                np.nan,
            )
            for end, columns, axes in zip(AXES, system.columns, system.array_axes, strict=False)
            if len(axes) > 1
        }


def path_responses(
    system: System,
    hardware: Hardware,
    coordinates: np.ndarray,
    users: np.ndarray,
    dtype: type = np.complex128,
) -> list[np.ndarray]:
    """Each path's response along the BS, MS and subcarrier axes, as three (n, K, N) arrays."""
    own = replace(hardware, ms=hardware.ms.of_users(users))
    return [
        manifold.response(coordinates[..., columns], NumPy(dtype))
        for manifold, columns in zip(system.manifolds(own.blocks), system.columns, strict=True)
    ]


def synthesize(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    dtype: type = np.complex128,
) -> np.ndarray:
    """H = Σ α a_bs ⊗ a_ms ⊗ a_delay for each row of `paths`, as (n, bs, ms, subcarrier)."""
    used = int(paths.counts.max(initial=0))
    bs, ms, delay = path_responses(system, hardware, paths.coordinates[:, :used], users, dtype)
    bs *= paths.gains[:, :used, None].astype(dtype)
    channels: np.ndarray = np.empty((len(users), *system.shape), dtype)
    for row, count in enumerate(paths.counts):
        antennas = bs[row, :count, :, None] * ms[row, :count, None, :]
        matrix = channels[row].reshape(-1, system.shape[2])
        np.matmul(antennas.reshape(count, len(matrix)).T, delay[row, :count], out=matrix)
    return system.behind_chains(channels, hardware, users, xp=NumPy(dtype))


def energy(tensors: np.ndarray) -> np.ndarray:
    """The squared norm of each of n tensors, whatever their scale."""
    rows = np.reshape(tensors, (len(tensors), math.prod(np.shape(tensors)[1:])))
    with np.errstate(all="ignore"):
        energies = np.vecdot(rows, rows).real.astype(float)
    # Single precision will do unless the squares near the ends of its range, or are very many.
    for row in np.flatnonzero(~((energies > 1e-25) & (energies < 1e35)) | (rows.shape[1] > 2**16)):
        energies[row] = np.vdot(*[rows[row].astype(complex)] * 2).real
    return energies


def noise_variances(
    energies: np.ndarray, size: int, snr_db: float, per_observation: bool = False
) -> np.ndarray:
    """σ² = ‖H‖² / (N SNR) for each channel, from its own energy or from the mean of all."""
    reference = energies if per_observation else np.full_like(energies, energies.mean())
    return reference / (size * 10 ** (snr_db / 10))


def white_noise(shape: tuple[int, ...], variance: float, rng: np.random.Generator) -> np.ndarray:
    """Circular complex Gaussian noise, in single precision."""
    parts = rng.standard_normal((*shape, 2), np.float32) * np.float32(np.sqrt(variance / 2))
    return parts.view(np.complex64)[..., 0]

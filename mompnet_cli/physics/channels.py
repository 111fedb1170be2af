"""Channels as sums of paths, and the noise on them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import AXES, Hardware
from mompnet_cli.physics.manifold import DOUBLE, Namespace, NumPy, Tensor
from mompnet_cli.physics.system import System


class PathTable(NamedTuple):
    """Estimated paths in physical units. Arrays are (n, K), with NaN past each row's count.

    Gains are in the observations' units.
    """

    counts: np.ndarray  #: (n,) The number of paths, or of atoms on the grid.
    gains: np.ndarray  #: Complex, at the carrier. With two polarizations, (n, K, BS, MS slants).
    delays_s: np.ndarray  #: In seconds, modulo 1 / pilot spacing.
    bs_cosines: np.ndarray  #: The direction cosine of the AoA, along the array's first axis.
    ms_cosines: np.ndarray  #: That of the AoD; NaN throughout for a single antenna.

    def __repr__(self) -> str:
        return f"PathTable({len(self.counts)} observations, {self.counts.mean():.1f} paths each)"


@dataclass(frozen=True)
class Multipath:
    """Up to K paths for each of n channels. Slots past a channel's count have zero gain."""

    gains: np.ndarray  # α, complex (n, K); or (n, K, P, Q), one for each pair of port groups
    coordinates: np.ndarray  # (n, K, C): BS cosines, MS cosines, delay times the pilot spacing
    counts: np.ndarray  # (n,)

    @property
    def present(self) -> np.ndarray:
        """Which slots hold a path, (n, K)."""
        return np.arange(self.gains.shape[1]) < self.counts[:, None]

    @property
    def powers(self) -> np.ndarray:
        """|α|² of each path, summed over polarizations, (n, K)."""
        return np.sum(np.abs(self.gains) ** 2, axis=tuple(range(2, self.gains.ndim)))

    def scaled(self, factors: np.ndarray) -> np.ndarray:
        """The gains, with each path's multiplied by its own of `factors` (n, K)."""
        return (self.gains.T * factors.T).T

    def as_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """Coordinates (n, A, C) and gains (n, A), with each path repeated for each of its gains."""
        gains = self.gains.reshape(len(self.gains), -1)
        return np.repeat(self.coordinates, math.prod(self.gains.shape[2:]), axis=1), gains

    def table(self, system: System) -> PathTable:
        firsts = self.coordinates[..., [columns.start for columns in system.columns]]
        known = self.present[..., None] & (np.array(system.extents) > 1)
        bs, ms, delay = np.moveaxis(np.where(known, firsts, np.nan), -1, 0)
        gains = self.scaled(np.where(self.present, 1, np.nan))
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


def atoms(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    dtype: type = np.complex128,
) -> tuple[list[np.ndarray], np.ndarray]:
    """Each atom's response along the BS, MS and subcarrier axes, (n, A, N), and its gain, (n, A).

    A path has one atom for each of its gains. They share its angles and delay, and each reaches
    only its own group of antennas at either end.
    """
    own, (coordinates, gains) = replace(hardware, ms=hardware.ms.of_users(users)), paths.as_atoms()
    manifolds = zip(
        system.for_atoms(system.manifolds(own.blocks), False), system.columns, strict=True
    )
    return [each.response(coordinates[..., c], NumPy(dtype)) for each, c in manifolds], gains


def antenna_pairs(factors: Sequence[Tensor], xp: Namespace = DOUBLE) -> Tensor:
    """a_bs ⊗ a_ms of each atom, (n, A, bs · ms)."""
    return xp.flatten(factors[0][..., None] * factors[1][..., None, :])


def sum_of_paths(factors: Sequence[Tensor], gains: Tensor, xp: Namespace = DOUBLE) -> Tensor:
    """The paper's channel model, H = Σ α a_bs ⊗ a_ms ⊗ a_f, as (n, bs, ms, subcarrier)."""
    matrices = xp.transpose(antenna_pairs(factors, xp)) @ (gains[..., None] * factors[2])
    return xp.reshape(matrices, (-1, *(factor.shape[2] for factor in factors)))


def synthesize(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    dtype: type = np.complex128,
) -> np.ndarray:
    """The channel of each row of `paths`, through the `hardware` of its user."""
    own, indices = hardware.of_users(users)
    manifolds, xp = system.manifolds(own.blocks), NumPy(dtype)
    groups = [each.argmax(axis=0) for each in system.port_groups]
    channels: np.ndarray = np.empty((len(users), *system.shape), dtype)
    for row, count in enumerate(paths.counts):  # Most rows leave most slots empty.
        coordinates = paths.coordinates[[row], :count]
        gains: np.ndarray = paths.gains[[row], :count].astype(dtype)
        factors = [
            manifold.of_users(indices[[row]]).response(coordinates[..., columns], xp)
            for manifold, columns in zip(manifolds, system.columns, strict=True)
        ]
        if gains.ndim == 2:
            channels[row] = sum_of_paths(factors, gains)
        else:
            pairs = (
                gains[0][:, *np.ix_(*groups)] * factors[0][0, :, :, None] * factors[1][0, :, None]
            )
            channels[row] = np.tensordot(pairs, factors[2][0], (0, 0))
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

"""Channels as sums of paths, and the noise on them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import AXES, BS, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import Namespace
from mompnet_cli.physics.paths import Multipath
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


def path_table(system: System, paths: Multipath) -> PathTable:
    def first_coordinate(axis: int) -> np.ndarray:
        own, column = system.axes[axis], system.measurement.columns[axis].start
        is_known = paths.present & (own.extent > 1)
        return np.where(is_known, own.unit * paths.coordinates[..., column], np.nan)

    return PathTable(
        counts=paths.counts,
        gains=paths.scaled(np.where(paths.present, 1, np.nan)),
        delays_s=first_coordinate(DELAY),
        bs_cosines=first_coordinate(BS),
        ms_cosines=first_coordinate(MS),
    )


def path_angles(system: System, paths: Multipath) -> dict[str, np.ndarray]:
    """(azimuth, zenith) in the array's frame, (n, K, 2) in radians, at each end that is no line."""
    angles = {}
    for end, axes in enumerate(system.array_axes):
        if len(axes) > 1:
            facing = layouts.front_directions(system.cosines(paths.coordinates, end), axes)
            angles[AXES[end]] = np.where(paths.present[..., None], layouts.angles(facing), np.nan)
    return angles


def path_curvatures(system: System, paths: Multipath) -> np.ndarray | None:
    """One over each path's radius at the BS in metres, (n, K), if the paths have a curvature."""
    if paths.coordinates.shape[2] == system.measurement.columns[-1].stop:
        return None
    curvatures = system.curvatures(paths.coordinates) / system.wavelength_m
    return np.where(paths.present, curvatures, np.nan)


def atoms(
    system: System, hardware: Hardware, paths: Multipath, users: np.ndarray
) -> tuple[list[np.ndarray], np.ndarray]:
    """`Measurement.atoms` at all antennas and subcarriers, and each atom's gain (n, A)."""
    own, (coordinates, gains) = replace(hardware, ms=hardware.ms.of_users(users)), paths.as_atoms()
    whole = system.measurement.whole
    return whole.atoms(whole.manifolds(own.blocks), coordinates), gains


def synthesize(
    system: System,
    hardware: Hardware,
    paths: Multipath,
    users: np.ndarray,
    dtype: type = np.complex128,
) -> np.ndarray:
    """The channel of each row of `paths`, through the `hardware` of its user."""
    (own, devices), whole, xp = hardware.of_users(users), system.measurement.whole, Namespace(dtype)
    manifolds = whole.manifolds(own.blocks)
    return whole.delayed(whole.synthesize(manifolds, paths, devices, xp), manifolds, devices, xp=xp)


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

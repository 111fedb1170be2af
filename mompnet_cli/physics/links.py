"""Propagation paths between one base station and many user positions."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from mompnet_cli.physics.channels import Multipath
from mompnet_cli.physics.system import System

_PER_PATH = ("gains", "delays_s", "bs_angles_rad", "ms_angles_rad")


def direction(angles_rad: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) for (azimuth, zenith) pairs (..., 2)."""
    azimuth, zenith = angles_rad[..., 0], angles_rad[..., 1]
    horizontal = np.sin(zenith)
    return np.stack(
        [horizontal * np.cos(azimuth), horizontal * np.sin(azimuth), np.cos(zenith)], -1
    )


def array_axis(yaw_rad: np.ndarray | float) -> np.ndarray:
    """The local y axis, along which an array lies, after a turn about the vertical. (..., 3)"""
    return np.stack([-np.sin(yaw_rad), np.cos(yaw_rad), np.zeros_like(yaw_rad)], -1)


@dataclass(frozen=True)
class Site:
    """Where the base station stands, in scene coordinates."""

    position_m: np.ndarray  # (3,)
    yaw_rad: float = 0.0

    def sight(self, positions_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The length in metres and the BS direction cosine of straight lines to (n, 3) points."""
        offsets = positions_m - self.position_m
        ranges = np.linalg.norm(offsets, axis=-1)
        return ranges, offsets @ array_axis(self.yaw_rad) / np.maximum(ranges, 1e-12)


@dataclass(frozen=True)
class Links:
    """The paths of n links between single antennas, one link after another (P in all).

    Angles are (azimuth, zenith) in scene coordinates, pointing from each end along the path.
    """

    path_counts: np.ndarray  # (n,)
    positions_m: np.ndarray  # (n, 3), NaN where unknown
    yaws_rad: np.ndarray  # (n,)
    line_of_sight: np.ndarray  # (n,) bool
    gains: np.ndarray  # (P,) complex, with the phase at the carrier
    delays_s: np.ndarray  # (P,)
    bs_angles_rad: np.ndarray  # (P, 2)
    ms_angles_rad: np.ndarray  # (P, 2)

    def __len__(self) -> int:
        return len(self.path_counts)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def take(self, rows: np.ndarray) -> Self:
        """The given links, in that order."""
        counts = self.path_counts[rows]
        shifts = np.cumsum(self.path_counts)[rows] - np.cumsum(counts)
        paths = np.arange(counts.sum()) + np.repeat(shifts, counts)
        return type(self)(
            *(getattr(self, f.name)[paths if f.name in _PER_PATH else rows] for f in fields(self))
        )

    def multipath(self, system: System, site: Site) -> Multipath:
        """The paths as the arrays and pilots of `system` see them."""
        ms_axes = np.repeat(array_axis(self.yaws_rad), self.path_counts, axis=0)
        present = np.arange(self.path_counts.max()) < self.path_counts[:, None]
        gains, coordinates = np.zeros(present.shape, complex), np.zeros((*present.shape, 3))
        gains[present] = self.gains
        coordinates[present] = np.column_stack(
            [
                direction(self.bs_angles_rad) @ array_axis(site.yaw_rad),
                np.sum(direction(self.ms_angles_rad) * ms_axes, axis=1),
                self.delays_s * system.pilot_spacing_hz,
            ]
        )
        return Multipath(gains, coordinates, self.path_counts)

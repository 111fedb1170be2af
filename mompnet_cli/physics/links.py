"""Propagation paths between one base station and many user positions."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.layouts import angles
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.system import System

PLACE_KEYS = ("bs_position", "bs_yaw_deg", "user_height_m", "bs_downtilt_deg")
_PER_LINK = ("path_counts", "positions_m", "yaws_rad", "line_of_sight")
# Tuned: Sionna's doubles agree to 1e-4, and the closest distinct paths in Étoile differ by 1e-3.
_SAME_DIRECTION, _SAME_DELAY_S = 3e-4, 3e-12


def direction(angles_rad: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3) for (azimuth, zenith) pairs (..., 2)."""
    azimuth, zenith = angles_rad[..., 0], angles_rad[..., 1]
    horizontal = np.sin(zenith)
    x, y = horizontal * np.cos(azimuth), horizontal * np.sin(azimuth)
    return np.stack([x, y, np.cos(zenith)], -1)


def array_axis(yaw_rad: np.ndarray | float) -> np.ndarray:
    """The local y axis, along which an array lies, after a turn about the vertical. (..., 3)"""
    return np.stack([-np.sin(yaw_rad), np.cos(yaw_rad), np.zeros_like(yaw_rad)], -1)


def polarizations(directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit vectors of growing zenith and azimuth, for `directions` (..., 3)."""
    bearings = angles(directions)
    return direction(bearings + np.array([0, np.pi / 2])), array_axis(bearings[..., 0])


@dataclass(frozen=True)
class Site:
    """Where the base station stands, in scene coordinates, and where it faces."""

    position_m: np.ndarray  # (3,)
    yaw_rad: float = 0.0
    downtilt_rad: float = 0.0

    @cached_property
    def frame(self) -> np.ndarray:
        """The array's x, y and z axes in scene coordinates, as rows."""
        tilts = self.downtilt_rad + np.array([np.pi / 2, 0])
        x, z = direction(np.column_stack([[self.yaw_rad] * 2, tilts]))
        return np.array([x, array_axis(self.yaw_rad), z])

    def field(self, directions: np.ndarray, slant_rad: float = 0.0) -> np.ndarray:
        """The polarization that its antennas send along unit vectors (..., 3) of the scene."""
        vertical, horizontal = polarizations(directions @ self.frame.T)
        return (np.cos(slant_rad) * vertical + np.sin(slant_rad) * horizontal) @ self.frame

    def view(self, positions_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distances to points (..., 3), and their directions in the array's frame."""
        offsets = positions_m - self.position_m
        ranges = np.linalg.norm(offsets, axis=-1)
        return ranges, offsets @ self.frame.T / np.maximum(ranges, 1e-12)[..., None]


@dataclass(frozen=True)
class Place:
    """The base station's surroundings."""

    site: Site
    user_height_m: float = 1.5
    name: str = ""
    credit: str = ""
    radius_m: float = np.nan  # of the disc that users were drawn in
    outlines_m: np.ndarray | None = None  # wall segments (n, 2, 2)
    ground_m: float = 0.0  # the level that `user_height_m` counts from
    height_spread_m: float = 0.0  # the RMS of the users' z about the sum of those two
    file: str = ""  # of a user's own scene

    @classmethod
    def of_measurements(cls, name: str = "") -> Self:
        """Before any key is given. People hold a device anywhere between hip and head."""
        return cls(Site(np.zeros(3)), name=name, height_spread_m=0.3)

    @property
    def scene(self) -> str:
        """The file or the name of the scene that was traced, if one was."""
        return self.file or (self.name if np.isfinite(self.radius_m) else "")

    @property
    def keys(self) -> dict[str, Any]:
        """The value of each of `PLACE_KEYS`."""
        site = self.site
        yaw_deg, tilt_deg = np.degrees([site.yaw_rad, site.downtilt_rad]).tolist()
        values = site.position_m.tolist(), yaw_deg, self.user_height_m, tilt_deg
        return dict(zip(PLACE_KEYS, values, strict=True))

    def known_to(self, system: System) -> dict[str, Any]:
        """The same without the users' height, if the BS can do without it."""
        unneeded = "user_height_m" if system.sees_elevation else None
        return {key: value for key, value in self.keys.items() if key != unneeded}

    def with_keys(self, keys: Mapping[str, Any]) -> Self:
        """The place with whichever of `PLACE_KEYS` are among `keys`."""
        position, yaw_deg, height, tilt_deg = (keys.get(key) for key in PLACE_KEYS)
        site = Site(
            self.site.position_m if position is None else np.array(position, float),
            self.site.yaw_rad if yaw_deg is None else np.radians(yaw_deg),
            self.site.downtilt_rad if tilt_deg is None else np.radians(tilt_deg),
        )
        height = self.user_height_m if height is None else height
        return replace(self, site=site, user_height_m=height)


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
    cross_gains: np.ndarray  # (P,) as `gains`, from a horizontally polarized BS; 0 if unknown
    # (P, 2) those two at a horizontally polarized MS; 0 if unknown
    horizontal_gains: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), complex))

    def __post_init__(self) -> None:
        if len(self.horizontal_gains) != len(self.gains):
            object.__setattr__(self, "horizontal_gains", np.zeros((len(self.gains), 2), complex))

    def __len__(self) -> int:
        return len(self.path_counts)

    def take(self, rows: np.ndarray) -> Self:
        """The given links, in that order."""
        counts = self.path_counts[rows]
        shifts = np.cumsum(self.path_counts)[rows] - np.cumsum(counts)
        paths = np.arange(counts.sum()) + np.repeat(shifts, counts)
        picked = {name: v[rows if name in _PER_LINK else paths] for name, v in vars(self).items()}
        return replace(self, **picked)

    def without_doubles(self) -> Self:
        """Each path once. A ray tracer may find one twice where two faces meet or overlap."""
        owners = np.repeat(np.arange(len(self)), self.path_counts)
        order = np.lexsort((self.delays_s, owners))
        ends = np.hstack([direction(self.bs_angles_rad), direction(self.ms_angles_rad)])
        kept, sizes = np.ones(len(owners), bool), np.abs(self.gains)
        for lag in range(1, self.path_counts.max(initial=0)):
            a, b = order[:-lag], order[lag:]
            close = (owners[a] == owners[b]) & (self.delays_s[b] - self.delays_s[a] < _SAME_DELAY_S)
            if not close.any():
                break
            a, b = a[close], b[close]
            same = np.abs(ends[a] - ends[b]).max(axis=1) < _SAME_DIRECTION
            kept[b[same & np.isclose(sizes[a], sizes[b], rtol=0.01, atol=0)]] = False
        paths = {name: values[kept] for name, values in vars(self).items() if name not in _PER_LINK}
        return replace(self, path_counts=np.bincount(owners[kept], minlength=len(self)), **paths)

    def multipath(
        self, system: System, site: Site, offsets_s: np.ndarray | None = None
    ) -> Multipath:
        """The paths as the arrays and pilots of `system` see them.

        A spherical wave's radius is the path's whole length, as it is after reflections off flat
        walls. That does not count any `offsets_s` by which these links have been `delayed`.
        """
        outward = direction(self.bs_angles_rad)
        local, yaws = outward @ site.frame.T, np.repeat(self.yaws_rad, self.path_counts)
        at_ms = direction(self.ms_angles_rad - np.column_stack([yaws, 0 * yaws]))
        seen = self._between_ports(system, site, outward)
        seen = (seen.T * amplitude_gain(system.bs_pattern, local)).T
        present = np.arange(self.path_counts.max()) < self.path_counts[:, None]
        gains = np.zeros((*present.shape, *seen.shape[1:]), complex)
        coordinates = np.zeros((*present.shape, len(system.measurement.coordinates)))
        gains[present] = seen
        cosines = local @ system.array_axes[BS].T, at_ms @ system.array_axes[MS].T
        columns = [*cosines, self.delays_s * system.pilot_spacing_hz]
        if system.measurement.is_curved:
            timely = self if offsets_s is None else self.delayed(-offsets_s)
            columns.append(1 / (timely.delays_s * system.carrier_hz))
        coordinates[present] = np.column_stack(columns)
        return Multipath(gains, coordinates, self.path_counts)

    def delayed(self, offsets_s: np.ndarray) -> "Links":
        """As a receiver sees them whose timing is off by these (n,)."""
        return replace(self, delays_s=self.delays_s + np.repeat(offsets_s, self.path_counts))

    def _between_ports(self, system: System, site: Site, outward: np.ndarray) -> np.ndarray:
        """Each path's gain (P,), or with two polarizations its gains (P, BS slants, MS slants)."""
        if not (system.is_polarized or site.downtilt_rad):
            return self.gains
        at_bs, at_ms = map(np.radians, system.slants_deg)
        # A tilted antenna's field is partly horizontal.
        sent = [np.vecdot(site.field(outward, slant), polarizations(outward)) for slant in at_bs]
        vertical = np.column_stack([self.gains, self.cross_gains])
        jones = np.stack([vertical, self.horizontal_gains], 2)
        ports = np.transpose(sent, (2, 0, 1)) @ jones @ [np.cos(at_ms), np.sin(at_ms)]
        return ports if system.is_polarized else ports[:, 0, 0]

"""Paths from Sionna RT, traced between single antennas from the base station outwards."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics import ground
from mompnet_cli.physics.links import Links
from mompnet_cli.physics.user_positions import Disc
from mompnet_cli.sources.scenes import load_scene, load_sionna
from mompnet_cli.sources.settings import TraceConfig

# Tuned: Sionna drops a path whose hash collides with another's, in one table that all receivers of
# a call share. A table that grows with them keeps such losses rare.
_MIN_TABLE, _MAX_TABLE = 1_000_000, 20_000_000
# Rounding: Sionna computes in single precision, which rounds a map's coordinates to half a metre.
# So the scene is moved toward the BS by a multiple of this, a power of two that adds no rounding
# itself.
_ORIGIN_STEP_M = 256


def table_size(settings: TraceConfig, receivers: int) -> int:
    """One entry for each ray and receiver."""
    return min(max(settings.rays * receivers, _MIN_TABLE), _MAX_TABLE)


def memory_bytes(settings: TraceConfig) -> int:
    """Roughly what one call allocates."""
    entries = table_size(settings, settings.receivers_per_call) + settings.rays
    return 50 * max(settings.max_depth, 1) * entries


class RayTracer:
    """A scene with a BS in it. Each end has a vertical and a horizontal isotropic antenna."""

    def __init__(self, scene_file: Path, carrier_hz: float, bs_position_m: np.ndarray) -> None:
        self._rt = rt = load_sionna()
        self._carrier_hz = carrier_hz
        self._origin_m = _ORIGIN_STEP_M * np.rint(bs_position_m / _ORIGIN_STEP_M)
        self._name, self._bs_m = scene_file.name, bs_position_m
        self.scene = load_scene(scene_file, carrier_hz, self._origin_m)
        self.scene.tx_array = self.scene.rx_array = rt.PlanarArray(
            num_rows=1, num_cols=1, pattern="iso", polarization="VH"
        )
        self.scene.add(rt.Transmitter("bs", position=(bs_position_m - self._origin_m).tolist()))
        self._solve = rt.PathSolver()

    def trace(
        self, positions_m: np.ndarray, yaws_rad: np.ndarray, solver: TraceConfig, table: int = 0
    ) -> Links:
        """The links to `positions_m` (n, 3), strongest path first. Some may have no path."""
        for name in list(self.scene.receivers):
            self.scene.remove(name)
        for index, position in enumerate(positions_m - self._origin_m):
            self.scene.add(self._rt.Receiver(f"ms-{index}", position=position.tolist()))
        paths = self._solve(
            self.scene,
            max_depth=solver.max_depth,
            samples_per_src=solver.rays,
            max_num_paths_per_src=table or table_size(solver, len(positions_m)),
            refraction=solver.refraction,
            diffraction=solver.diffraction,
            edge_diffraction=solver.diffraction,  # Else only wedges do, and no thin wall's edge.
            seed=solver.seed,
        )

        def per_path(tensor: object) -> np.ndarray:
            values = np.array(tensor, dtype=float)
            return values.reshape(len(positions_m), values.shape[-1])

        delays = per_path(paths.tau)
        # `a` lacks the propagation phase, which needs double precision at 28 GHz.
        real, imag = np.array(paths.a, float).reshape(2, len(delays), 4, delays.shape[1])
        turned = (real + 1j * imag) * np.exp(-2j * np.pi * self._carrier_hz * delays)[:, None]
        gains, cross_gains, *horizontal = turned.swapaxes(0, 1)
        valid = (per_path(paths.valid) > 0) & (gains != 0)
        link, slot = np.nonzero(valid)
        order = np.lexsort((delays[valid], -np.abs(gains[valid]), link))
        found = link[order], slot[order]
        bounces = np.array(paths.interactions).any(axis=0).reshape(valid.shape)
        return Links(
            path_counts=valid.sum(axis=1),
            positions_m=positions_m,
            yaws_rad=yaws_rad,
            line_of_sight=(valid & ~bounces).any(axis=1),
            gains=gains[found],
            delays_s=delays[found],
            bs_angles_rad=np.stack([per_path(paths.phi_t), per_path(paths.theta_t)], -1)[found],
            ms_angles_rad=np.stack([per_path(paths.phi_r), per_path(paths.theta_r)], -1)[found],
            cross_gains=cross_gains[found],
            horizontal_gains=np.stack(horizontal, -1)[found],
        ).without_doubles()

    def triangles_of(self, item: Any) -> np.ndarray:
        """The corners (T, 3, xyz) of one of the scene's objects."""
        vertices = np.array(item.mi_mesh.vertex_positions_buffer()).reshape(-1, 3) + self._origin_m
        return vertices[np.array(item.mi_mesh.faces_buffer()).reshape(-1, 3)]

    @cached_property
    def triangles_m(self) -> np.ndarray:
        """The same of all of them."""
        parts = map(self.triangles_of, self.scene.objects.values())
        return np.concatenate([np.zeros((0, 3, 3)), *parts])

    @cached_property
    def bounds_m(self) -> np.ndarray:
        """The scene's lowest and highest (x, y, z). An empty one is a point at the BS."""
        corners = self.triangles_m.reshape(-1, 3) if len(self.triangles_m) else self._bs_m[None]
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def standing_area(self, disc: Disc) -> tuple[Disc, np.ndarray]:
        """The part of `disc` that users stand in, and the ground's levels there."""
        (low, high), (x, y, _) = self.bounds_m, self._bs_m
        require(
            np.linalg.norm((np.clip(self._bs_m, low, high) - self._bs_m)[:2]) <= disc.radius_m,
            f"The base station at x = {x:.0f}, y = {y:.0f} m is outside {self._name}, which spans "
            f"x = {low[0]:.0f} to {high[0]:.0f} and y = {low[1]:.0f} to {high[1]:.0f} m. Give "
            "bs_position in the scene's own coordinates.",
        )
        return ground.standing_area(disc, self.bounds_m, self.ground_m)

    def ground_m(self, points_m: np.ndarray) -> np.ndarray:
        """The height of the lowest surface at each of (n, 2) points; NaN where there is none."""
        return self._first_hit_m(points_m, self.bounds_m[0, 2] - 1, 1)

    def roof_m(self, points_m: np.ndarray) -> np.ndarray:
        """The same of the highest."""
        return self._first_hit_m(points_m, self.bounds_m[1, 2] + 1, -1)

    def _first_hit_m(self, points_m: np.ndarray, start_m: float, way: int) -> np.ndarray:
        import mitsuba as mi

        starts = np.column_stack([points_m, np.full(len(points_m), start_m)]) - self._origin_m
        rays = mi.Ray3f(mi.Point3f(np.ascontiguousarray(starts.T, np.float32)), [0, 0, way])
        distances = np.array(self.scene.mi_scene.ray_intersect(rays).t, float)
        return np.where(np.isfinite(distances), start_m + way * distances, np.nan)

    def outlines(self, height_m: float, centre_m: np.ndarray, radius_m: float) -> np.ndarray:
        """Where the walls in and around a disc cut a horizontal plane: segments (n, 2 ends, xy)."""
        starts, reach_m = self.triangles_m, 1.15 * radius_m
        ends = np.roll(starts, 1, axis=1)
        crossing = (starts[..., 2] > height_m) != (ends[..., 2] > height_m)
        starts, ends = starts[crossing], ends[crossing]  # two edges of each cut triangle
        share = (height_m - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
        walls = (starts + share * (ends - starts))[:, :2].reshape(-1, 2, 2)
        offsets = walls - centre_m[:2]
        nearby = (offsets.min(axis=1) < reach_m) & (offsets.max(axis=1) > -reach_m)
        return walls[nearby.all(axis=1)].astype(float if self._origin_m.any() else np.float32)

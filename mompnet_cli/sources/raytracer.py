"""Paths from Sionna RT, traced between single antennas from the base station outwards."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mompnet_cli.physics.links import Links
from mompnet_cli.sources.scenes import load_scene, load_sionna

# Sionna drops a path whose hash collides with another's, in one table that all receivers of a
# call share. A table that grows with them keeps such losses rare.
_MIN_TABLE, _MAX_TABLE = 1_000_000, 20_000_000


@dataclass(frozen=True)
class Solver:
    """The settings of Sionna's path solver."""

    rays: int = 100_000
    max_depth: int = 3
    refraction: bool = False
    diffraction: bool = False
    seed: int = 0
    table_size: int | None = None  # default: one entry for each ray and receiver

    def table(self, receivers: int) -> int:
        return self.table_size or min(max(self.rays * receivers, _MIN_TABLE), _MAX_TABLE)

    def memory_bytes(self, receivers: int) -> int:
        """Roughly what one call allocates."""
        return 50 * max(self.max_depth, 1) * (self.table(receivers) + self.rays)


def triangles_of(item: Any) -> np.ndarray:
    """The corners (T, 3, xyz) of one of a scene's objects."""
    vertices = np.array(item.mi_mesh.vertex_positions_buffer()).reshape(-1, 3)
    return vertices[np.array(item.mi_mesh.faces_buffer()).reshape(-1, 3)]


class RayTracer:
    """A scene with a base station in it. Antennas are isotropic and vertically polarized.

    The BS has a horizontal one as well, so that it can be tilted afterwards.
    """

    def __init__(self, scene_file: Path, carrier_hz: float, bs_position_m: np.ndarray) -> None:
        self._rt = rt = load_sionna()
        self._carrier_hz = carrier_hz
        self.scene = load_scene(scene_file, carrier_hz)
        self.scene.tx_array, self.scene.rx_array = (
            rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization=polarization)
            for polarization in ("VH", "V")
        )
        self.scene.add(rt.Transmitter("bs", position=[float(x) for x in bs_position_m]))
        self._solve = rt.PathSolver()

    def trace(self, positions_m: np.ndarray, yaws_rad: np.ndarray, solver: Solver) -> Links:
        """The links to `positions_m` (n, 3), strongest path first. Some may have no path."""
        for name in list(self.scene.receivers):
            self.scene.remove(name)
        for index, position in enumerate(positions_m):
            self.scene.add(self._rt.Receiver(f"ms-{index}", position=position.tolist()))
        paths = self._solve(
            self.scene,
            max_depth=solver.max_depth,
            samples_per_src=solver.rays,
            max_num_paths_per_src=solver.table(len(positions_m)),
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
        real, imag = (
            np.array(part, float).reshape(len(delays), 2, delays.shape[1]) for part in paths.a
        )
        turned = (real + 1j * imag) * np.exp(-2j * np.pi * self._carrier_hz * delays)[:, None]
        gains, cross_gains = turned.swapaxes(0, 1)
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
        ).without_doubles()

    def ground_m(self, points_m: np.ndarray) -> np.ndarray:
        """The height of the lowest surface at each of (n, 2) points; NaN where there is none."""
        return self._first_hit_m(points_m, self.scene.mi_scene.bbox().min.z - 1, 1)

    def roof_m(self, points_m: np.ndarray) -> np.ndarray:
        """The same of the highest."""
        return self._first_hit_m(points_m, self.scene.mi_scene.bbox().max.z + 1, -1)

    def _first_hit_m(self, points_m: np.ndarray, start_m: float, way: int) -> np.ndarray:
        import mitsuba as mi

        starts = np.vstack([points_m.T, np.full(len(points_m), start_m)]).astype(np.float32)
        rays = mi.Ray3f(mi.Point3f(starts), [0, 0, way])
        distances = np.array(self.scene.mi_scene.ray_intersect(rays).t)
        return np.where(np.isfinite(distances), start_m + way * distances, np.nan)

    def outlines(self, height_m: float, centre_m: np.ndarray, radius_m: float) -> np.ndarray:
        """Where the walls in and around a disc cut a horizontal plane: segments (n, 2 ends, xy)."""
        segments, reach_m = [np.zeros((0, 2, 2))], 1.15 * radius_m
        for item in self.scene.objects.values():
            starts = triangles_of(item)
            ends = np.roll(starts, 1, axis=1)
            crossing = (starts[..., 2] > height_m) != (ends[..., 2] > height_m)
            starts, ends = starts[crossing], ends[crossing]  # two edges of each cut triangle
            share = (height_m - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
            segments.append((starts + share * (ends - starts))[:, :2].reshape(-1, 2, 2))
        walls = np.concatenate(segments)
        nearby = (walls.min(axis=1) < centre_m[:2] + reach_m) & (
            walls.max(axis=1) > centre_m[:2] - reach_m
        )
        return walls[nearby.all(axis=1)].astype(np.float32)

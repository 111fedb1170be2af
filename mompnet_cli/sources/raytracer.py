"""Paths from Sionna RT, traced between single antennas from the base station outwards."""

import re
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import numpy as np

from mompnet_cli.errors import InputError, require
from mompnet_cli.physics.links import Links

# Sionna drops a path whose hash collides with another's, in one table that all receivers of a
# call share. A table that grows with them keeps such losses rare.
_MIN_TABLE, _MAX_TABLE = 1_000_000, 20_000_000


class RayTracerUnavailable(InputError):
    """Sionna RT cannot start on this machine."""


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


def load_sionna() -> ModuleType:
    """Import Sionna RT, or explain how to do without it."""
    try:
        import sionna.rt
    except (ImportError, RuntimeError, OSError) as error:
        cause = (str(error).strip().splitlines() or ["no reason given"])[0]
        raise RayTracerUnavailable(
            f"The ray tracer cannot start ({cause}). It needs LLVM: `apt install llvm` on Debian "
            "or Ubuntu, `brew install llvm` on macOS, and DRJIT_LIBLLVM_PATH set to the library "
            "if it is still not found. Or add source=shipped to use the Étoile trace that comes "
            "with mompnet."
        ) from error
    return sionna.rt


def builtin_scene(name: str) -> Path:
    """The XML file of one of Sionna's own scenes."""
    folder = Path(str(load_sionna().__file__)).parent / "scenes"
    known = {file.stem: file for file in sorted(folder.glob("*/*.xml"))}
    require(name in known, f"Sionna has no scene '{name}'. Choose from: {', '.join(known)}.")
    return known[name]


def scene_files(scene_file: Path) -> list[Path]:
    """A scene's XML file and the meshes that it names."""
    names = re.findall(
        r'value="([^"]+\.(?:ply|obj|serialized))"', scene_file.read_text(errors="replace")
    )
    return [scene_file, *(file for name in names if (file := scene_file.parent / name).is_file())]


class RayTracer:
    """A scene with a base station in it. Antennas are isotropic and vertically polarized."""

    def __init__(self, scene_file: Path, carrier_hz: float, bs_position_m: np.ndarray) -> None:
        self._rt = rt = load_sionna()
        self._carrier_hz = carrier_hz
        try:
            self.scene = rt.load_scene(str(scene_file))
            self.scene.frequency = carrier_hz
        except (RuntimeError, ValueError, SyntaxError, KeyError, OSError) as error:
            cause = re.sub(r"\s+", " ", str(error))[:300]
            raise InputError(
                f"Sionna cannot load {scene_file.name} at {carrier_hz / 1e9:g} GHz: {cause}. It "
                "needs a Mitsuba XML scene whose radio materials are defined at carrier_hz."
            ) from error
        antenna = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
        self.scene.tx_array = self.scene.rx_array = antenna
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
            seed=solver.seed,
        )

        def per_path(tensor: object) -> np.ndarray:
            values = np.array(tensor, dtype=float)
            return values.reshape(len(positions_m), values.shape[-1])

        delays = per_path(paths.tau)
        # `a` lacks the propagation phase, which needs double precision at 28 GHz.
        gains = per_path(paths.a[0]) + 1j * per_path(paths.a[1])
        gains *= np.exp(-2j * np.pi * self._carrier_hz * delays)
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
        )

    def outlines(self, height_m: float, centre_m: np.ndarray, reach_m: float) -> np.ndarray:
        """Where the walls near `centre_m` cut a horizontal plane: segments (n, 2 ends, xy)."""
        segments = [np.zeros((0, 2, 2))]
        for item in self.scene.objects.values():
            vertices = np.array(item.mi_mesh.vertex_positions_buffer()).reshape(-1, 3)
            starts = vertices[np.array(item.mi_mesh.faces_buffer()).reshape(-1, 3)]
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

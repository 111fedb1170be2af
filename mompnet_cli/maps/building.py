"""Build a scene's map from its geometry and the base station's pose. No user plays a part."""

from pathlib import Path

import numpy as np
from scipy import ndimage, sparse
from scipy.constants import epsilon_0

from mompnet_cli.common.errors import require
from mompnet_cli.maps.rays import BATCH, Grid, Launcher, Mesh
from mompnet_cli.maps.reflections import Planes
from mompnet_cli.maps.scene_map import MapPlan, SceneMap
from mompnet_cli.physics.ground import is_plain_z, seems_y_up
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.physics.user_positions import Disc
from mompnet_cli.sources.raytracer import RayTracer

# Chosen: the share of a cell and the amplitude below which an arrival is dropped.
_LEAST_LIT, _LEAST_AMPLITUDE = 0.03, 1e-3
_FLAT_M = 0.005  # Rounding: ground that varies by less only shows the ray tracer's rounding.


def build_map(scene_file: Path, plan: MapPlan) -> SceneMap:
    bs = plan.site.position_m
    tracer = RayTracer(scene_file, plan.carrier_hz, bs)
    triangles, materials = tracer.triangles_m, _materials(tracer, plan.carrier_hz)
    require(len(triangles), "The scene is empty, so it makes no map. Name another.")
    planes, owners = Planes.through(triangles - bs, materials)
    grid = _grid(tracer, plan)
    launcher = Launcher(Mesh(triangles - bs), owners, planes, grid, plan)
    routes, lit = _merged(*launcher.light(), grid)
    require(
        lit.nnz,
        f"No ray from the base station reaches the users' height in {scene_file.name}. Check "
        "bs_position and user_height_m.",
    )
    sources, turns = planes.sources(np.zeros(3), routes)
    cells, own = lit.coords
    amplitudes = np.empty(lit.nnz, np.float32)
    for start in range(0, lit.nnz, BATCH):
        rows = slice(start, start + BATCH)
        incoming = grid.centres_m(cells[rows]) - sources[own[rows]]
        incoming /= np.maximum(np.linalg.norm(incoming, axis=1, keepdims=True), 1e-9)
        departures = np.matvec(turns[own[rows]], incoming)
        amplitudes[rows] = planes.amplitudes(plan.site, routes[own[rows]], departures)
    kept = amplitudes > _LEAST_AMPLITUDE
    cells, counts = np.unique(cells[kept], return_counts=True)
    return SceneMap(
        plan=plan,
        sources_m=sources + bs,
        turns=turns,
        walls=np.sum(planes.normals[routes][..., :2] ** 2, axis=(1, 2)),
        bounces=np.sum(routes >= 0, axis=1),
        centres_m=grid.centres_m(cells) + bs,
        arrival_counts=counts,
        sources=own[kept],
        lit=np.minimum(lit.data[kept], 1),
        amplitudes=amplitudes[kept],
        outlines_m=tracer.outlines(bs[2] + np.median(grid.heights_m), bs, plan.radius_m),
        slopes=bool(np.ptp(grid.heights_m)),
        seems_y_up=seems_y_up(triangles),
    )


def _materials(tracer: RayTracer, carrier_hz: float) -> np.ndarray:
    """That of each of the scene's triangles, as `Planes.through` takes them."""
    materials = [np.zeros((0, 3), complex)]
    for item in tracer.scene.objects.values():
        made = item.radio_material
        loss = made.conductivity[0] / (2 * np.pi * carrier_hz * epsilon_0)
        values = (
            made.relative_permittivity[0] - 1j * loss,
            made.thickness[0] * carrier_hz / SPEED_OF_LIGHT,
            np.sqrt(1 - made.scattering_coefficient[0] ** 2),
        )
        materials.append(np.tile(values, (item.mi_mesh.face_count(), 1)))
    return np.concatenate(materials)


def _grid(tracer: RayTracer, plan: MapPlan) -> Grid:
    """It covers the disc, and as much of the plan's reach as the scene does."""
    bs, cell_m = plan.site.position_m, plan.cell_m
    low, high = (
        np.clip(sign * (ends - bs)[:2], plan.radius_m, plan.reach_m)
        for sign, ends in zip((-1, 1), tracer.bounds_m, strict=True)
    )
    shape = np.ceil((low + high) / cell_m).astype(int) + 3
    grid = Grid(-low - cell_m, cell_m, np.full(shape, plan.user_height_m - bs[2]))
    levels = tracer.standing_area(Disc(bs, plan.radius_m))[1]
    if is_plain_z(levels, plan.user_height_m):
        return grid
    if np.nanmax(levels) - np.nanmin(levels) < _FLAT_M:
        grid.heights_m[:] += np.nanmedian(levels)
    else:
        points = grid.centres_m(np.arange(shape.prod()))[:, :2] + bs[:2]
        ground = tracer.ground_m(points).reshape(shape)
        nearest = ndimage.distance_transform_edt(np.isnan(ground), None, False, True)
        grid.heights_m[:] += ground[tuple(nearest)]
    return grid


def _merged(
    routes: np.ndarray, cells: np.ndarray, shares: np.ndarray, grid: Grid
) -> tuple[np.ndarray, sparse.coo_array]:
    """The distinct routes, and how much of each cell each lights, as (cell, route)."""
    sources, firsts = np.zeros(len(routes), np.int64), np.arange(len(routes))[:1]
    for planes in routes.T:
        _, firsts, sources = np.unique(sources << 32 | planes + 1, True, True)
    shape = grid.heights_m.size, len(firsts)
    lit = grid.blur() @ sparse.csr_array((shares.astype(np.float32), (cells, sources)), shape)
    lit.data[lit.data < _LEAST_LIT] = 0
    lit.eliminate_zeros()
    return routes[firsts], lit.tocoo()

"""Scenes as Blender and map tools export them."""

import warnings

import numpy as np
import pytest
from helpers import SINGLE, assert_same, mompnet, notices, refusal, stored
from yard import BS, FREQUENCIES_HZ, WALLS, yard

from mompnet_cli import Prior, estimate
from mompnet_cli.config.compose import load
from mompnet_cli.maps import cache
from mompnet_cli.physics.ground import is_plain_z, seems_y_up
from mompnet_cli.sources.raytracer import RayTracer
from mompnet_cli.sources.scenes import builtin_scene
from mompnet_cli.stages.trace import provenance

pytestmark = pytest.mark.usefixtures("ray_tracer")

UTM = np.array([691_230.0, 5_334_870, 0])
FLOOR = np.array([[[-20, -20, 0], [22, -20, 0], [22, 20, 0], [-20, 20, 0]]], float)
SIDES = np.array([[(*a, 0), (*b, 0), (*b, 30), (*a, 30)] for a, b in WALLS])
YARD = np.vstack([FLOOR, SIDES])
MESH = '<string name="filename" value="walls.ply"/>'


@pytest.fixture(autouse=True)
def own_cache_of_maps(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: tmp_path / "maps")


def write_mesh(file, quads):
    file.parent.mkdir(parents=True, exist_ok=True)
    head = ["ply", "format ascii 1.0", f"element vertex {4 * len(quads)}"]
    head += [f"property float {axis}" for axis in "xyz"]
    head += [f"element face {2 * len(quads)}", "property list uchar int vertex_indices"]
    corners = [" ".join(map(str, corner)) for corner in np.reshape(quads, (-1, 3))]
    faces = [f"3 {i} {i + k} {i + k + 1}" for i in range(0, len(corners), 4) for k in (1, 2)]
    file.write_text("\n".join([*head, "end_header", *corners, *faces, ""]))


def shape(mesh=MESH, material="mat-itu_concrete"):
    return (
        f'<bsdf type="twosided" id="{material}"><bsdf type="diffuse"/></bsdf>'
        f'<shape type="ply" id="mesh">{mesh}<ref id="{material}" name="bsdf"/></shape>'
    )


def write_scene(folder, quads=YARD, content=None):
    write_mesh(folder / "walls.ply", quads)
    (folder / "scene.xml").write_text(f'<scene version="2.1.0">{content or shape()}</scene>')
    return folder / "scene.xml"


def keys(file, bs=BS, radius_m=10):
    place = ",".join(map(str, bs))
    sizes = ["trace.links=6", "trace.max_depth=1", f"scene.radius_m={radius_m}"]
    return [f"scene.file={file}", f"bs_position=[{place}]", *sizes]


def traced(file, *arguments, **keywords):
    """Each link's position, and each path's delay."""
    mompnet("trace", file.parent, *keys(file, *arguments, **keywords))
    return [stored(file.parent / "paths.h5", f"links/{name}") for name in ("position", "delay")]


@pytest.fixture(scope="module")
def at_the_origin(tmp_path_factory):
    return traced(write_scene(tmp_path_factory.mktemp("yard")))


@pytest.mark.parametrize("shift", [UTM + np.array([0, 0, 412]), [0, 0, -12]], ids=str)
def test_a_scene_gives_the_same_paths_wherever_it_lies(shift, at_the_origin, tmp_path):
    users, delays = at_the_origin
    moved_users, moved_delays = traced(write_scene(tmp_path / "there", YARD + shift), BS + shift)
    np.testing.assert_allclose(moved_users - shift, users, atol=1e-3)
    np.testing.assert_allclose(np.sort(moved_delays), np.sort(delays), atol=1e-11)


def test_a_shape_that_an_older_exporter_has_placed_is_moved_with_the_scene(at_the_origin, tmp_path):
    shift = np.array([1000, 2000, 0])
    placed = '<transform name="toWorld"><translate x="1000" y="2000"/></transform>'
    file = write_scene(tmp_path, content=shape(MESH + placed))
    file.write_text(file.read_text().replace("2.1.0", "0.6.0"))
    assert_same(np.sort(traced(file, BS + shift)[1]), np.sort(at_the_origin[1]))


def test_a_base_station_outside_the_scene_is_refused(tmp_path, capsys):
    message = refusal(capsys, "trace", tmp_path, *keys(write_scene(tmp_path, YARD + UTM)))
    assert "is outside scene.xml, which spans x = 691210 to 691252" in message


def test_users_stay_in_a_room(tmp_path):
    room = np.vstack([YARD, FLOOR + np.array([0, 0, 30])]) / [4, 4, 10]
    users = traced(write_scene(tmp_path, room), [0, 0, 2.5], radius_m=100)[0]
    assert np.abs(users[:, :2]).max() < 5.5 and (users[:, 2] == 1.5).all()


def test_blenders_numbered_materials_are_their_originals(tmp_path):
    gains = []
    for name in ("mat-itu_brick", "mat-itu_brick.001", "mat-itu_metal.001"):
        traced(write_scene(tmp_path, content=shape(material=name)))
        gains.append(np.abs(stored(tmp_path / "paths.h5", "links/gain")).sum())
    assert gains[0] == pytest.approx(gains[1], rel=SINGLE) and gains[2] > 1.1 * gains[0]


def test_the_scenes_own_meshes_come_before_the_working_folders(
    at_the_origin, tmp_path, monkeypatch, capsys
):
    file = write_scene(tmp_path / "scene")
    write_mesh(tmp_path / "walls.ply", FLOOR)
    monkeypatch.chdir(tmp_path)
    assert_same(np.sort(traced(file)[1]), np.sort(at_the_origin[1]))
    write_scene(file.parent, content=shape(MESH.replace("walls", "lost")))
    assert "names lost.ply" in refusal(capsys, "trace", tmp_path, *keys(file))
    write_scene(file.parent, content='<include filename="scene.xml"/>')
    assert "includes itself" in refusal(capsys, "trace", tmp_path, *keys(file))


@pytest.mark.parametrize(
    ("content", "mesh"),
    [
        ('<include filename="part.xml"/>', "walls.ply"),
        ('<path value="meshes"/>' + shape(), "meshes/walls.ply"),
        ('<default name="name" value="a"/>' + shape(MESH.replace("walls", "$name")), "a.ply"),
        (shape().replace('"', "'"), "walls.ply"),
        (shape(MESH.replace(".ply", "2.PLY")), "walls2.PLY"),
    ],
    ids=["include", "path", "default", "single quotes", "capitals"],
)
def test_an_edited_mesh_changes_the_recipe_however_it_is_named(content, mesh, tmp_path):
    file = write_scene(tmp_path, content=content)
    (tmp_path / "part.xml").write_text(f'<scene version="2.1.0">{shape()}</scene>')
    write_mesh(tmp_path / mesh, YARD)
    before = provenance(config := load(keys(file))).recipe
    write_mesh(tmp_path / mesh, FLOOR)
    assert provenance(config).recipe != before
    assert len(RayTracer(file, 28e9, BS).triangles_m) == 2


@pytest.mark.parametrize(
    ("ground_m", "height_m", "is_z"),
    [(0, 1.5, True), (1, 1.5, False), (412, 1.5, False), (412, 413.5, True), (-12, -10.5, True)],
)
def test_a_height_is_a_z_coordinate_where_that_makes_more_sense(ground_m, height_m, is_z):
    assert is_plain_z(np.full(9, float(ground_m)), height_m) == is_z


def on_its_side(points):
    return points[..., [0, 2, 1]] * [1, 1, -1]


@pytest.mark.parametrize("name", ["courtyard", "simple_street_canyon", "floor_wall"])
def test_a_scene_with_y_up_is_told_from_one_with_z_up(name):
    triangles = RayTracer(builtin_scene(name), 28e9, np.zeros(3)).triangles_m
    assert not seems_y_up(triangles) and seems_y_up(on_its_side(triangles))


def located(file, bs):
    seen = yard()
    with warnings.catch_warnings(action="ignore"):
        found = estimate(
            seen.y,
            noise_variance=seen.variance,
            frequencies_hz=FREQUENCIES_HZ,
            estimator="offgrid",
            scene=file,
            bs_position=bs,
            prior=Prior(radius_m=14),
        )
    return found, seen.errors_m(found.position - bs + BS)


def test_a_scene_with_y_up_draws_a_notice_and_makes_no_map(tmp_path, capsys):
    file = write_scene(tmp_path, on_its_side(YARD))
    traced(file, [0, 5, 7])
    assert "y pointing up" in notices(capsys)[0]
    found, errors = located(file, BS)
    assert "y pointing up" in found.doubts[-1].message and np.isinf(errors).all()


@pytest.mark.slow
def test_a_map_puts_users_on_its_ground_wherever_that_lies(tmp_path):
    shift = UTM + np.array([0, 0, 412])
    found, errors = located(write_scene(tmp_path, YARD + shift), BS + shift)
    assert np.median(errors) < 0.2
    assert not [doubt for doubt in found.doubts if doubt.effect]

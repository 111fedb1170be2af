import warnings

import h5py
import numpy as np
import pytest
from helpers import assert_same, import_arrays, metrics, mompnet, quietly, refusal, stored
from hypothesis import given
from hypothesis import strategies as st
from yard import BS, FREQUENCIES_HZ, WALLS, write_scene, yard

from mompnet_cli import Estimator, Prior, Training, calibrate, estimate
from mompnet_cli.localization.positions import Status
from mompnet_cli.maps import cache, locator
from mompnet_cli.maps.building import build_map
from mompnet_cli.maps.reflections import Planes
from mompnet_cli.maps.scene_map import MapPlan
from mompnet_cli.physics.layouts import panel
from mompnet_cli.physics.links import Site, direction
from mompnet_cli.physics.system import SPEED_OF_LIGHT, System
from mompnet_cli.sources import raytracer, scenes
from mompnet_cli.sources.settings import TraceConfig

YARD, PRIOR = yard(), Prior(radius_m=14)


@pytest.fixture(scope="module", autouse=True)
def folder(tmp_path_factory, ray_tracer):
    """It is the cache of maps too."""
    folder = tmp_path_factory.mktemp("maps")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cache, "cache_folder", lambda: folder)
        yield folder


@pytest.fixture(scope="module")
def scene(folder):
    return write_scene(folder / "true")


def told(seen, **more):
    radio = {"noise_variance": seen.variance, "frequencies_hz": FREQUENCIES_HZ}
    return radio | {"bs_position": BS, "estimator": "offgrid", "prior": PRIOR} | more


def located(seen, scene, **more):
    with warnings.catch_warnings(action="ignore"):
        return estimate(seen.y, **told(seen, scene=scene, **more))


def map_notices(found):
    return [doubt.notice for doubt in found.doubts if doubt.check == "map"]


@given(st.integers(0, 1000))
def test_an_image_lies_at_the_end_of_the_unfolded_path(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(0, 10, (5, 3))
    legs = np.diff(points, axis=0)
    ways = legs / np.linalg.norm(legs, axis=1, keepdims=True)
    within = np.cross(np.diff(ways, axis=0)[:, None], rng.normal(size=(3, 3, 3)))
    planes, owners = Planes.through(points[1:4, None] + within, np.ones((3, 3), complex))
    (image,), (turn,) = planes.sources(points[0], np.array([[*owners, -1]]))
    assert np.allclose(points[-1] - image, np.linalg.norm(legs, axis=1).sum() * ways[-1])
    assert np.allclose(turn @ ways[-1], ways[0])


@pytest.mark.parametrize("slope", [0, 0.06])
def test_the_map_predicts_sionnas_own_paths(folder, slope):
    file = write_scene(folder / "slope", floor=slope) if slope else scenes.scene_file("courtyard")
    site = Site(np.array([-4.0, 2, 8]), 0.7, 0.4)
    made = build_map(file, MapPlan(site, 28e9, 1.5, 12))
    inside = np.flatnonzero(np.abs(made.centres_m[:, :2]).max(axis=1) < 12)
    cells = np.random.default_rng(0).choice(inside, 25)
    users = made.centres_m[cells]
    assert np.allclose(users[:, 2], 1.5 + slope * users[:, 0], atol=1e-3)
    tracer = raytracer.RayTracer(file, 28e9, site.position_m)
    links, shares = tracer.trace(users, 0 * cells, TraceConfig(rays=20_000)), []
    for row, cell in enumerate(cells):
        link, beams = links.take(np.array([row])), np.flatnonzero(made.cells == cell)
        offsets = users[row] - made.sources_m[made.sources[beams]]
        lengths = np.linalg.norm(offsets, axis=1)
        leaving = np.matvec(made.turns[made.sources[beams]], offsets / lengths[:, None])
        same = np.abs(link.delays_s[:, None] * SPEED_OF_LIGHT - lengths) < 3e-4
        same &= direction(link.bs_angles_rad) @ leaving.T > 1 - 1e-6
        gains = np.abs(link.multipath(System(1, 1, np.zeros(1)), site).gains[0])
        paths, ours = np.nonzero(same & (made.lit[beams] > 0.8))
        free = SPEED_OF_LIGHT / 28e9 / (4 * np.pi * lengths[ours])
        assert np.allclose(gains[paths] / free, made.amplitudes[beams[ours]], atol=0.012)
        shares.append([same.any(axis=1).mean(), same.any(axis=0)[made.lit[beams] > 0.8].mean()])
    assert (np.mean(shares, axis=0) > 0.95).all()


@pytest.mark.slow
def test_it_finds_one_position_through_wraps_and_without_line_of_sight(scene):
    found = located(YARD, scene)
    errors, hidden = YARD.errors_m(found.position), ~YARD.line_of_sight
    assert hidden.sum() > 5 and errors.max() < 0.1 and not map_notices(found)
    assert np.array_equal(found.positions, np.stack([found.position] * 2, 1))
    assert np.array_equal(found.locations.confidence > 0.5, YARD.line_of_sight)
    assert 0.2 < np.median(errors / found.locations.uncertainty_m) < 1.5
    assert np.median(YARD.errors_m(located(YARD, "").positions[:, 0])[hidden]) > 5


def test_paths_that_the_map_does_not_know_do_not_spoil_a_fix(scene):
    seen = yard(strangers=2)
    errors = seen.errors_m(located(seen, scene).position)
    assert np.mean(errors < 0.1) > 0.85 and errors[np.isfinite(errors)].max() < 0.5


def test_a_panel_needs_no_height_and_one_observation_will_do(scene):
    seen = yard(1, layout=panel(12, 3, 0.5))
    found = located(
        seen, scene, bs_antenna_positions=panel(12, 3, 0.5), prior=Prior(None, radius_m=14)
    )
    assert seen.errors_m(found.position) < 0.5 and "Too few" in map_notices(found)[0]


def test_an_ambiguous_link_gets_no_fix_unless_a_sector_decides(folder):
    street = np.array([[[-60, 17], [60, 17]], [[-60, -19], [60, -19]]], float)
    seen, file = yard(walls=street), write_scene(folder / "street", street)
    sides, found = seen.users_m[:, 0], located(seen, file, prior=Prior(radius_m=24))
    assert (found.locations.status[np.abs(sides) > 4] == Status.AMBIGUOUS).all()
    found = located(seen, file, prior=Prior(sector_deg=[-90, 90], radius_m=24))
    assert seen.errors_m(found.position)[sides > 4].max() < 0.2


@pytest.mark.slow
def test_a_worse_map_gives_less_certain_fixes(scene):
    shifts = np.random.default_rng(0).normal(0, 0.2, (len(WALLS), 1, 2))
    lacking = np.vstack([WALLS, [[[-9, 6], [-3, 12]], [[10, -12], [14, -9]]]])
    worlds = YARD, yard(walls=WALLS + shifts), yard(walls=lacking)
    true, moved, patchy = (located(seen, scene).locations for seen in worlds)
    assert np.nanmedian(moved.uncertainty_m) > 2 * np.nanmedian(true.uncertainty_m)
    assert np.mean(worlds[1].errors_m(moved.chosen) < 3 * moved.uncertainty_m) > 0.8
    assert moved.map_confidence.mean() < true.map_confidence.mean()
    assert patchy.map_confidence.mean() < true.map_confidence.mean() - 0.01


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"bs_yaw_deg": 1}, "bs_yaw_deg=0.0"), ({"bs_yaw_deg": 90}, "No position is given")],
)
def test_a_wrong_pose_is_named(scene, wrong, words):
    found = located(YARD, scene, **wrong)
    assert words in map_notices(found)[0] and found.locations.map_confidence.max() <= 0.2


def test_the_map_fixes_the_stretch_and_the_ramp_in_place_of_anchors(scene):
    seen = yard(ramp=0.008, stretch=1.01)
    drift = np.random.default_rng(1).uniform(-0.3, 0.3, 12)
    line = np.arange(12) - 5.5
    seen.y *= np.exp(1j * (drift - line * (line @ drift) / (line @ line)))[:, None, None]
    errors = {}
    for anchors in (None, "map"):
        with warnings.catch_warnings(action="ignore"):
            short = Training(["bs_gains"], epochs=10)
            model = calibrate(seen.y, training=short, anchors=anchors, **told(seen, scene=scene))
        direct = located(seen, "", calibration=model).locations.nearest
        misses = np.linalg.norm(direct - seen.users_m[:, None], axis=2).min(axis=1)
        errors[anchors] = np.median(misses[seen.line_of_sight])
    assert errors["map"] < errors[None] / 2
    assert np.polyfit(line / 2, model.hardware.bs.positions[0], 1)[0] == pytest.approx(
        1.01, abs=2e-3
    )


@pytest.mark.slow
def test_it_finds_the_linear_phase_of_arbitrary_gains(scene, monkeypatch):
    monkeypatch.setattr(locator, "_MOST_SHIFTS", 21)  # They are nearly all of this test's time.
    seen = yard(16, ramp=0.4)
    found = located(seen, scene, hardware="full", estimator=None)
    assert np.median(seen.errors_m(found.position)) < 0.1


def test_an_estimator_that_has_seen_the_site_locates_single_observations(scene):
    estimator = Estimator(None, YARD.y, **told(YARD, scene=scene))
    whole, rows = located(YARD, scene), np.arange(0, len(YARD.y), 9)
    singles = np.concatenate([estimator(YARD.y[row]).position for row in rows])
    assert_same(singles, whole.position[rows])
    assert np.isfinite(singles).all()


def test_such_an_estimator_locates_with_pilots_that_it_has_not_seen(scene):
    narrow = YARD.y * (np.arange(YARD.y.shape[3]) >= 8)
    estimator = quietly(Estimator, None, narrow, **told(YARD, scene=scene))[0]
    assert np.median(YARD.errors_m(estimator(YARD.y).position)) < 0.1


def test_the_commands_keep_the_scene_and_its_map(tmp_path, monkeypatch, capsys):
    def unavailable():
        raise scenes.RayTracerUnavailable("No LLVM.")

    file = write_scene(tmp_path / "own", WALLS[::-1])
    run = ["model=nominal", "localization.map=true"]
    arrays = {"observations": YARD.y, "frequencies_hz": FREQUENCIES_HZ, "positions": YARD.users_m}
    import_arrays(tmp_path, **arrays)
    assert "scene=etoile" in refusal(capsys, "estimate", tmp_path, *run)
    assert "bs_position=" in refusal(capsys, "estimate", tmp_path, *run, f"scene.file={file}")
    assert "no file" in refusal(capsys, "estimate", tmp_path, *run, "scene.file=absent.xml")

    monkeypatch.chdir(file.parent)
    site = "scene.file=yard.xml", "scene.radius_m=14", "bs_position=[0,0,7]"
    import_arrays(tmp_path, *site, **arrays)
    monkeypatch.chdir(tmp_path)
    mompnet("evaluate", tmp_path, *run, "evaluate.compare=[]")
    assert metrics(tmp_path)["localization"]["learned"]["all"]["p90_m"] < 0.1
    assert len(stored(tmp_path / "results.h5", "scene/outlines"))

    monkeypatch.setattr(raytracer, "load_sionna", unavailable)
    with h5py.File(tmp_path / "dataset.h5", "r+") as dataset:
        del dataset["truth"]
    mompnet("estimate", tmp_path, *run)
    assert YARD.errors_m(stored(tmp_path / "estimates.h5", "position")).max() < 0.2
    assert stored(tmp_path / "estimates.h5", "position_confidence").min() > 0.9
    write_scene(file.parent, WALLS[:4])
    assert "localization.map=false" in refusal(capsys, "estimate", tmp_path, *run)
    assert (tmp_path / "estimates.h5").exists()


@pytest.mark.slow
def test_a_traced_data_set_brings_its_own_scene(run_dir):
    mompnet(
        "evaluate",
        run_dir,
        "localization.map=true",
        "evaluate.compare=[]",
        "evaluate.figures=false",
    )
    scores = metrics(run_dir)["localization"]["learned"]
    assert scores["nlos"]["median_m"] < 0.5 and scores["map"]["wrong_fixes"] == 0

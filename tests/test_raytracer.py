import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    LOW_CARRIER_HZ,
    SYSTEM,
    assert_same,
    carrier_rounding,
    mompnet,
    refusal,
    shell,
    stored,
    system_for,
    without_llvm,
)

from mompnet_cli.common.resources import SCENES, SHIPPED_TRACE
from mompnet_cli.physics import layouts
from mompnet_cli.physics.channels import energy, synthesize
from mompnet_cli.physics.elements import POLARIZATIONS
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.system import SPEED_OF_LIGHT, System, centred
from mompnet_cli.physics.waves import EXACT
from mompnet_cli.sources.raytracer import RayTracer
from mompnet_cli.sources.scenes import builtin_scene, load_sionna
from mompnet_cli.sources.settings import TraceConfig
from mompnet_cli.storage.paths import read_trace

COURTYARD = SCENES / "courtyard" / "courtyard.xml"


def test_our_channel_is_sionnas_own_with_real_arrays_at_both_ends(ray_tracer):
    site, yaws = Site(np.array([-4.0, 2, 8]), yaw_rad=0.4), np.array([0.7, 2.9, 5.0])
    positions = np.array([[5, 9, 1.5], [12, -9, 1.5], [-15, -10, 1.5]])
    tracer = RayTracer(COURTYARD, LOW_CARRIER_HZ, site.position_m)
    links = tracer.trace(positions, yaws, TraceConfig(rays=30_000, max_depth=2))
    assert links.line_of_sight.tolist() == [True, False, True]
    moved = ArrayImpairments(gains=False, coupling=False)
    hardware = Impairments(moved, moved).apply(SYSTEM.nominal(), np.random.default_rng(0), SYSTEM)
    ours = synthesize(SYSTEM, hardware, links.multipath(SYSTEM, site), np.zeros(3, int))

    rt, scene = load_sionna(), tracer.scene
    pattern = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    ).antenna_pattern
    scene.tx_array, scene.rx_array = (
        rt.AntennaArray(pattern, np.outer([0, 1, 0], array.positions[0]))
        for array in (hardware.bs, hardware.ms)
    )
    scene.get("bs").orientation = [site.yaw_rad, 0, 0]
    for receiver, yaw in zip(scene.receivers.values(), yaws, strict=True):
        receiver.orientation = [float(yaw), 0, 0]
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=30_000, refraction=False, seed=0)
    response = paths.cfr(SYSTEM.offsets_hz.tolist(), normalize_delays=False, out_type="numpy")
    theirs = response[:, :, 0, :, 0].transpose(0, 2, 1, 3)
    tolerance = carrier_rounding(SPEED_OF_LIGHT * links.delays_s.max())
    assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)


@pytest.mark.parametrize("rows", [1, 4])
def test_exact_waves_are_those_that_sionna_traces_to_each_antenna(ray_tracer, rows):
    site, position = Site(np.array([-4.0, 2, 8]), yaw_rad=0.4), np.array([[5, 9, 1.5]])
    tracer = RayTracer(COURTYARD, LOW_CARRIER_HZ, site.position_m)
    links = tracer.trace(position, np.zeros(1), TraceConfig(rays=30_000, max_depth=1))
    layout = layouts.panel(12, rows, 0.5)
    system = System(12, 1, centred(8, LOW_CARRIER_HZ / 80), LOW_CARRIER_HZ, bs_layout=layout)

    rt, scene = load_sionna(), tracer.scene
    scene.rx_array = rt.PlanarArray(num_rows=1, num_cols=1, pattern="iso", polarization="V")
    scene.tx_array = rt.AntennaArray(scene.rx_array.antenna_pattern, layout.T)
    scene.get("bs").orientation = [site.yaw_rad, 0, 0]
    solver = {"max_depth": 1, "samples_per_src": 30_000, "refraction": False}
    paths = rt.PathSolver()(scene, synthetic_array=False, **solver)
    theirs = paths.cfr(system.offsets_hz, normalize_delays=False, out_type="numpy")[0, 0, 0, :, 0]

    def error(own):
        ours = synthesize(own, own.nominal(), links.multipath(own, site), np.zeros(1, int))[0, :, 0]
        return np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)

    # Each antenna sees a wall under another angle, which changes the reflection a little.
    assert error(system.with_waves(EXACT)) < 0.005 and error(system) > 0.03


@pytest.mark.parametrize(("at_bs", "at_ms"), [("V", "V"), ("cross", "VH")])
def test_our_channel_is_sionnas_own_for_a_tilted_panel_with_its_pattern(ray_tracer, at_bs, at_ms):
    site, yaws = Site(np.array([60.0, -90, 30]), 2.2, np.radians(50)), np.arange(6.0)
    shipped = read_trace(SHIPPED_TRACE).links
    positions = shipped.positions_m[np.argsort(shipped.path_counts)[-200::34]]
    tracer = RayTracer(builtin_scene("etoile"), LOW_CARRIER_HZ, site.position_m)
    ports = len(POLARIZATIONS[at_bs])
    keys = {"bs_antennas": 8 * ports, "ms_antennas": 4 * ports, "bs_rows": 2, "ms_rows": 2}
    keys |= {"bs_polarization": at_bs, "ms_polarization": at_ms, "bs_pattern": "tr38901"}
    links = tracer.trace(positions, yaws, TraceConfig(rays=30_000, max_depth=2))
    system = system_for(links, site, subcarriers=32, **keys)

    def ours(links):
        return synthesize(system, system.nominal(), links.multipath(system, site), np.zeros(6, int))

    rt, scene = load_sionna(), tracer.scene
    scene.tx_array = rt.PlanarArray(num_rows=2, num_cols=4, pattern="tr38901", polarization=at_bs)
    scene.rx_array = rt.PlanarArray(num_rows=2, num_cols=2, pattern="iso", polarization=at_ms)
    scene.get("bs").orientation = [site.yaw_rad, float(site.downtilt_rad), 0]
    for receiver, yaw in zip(scene.receivers.values(), yaws, strict=True):
        receiver.orientation = [float(yaw), 0, 0]
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=30_000, refraction=False, seed=0)
    response = paths.cfr(system.offsets_hz.tolist(), normalize_delays=False, out_type="numpy")
    theirs = response[:, :, 0, :, 0].transpose(0, 2, 1, 3)
    rays = links.multipath(system, site)
    powers = np.abs(rays.gains.reshape(*rays.present.shape, -1)).sum(axis=2) ** 2
    roundings = carrier_rounding(rays.coordinates[..., -1] * system.max_range_m)
    tolerances = np.average(roundings**2, axis=1, weights=powers) * energy(theirs)
    # From one call to the next, Sionna may drop a path or find it twice.
    alike = np.array(paths.valid).sum(axis=-1).ravel() == links.path_counts
    assert alike.sum() >= 4 and (energy(ours(links) - theirs) < tolerances)[alike].all()
    one_polarization = ours(replace(links, cross_gains=0 * links.gains))
    assert (energy(one_polarization - theirs) > 2 * tolerances)[alike].any()


def test_direct_paths_have_the_length_and_loss_of_free_space():
    trace = read_trace(SHIPPED_TRACE)
    links = trace.links.take(np.flatnonzero(trace.links.line_of_sight))
    paths = links.multipath(SYSTEM, trace.place.site)
    first = (
        np.arange(len(links)),
        np.where(paths.present, paths.coordinates[..., 2], np.inf).argmin(1),
    )
    ranges, directions = trace.place.site.view(links.positions_m)
    cosines = directions[:, 1]
    np.testing.assert_allclose(
        paths.coordinates[first][:, 2] * SYSTEM.max_range_m, ranges, atol=1e-3
    )
    np.testing.assert_allclose(paths.coordinates[first][:, 0], cosines, atol=1e-4)
    np.testing.assert_allclose(
        np.abs(paths.gains[first]), SYSTEM.wavelength_m / (4 * np.pi * ranges), rtol=1e-3
    )
    assert len(trace.links.without_doubles().gains) == len(trace.links.gains)
    assert len(trace.links) == 1500 and SHIPPED_TRACE.stat().st_size < 2e6


def test_shards_merge_into_the_whole_trace(ray_tracer, finished_run, tmp_path, capsys):
    mompnet("trace", tmp_path, "trace.shards=2", "trace.shard=1")
    assert "trace.shard=0" in refusal(capsys, "merge", tmp_path)
    mompnet("trace", tmp_path, "trace.shards=2", "trace.shard=0")
    mompnet("merge", tmp_path)
    merged, whole = (
        stored(folder / "paths.h5", "links/position") for folder in (tmp_path, finished_run)
    )
    assert_same(merged, whole)


def test_a_users_own_scene_is_traced_or_refused(ray_tracer, tmp_path, capsys):
    mompnet(
        "trace",
        tmp_path,
        "scene=custom",
        f"scene.file={COURTYARD}",
        "bs_position=[0,0,5]",
        "scene.radius_m=9",
        "trace.links=4",
    )
    positions = stored(tmp_path / "paths.h5", "links/position")
    assert len(positions) == 4 and np.hypot(*positions.T[:2]).max() < 9
    (tmp_path / "bad.xml").write_text("<scene")
    assert "Mitsuba XML" in refusal(capsys, "trace", tmp_path, f"scene.file={tmp_path / 'bad.xml'}")


def test_without_llvm_the_error_names_the_way_out(tmp_path):
    result = shell("trace", f"run_dir={tmp_path}", env=without_llvm(tmp_path))
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "install llvm" in result.stderr and "source=shipped" in result.stderr


def altered(tmp_path, old, new):
    file = shutil.copytree(COURTYARD.parent, tmp_path / "scene") / COURTYARD.name
    file.write_text(file.read_text().replace(old, new))
    return f"scene.file={file}"


def test_a_carrier_may_lie_anywhere_in_the_materials_ranges(ray_tracer, tmp_path, capsys):
    for carrier in (1e9, 60e9):
        mompnet("trace", tmp_path, f"carrier_hz={carrier}", "trace.links=2")
        assert stored(tmp_path / "paths.h5", "carrier_hz") == carrier
    message = refusal(capsys, "trace", tmp_path, "carrier_hz=61e9")
    assert "concrete 1 to 100; marble 1 to 60" in message
    scene = altered(tmp_path, 'value="marble"', 'value="floorboard"')
    mompnet("trace", tmp_path, scene, "carrier_hz=55e9", "trace.links=2")


@pytest.mark.parametrize(
    ("new", "cause"),
    [
        ('<shape type="sphere" id="s"><ref id="marble" name="bsdf"/></shape></scene>', "triangle"),
        ('<bsdf type="diffuse"/></scene>', "without an id"),
    ],
)
def test_a_scene_that_sionna_cannot_take_gets_a_message(ray_tracer, new, cause, tmp_path, capsys):
    assert cause in refusal(capsys, "trace", tmp_path, altered(tmp_path, "</scene>", new))


def test_diffraction_reaches_behind_a_thin_screen(ray_tracer):
    tracer, hidden = RayTracer(COURTYARD, 28e9, np.array([-4.0, 2, 8])), np.array([[12, -9, 1.5]])
    without, around = (
        tracer.trace(hidden, np.zeros(1), TraceConfig(rays=30_000, max_depth=1, diffraction=on))
        for on in (False, True)
    )
    assert around.delays_s.min() < without.delays_s.min(initial=1)


def test_users_stand_on_sloping_ground(ray_tracer, tmp_path, capsys):
    scene, ground = altered(tmp_path, "", ""), tmp_path / "scene" / "ground.ply"
    ground.write_text(ground.read_text().replace("\n40 -40 0\n40 40 0", "\n40 -40 8\n40 40 8"))
    mompnet("trace", tmp_path, scene, "trace.links=20")
    x, _, z = stored(tmp_path / "paths.h5", "links/position").T
    np.testing.assert_allclose(z, (x + 40) / 10 + 1.5, atol=0.01)
    assert stored(tmp_path / "paths.h5", "scene/height_spread") == pytest.approx(1, abs=0.1)
    assert "the ground there at 3.6 m" in refusal(
        capsys, "trace", tmp_path, scene, "bs_position=[-4,2,2]"
    )


def test_another_mitsuba_variant_may_be_set_first(ray_tracer, tmp_path):
    program = f"""
import mitsuba; mitsuba.set_variant("scalar_rgb")
from mompnet_cli.cli.main import main
for links in (2, 3):
    assert not main(["trace", "experiment=tiny", f"trace.links={{links}}", "run_dir={tmp_path}"])
    assert mitsuba.variant() == "scalar_rgb"
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0

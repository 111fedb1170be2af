"""Spherical waves and beam squint, against waves that are computed from each antenna's distance."""

from dataclasses import replace

import keras
import numpy as np
import pytest
from helpers import assert_same, from_vectors, metrics, mompnet, plant, quietly, refusal, to_vectors
from hypothesis import given
from hypothesis import strategies as st
from large_arrays import exact_channels, spherical

from mompnet_cli import Calibration, MOMPnet, Prior, Recovery, Training, calibrate, estimate, load
from mompnet_cli.learning.gradients import Backward
from mompnet_cli.learning.updates import Updater
from mompnet_cli.physics import codebooks, layouts
from mompnet_cli.physics.channels import energy, synthesize
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.simulation import observe
from mompnet_cli.physics.system import System, centred
from mompnet_cli.physics.waves import EXACT, Waves
from mompnet_cli.recovery.estimator import PathEstimator

# At 3.5 GHz, this line is 1 m long, and its band is 3% wide.
LINE = System(24, 1, centred(24, 4e6), carrier_hz=3.5e9)
PANEL = replace(LINE, bs_antennas=48, bs_layout=layouts.panel(48, 4, 0.5))
SHOWN = Waves(squint=True, curvature=0.02)


def near(system=LINE, count=12, snr_db=25, paths=2):
    """Planted paths of 3 to 30 m, the strongest first."""
    planted = plant(count, paths, system=system, users=1)
    lengths_m = np.sort(
        np.random.default_rng(0).uniform(3, [8, *[30] * (paths - 1)], (count, paths))
    )
    coordinates = planted.paths.coordinates.copy()
    coordinates[..., -1] = lengths_m / system.max_range_m
    found = replace(planted.paths, coordinates=coordinates)
    channels = exact_channels(system, planted.hardware, found)
    variances = np.full(count, np.mean(np.abs(channels) ** 2) / 10 ** (snr_db / 10))
    y = observe(system, channels, variances, 0, np.arange(count))
    curved = replace(found, coordinates=np.dstack([coordinates, system.wavelength_m / lengths_m]))
    data = replace(planted.data, values=y, noise_variances=variances)
    return replace(planted, data=data, paths=curved, channels=channels)


def estimated(planted, estimator="offgrid", **options):
    model = Calibration(planted.data.system, ["0"], planted.hardware, Recovery(estimator))
    known = {"noise_variance": planted.data.noise_variances} | options
    return quietly(estimate, planted.data.values, model, **known)[0]


@pytest.mark.parametrize("system", [LINE, PANEL, replace(LINE, bs_spacing=8)])
def test_the_sum_of_terms_is_the_exact_wave(system):
    planted = near(system, count=3)
    ours = synthesize(system.with_waves(EXACT), planted.hardware, planted.paths, np.zeros(3, int))
    assert planted.error_db(ours) < -60


@given(st.integers(0, 1000), st.integers(1, 3), st.booleans())
def test_the_slopes_of_a_spherical_wave_are_its_finite_differences(seed, width, taper):
    rng = np.random.default_rng(seed)
    points, at = rng.uniform(-4, 4, (9, width)), np.append(rng.uniform(-0.5, 0.5, width), 0.05)

    def literal(at):
        wave = spherical(points, at[:-1], 1 / at[-1], 1)[:, 0]
        return wave if taper else wave / np.abs(wave)

    array, steps = Manifold(np.ones((1, 9)), points[None], taper=taper), 1e-6 * np.eye(width + 1)
    ours = array.with_slopes(array.waves(at[None, None]), at=at[None, None])[:, 0, 0]
    slopes = [(literal(at + step) - literal(at - step)) / 2e-6 for step in steps]
    assert_same(ours, np.array([literal(at), *slopes]))


BEAMS = replace(LINE, combiners=codebooks.random_phases(24, 16, 2, np.random.default_rng(0)))


@pytest.mark.parametrize("system", [LINE, PANEL, BEAMS], ids=["line", "panel", "beams"])
def test_exact_waves_are_found_with_as_many_paths_as_there_are(system):
    planted = near(system)
    found = estimated(planted)
    assert found.paths.counts.mean() < 2.5 and not found.doubts
    strongest = found.curvatures[np.arange(12), np.nanargmax(np.abs(found.paths.gains), axis=1)]
    true = planted.paths.coordinates[:, 0, -1] / system.wavelength_m
    assert np.median(np.abs(strongest / true - 1)) < 0.1
    bound = 2 * system.with_waves(EXACT).measurement.absorbed * planted.data.noise_variances.sum()
    assert energy(found.channels - planted.channels).sum() < 3 * bound / system.measurement.gain


def test_gaps_and_holes_leave_exact_waves_exact():
    planted = near()
    y = np.where(
        np.random.default_rng(0).random((12, 24, 1, 24)) < 0.2, np.nan, planted.data.values
    )
    y[::2, 3], y[..., 7] = np.nan, np.nan
    found = estimated(replace(planted, data=replace(planted.data, values=y)))
    assert planted.error_db(found.channels) < -41 and found.paths.counts.mean() < 2.5


def test_the_papers_estimator_keeps_plane_waves_and_says_what_it_misses():
    (notice,) = (n for n in estimated(near(), "paper").doubts if n.check == "far_field")
    assert "beam squint and curved wavefronts" in notice.message and "offgrid" in notice.message


def test_curvature_gives_a_range_without_a_clock_and_its_uncertainty_grows():
    planted = near(count=30, paths=1, snr_db=10)
    turns = np.exp(2j * np.pi * np.random.default_rng(1).random((30, 1, 1, 1)) * np.arange(24))
    late = replace(planted, data=replace(planted.data, values=planted.data.values * turns))
    model = Calibration(LINE, ["0"], planted.hardware, Recovery("offgrid"))
    told = {"synchronized": False, "bs_position": [0, 0, 1.5], "prior": Prior(1.5, use_power=False)}
    found = quietly(estimate, late.data.values, model, **told)[0].locations
    true_m = LINE.wavelength_m / planted.paths.coordinates[:, 0, -1]
    errors_m = np.linalg.norm(found.candidates[:, 0, :2], axis=1) - true_m
    assert np.mean(np.abs(errors_m) < 3 * found.uncertainty_m) > 0.85
    assert np.nanmedian(np.abs(errors_m)) < 0.3
    far, close = (np.nanmedian(found.uncertainty_m[own]) for own in (true_m > 6.5, true_m < 4.5))
    assert far > 1.5 * close


def test_the_gradient_is_that_of_the_exact_waves():
    planted, recovery = near(count=2), Recovery("offgrid", max_atoms=2, waves=SHOWN)
    start = LINE.nominal()
    model = Calibration(LINE, ["0"], start, recovery)
    estimator, batch = PathEstimator(LINE, start, recovery), planted.everything
    updater = Updater.of(model, ("bs_gains", "bs_positions", "bs_coupling"), second_order=False)
    ours = -2 * Backward(model, updater).at(estimator)(*batch)[1][0].descent[0]
    fit, step = estimator.fit(*batch), 1e-6 * np.random.default_rng(0).normal(size=len(ours))

    def cost(sign):
        vectors = to_vectors(start)
        vectors[0] = vectors[0] + sign * step
        channels = synthesize(estimator.system, from_vectors(vectors, start), fit, batch[2])
        return np.sum(energy(channels - batch[0]) / energy(batch[0]))

    assert ours @ step == pytest.approx((cost(1) - cost(-1)) / 2, rel=0.01)


@pytest.fixture(scope="module")
def trained():
    planted = near(count=60, paths=3)
    told = {"frequencies_hz": LINE.frequencies_hz, "estimator": "offgrid"}
    return planted, quietly(calibrate, planted.data.values, training=Training(), **told)[0]


def test_calibration_does_not_take_the_curvature_for_the_hardwares(trained):
    planted, calibration = trained
    assert calibration.recovery.waves.squint and calibration.recovery.waves.taper
    ratios = calibration.hardware.bs.gains[0] / planted.hardware.bs.gains[0]
    bend = np.polyfit(LINE.designs[0][:, 0], np.angle(ratios / ratios.mean()), 2)[0] / np.pi
    assert abs(bend) < 0.03 * planted.paths.coordinates[:, 0, -1].mean()
    assert planted.error_db(quietly(estimate, planted.data.values, calibration)[0].channels) < -40


def test_files_and_the_keras_model_keep_the_waves(trained, tmp_path):
    planted, calibration = trained
    calibration.save(tmp_path)
    assert load(tmp_path).recovery.waves == calibration.recovery.waves
    MOMPnet.from_calibration(calibration).save(tmp_path / "net.keras")
    y, variances, users = planted.everything
    channels = keras.models.load_model(tmp_path / "net.keras")((y, users, variances))
    assert planted.error_db(channels.numpy()) < -40


def test_plane_waves_stay_plane_whatever_the_hardware():
    y = plant(40, snr_db=25, system=LINE, users=1).data.values
    told = {"frequencies_hz": LINE.frequencies_hz, "estimator": "offgrid"}
    assert quietly(calibrate, y, **told)[0].recovery.waves == Waves()


def test_the_commands_simulate_exact_waves_and_bound_them(tmp_path, capsys):
    keys = "system.waves=exact system.bs_antennas=32 system.pilot_spacing_hz=2e7 snr_db=25"
    keys += " impairments=none impairments.timing_spread_ns=5 localization.synchronized=false"
    mompnet("generate", tmp_path, "experiment=tiny", "source=shipped", *keys.split())
    mompnet("evaluate", tmp_path, "model=nominal", "estimator=offgrid", "evaluate.figures=false")
    pooled = {name: figures["pooled"] for name, figures in metrics(tmp_path)["nmse_db"].items()}
    assert pooled["genie"] < pooled["crb"] < pooled["learned"] + 1 < pooled["crb"] + 4
    too_wide = "system.waves=exact", "system.bs_antennas=64", "system.pilot_spacing_hz=1e9"
    assert "delay cells" in refusal(capsys, "impair", tmp_path, *too_wide)


def test_anchors_leave_the_squint_as_it_was():
    hardware = LINE.nominal(1, ["bs_delays"])
    model = Calibration(LINE, ["0"], hardware, Recovery("offgrid", waves=Waves(squint=True)))
    moved = replace(hardware, bs=model.redirected_bs(np.array([[1.1]]), np.array([0.3])))
    planted, system = plant(3, system=LINE, users=1), LINE.with_waves(model.recovery.waves)
    coordinates = planted.paths.coordinates
    before = replace(planted.paths, coordinates=coordinates * [0.5, 1, 1] + [0.3, 0, 0])
    after = replace(planted.paths, coordinates=coordinates * [0.5 / 1.1, 1, 1])
    users = planted.data.users
    assert_same(
        synthesize(system, moved, after, users), synthesize(system, hardware, before, users), 3e-3
    )

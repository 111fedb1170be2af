"""Observations that differ from the rest lose their positions, and the rest keep theirs."""

import json
import re
from dataclasses import replace

import h5py
import mistakes
import numpy as np
import pytest
from helpers import SYSTEM, field, import_arrays, mompnet, notices, plant, quietly, stored
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import Recovery, Training, calibrate, correct, estimate
from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.checks.observations import _runs
from mompnet_cli.common.resources import SHIPPED_TRACE
from mompnet_cli.localization.positions import Status
from mompnet_cli.localization.wavefronts import main_wavefronts
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.storage.paths import read_trace

SCENE = field().shuffled()
SITE = {"frequencies_hz": SCENE.frequencies_hz, "bs_position": [0, 0, 10]}
ROWS = np.arange(60)
QUARTER_TURNS = 1j ** np.array([0, 0, 1, 1, 3, 3, 2, 2])[:, None, None]


def where(rows, changed, otherwise=1):
    return np.where(rows[:, None, None, None], changed, otherwise)


def true_model(labels=("0",), scene=SCENE):
    """The planted hardware, so that these tests need no training."""
    system = replace(SYSTEM, carrier_hz=3.5e9)
    nominal = system.nominal(len(labels))
    bs = Aperture(scene.gains[None], nominal.bs.positions, nominal.bs.coupling)
    hardware, told = replace(nominal, bs=bs), {"bs_position": [0, 0, 10]}
    return Calibration(system, list(labels), hardware, Recovery("offgrid"), told=told)


def assert_located(found, rows):
    """Exactly these observations have a position, and each is right and confident."""
    assert np.array_equal(found.locations.status == Status.FIX, rows)
    assert SCENE.errors_m(found.positions)[rows].max() < 0.5
    assert np.array_equal(found.locations.confidence > 0.5, rows)


@given(st.integers(0, 1000), st.sampled_from([Recovery(max_atoms=1), Recovery("offgrid")]))
def test_the_misfit_is_the_share_of_a_path_that_no_steering_vector_holds(seed, recovery):
    planted = plant(4, paths=1, snr_db=50, seed=seed)
    errors = np.exp(0.2 * np.random.default_rng(seed).standard_normal((8, 2)) @ [0.3, 1j])
    y, variances, users = planted.everything
    y = y * errors.astype(np.complex64)[:, None, None]
    found = PathEstimator(SYSTEM, planted.hardware, recovery)
    ours = main_wavefronts(found, found.fit(y, variances, users), y, variances, users)[0].misfits

    true = errors * planted.hardware.bs.response(planted.paths.coordinates[None, :, 0, 0])[0]
    steering = planted.hardware.bs.response(np.linspace(-1.1, 1.1, 4000)[None])[0]
    true, steering = (x / np.linalg.norm(x, axis=1, keepdims=True) for x in (true, steering))
    expected = 1 - np.max(np.abs(true @ steering.conj().T), 1) ** 2
    np.testing.assert_allclose(ours, expected, atol=3e-3)


def test_sound_observations_fit():
    found, said = quietly(estimate, SCENE.y, true_model())
    assert not said and found.fit.is_sound.all() and found.fit.bs_misfit.max() < 1e-3
    assert np.median(found.fit.residual) == pytest.approx(1, abs=0.03)
    assert_located(found, ROWS >= 0)


@pytest.mark.parametrize(
    ("hardware", "changed", "row"), [("full", ROWS >= 40, 40), ("paper", ROWS < 22, 22)]
)
def test_a_restart_is_named_and_spoils_neither_training_nor_the_rest(hardware, changed, row):
    y = SCENE.through(where(changed, QUARTER_TURNS))
    anchors = SCENE.anchors(among=~changed)
    model, said = quietly(
        calibrate, y, hardware=hardware, estimator="offgrid", anchors=anchors, **SITE
    )
    found, again = quietly(estimate, y, model)
    assert f"changes at observation {row} " in said and f"changes at observation {row} " in again
    assert_located(found, ~changed)
    assert (found.locations.status[changed] == Status.MISFIT).all()
    assert SCENE.error_db(found.channels, ~changed) < -38


def test_a_run_takes_in_the_observations_that_are_too_faint_to_tell():
    faint = np.isin(ROWS, [39, 45, 52])
    y = SCENE.through(where(ROWS >= 39, QUARTER_TURNS) * where(faint, 0.012))
    found, said = quietly(estimate, y, true_model())
    assert "observations 39 to 59" in said and not found.fit.bs_misfit[faint].all()
    assert_located(found, ROWS < 39)


def test_a_small_change_of_the_phases_is_seen_too():
    found, said = quietly(
        estimate, SCENE.through(where(ROWS >= 45, QUARTER_TURNS**0.12)), true_model()
    )
    assert "changes at observation 45" in said and found.fit.bs_misfit.max() < 0.05


@pytest.mark.parametrize("fault", ["phases", "noise"])
def test_faults_in_single_packets_cost_only_those_their_position(fault):
    rng, hit = np.random.default_rng(0), ROWS % 7 == 3
    flipped = SCENE.through(where(hit, np.exp(2j * np.pi * rng.random((60, 8, 1, 1)))))
    burst = SCENE.y + where(hit, 30 * (SCENE.y - SCENE.channels), 0)
    y = flipped if fault == "phases" else burst
    found, said = quietly(estimate, y, true_model(), noise_variance=SCENE.variance)
    assert "15% of the high-SNR observations" in said and "3, 10, 17" in said
    assert_located(found, ~hit)


def test_a_restart_of_one_users_radio_is_named_and_keeps_its_positions():
    users = np.where(ROWS % 2, "b", "a")
    y = SCENE.through(where((ROWS > 30) & (users == "b"), np.exp([[0], [0.8j], [0.8j], [0]])))
    found, said = quietly(estimate, y, true_model("ab"), user=users)
    assert "user b in observations 31 to 59" in said
    assert (SCENE.errors_m(found.positions) < 0.5).mean() > 0.9


def test_a_model_from_before_a_restart_is_told_to_be_trained_afresh():
    y = SCENE.through(QUARTER_TURNS)
    found, said = quietly(estimate, y, true_model())
    assert "Train afresh" in said and "channels suffer" in said and np.isnan(found.positions).all()
    assert "Train afresh" in quietly(correct, y, true_model())[1]
    assert not quietly(correct, SCENE.y, true_model())[1]


@pytest.mark.parametrize("gain_db", [10, -10])
def test_power_is_judged_for_each_user(gain_db):
    other = ROWS % 4 == 0
    y = SCENE.through(where(other, 10 ** (gain_db / 20)))
    found, said = quietly(estimate, y, true_model("01"), user=other.astype(int))
    assert not said
    assert_located(found, ROWS >= 0)


def test_a_user_without_line_of_sight_does_not_pass_for_a_quiet_one():
    hidden = ROWS % 3 == 0
    losses = np.zeros(60)
    losses[hidden] = np.linspace(8, 16, 20)
    y = SCENE.through(10 ** (-losses[:, None, None, None] / 20))
    found = quietly(estimate, y, true_model("01"), user=hidden.astype(int))[0]
    assert np.array_equal(found.locations.confidence > 0.5, ~hidden)


@pytest.mark.parametrize("share", [0.3, 0.6])
def test_an_interferer_takes_no_position_from_the_clean_observations(share):
    hit = np.random.default_rng(0).random(60) < share
    other = np.roll(SCENE.channels, 7, 0) * np.exp(
        -2j * np.pi * (SCENE.frequencies_hz - 3.5e9) / 6e6
    )
    found, said = quietly(estimate, SCENE.y + where(hit, other, 0), true_model())
    fixed = found.locations.status == Status.FIX
    assert "transmitter" in said and fixed[~hit].all()
    assert_located(found, fixed)


def test_an_interferer_that_power_does_not_show_leaves_no_position_confident():
    y = SCENE.y + where(ROWS % 2 == 0, 0.5 * np.roll(SCENE.channels, 7, 0), 0)
    found, said = quietly(estimate, y, true_model())
    assert "arrives before" in said and 0 < found.locations.confidence.max() < 0.5


@pytest.mark.parametrize("lost", [0, np.nan])
@pytest.mark.parametrize("antennas", [np.s_[:, 2], np.s_[:, :, 1:]], ids=["BS", "MS"])
def test_antennas_that_single_packets_lack_spoil_no_position(lost, antennas):
    y = SCENE.y.copy()
    y[::9][antennas] = lost
    found, said = quietly(estimate, y, true_model())
    if antennas[-1] == 2:
        assert not said and SCENE.error_db(found.channels) < -40
    else:  # One antenna says nothing of the AoD, and so nothing of the others.
        assert "7 observations lack half" in said and "0, 9, 18" in said
    assert_located(found, ROWS >= 0)


def test_a_rich_channel_is_not_blamed_on_a_right_calibration():
    rng = np.random.default_rng(0)
    cosines = rng.uniform(-0.6, 0.6, (60, 1, 1)) + rng.normal(0, 0.25, (60, 20, 1))
    rays = rng.standard_normal((60, 20, 1, 2)) @ [1, 1j] * np.exp(1j * np.pi * cosines * range(8))
    lone = field(phases=0, echoes=0).channels[:, :1] * SCENE.gains[:, None, None]
    y = lone * rays.mean(axis=1)[..., None, None] + (SCENE.y - SCENE.channels) / 5
    found = quietly(estimate, y, true_model(), noise_variance=SCENE.variance / 25)[0]
    checks = [doubt.check for doubt in found.doubts]
    assert "scattering" in checks and "array" not in checks


def test_the_commands_store_each_observations_fit(tmp_path, capsys):
    y = SCENE.through(where(ROWS >= 40, QUARTER_TURNS))
    y[5, 3] = 0
    import_arrays(tmp_path, "bs_position=[0,0,10]", h=y, frequencies_hz=SCENE.frequencies_hz)
    mompnet("train", tmp_path, "estimator=offgrid")
    assert not list(tmp_path.glob("*checkpoint*"))
    for command, name in [("estimate", "estimates.h5"), ("correct", "corrected.h5")]:
        capsys.readouterr()
        mompnet(command, tmp_path)
        said = " ".join(notices(capsys))
        assert "changes at observation 40" in said
        assert np.array_equal(stored(tmp_path / name, "fit/is_sound"), ROWS < 40)
        assert stored(tmp_path / name, "fit/bs_misfit")[40:].min() > 0.3
        with h5py.File(tmp_path / name) as file:
            assert "observations" in [doubt["check"] for doubt in json.loads(file.attrs["notices"])]
    mompnet("evaluate", tmp_path, "evaluate.figures=false")
    assert "changes at observation 40" in " ".join(notices(capsys))


def gain_error(model):
    """Of the BS's phases, beyond the ramp that no observation shows."""
    phases = np.unwrap(np.angle(model.hardware.bs.gains[0] / SCENE.gains))
    return np.std(phases - np.polyval(np.polyfit(range(8), phases, 1), range(8)))


def test_observations_after_a_small_change_do_not_bias_the_calibration():
    y = SCENE.through(where(ROWS >= 36, np.exp(0.25j * (-1) ** np.arange(8))[:, None, None]))
    model, said = quietly(
        calibrate, y, training=Training(["bs_gains"], "adam", max_atoms=3), **SITE
    )
    assert "changes at observation 36" in said and gain_error(model) < 0.004


def test_a_calibration_that_needs_directions_which_do_not_exist_gives_no_position():
    """Its antennas stand unevenly, so that the far side of the search is no alias of the near."""
    model, rng = true_model(), np.random.default_rng(0)
    bs = replace(
        model.hardware.bs, positions=model.hardware.bs.positions + rng.uniform(-0.2, 0.2, 8)
    )
    model = replace(
        model,
        hardware=replace(model.hardware, bs=bs),
        recovery=Recovery("offgrid", reach=1.4),
        anchoring=Anchoring(5, np.zeros((2, 2))),
    )
    lone = field(phases=0, echoes=0).channels[:, :1]
    for beyond, is_doubted in [(0.9, False), (1.3, True)]:
        cosines = np.where(ROWS % 3, rng.uniform(-0.7, 0.7, 60), beyond)
        y = lone * bs.response(cosines[None])[0][..., None, None] + SCENE.y - SCENE.channels
        assert ("do not exist" in quietly(estimate, y, model)[1]) == is_doubted


@pytest.mark.slow
def test_a_restart_is_found_though_the_model_has_room_for_both_states():
    """Étoile's users fill a sector, and the first attempt fits the second state beside them."""
    name, case = next(mistakes.odd_observations(read_trace(SHIPPED_TRACE), seed=0))
    model, said = quietly(calibrate, case.y, **case.told)
    assert name == "restart" and re.search("changes at observation 16[01] ", said)
    assert not any(doubt.effect for doubt in model.doubts)


def test_a_few_last_observations_that_fit_by_chance_are_no_restart():
    rows = np.arange(100)
    scattered = rows % 8 > 0  # as among dense clusters
    assert not _runs(scattered & (rows < 98), rows >= 0)
    assert _runs(scattered & (rows < 80), rows >= 0) == [(1, 80)]

"""Antennas and subcarriers that single observations lack, combs, and delays before zero."""

import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import SYSTEM, field, plant, quietly
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import Calibration, Recovery, calibrate, correct, estimate
from mompnet_cli.cli.main import main
from mompnet_cli.physics.channels import synthesize, white_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery import reference
from mompnet_cli.recovery.estimator import PathEstimator

PLANTED = plant(20, snr_db=25, users=1)
WIDE = System(8, 4, centred(128, 0.36e6))


@given(st.integers(0, 999))
def test_momp_with_gaps_is_the_literal_one_on_what_is_left(seed):
    rng, y = np.random.default_rng(seed), PLANTED.data.values[seed % 19 :][:2].copy()
    kept = [np.sort(rng.permutation(n)[: rng.integers(n // 2 + 1, n + 1)]) for n in SYSTEM.shape]
    left = y[1][np.ix_(*kept)]
    y[1] = 0
    y[1][np.ix_(*kept)] = left
    estimator = PathEstimator(SYSTEM, PLANTED.hardware, Recovery(max_atoms=4))
    ours, fit = estimator(y, np.zeros(2), np.zeros(2, int))
    whole = reference.dictionaries(SYSTEM, PLANTED.hardware, 0)
    atoms = [d[k] / np.linalg.norm(d[k], axis=0) for d, k in zip(whole, kept, strict=True)]
    literal = reference.momp(left, atoms, 0, max_atoms=4)[0]
    assert np.linalg.norm(ours[1][np.ix_(*kept)] - literal) < 1e-3 * np.linalg.norm(literal)
    assert fit.sizes.tolist() == [y[0].size, left.size]


def on_combs(first_ns, steps, paths=3, spread_ns=300):
    """40 observations, of which each has every `steps`-th subcarrier from its own first one."""
    planted, rng = plant(40, paths, 25, system=WIDE, users=1), np.random.default_rng(0)
    delays_ns = first_ns + rng.uniform(0, spread_ns, (40, paths)) * (np.arange(paths) > 0)
    coordinates = np.dstack([planted.paths.coordinates[..., :2], 1e-9 * delays_ns * 0.36e6])
    paths = replace(planted.paths, coordinates=coordinates)
    channels = synthesize(WIDE, planted.hardware, paths, np.zeros(40, int), np.complex64)
    y = channels + white_noise(channels.shape, planted.data.noise_variances[0], rng)
    for row, step in enumerate(np.resize(steps, 40)):
        y[row, ..., (np.arange(128) - row) % step > 0] = np.nan
    return replace(planted, channels=channels), y


@pytest.mark.parametrize("estimator", ["paper", "offgrid"])
@pytest.mark.parametrize(("first_ns", "steps"), [(-10, [4]), (0, [4]), (-40, [2, 4, 1]), (90, [4])])
def test_each_comb_is_filled_in_wherever_the_first_path_lies(first_ns, steps, estimator):
    planted, y = on_combs(first_ns, steps)
    y[np.random.default_rng(0).random((40, 8)) < 0.05] = np.nan
    found, said = quietly(
        estimate, y, Calibration(WIDE, ["0"], planted.hardware, Recovery(estimator))
    )
    assert planted.error_db(found.channels) < (-42 if estimator == "offgrid" else -27)
    assert np.median(found.paths.delays_s[:, 0]) == pytest.approx(1e-9 * first_ns, abs=2e-9)
    assert found.fit.is_sound.all() and "comb" not in said
    assert np.median(found.noise_variances) == pytest.approx(
        planted.data.noise_variances[0], rel=0.03
    )


def test_scattering_is_filled_in_between_the_pilots():
    planted, y = on_combs(-10, [4], paths=150, spread_ns=150)
    model = Calibration(
        WIDE, ["0"], planted.hardware, Recovery("offgrid", max_atoms=3, diffuse=True)
    )
    assert planted.error_db(quietly(estimate, y, model)[0].channels) < -24


@pytest.mark.parametrize("combs", [1, 4])
def test_a_comb_may_skip_a_nulled_dc_subcarrier(combs):
    planted, y = on_combs(-10, [1], paths=150, spread_ns=150)
    ranks = np.arange(128) - (np.arange(128) > 64)  # among the subcarriers that are not nulled
    is_pilot = ((ranks - np.arange(40)[:, None] % combs) % 4 == 0) & (np.arange(128) != 64)
    y = np.where(is_pilot[:, None, None], y, np.nan)
    recovery = Recovery("offgrid", max_atoms=3, diffuse=True)
    found = quietly(estimate, y, Calibration(WIDE, ["0"], planted.hardware, recovery))[0]
    assert planted.error_db(found.channels) < -24
    true = planted.data.noise_variances[0]
    assert np.median(found.noise_variances) == pytest.approx(true, rel=0.1)


def test_pilots_that_cannot_give_the_other_subcarriers_draw_a_notice():
    planted, y = on_combs(0, [4], paths=8, spread_ns=1400)
    model = Calibration(WIDE, ["0"], planted.hardware, Recovery("offgrid"))
    assert "only within 694 ns" in quietly(estimate, y, model)[1]
    y = on_combs(50, [1])[1]
    y[::2, ..., 40:] = np.nan
    assert "20 observations lack half of the band" in quietly(estimate, y, model)[1]


@pytest.mark.parametrize("hardware", ["paper", "full"])
def test_training_and_positions_need_no_complete_observation(hardware):
    site, rng = field(phases=0.3 if hardware == "paper" else 3), np.random.default_rng(0)
    y = site.y.copy()
    y[rng.random((60, 8)) < 0.1] = np.nan
    y.transpose(0, 3, 1, 2)[rng.random((60, 32)) < 0.3] = np.nan
    known = {"frequencies_hz": site.frequencies_hz, "bs_position": [0, 0, 10], "hardware": hardware}
    calibration, said = quietly(calibrate, y, estimator="offgrid", anchors=site.anchors(), **known)
    found = estimate(y, calibration)
    assert not said and site.error_db(found.channels) < -38 and site.error_m(found.positions) < 0.06


def test_a_position_from_a_part_of_the_band_says_that_it_is_less_certain():
    site, known = field(phases=0, echoes=0), {"bs_position": [0, 0, 10], "estimator": "offgrid"}
    y = site.through(1 / site.gains[:, None, None])
    narrow = np.where((np.arange(32) < 4) | (np.arange(60) % 2 > 0)[:, None, None, None], y, np.nan)
    system = System(8, 4, site.frequencies_hz - 3.5e9, 3.5e9)
    fit = PathEstimator(system, system.nominal(), Recovery("offgrid")).fit(
        np.nan_to_num(narrow), np.full(60, site.variance), np.zeros(60, int)
    )
    assert fit.blurs[:2, 0, -1] == pytest.approx(
        [np.std(range(32)) / np.std(range(4)), 1], rel=1e-3
    )
    found = quietly(estimate, narrow, frequencies_hz=site.frequencies_hz, **known)[0]
    assert np.nanmax(site.errors_m(found.positions) / found.locations.uncertainty_m) < 3


def test_correct_does_not_smear_a_missing_antenna_over_its_neighbours():
    model, y = Calibration(SYSTEM, ["0"], PLANTED.hardware), PLANTED.data.values
    whole, gappy = correct(y, model), y.copy()
    gappy[::2, 3] = np.nan
    found = correct(gappy, model)
    assert not found[::2, 3].any()
    assert np.linalg.norm(found[:, 2] - whole[:, 2]) < 0.02 * np.linalg.norm(whole[:, 2])


def test_the_diffuse_part_needs_no_path_and_no_delay_that_stands_out():
    scatterer = PathEstimator(WIDE, WIDE.nominal(), Recovery("offgrid", diffuse=True))._scatterer
    noise = white_noise(WIDE.shape, 0.5, np.random.default_rng(0))
    channel, error, _, _ = scatterer(WIDE.measurement, noise, 0, 1.0, np.zeros((0, 128), complex))
    assert np.mean(np.abs(channel) ** 2) < 0.01 and 0 < error < 0.1 * noise.size


def on_port_combs(y, step=2, gap=np.nan):
    """Each MS port keeps every `step`-th subcarrier, from a first one of its own."""
    y = y.copy()
    y[:, :, (np.arange(y.shape[3]) - np.arange(y.shape[2])[:, None]) % step > 0] = gap
    return y


@pytest.mark.parametrize(
    ("recovery", "paths"),
    [(Recovery(), 3), (Recovery("offgrid"), 3), (Recovery("offgrid", 10, 3, diffuse=True), 150)],
)
@pytest.mark.parametrize("step", [2, 4])
def test_ports_on_combs_of_their_own_are_as_good_as_one_comb(recovery, paths, step):
    planted, y = on_combs(20, [1], paths, spread_ns=150)
    model, one_comb = Calibration(WIDE, ["0"], planted.hardware, recovery), y.copy()
    one_comb[..., np.arange(128) % step > 0] = np.nan
    (ours, said), (theirs, _) = (
        quietly(estimate, v, model) for v in (on_port_combs(y, step), one_comb)
    )
    assert planted.error_db(ours.channels) < planted.error_db(theirs.channels) + 1
    real = np.mean(np.abs(ours.channels - planted.channels) ** 2)
    assert 0.5 < ours.error_variances.mean() / real < 2 and "zeros" not in said


@pytest.mark.parametrize("estimator", ["paper", "offgrid"])
def test_no_alias_fills_the_holes_of_a_few_observations_among_complete_ones(estimator):
    planted, y = on_combs(20, [1])
    y[::2] = on_port_combs(y[::2])
    found = estimate(y, Calibration(WIDE, ["0"], planted.hardware, Recovery(estimator)))
    assert planted.error_db(found.channels) < (-42 if estimator == "offgrid" else -27)


@given(st.integers(0, 999))
def test_the_gains_are_least_squares_on_whatever_is_not_nan(seed):
    rng, y = np.random.default_rng(seed), PLANTED.data.values[seed % 20 :][:1].copy()
    y[rng.random(y.shape) < rng.uniform(0.01, 0.7)] = np.nan
    estimator, user = (
        PathEstimator(SYSTEM, PLANTED.hardware, Recovery(max_atoms=4)),
        np.zeros(1, int),
    )
    ours, fit = estimator(y, np.zeros(1), user)
    alone = (replace(fit, gains=np.eye(4)[[k]]) for k in range(4))
    atoms = np.array([synthesize(SYSTEM, PLANTED.hardware, each, user)[0] for each in alone])
    known = np.isfinite(y[0])
    literal = np.tensordot(np.linalg.lstsq(atoms[:, known].T, y[0, known])[0], atoms, 1)
    assert np.linalg.norm(ours[0] - literal) < 1e-3 * np.linalg.norm(literal)
    assert fit.sizes[0] == known.sum()


def test_zeros_are_holes_only_where_they_form_a_pattern():
    planted, y = on_combs(20, [1])
    model = Calibration(WIDE, ["0"], planted.hardware, Recovery("offgrid"))
    step = np.abs(y).mean() / 2
    quantized = step * np.round(y / step)
    assert (quantized == 0).mean() > 0.02
    found, said = quietly(estimate, quantized, model)
    nudged = quietly(estimate, np.where(quantized == 0, 1e-9 * step, quantized), model)[0]
    assert "zeros" not in said
    assert planted.error_db(found.channels) == pytest.approx(
        planted.error_db(nudged.channels), abs=0.1
    )
    found, said = quietly(estimate, on_port_combs(y, gap=0), model)
    assert "zeros form a pattern" in said and planted.error_db(found.channels) < -42


def test_the_commands_train_score_and_correct_observations_with_holes(tmp_path):
    site, y = on_combs(20, [1])
    y = on_port_combs(y)
    y[3, 2, 1, 5] = np.inf
    for name, truth in [("known", {"channels": site.channels}), ("unknown", {})]:
        np.savez(tmp_path / name, observations=y, frequencies_hz=WIDE.offsets_hz, **truth)
        there = f"run_dir={tmp_path / name}_run"
        assert not main(["import", there, f"source={tmp_path / name}.npz"])
        assert not main(["train", there, "estimator=offgrid", "train.epochs=10"])
        compare = "evaluate.compare=[nominal,lmmse,somp,wiener]"
        assert not main(["evaluate", there, compare, "evaluate.figures=false"])
        metrics = json.loads((tmp_path / f"{name}_run" / "metrics.json").read_text())
        scores = metrics["nmse_db" if truth else "withheld_db"]
        assert not {"lmmse", "somp"} & set(scores)  # They cannot take holes.
        assert scores["learned"]["pooled"] < scores["wiener"]["pooled"] < -10
    assert not main(["correct", there])
    with h5py.File(tmp_path / "unknown_run" / "corrected.h5") as file:
        np.testing.assert_array_equal(np.isfinite(file["observations"]), np.isfinite(y))

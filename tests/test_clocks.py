"""Users without a common clock, on channels that are written out without mompnet's physics."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import field, import_arrays, metrics, mompnet, quietly, stored
from hypothesis import given
from hypothesis import strategies as st
from yard import BS, FREQUENCIES_HZ, write_scene, yard

from mompnet_cli import Estimator, Prior, calibrate, estimate, load
from mompnet_cli.localization.bursts import with_bursts
from mompnet_cli.localization.positions import Locations, Offsets, Status
from mompnet_cli.physics.layouts import panel

LIGHT, PERIOD_S = 299792458, 1 / 8e6
PANEL = panel(16, 4, 0.5)
RADIO = {"frequencies_hz": FREQUENCIES_HZ, "bs_position": BS, "estimator": "offgrid"}


def late(y, offsets_s, frequencies_hz=FREQUENCIES_HZ):
    turns = np.outer(offsets_s, frequencies_hz - frequencies_hz.mean())
    return y * np.exp(-2j * np.pi * turns)[:, None, None]


def offsets(count, period_s=PERIOD_S):
    return np.random.default_rng(1).uniform(-0.45, 0.45, count) * period_s


@pytest.fixture(scope="module")
def on_the_map(tmp_path_factory, ray_tracer):
    scene, seen = write_scene(tmp_path_factory.mktemp("clocks")), yard(24)
    known = RADIO | {"scene": scene, "noise_variance": seen.variance, "synchronized": False}
    return seen, known | {"prior": Prior(radius_m=14, use_power=False)}


@pytest.mark.slow
def test_the_map_gives_positions_and_timing_offsets(on_the_map):
    (seen, known), true = on_the_map, offsets(24)
    found, warned = quietly(estimate, late(seen.y, true), **known)
    errors, where = seen.errors_m(found.position), found.locations
    assert np.mean(errors < 0.2) > 0.9 and errors[np.isfinite(errors)].max() < 1 and not warned
    misses = np.abs(where.timing_offsets_s - true)
    assert np.nanmedian(misses) < 1e-10 and np.mean(misses < 4 * where.timing_uncertainty_s) > 0.85
    unaware, warned = quietly(estimate, late(seen.y, true), **known | {"synchronized": True})
    assert np.isnan(unaware.position).all() and "localization.synchronized=false" in warned


def test_a_wrong_pose_is_still_named(on_the_map):
    seen, known = on_the_map
    warned = quietly(estimate, late(seen.y, offsets(24)), bs_yaw_deg=3, **known)[1]
    assert abs(float(warned.split("bs_yaw_deg=")[1][:4])) < 0.5


def lone_paths(users_m, ground=0.0):
    """Direct paths at 30 dB, with a reflection of this size off the ground."""
    rng, channels = np.random.default_rng(0), 0
    for size, flip in [(1, 1), (ground, -1)]:
        ways = users_m * [1, 1, flip] - BS
        lengths = np.linalg.norm(ways, axis=1, keepdims=True)
        channels = channels + np.einsum(
            "n,nb,m,nk->nbmk",
            size * np.exp(2j * np.pi * rng.random(len(ways))) / lengths[:, 0],
            np.exp(2j * np.pi * ways @ PANEL.T / lengths),
            np.ones(4),
            np.exp(-2j * np.pi * lengths * (FREQUENCIES_HZ - 28e9) / LIGHT),
        )
    variance = np.mean(np.abs(channels) ** 2) / 1000
    return channels + rng.standard_normal((*channels.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)


def test_a_lone_path_is_ambiguous_until_its_burst_gives_the_offset(on_the_map, tmp_path):
    wall = np.array([[[20, 2], [18, 16]], [[-9, -16], [-8, -17]]], float)  # Only some hear them.
    seen, known = yard(walls=wall), on_the_map[1] | {"scene": write_scene(tmp_path, wall)}
    known["prior"] = Prior(radius_m=14, use_power=False, sector_deg=[-90, 90])
    ahead = seen.users_m[:, 0] > 3
    y = late(seen.y[ahead], np.full(ahead.sum(), 31e-9))
    estimator = quietly(Estimator, None, y, **known)[0]
    alone, helped = (
        np.linalg.norm(estimator(y, burst=burst).position - seen.users_m[ahead], axis=1)
        for burst in (None, "a")
    )
    timed = quietly(estimate, seen.y[ahead], **known | {"synchronized": True})[0]
    assert np.sum(alone < 1) < np.sum(helped < 1) >= np.isfinite(timed.position[:, 0]).sum() - 1


USERS_M = np.random.default_rng(2).uniform([8, -15, 1.5], [30, 15, 1.5], (20, 3))


def by_the_panel(y, **known):
    known = RADIO | {"bs_antenna_positions": PANEL, "synchronized": False} | known
    found, warned = quietly(estimate, y, **known)
    return np.linalg.norm(found.positions[:, 0] - USERS_M, axis=1), found.locations, warned


def test_a_panel_and_a_height_give_positions_from_the_angles():
    errors, where, warned = by_the_panel(late(lone_paths(USERS_M), offsets(20)), prior=Prior(1.5))
    assert errors.max() < 0.2 and np.mean(errors < 2 * where.uncertainty_m) > 0.85 and not warned
    np.testing.assert_allclose(where.timing_offsets_s, offsets(20), atol=1e-9)


def test_a_panel_that_is_listed_by_rows_gives_no_position():
    by_rows = {"bs_antenna_positions": panel(16, 4, 0.5, order="+y+z"), "prior": Prior(1.5)}
    errors, _, warned = by_the_panel(late(lone_paths(USERS_M), offsets(20)), **by_rows)
    assert np.isnan(errors).all() and "system.bs_order" in warned


def test_the_ground_reflection_stands_in_for_the_height():
    _, where, warned = by_the_panel(late(lone_paths(USERS_M), offsets(20)))
    assert (where.status == Status.NO_RANGE).all() and "user_height_m" in warned
    y = late(lone_paths(USERS_M, ground=0.3), offsets(20))
    assert by_the_panel(y)[0].max() < 0.3
    wrong = Prior(1.8, height_spread_m=0.3)  # On its own, it would shorten each range by 5%.
    assert by_the_panel(y, prior=wrong)[0].max() < 0.3


def test_bursts_that_share_no_offset_draw_a_notice():
    y, known = lone_paths(USERS_M), {"prior": Prior(1.5), "burst": np.arange(20) // 4}
    errors, _, warned = by_the_panel(late(y, offsets(20)), **known)
    assert errors.max() < 0.2 and "another timing offset" in warned
    errors, _, warned = by_the_panel(late(y, offsets(5).repeat(4)), **known)
    assert errors.max() < 0.2 and not warned


@given(st.integers(0, 1000))
def test_a_burst_hands_on_its_offset_across_the_wrap_and_despite_an_outlier(seed):
    rng = np.random.default_rng(seed)
    true = rng.choice([49.99, -49.99, rng.uniform(-50, 50)])
    own = true + np.array([*rng.normal(0, 0.05, 3), 20, 0])
    status = np.array([0, 0, 0, 0, Status.AMBIGUOUS], np.int8)
    found = Locations(np.zeros((5, 2, 3)), status, *np.zeros((3, 5)))
    found = found.timed(Offsets(own, rng.uniform(0.03, 0.1, 5)), 100)

    def locate(rows, known):
        return replace(found.take(rows), status=0 * rows).timed(known, 100)

    helped, notices = with_bursts(found, np.zeros(5, int), 100, locate)
    gaps = (LIGHT * helped.timing_offsets_s - true + 50) % 100 - 50
    assert np.abs(gaps).max() < 0.25 and not notices


def test_anchors_give_a_line_its_directions_and_the_model_keeps_the_key(tmp_path):
    seen = field(phases=np.pi)
    y = late(seen.y, offsets(60, 1 / 3e6), seen.frequencies_hz)
    known = {"frequencies_hz": seen.frequencies_hz, "bs_position": [0, 0, 10], "hardware": "full"}
    calibration = calibrate(y, anchors=seen.anchors(), synchronized=False, **known)
    calibration.save(tmp_path)
    found, warned = quietly(estimate, y, load(tmp_path), prior=Prior(1.5))
    true = seen.users_m[:, 1] / np.linalg.norm(seen.users_m - [0, 0, 10], axis=1)
    assert calibration.anchor_count == 5 and not calibration.doubts
    np.testing.assert_allclose(found.locations.direction_cosines[:, 0], true, atol=0.01)
    assert np.isnan(found.positions).all() and "localization.map=true" in warned


def test_the_commands_carry_bursts_and_score_the_offsets(tmp_path, capsys):
    arrays = {"frequencies_hz": FREQUENCIES_HZ, "bs_antenna_positions": PANEL, "bs_position": BS}
    y, burst = late(lone_paths(USERS_M), offsets(5).repeat(4)), np.repeat([*"abcde"], 4)
    keys = "localization.synchronized=false", "user_height_m=1.5", "estimator=offgrid"
    import_arrays(tmp_path, *keys, observations=y, burst=burst, **arrays)
    mompnet("estimate", tmp_path, "model=nominal")
    found = stored(tmp_path / "estimates.h5", "timing_offset")
    np.testing.assert_allclose(found, offsets(5).repeat(4), atol=1e-9)
    assert stored(tmp_path / "dataset.h5", "burst").max() == 4


def test_a_simulation_shares_offsets_within_bursts(run_dir, capsys):
    drift = "impairments.timing_spread_ns=150", "impairments.burst_length=3"
    mompnet("impair", run_dir, *drift, "localization.synchronized=false", "impairments=none")
    true, burst = (stored(run_dir / "dataset.h5", n) for n in ("truth/timing_offset", "burst"))
    assert len(np.unique(true)) == len(np.unique(burst)) == 20 and (true == true[burst]).all()
    mompnet("evaluate", run_dir, "model=nominal", "estimator=offgrid", "evaluate.compare=[]")
    scores = metrics(run_dir)["localization"]["learned"]
    assert scores["all"]["fix_rate"] == 0 and scores["direction_error"] < 0.01

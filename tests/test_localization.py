from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, field, plant, quietly

from mompnet_cli import estimate, simulate
from mompnet_cli.calibration.model import Anchoring, Calibration
from mompnet_cli.evaluation.location_scores import location_errors, score_locations
from mompnet_cli.localization.anchors import apply_anchors
from mompnet_cli.localization.direct import find_direct_paths
from mompnet_cli.localization.evidence import real_cosines
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Prior, Status
from mompnet_cli.physics.channels import synthesize, white_noise
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Anchors, Observations
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.sources.anchor_table import checked_anchors

SITE = Site(np.array([10.0, -5, 12]), yaw_rad=0.5)
HARDWARE = plant(1).hardware
MODEL = Calibration(
    SYSTEM, ["0", "1"], HARDWARE, Recovery("offgrid", max_atoms=10), Anchoring(0, np.zeros((2, 2)))
)
BEARINGS = np.linspace(-0.5, 1.5, 40)
RADII = np.random.default_rng(0).uniform(20, 80, 40)
POSITIONS = np.column_stack(
    [10 + RADII * np.cos(BEARINGS), -5 + RADII * np.sin(BEARINGS), np.full(40, 2.0)]
)


def observe(extra_m=0.0, loss=1.0, cosines=None):
    """One path to each position, `extra_m` longer than the straight line."""
    offsets = POSITIONS - SITE.position_m
    ranges = np.linalg.norm(offsets, axis=1)
    cosines = offsets @ [-np.sin(0.5), np.cos(0.5), 0] / ranges if cosines is None else cosines
    ranges = ranges + extra_m
    coordinates = np.column_stack([cosines, np.zeros(40), ranges / SYSTEM.max_range_m])
    paths = Multipath((loss / ranges + 0j)[:, None], coordinates[:, None], np.ones(40, int))
    users = np.arange(40) % 2
    values = synthesize(SYSTEM, HARDWARE, paths, users) + white_noise(
        (40, *SYSTEM.shape), 1e-6, np.random.default_rng(1)
    )
    return Observations(SYSTEM, values, np.full(40, 1e-6), users, MODEL.labels)


def located(data, model=MODEL, **prior):
    direct = find_direct_paths(model, data, np.arange(40), 1024)[1]
    return DirectLocator(model, SITE, Prior(height_m=2, **prior)).locate(direct)


def only(row, value, otherwise=0.0):
    return np.where(np.arange(40) == row, value, otherwise)


def test_users_are_located_and_the_uncertainty_holds():
    found = located(observe())
    scores = score_locations(found, POSITIONS, np.ones(40, bool))
    assert scores["los"]["fix_rate"] == 1 and scores["los"]["p90_m"] < 0.05
    assert scores["uncertainty"]["within_2"] > 0.9 and np.median(found.uncertainty_m) < 0.1
    assert found.confidence.min() > 0.9 and np.isnan(found.chosen).all()


def test_a_sector_picks_between_the_mirror_candidates():
    np.testing.assert_allclose(
        located(observe(), sector_deg=[-60, 110]).chosen, POSITIONS, atol=0.2
    )
    assert (located(observe(), sector_deg=[118, 119]).status == Status.OUT_OF_SECTOR).all()


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"extra_m": only(7, SYSTEM.max_range_m)}, Status.WRAPPED),
        ({"extra_m": only(7, 5 - np.hypot(RADII[7], 10))}, Status.IMPOSSIBLE),
        ({"loss": only(7, 0, 1)}, Status.NO_PATH),
    ],
)
def test_what_cannot_be_located_has_no_fix(change, status):
    found = located(observe(**change))
    assert (
        found.status[7] == status
        and np.isnan(found.candidates[7]).all()
        and found.confidence[7] < 0.3
    )
    assert (np.delete(found.status, 7) == Status.FIX).all()


def test_a_reflection_has_low_confidence():
    assert located(observe(only(7, 15), only(7, 0.4, 1))).confidence[7] < 0.1


def biased(estimator):
    bs = HARDWARE.bs
    blind = Aperture(bs.gains * np.exp(0.25j * bs.positions), 1.04 * bs.positions, bs.coupling)
    return replace(
        MODEL,
        hardware=replace(HARDWARE, bs=blind),
        anchoring=None,
        recovery=Recovery(estimator, max_atoms=10),
    )


def anchored(model, data, rows):
    model, doubts = apply_anchors(model, data, Anchors(np.array(rows), POSITIONS[rows]), SITE)
    return model, [doubt.message for doubt in doubts]


@pytest.mark.parametrize(("estimator", "limit_m"), [("offgrid", 0.03), ("paper", 0.7)])
def test_anchors_remove_the_stretch_and_the_ramp(estimator, limit_m):
    data, before = observe(), biased(estimator)
    after, messages = anchored(before, data, [1, 10, 20, 30, 38])
    errors = [
        np.median(location_errors(located(data, model), POSITIONS)) for model in (before, after)
    ]
    assert not messages and after.anchor_count == 5
    assert errors[0] > 1.5 and errors[1] < limit_m


def test_bad_anchors_are_reported():
    model, messages = anchored(biased("offgrid"), observe(only(10, 20)), [1, 10, 20, 30])
    assert model.anchor_count == 3 and "Anchor 10 left out: no line of sight" in messages[0]
    askew = SITE.view(POSITIONS)[1][:, 1] + only(20, 0.3)
    model, messages = anchored(biased("offgrid"), observe(cosines=askew), [1, 10, 20, 30])
    assert model.anchor_count == 3 and "Anchor 20 left out: its direction" in messages[0]
    model, messages = anchored(biased("offgrid"), observe(), [19, 20, 21])
    assert model.anchor_count == 3 and not messages  # They are close in angle, but they agree.
    model, messages = anchored(biased("offgrid"), observe(), [19])
    assert model.anchoring is None and "it takes 2" in messages[0]


def test_anchors_undo_a_ramp_that_takes_cosines_round_the_end(monkeypatch):
    even = replace(HARDWARE, bs=SYSTEM.nominal().bs)
    monkeypatch.setitem(globals(), "HARDWARE", even)
    data, ramped = observe(), replace(even, bs=even.bs.redirected(1, 0.7))
    model, messages = anchored(replace(MODEL, hardware=ramped), data, [1, 10, 20, 30, 38])
    assert not messages and np.median(location_errors(located(data, model), POSITIONS)) < 0.03


def test_a_reflection_that_loses_little_is_doubted_only_where_direct_paths_do_not_fade():
    fading = np.abs(1 + 0.4 * np.exp(1j * np.arange(40)))
    steady, faded = (located(observe(only(7, 15), only(7, 0.7, other))) for other in (1, fading))
    assert steady.confidence[7] < 0.3 and faded.confidence[7] > 0.4


def test_an_anchor_beside_a_wall_counts_for_less():
    """Its echo is a few centimetres longer and a few hundredths off in cosine."""
    data, cosines = observe(), SITE.view(POSITIONS)[1][:, 1]
    echo = observe(0.1, only(20, 0.9j), cosines + 0.06).values
    direct = find_direct_paths(
        MODEL,
        replace(data, values=data.values + only(20, 1)[:, None, None, None] * echo),
        np.arange(40),
        1024,
    )[1]
    assert abs(direct.cosines[20] - cosines[20]) < 2 * direct.cosine_stds[20]
    assert direct.cosine_stds[20] > 0.02 > 10 * np.median(direct.cosine_stds)


def test_an_anchor_may_be_listed_only_once():
    with pytest.raises(ValueError, match="observation 3 twice"):
        checked_anchors(np.array([[3, 0, 0, 0], [3, 1, 1, 1]]), 9, "anchors")


def test_an_alias_is_folded_back_by_the_learned_spacing():
    design, model = SYSTEM.designs[0], Calibration.nominal(SYSTEM, ["0"], Recovery(reach=1.4))
    wider = replace(model.hardware, bs=model.hardware.bs.redirected(1.04, 0))
    folded = real_cosines(replace(model, hardware=wider), np.array([[-1.3], [0.4]]))
    waves = np.exp(2j * np.pi * np.outer([-1.3, folded[0, 0]], 1.04 * design))
    assert abs(np.vdot(*waves)) == pytest.approx(8) and folded[0] > 0 and folded[1] == 0.4


@pytest.mark.parametrize("shape", [(2, 1, 4), (3, 2, 8), (16, 4, 32)])
@pytest.mark.parametrize(
    "recovery",
    [
        Recovery(),
        Recovery(stop="false_alarm", false_alarm_rate=0.5),
        Recovery("offgrid", false_alarm_rate=0.5),
    ],
    ids=["paper", "false alarm", "off the grid"],
)
@pytest.mark.parametrize("variance", [1, None])
def test_pure_noise_gets_no_position(shape, recovery, variance):
    y = white_noise((300, *shape), 1, np.random.default_rng(0))
    found = quietly(
        estimate, y, noise_variance=variance, estimator=recovery, bs_position=[0, 0, 5]
    )[0]
    assert found.paths.counts.any() and np.mean(found.locations.confidence > 0) <= 0.01


def in_sight(data, **keys):
    """The errors of the users with line of sight; infinite where there is no position."""
    known = {"user": data.user, "noise_variance": data.noise_variance} | data.setup
    found = quietly(estimate, data.observations, **known, **keys)[0]
    errors = np.linalg.norm(found.positions - data.positions[:, None], axis=2).min(axis=1)
    return np.nan_to_num(errors, nan=np.inf)[data.line_of_sight]


def test_cleaner_data_loses_no_position():
    keys = "experiment=tiny source=shipped trace.links=150 system.pilot_spacing_hz=1.44e6"
    noisy, clean = (
        in_sight(
            simulate(*keys.split(), impairments="none", snr_db=snr_db),
            estimator=Recovery("offgrid", max_atoms=10),
        )
        for snr_db in (15, 80)
    )
    assert np.isinf(clean).sum() <= np.isinf(noisy).sum() + 1 and np.median(clean) < np.median(
        noisy
    )


def test_an_uncalibrated_array_locates_as_well_off_the_grid_as_on_it():
    sizes = {"ms_antennas": 4, "subcarriers": 64}
    data = simulate("trace.links=100", source="shipped", snr_db=15, seed=3, system=sizes)
    on, off = (in_sight(data, estimator=name) for name in ("paper", "offgrid"))
    assert np.isfinite(off).mean() > 0.9
    assert np.median(off) < np.median(on) < 2.5


def test_a_path_that_two_uncalibrated_arrays_split_keeps_its_power_and_its_direction():
    data = simulate("trace.links=160", source="shipped", system={"subcarriers": 64}, snr_db=10)
    errors = in_sight(data, estimator="offgrid")
    assert np.isfinite(errors).mean() > 0.9 and errors[np.isfinite(errors)].max() < 15


def test_a_sector_alone_tells_a_planar_array_no_height():
    seen = field(bs=(0, 0, 16), rows=2)  # Its users are 7.5 m high.
    layout = np.array([[0, y, z] for y in range(4) for z in range(2)]) / 2
    found = quietly(
        estimate,
        seen.through(1 / seen.gains[:, None, None]),
        frequencies_hz=seen.frequencies_hz,
        estimator="offgrid",
        bs_antenna_positions=layout,
        bs_position=[0, 0, 16],
        prior=Prior(sector_deg=[-80, 80]),
    )[0]
    assert Prior().height_m == 1.5 and seen.error_m(found.position[:, None]) < 0.5


def test_a_calibrated_array_tells_the_direct_path_from_a_wall_beside_the_user():
    at = np.array([[[-0.31, 0.24, 0.4], [-0.41, 0.3, 0.402], [0.5, -0.6, 0.5]]])
    paths, hardware = Multipath(np.array([[1, -0.9, 0.7]]), at, np.array([3])), plant(1).hardware
    users = np.zeros(1, int)
    y = synthesize(SYSTEM, hardware, paths, users)
    model = Calibration(SYSTEM, ["0", "1"], hardware, Recovery("offgrid"))
    data = Observations(SYSTEM, y.astype("c8"), np.full(1, 1e-5), users, model.labels)
    assert find_direct_paths(model, data, users, 64)[1].cosines == pytest.approx(-0.31, abs=0.01)

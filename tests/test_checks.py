"""Data that breaks an assumption draws a notice, and following the notice mends it."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import (
    SINGLE,
    assert_same,
    field,
    import_arrays,
    metrics,
    mompnet,
    notices,
    quietly,
    stored,
)

from mompnet_cli import Prior, Recovery, Training, calibrate, estimate
from mompnet_cli.localization.positions import Status

SCENE = field()


def run(y, scene=SCENE, estimator="offgrid", **told):
    """The estimates, and each distinct warning."""
    shared = {"noise_variance": told.pop("noise_variance", None)}
    told = {"frequencies_hz": scene.frequencies_hz, "bs_position": [0, 0, 10]} | told
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        calibration = calibrate(
            y, estimator=estimator, training=Training(epochs=16), **shared, **told
        )
        found = estimate(y, calibration, **shared)
    return found, " ".join(
        dict.fromkeys(str(w.message) for w in caught if w.category is UserWarning)
    )


def is_confident(found):
    return (found.locations.status == Status.FIX) & (found.locations.confidence > 0.5)


@pytest.mark.parametrize(
    ("estimator", "most_db", "most_m"), [("offgrid", -40, 0.15), ("paper", -24, 0.8)]
)
def test_sound_data_draws_no_notice(estimator, most_db, most_m):
    found, said = run(SCENE.y, estimator=estimator)
    assert not said and not found.doubts and is_confident(found).all()
    assert SCENE.error_db(found.channels) < most_db and SCENE.error_m(found.positions) < most_m


def diffuse():
    rng = np.random.default_rng(3)
    taps = (rng.standard_normal((*SCENE.y.shape, 2)) @ [1, 1j]) * np.exp(-np.arange(32) / 3)
    tail = np.fft.fft(taps)
    return SCENE.y + 0.4 * tail * np.linalg.norm(SCENE.y) / np.linalg.norm(tail)


UNFIT = {
    "any phases": (field(phases=np.pi).y, "may be shifted"),
    "other phases": (field(phases=np.pi, seed=1).y, "may be shifted"),
    "a panel": (field(rows=2).y, "system.bs_rows"),
    "flips": (
        SCENE.y * 1j ** np.random.default_rng(0).integers(0, 4, (60, 8, 1, 1)),
        "does not fit",
    ),
    "relative delays": (field(delay=lambda m, _: m - m[:, :1]).y, "zero delay"),
    "early timing": (field(delay=lambda m, _: m - m[:, :1] - 2).y, "zero delay"),
    "any timing": (field(delay=lambda m, rng: m + 100 * rng.random((60, 1))).y, "timing offset"),
    "locked timing": (field(delay=lambda m, _: m - m[:, :1] + 30).y, "timing offset"),
    "one direction": (field(bearing=0.03, echoes=0).y, "from one direction"),
    "a diffuse tail": (diffuse(), "hardware=full"),
}


@pytest.mark.parametrize("name", UNFIT)
def test_data_that_the_model_does_not_fit_gives_no_confident_fix(name):
    y, cause = UNFIT[name]
    found, said = run(y, noise_variance=SCENE.variance)
    assert cause in said and not is_confident(found).any()


LONE = field(echoes=0)
MENDED = {
    "Q before I": (SCENE, 1j * SCENE.y.conj(), {}, "conjugate=true", {"conjugate": True}),
    "with no echo": (LONE, LONE.y.conj(), {}, "conjugate=true", {"conjugate": True}),
    "FFT order": (SCENE, np.fft.ifftshift(SCENE.y, -1), {}, "fft_order=true", {"fft_order": True}),
    "no FFT order": (SCENE, SCENE.y, {"fft_order": True}, "without fft_order", {}),
    "low noise": (
        SCENE,
        SCENE.y,
        {"noise_variance": SCENE.variance / 3},
        "noise_variance=estimate",
        {},
    ),
    "high noise": (
        SCENE,
        SCENE.y,
        {"noise_variance": SCENE.variance * 2},
        "noise_variance=estimate",
        {},
    ),
    "a high mast": (SCENE, SCENE.y, {"bs_position": [0, 0, 100]}, "bs_position", {}),
}


@pytest.mark.parametrize("name", MENDED)
def test_the_key_that_a_notice_names_mends_the_result(name):
    scene, y, before, key, after = MENDED[name]
    found, said = run(y, scene, **before)
    assert key in said and not is_confident(found).any()
    found, said = run(y, scene, **after)
    assert not said and scene.error_m(found.positions) < 0.15


def test_a_user_who_may_be_in_a_grating_lobe_has_no_fix_unless_a_sector_tells():
    scene = field(spacing=1.0, bearing=0.4)
    found, said = run(scene.y, scene, spacing=(1, 0.5))
    assert "grating lobes" in said and found.locations.reasons()["a grating lobe fits as well"] > 40
    found, said = run(scene.y, scene, spacing=(1, 0.5), prior=Prior(sector_deg=[-27, 27]))
    assert (
        "lobe" not in said
        and np.linalg.norm(found.locations.chosen - scene.users_m, axis=1).max() < 1
    )


def test_too_few_atoms_are_told_from_too_many_paths():
    found, said = run(SCENE.y, estimator=Recovery("offgrid", max_atoms=1))
    assert "Raise recovery.max_atoms" in said and found.doubts[0].check == "cap"


def test_anchors_counted_from_one_are_not_applied():
    scene = field(radii=(40, 40))
    found, said = run(scene.y, scene, anchors=scene.anchors(first=1))
    assert "count from 1" in said
    assert scene.error_m(found.positions) < np.median(found.locations.uncertainty_m)


def test_roughly_surveyed_anchors_widen_the_uncertainty():
    anchors = SCENE.anchors()
    anchors[:, 1:3] += np.random.default_rng(0).normal(0, 0.15, (5, 2))
    (exact, _), (rough, said) = (run(SCENE.y, anchors=a) for a in (SCENE.anchors(), anchors))
    assert not said and SCENE.error_m(exact.positions) < 0.03
    assert SCENE.error_m(rough.positions) < 2 * np.median(rough.locations.uncertainty_m)


def test_doubts_are_printed_and_stored_by_every_stage(tmp_path, capsys):
    import_arrays(tmp_path, h=SCENE.y.conj(), frequencies_hz=SCENE.frequencies_hz)
    for command in ("train", "estimate", "evaluate"):
        mompnet(command, tmp_path, *["evaluate.figures=false"] * (command == "evaluate"))
        assert "conjugate=true" in notices(capsys)[-1]
    for name in ("model.h5", "estimates.h5"):
        with h5py.File(tmp_path / name) as file:
            assert json.loads(file.attrs["notices"]) == metrics(tmp_path)["notices"]
    assert (stored(tmp_path / "estimates.h5", "fix_status") == Status.DOUBTED).all()


def test_withheld_antennas_tell_wrong_gains_where_withheld_subcarriers_cannot(tmp_path, capsys):
    import_arrays(tmp_path, h=SCENE.y, frequencies_hz=SCENE.frequencies_hz)
    mompnet("train", tmp_path, "estimator=offgrid", "recovery.max_atoms=30")
    scores = []
    for factors in (1, 1 + 0.5 * np.array([1, -1, -1, 1, 1, 1, -1, -1])):
        with h5py.File(tmp_path / "model.h5", "r+") as file:
            file["hardware/bs_gains"][...] *= factors
        mompnet("evaluate", tmp_path, "evaluate.figures=false", "recovery.max_atoms=30")
        scores.append(metrics(tmp_path))
    right, wrong = (
        {k: s[k]["learned"]["pooled"] for k in ("withheld_db", "withheld_antennas_db")}
        for s in scores
    )
    assert wrong["withheld_db"] < right["withheld_db"] + 1
    assert wrong["withheld_antennas_db"] > right["withheld_antennas_db"] + 10
    assert scores[0]["withheld_antennas"] == {"observations": 6, "unseen": True}
    assert "does not fit" in notices(capsys)[-1]


def test_the_rows_of_the_check_are_never_trained_on():
    settings = {"noise_variance": SCENE.variance, "training": Training(epochs=3)}
    spoiled = SCENE.y.copy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = calibrate(SCENE.y, **settings)
        spoiled[first.check_rows] *= np.arange(1, 9)[:, None, None]
        second = calibrate(spoiled, **settings)
        whole = calibrate(
            spoiled, **settings | {"training": replace(Training(epochs=3), check_fraction=0)}
        )
    assert_same(first.hardware.bs.gains, second.hardware.bs.gains)
    assert len(first.check_rows) == 6 and not np.allclose(
        whole.hardware.bs.gains, first.hardware.bs.gains, SINGLE
    )


def test_someone_who_describes_no_site_hears_nothing_of_positions(tmp_path, capsys):
    seen = field(phases=0, delay=lambda lengths, _: lengths - lengths[:, :1])
    y, band = seen.through(1 / seen.gains[:, None, None]), {"frequencies_hz": seen.frequencies_hz}
    found, said = quietly(estimate, y, **band)
    assert not said and "timing" in [notice.check for notice in found.doubts]
    assert np.isnan(found.positions).all()
    assert "zero delay" in quietly(estimate, y, bs_position=[0, 0, 10], **band)[1]
    import_arrays(tmp_path, observations=y, **band)
    mompnet("estimate", tmp_path, "model=nominal")
    assert not notices(capsys)

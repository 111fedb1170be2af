"""Between recordings the radio restarts, and each chain gets another phase and delay."""

import numpy as np
import pytest
from helpers import field, import_arrays, metrics, mompnet, quietly

from mompnet_cli import Estimator, InputError, calibrate, correct, estimate, load
from mompnet_cli.localization.positions import Status

SCENE = field().shuffled()
SITE = {"frequencies_hz": SCENE.frequencies_hz, "bs_position": [0, 0, 10]}
INDICES = np.arange(60) // 20
LABELS = np.array(["monday", "tuesday", "=friday"])[INDICES]


def chains(seed):
    rng = np.random.default_rng(seed)
    delays_s = rng.uniform(-8e-9, 8e-9, (3, 8, 1, 1))
    cycles = rng.random((3, 8, 1, 1)) - delays_s * (SCENE.frequencies_hz - 3.5e9)
    return np.exp(2j * np.pi * cycles)[INDICES]


Y = SCENE.y * chains(0)
ROWS = np.array([0, 5, 10, 15, 20, 25, 30, 35])  # The last recording has no anchor.
ANCHORS = np.column_stack([ROWS, SCENE.users_m[ROWS]])


@pytest.fixture(scope="module")
def model():
    keys = {"estimator": "offgrid", "noise_variance": SCENE.variance}
    return quietly(calibrate, Y, recording=LABELS, anchors=ANCHORS, **keys, **SITE)[0]


def left(found, y):
    """What the channels leave of the observations, over the noise."""
    return np.mean(np.abs(found.channels - y) ** 2) / SCENE.variance


def test_each_recording_with_an_anchor_gets_positions_and_all_get_their_channels(model, tmp_path):
    model.save(tmp_path)
    found, said = quietly(estimate, Y, load(tmp_path), recording=LABELS)
    assert left(found, Y) < 1.05 and found.paths.counts.mean() < 4
    assert np.array_equal(found.locations.status == Status.FIX, INDICES < 2)
    assert np.median(SCENE.errors_m(found.positions)[:40]) < 0.3
    assert np.array_equal(np.isinf(found.locations.direction_uncertainty[:, 0]), INDICES == 2)
    assert "Recording =friday has no anchor" in said and not found.locations.confidence[40:].any()


@pytest.mark.parametrize("labels", [INDICES, None])
def test_a_later_recording_is_learned_from_its_own_data_and_gets_no_position(model, labels):
    rows = slice(20 if labels is None else None)
    y = (SCENE.y * chains(1))[rows]
    found, said = quietly(estimate, y, model, recording=labels)
    assert left(found, y) < 1.05 and found.paths.counts.mean() < 4
    assert np.isnan(found.positions).all() and "cannot be told from a direction" in said


def test_the_other_entrances_take_the_recordings_out_too(model):
    whole = quietly(estimate, Y, model, recording=LABELS, noise_variance=SCENE.variance)[0]
    estimator = quietly(Estimator, model, noise_variance=SCENE.variance)[0]
    one = quietly(estimator, Y[22], recording="tuesday")[0]
    np.testing.assert_allclose(one.channels[0], whole.channels[22], atol=1e-3 * np.abs(Y[22]).max())
    with pytest.raises(InputError, match="does not know that recording"):
        estimator(Y[22], recording="sunday")
    corrected = quietly(correct, Y, model, recording=LABELS)[0][:40]
    turns = np.sum(corrected * SCENE.y[:40].conj(), axis=(2, 3))
    assert np.abs(np.angle(turns * turns.sum(axis=1, keepdims=True).conj())).max() < 0.6


def test_the_commands_score_the_channels_as_they_were_received(model, tmp_path):
    clean = quietly(estimate, SCENE.y, estimator="offgrid", **SITE)[0].channels * chains(0)
    model.save(tmp_path / "earlier.h5")
    import_arrays(tmp_path, observations=Y, channels=clean, recording=LABELS, **SITE)
    mompnet("evaluate", tmp_path, f"model={tmp_path / 'earlier.h5'}", "evaluate.figures=false")
    scores = metrics(tmp_path)["nmse_db"]
    assert scores["learned"]["pooled"] < scores["ls"]["pooled"] - 5


def test_recordings_behind_beams_are_refused():
    with pytest.raises(InputError, match="each antenna's own chain"):
        quietly(estimate, Y, recording=LABELS, combiners=np.fft.fft(np.eye(8)))

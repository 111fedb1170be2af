"""Arrays that are no even lines, on scenes that are written out here."""

import warnings

import numpy as np
import pytest
from helpers import import_arrays, metrics, mompnet, refusal, stored
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from mompnet_cli import InputError, Prior, calibrate, estimate
from mompnet_cli.physics import layouts

ANGLES = 2 * np.pi * np.arange(12) / 12
LAYOUTS = {
    "panel": np.array([[0, y, z] for z in range(3) for y in range(4)]) / 2,
    "level circle": 0.9 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES]),
    "cube": np.array([[x, y, z] for x in range(2) for y in range(3) for z in range(2)]) / 2,
    "line with gaps": np.outer([0, 1, 2, 3, 5, 6, 8, 9, 10], [0, 0.5, 0]),
    "slanted line": np.outer(np.arange(10), [0.1, 0.47, 0.13]),
}
FREQUENCIES = 3.5e9 + 3e6 * (np.arange(32) - 15.5)
POSE = {"bs_position": [5, -3, 12], "bs_yaw_deg": 25, "bs_downtilt_deg": 8}


def scene(layout, heights=(0, 6), errors=0.04):
    """Users in front of a turned and tilted array, each with a direct path and two echoes."""
    rng, count = np.random.default_rng(0), 80
    ground = rng.uniform(12, 45, count) * np.exp(1j * (np.radians(25) + rng.uniform(-1, 1, count)))
    offsets = np.column_stack([ground.real, ground.imag, rng.uniform(*heights, count) - 12])
    ranges = np.linalg.norm(offsets, axis=1, keepdims=True)
    directions = np.concatenate([offsets[:, None], rng.standard_normal((count, 2, 3))], 1)
    directions /= np.linalg.norm(directions, axis=2, keepdims=True)
    local = directions @ Rotation.from_euler("ZY", [25, 8], degrees=True).as_matrix()
    lengths = np.column_stack([ranges, ranges + rng.uniform(8, 30, (count, 2))])
    centred = layout - layout.mean(axis=0)
    moved = centred + rng.uniform(-errors, errors, layout.shape) @ np.linalg.pinv(centred) @ centred
    gains = rng.uniform(0.7, 1, len(layout)) * np.exp(0.3j * rng.uniform(-1, 1, len(layout)))
    channels = np.einsum(
        "np,npb,npm,npk->nbmk",
        [1, 0.35, 0.25] * np.exp(2j * np.pi * rng.random((count, 3))) / lengths,
        gains * np.exp(2j * np.pi * local @ moved.T),
        np.exp(1j * np.pi * rng.uniform(-0.9, 0.9, (count, 3, 1)) * np.arange(2)),
        np.exp(-2j * np.pi * lengths[..., None] * (FREQUENCIES - 3.5e9) / 299792458),
    )
    deviation = np.sqrt(np.mean(np.abs(channels) ** 2) / 200)
    y = channels + deviation * rng.standard_normal((*channels.shape, 2)) @ [1, 1j]
    return y, channels, offsets + POSE["bs_position"], local[:, 0]


def calibrated(y, users, layout, **keywords):
    offsets = users - POSE["bs_position"]
    ends = [
        np.arctan2(offsets[:, 1], offsets[:, 0]),
        offsets[:, 2] / np.linalg.norm(offsets, axis=1),
    ]
    rows = np.unique([np.argsort(values)[[0, 40, -1]] for values in ends])  # Spread in both angles.
    anchors = np.column_stack([rows, users[rows]])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return calibrate(
            y,
            frequencies_hz=FREQUENCIES,
            bs_antenna_positions=layout,
            anchors=anchors,
            **POSE,
            **keywords,
        )


def misses(found, users):
    return np.linalg.norm(found.positions - users[:, None], axis=2).min(axis=1)


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_array_is_calibrated_and_locates_its_users(name):
    is_line = "line" in name
    y, channels, users, direct = scene(LAYOUTS[name], (2, 2) if is_line else (0, 6))
    found = estimate(y, calibrated(y, users, LAYOUTS[name], estimator="offgrid"))
    assert np.linalg.norm(found.channels - channels) < 0.013 * np.linalg.norm(channels)
    assert np.median(misses(found, users)) < (0.2 if name in ("cube", "level circle") else 0.1)
    assert np.mean(misses(found, users) < 3 * found.locations.uncertainty_m) > 0.9
    if is_line:
        assert found.bs_angles_rad is None
    else:
        azimuth, zenith = found.bs_angles_rad[
            np.arange(80), np.nanargmax(np.abs(found.paths.gains), 1)
        ].T
        assert np.median(np.abs(azimuth - np.arctan2(direct[:, 1], direct[:, 0]))) < 0.003
        assert np.median(np.abs(zenith - np.arccos(direct[:, 2]))) < 0.01


def test_a_height_sharpens_a_position_and_picks_between_above_and_below():
    y, _, users, _ = scene(LAYOUTS["level circle"], (2, 2))
    model = calibrated(y, users, LAYOUTS["level circle"], estimator="offgrid")
    free, held = estimate(y, model), estimate(y, model, prior=Prior(2.0))
    assert np.isnan(free.locations.chosen).all()
    assert np.median(np.linalg.norm(held.locations.chosen - users, axis=1)) < 0.6 * np.median(
        misses(free, users)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert np.isnan(estimate(y, model, prior=Prior(-60)).positions).all()


@pytest.mark.slow
def test_a_panel_takes_any_phases_with_hardware_full():
    y, channels, users, _ = scene(LAYOUTS["panel"])
    turns = np.exp(2j * np.pi * np.random.default_rng(1).random((12, 1, 1)))
    found = estimate(y * turns, calibrated(y * turns, users, LAYOUTS["panel"], hardware="full"))
    assert np.linalg.norm(found.channels - channels * turns) < 0.015 * np.linalg.norm(channels)
    assert np.median(misses(found, users)) < 0.15


def test_the_papers_coupling_joins_nearest_neighbours():
    pairs = layouts.neighbours(layouts.panel(6, 2, 0.5))
    assert np.argwhere(np.triu(pairs)).tolist() == [
        [0, 1],
        [0, 2],
        [1, 3],
        [2, 3],
        [2, 4],
        [3, 5],
        [4, 5],
    ]


@given(st.integers(0, 1000), st.sampled_from(list(LAYOUTS)))
def test_an_arrays_own_axes_lose_nothing_however_it_is_turned(seed, name):
    layout = (LAYOUTS[name] - LAYOUTS[name].mean(axis=0)) @ Rotation.random(
        random_state=seed
    ).as_matrix()
    axes = layouts.extent_axes(layout)
    assert len(axes) == np.linalg.matrix_rank(layout, tol=1e-6)
    np.testing.assert_allclose(layout @ axes.T @ axes, layout, atol=2e-3)


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        (LAYOUTS["panel"][:11], "each of the 12 antennas"),
        (LAYOUTS["panel"][:, 1:], "x, y and z"),
        (LAYOUTS["panel"][[0, *range(11)]], "antennas 0 and 1"),
        (LAYOUTS["panel"] * 0.0857, "As metres"),
        (LAYOUTS["panel"] * 85.7, "As millimetres"),
        (LAYOUTS["panel"] * 8.57, "As centimetres"),
        (LAYOUTS["panel"] * np.nan, "finite"),
    ],
)
def test_wrong_positions_are_refused(positions, cause):
    with pytest.raises(InputError, match=cause):
        estimate(
            np.ones((1, 12, 2, 32), complex),
            frequencies_hz=FREQUENCIES,
            bs_antenna_positions=positions,
        )


def test_a_file_gives_its_positions_and_a_model_keeps_to_them(tmp_path, capsys):
    y = scene(LAYOUTS["panel"])[0]
    import_arrays(
        tmp_path, h=y, frequencies_hz=FREQUENCIES, bs_antenna_positions=LAYOUTS["panel"].T
    )
    mompnet("train", tmp_path)
    mompnet("estimate", tmp_path)
    assert stored(tmp_path / "estimates.h5", "paths/bs_angles").shape == (80, 10, 2)
    assert "z_wavelengths" in (tmp_path / "calibration.csv").read_text()
    import_arrays(tmp_path / "line", h=y, frequencies_hz=FREQUENCIES)
    assert "laid out otherwise" in refusal(
        capsys, "estimate", tmp_path / "line", f"model={tmp_path}"
    )


@pytest.mark.slow
def test_panels_at_both_ends_run_and_the_front_decides(tmp_path, capsys):
    panels = [
        "system.bs_rows=4",
        "system.ms_rows=2",
        "system.bs_pattern=tr38901",
        "bs_downtilt_deg=10",
    ]
    mompnet(
        "run",
        tmp_path,
        "source=shipped",
        "trace.links=300",
        "system.bs_antennas=16",
        "system.subcarriers=64",
        "system.pilot_spacing_hz=1.44e6",
        *panels,
        "estimator=offgrid",
        "anchors=simulated",
    )
    scores = metrics(tmp_path)
    assert scores["nmse_db"]["learned"]["pooled"] < scores["nmse_db"]["ideal"]["pooled"] + 1.5
    assert scores["localization"]["learned"]["sector"]["median_m"] < 0.5
    assert "does not divide" in refusal(capsys, "impair", tmp_path, "system.bs_rows=3")

"""Dual-polarized ports, on channels that are written out without mompnet's physics."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import field, import_arrays, mompnet, quietly, refusal, stored

from mompnet_cli import calibrate, estimate, load

SLANTS = {"bs_slants_deg": np.repeat([-45, 45], 8), "ms_slants_deg": np.repeat([0, 90], 2)}


@pytest.fixture(scope="module")
def dual():
    """60 users and an echo each, with a gain of its own for every pair of slants, at 15 dB."""
    plain, rng = field(), np.random.default_rng(0)
    ranges = np.linalg.norm(plain.users_m - [0, 0, 10], axis=1)
    lengths = ranges[:, None] + rng.uniform(8, 15, (60, 2)) * [0, 1]
    cosines = np.column_stack([plain.users_m[:, 1] / ranges, rng.uniform(-0.9, 0.9, 60)])
    jones = np.exp(2j * np.pi * rng.random((60, 2, 2, 2))) * ([1, 0.3] / lengths)[..., None, None]
    channels = np.einsum(
        "npst,sb,npb,npm,npk->nsbtmk",
        jones,
        [plain.gains, plain.gains[::-1]],
        np.exp(1j * np.pi * cosines[..., None] * (np.arange(8) - 3.5)),
        np.exp(1j * np.pi * rng.uniform(-0.9, 0.9, (60, 2, 1)) * [-0.5, 0.5]),
        np.exp(-2j * np.pi * lengths[..., None] * (plain.frequencies_hz - 3.5e9) / 299792458),
    ).reshape(60, 16, 4, 32)
    variance = np.mean(np.abs(channels) ** 2) / 30
    noise = rng.standard_normal((*channels.shape, 2)) @ [1, 1j] * np.sqrt(variance / 2)
    return replace(plain, y=channels + noise, channels=channels, variance=variance)


@pytest.fixture(scope="module")
def calibration(dual):
    known = {"frequencies_hz": dual.frequencies_hz, "bs_position": [0, 0, 10]}
    return calibrate(dual.y, anchors=dual.anchors(), **known, **SLANTS)


def test_a_path_is_shared_by_the_polarizations(dual, calibration, tmp_path):
    calibration.save(tmp_path)
    found = estimate(dual.y, load(tmp_path))
    assert found.paths.gains.shape[2:] == (2, 2) and np.median(found.paths.counts) == 2
    # Two paths of 11 real parameters take up 11 variances. Separate fits would take 20.
    error = np.mean(np.abs(found.channels - dual.channels) ** 2)
    assert error * dual.y[0].size / dual.variance < 13
    assert found.error_variances.mean() == pytest.approx(error, rel=0.6)
    assert dual.error_m(found.positions) < 0.1


def test_combs_and_lost_ports_are_filled_in(dual, calibration):
    y = dual.y.copy()
    y[::2, ..., ::2] = y[1::2, 3] = y[1::4, :, 2] = np.nan
    near = np.linalg.norm(dual.users_m, axis=1) < 24  # The comb's window ends at 50 m.
    channels = quietly(estimate, y, calibration)[0].channels
    assert dual.error_db(channels, near | (np.arange(60) % 2 == 1)) < -30


def test_ports_may_come_in_any_order(dual, calibration):
    order = np.arange(16).reshape(2, 8).T.ravel()
    ports = {"bs_slants_deg": SLANTS["bs_slants_deg"][order]}
    ports["bs_antenna_positions"] = np.outer(order % 8 / 2, [0, 1, 0])
    listed, usual = (
        quietly(estimate, y[:8], frequencies_hz=dual.frequencies_hz, noise_variance=1e-3, **given)[
            0
        ]
        for y, given in [(dual.y[:, order], SLANTS | ports), (dual.y, SLANTS)]
    )
    np.testing.assert_allclose(listed.channels, usual.channels[:, order], atol=1e-3)


def test_the_file_states_the_slants_and_beams_are_refused(dual, tmp_path, capsys):
    import_arrays(tmp_path, observations=dual.y[:8], **SLANTS)
    assert stored(tmp_path / "dataset.h5", "system/bs_slants_deg").tolist() == [-45] * 8 + [45] * 8
    np.savez(tmp_path / "b.npz", observations=dual.y[:8], combiners=np.eye(16), **SLANTS)
    assert "polarization" in refusal(capsys, "import", tmp_path, f"source={tmp_path / 'b.npz'}")


def test_a_traced_scene_is_located_on_its_map(ray_tracer, tmp_path):
    ports = "system.bs_antennas=16", "system.bs_polarization=cross", "system.ms_polarization=VH"
    mompnet("generate", tmp_path, *ports, "trace.links=12", "impairments=none", "snr_db=15")
    mompnet("estimate", tmp_path, "model=nominal", "localization.map=true")
    found = stored(tmp_path / "estimates.h5", "position")
    errors = np.linalg.norm(found - stored(tmp_path / "dataset.h5", "truth/positions"), axis=1)
    assert np.median(errors) < 0.1

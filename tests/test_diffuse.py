from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, plant

from mompnet_cli.evaluation.wiener import WienerFilter
from mompnet_cli.physics.channels import Multipath, energy, synthesize, white_noise
from mompnet_cli.recovery import diffuse
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.frames import Frame, analyse
from mompnet_cli.recovery.settings import Recovery

DIFFUSE = Recovery("offgrid", diffuse=True)
FILTER = WienerFilter(SYSTEM)
WHOLE = [None] * 3
# Scattering that is even over a fifth of the range, unlike the simulator's.
TAPS = np.exp(-2j * np.pi * np.outer(np.linspace(0.3, 0.5, 40), np.arange(32))) / np.sqrt(40)


def scattered(share, snr_db):
    planted, rng = plant(12, snr_db=snr_db), np.random.default_rng(1)
    power = np.mean(np.abs(planted.channels) ** 2) * share / (1 - share)
    tail = (white_noise((12, 8, 4, 40), power, rng) @ TAPS).astype(np.complex64)
    data = replace(planted.data, values=planted.data.values + tail)
    return replace(planted, data=data, channels=planted.channels + tail)


@pytest.mark.parametrize("snr_db", [0, 20, 40])
@pytest.mark.parametrize("share", [0.01, 0.1, 0.5])
def test_it_is_no_worse_than_the_observation_or_the_wiener_filter(share, snr_db):
    planted = scattered(share, snr_db)
    y, variances, _ = planted.everything
    channels, fit = PathEstimator(SYSTEM, planted.hardware, DIFFUSE)(*planted.everything)
    wiener = np.array([FILTER(each, WHOLE, 1, variances[0]) for each in y])
    assert planted.error_db(channels) < planted.error_db(wiener) + 0.5
    assert (energy(channels - planted.channels) < energy(y - planted.channels)).all()
    assert fit.counts.mean() < 3.5
    if snr_db:
        assert np.mean(fit.diffuse_shares) == pytest.approx(share, rel=0.3)


def test_the_wiener_filter_comes_near_one_that_knows_the_profile():
    rng = np.random.default_rng(0)
    channel = white_noise((8, 4, 40), 1, rng) @ TAPS
    y, covariance = channel + white_noise(channel.shape, 0.01, rng), TAPS.conj().T @ TAPS
    best = y @ np.linalg.solve(covariance + 0.01 * np.eye(32), covariance)
    assert np.linalg.norm(FILTER(y, WHOLE, 1, 0.01) - channel) < 1.12 * np.linalg.norm(
        best - channel
    )


def test_it_fills_in_missing_subcarriers_and_wide_bands():
    offsets, rng = 1e5 * np.arange(600.0), np.random.default_rng(0)
    system = replace(SYSTEM, offsets_hz=offsets, missing=np.arange(5, 600, 9))
    channel = white_noise((8, 4, 30), 1, rng) @ np.exp(
        -2j * np.pi * np.outer(1e-6 * rng.random(30), offsets)
    )
    y = channel + white_noise(channel.shape, 0.03, rng)
    y[..., system.missing] = 0
    found = PathEstimator(system, system.nominal(), DIFFUSE)(y[None], [0.03], np.zeros(1, int))[0][
        0
    ]
    assert np.mean(np.abs(found - channel)[..., system.missing] ** 2) < 0.01


def test_strong_scattering_is_filled_in_between_irregular_pilots():
    offsets, rng = 3e5 * np.arange(128.0), np.random.default_rng(0)
    system = replace(SYSTEM, bs_antennas=4, offsets_hz=offsets)
    delays, gaps = rng.exponential(6e-8, 60), rng.random(128) < 0.25
    gains = white_noise((4, 4, 60), 1e3, rng) * np.exp(-delays / 6e-8)
    channel = gains @ np.exp(-2j * np.pi * np.outer(1e-7 + delays, offsets))
    y = ((channel + white_noise(channel.shape, 1, rng)) * ~gaps).astype("c8")
    found = PathEstimator(system, system.nominal(), DIFFUSE)(y[None], [1.0], np.zeros(1, int))[0]
    assert np.mean(np.abs(found - channel)[..., gaps] ** 2) < 1


def test_without_scattering_there_is_no_diffuse_part():
    planted = plant(100)
    (channels, fit), (plain, _) = (
        PathEstimator(SYSTEM, planted.hardware, recovery)(*planted.everything)
        for recovery in (DIFFUSE, Recovery("offgrid"))
    )
    assert not fit.diffuse_shares.any()
    assert planted.error_db(channels) < planted.error_db(plain) + 0.1


def test_a_noise_variance_that_is_too_high_does_no_harm():
    planted = plant(20, snr_db=10, paths=6)
    y, variances, users = planted.everything
    estimator = PathEstimator(SYSTEM, planted.hardware, DIFFUSE)
    right, high = (planted.error_db(estimator(y, v, users)[0]) for v in (variances, 8 * variances))
    assert high < right + 0.3


def test_a_strong_narrow_cluster_is_no_worse_than_its_observation():
    rng, system = np.random.default_rng(0), replace(SYSTEM, bs_antennas=16, ms_antennas=2)
    rays = 0.3 + rng.standard_normal((12, 60, 3)) * [0.15, 0.3, 0.002]
    paths = Multipath(white_noise((12, 60), 1, rng), rays, np.full(12, 60))
    channels = synthesize(system, system.nominal(), paths, np.zeros(12, int), np.complex64)
    y = channels + white_noise(channels.shape, 0.2, rng)
    estimator = PathEstimator(system, system.nominal(), replace(DIFFUSE, max_atoms=1))
    found = estimator(y, np.full(12, 0.2), np.zeros(12, int))[0]
    assert (energy(found - channels) < energy(y - channels)).all()


def test_the_solver_recovers_from_a_start_that_suited_far_lower_powers(monkeypatch):
    monkeypatch.setattr(diffuse, "_MOST_STEPS", 2)
    rng, waves = np.random.default_rng(0), np.exp(1j * np.pi * np.outer(range(8), range(4)) / 4)
    cells = diffuse.Cells([Frame.of(waves, waves, 9 * (1 - np.eye(8)))] * 3, np.ones((1, 1, 1)))
    y, powers = white_noise((4, 4, 4), 1e3, rng), rng.exponential(1e3, (8, 8, 8)).astype("f4")
    correlations = analyse([frame.probes for frame in cells.frames], y)
    left = cells._solve(y, powers, 1 / (1 + 8 * powers), y.copy(), correlations, True)
    assert np.linalg.norm(left) < np.linalg.norm(y)

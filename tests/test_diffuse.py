from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import SINGLE, SYSTEM, assert_same, plant

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.evaluation.wiener import WienerFilter
from mompnet_cli.physics.channels import energy, synthesize, white_noise
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.diffuse import cells as of_cells
from mompnet_cli.recovery.diffuse import sparse_bayes, taps
from mompnet_cli.recovery.diffuse.frames import Frame
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

DIFFUSE = Recovery("offgrid", diffuse=True)
FILTER = WienerFilter(Calibration.nominal(SYSTEM, ["0"], DIFFUSE))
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
    wiener = FILTER(y, variances)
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
    assert np.linalg.norm(FILTER(y[None], [0.01]) - channel) < 1.12 * np.linalg.norm(best - channel)


def test_the_wiener_filter_spends_few_taps_on_a_path_between_two_delay_cells():
    rng = np.random.default_rng(0)
    channel = white_noise((8, 4, 1), 1, rng) * np.exp(-2j * np.pi * 7.27 * np.arange(32) / 32)
    y = channel + white_noise(channel.shape, 1e-3, rng)
    # Each tap takes up the noise of one of the 32 subcarriers.
    assert np.mean(np.abs(FILTER(y[None], [1e-3]) - channel) ** 2) < 1e-3 * 3 / 32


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


def random_cells(rng, sizes):
    waves = [np.exp(2j * np.pi * np.outer(rng.random(2 * n + 1), range(n))) for n in sizes]
    return of_cells.Cells(*(Frame.of(w, w[:, 1:], 9 * (1 - np.eye(len(w)))) for w in waves))


@pytest.mark.parametrize("seed", range(4))
def test_the_compiled_solver_gives_the_lmmse_estimate_of_the_full_matrices(seed):
    rng = np.random.default_rng(seed)
    cells = random_cells(rng, rng.integers(2, 7, 3))
    frames, shape = (cells.ms, cells.bs, cells.delays), cells._grid.energies.shape
    parts = tuple(rng.exponential(1, (1,) * k + shape[k:]).astype("f4") for k in range(3))
    shares = rng.random(shape).astype("f4")
    y = white_noise([frame.observed.shape[1] for frame in frames], 10, rng).astype("c8")
    known = cells._grid, shares, y.view("f4"), parts, np.ones((3, shape[2]), "f4")
    channel, *_, is_solved = sparse_bayes.learn(*known, np.array([1e-9]), 500)

    whole, seen = (
        reduce(np.kron, [getattr(f, n) for f in frames]).T for n in ("whole", "observed")
    )
    weighted = (shares * sum(parts)).reshape(-1, 1) * seen.conj().T
    best = whole @ weighted @ np.linalg.solve(seen @ weighted + np.eye(y.size), y.ravel())
    assert is_solved
    np.testing.assert_allclose(channel.view("c8").ravel(), best, atol=2e-3)


def test_the_solver_starts_each_round_from_the_best_multiple_of_its_last_solution():
    rng = np.random.default_rng(0)
    cells = random_cells(rng, [3, 4, 6])
    frames, shape = (cells.ms, cells.bs, cells.delays), cells._grid.energies.shape
    parts = tuple(np.full((1,) * k + shape[k:], 0.05, "f4") for k in range(3))
    y = white_noise([frame.observed.shape[1] for frame in frames], 30, rng).astype("c8")
    whole, seen = (
        reduce(np.kron, [getattr(f, n) for f in frames]).T for n in ("whole", "observed")
    )

    def covariance(powers):
        return seen * powers.ravel() @ seen.conj().T + np.eye(y.size)

    last = np.linalg.solve(covariance(sum(parts)), y.ravel())
    known = cells._grid, np.ones(shape, "f4"), y.view("f4"), parts, np.ones((3, shape[2]), "f4")
    # The second round's tolerance is met at once, so its result is its start.
    channel, _, powers, *_ = sparse_bayes.learn(*known, np.array([1e-9, np.inf]), 500)
    factor = np.vdot(last, y).real / np.vdot(last, covariance(powers) @ last).real
    start = whole * powers.ravel() @ seen.conj().T @ (factor * last)
    assert factor < 0.5
    assert_same(channel.view("c8").ravel(), start, 10 * SINGLE)


def test_a_path_may_bring_the_only_delay_that_is_estimated():
    rng = np.random.default_rng(0)
    cells, path = random_cells(rng, [3, 4, 9]), np.ones((1, 9), complex)
    y, shares = white_noise((3, 2, 8), 0.01, rng), np.ones((7, 9), "f4")
    assert np.linalg.norm(cells.estimate(y, (path, path[:, 1:]), shares).channel) < 0.1


@pytest.mark.parametrize(("pilots", "rows", "snr_db"), [(2, 1, 0), (17, 3, 20), (32, 40, 40)])
def test_levinsons_recursion_agrees_with_the_plain_wiener_filter(monkeypatch, pilots, rows, snr_db):
    rng = np.random.default_rng(pilots)
    y = white_noise((rows, 40), 10 ** (snr_db / 10), rng) @ TAPS[:, :pilots]
    y += white_noise(y.shape, 1, rng)
    waves = np.exp(2j * np.pi * np.outer(range(2 * pilots), np.arange(pilots) - 3.3) / (2 * pilots))
    along = taps.Taps.of(waves, np.ones(pilots, bool))
    assert along._lags is not None
    quick, quick_error = along.filtered(y)
    monkeypatch.setattr(taps, "_LEVINSON_RANGE", 0)
    plain, error = along.filtered(y)
    np.testing.assert_allclose(quick, plain, atol=1e-4)
    assert quick_error == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("antennas", [8, 7])
@pytest.mark.parametrize("steps", [1, 150], ids=["the solver fails", "it succeeds"])
def test_the_stated_error_holds_with_a_dead_antenna_and_either_filter(monkeypatch, steps, antennas):
    monkeypatch.setattr(of_cells, "_MOST_STEPS", steps)
    planted = scattered(0.5, 20)
    y, variances, users = planted.everything
    y = y * (np.arange(8) < antennas)[:, None, None]
    channels, fit = PathEstimator(SYSTEM, planted.hardware, DIFFUSE)(y, variances, users)
    misses = channels - planted.channels
    noise = y - planted.channels
    assert energy(misses[:, :antennas]).sum() < 0.45 * energy(noise[:, :antennas]).sum()
    assert 0.7 < fit.errors.sum() / energy(misses).sum() < 2
    assert (fit.wiener_filtered == (steps == 1)).all()

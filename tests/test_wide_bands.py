"""Thousands of subcarriers."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from helpers import SINGLE, assert_same, plant, quietly

from mompnet_cli import Recovery, System, estimate
from mompnet_cli.physics.channels import white_noise
from mompnet_cli.physics.fourier import INTERPOLATION_ERROR, Spreading
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.system import centred
from mompnet_cli.recovery import pursuit
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.noise import NoiseMeter


@pytest.mark.parametrize(("jitter", "error"), [(0, SINGLE), (0.5, INTERPOLATION_ERROR)])
def test_spreading_gives_the_correlations_with_every_delay(jitter, error):
    rng = np.random.default_rng(0)
    positions = rng.permutation(50)[:40] + 0.3 + jitter * rng.uniform(-1, 1, 40)
    waves = np.exp(-2j * np.pi * np.outer(positions, -0.17 + np.arange(110) / 110))
    ratios = Spreading.of(positions, -0.17).spectra(np.eye(40), 110) / waves
    assert np.abs(ratios / ratios[positions.argmax()] - 1).max() < error


@pytest.mark.parametrize("estimator", ["paper", "offgrid"])
@pytest.mark.parametrize("case", ["even", "uneven", "clock", "early", "gaps", "holes"])
def test_atoms_that_are_never_stored_give_the_same_paths(case, estimator, monkeypatch):
    rng = np.random.default_rng(0)
    offsets_hz = centred(70, 1e6) + (case == "uneven") * rng.uniform(-4e5, 4e5, 70)
    system = System(4, 2, offsets_hz, first_delay_s=-1e-7 * (case == "early"))
    faults = Impairments(clock_offset_ppm=3000 * (case == "clock"), filter_edge_db=3)
    planted = plant(6, system=system, impairments=faults)
    y, variances, users = planted.everything
    if case == "gaps":
        y[..., rng.random(70) < 0.3] = np.nan
    if case == "holes":
        y[:, :, 0, ::2] = y[:, :, 1, 1::2] = np.nan
    finder = PathEstimator(system, planted.hardware, Recovery(estimator, max_atoms=3))
    stored = finder.fit(y, variances, users)
    monkeypatch.setattr(pursuit, "_MOST_STORED", 0)
    computed = replace(finder).fit(y, variances, users)
    assert finder.pursuit.stored_values[2] and not replace(finder).pursuit.stored_values[2]
    assert_same(computed.coordinates, stored.coordinates, 1e-3)
    assert_same(computed.gains, stored.gains, 1e-2)


def test_a_whole_carrier_needs_little_memory():
    system = System(4, 1, centred(3276, 30e3))
    planted = plant(2, snr_db=0, system=system, impairments=Impairments(), users=1)
    y, known = planted.data.values, {"frequencies_hz": system.frequencies_hz}
    estimate(y[..., :64], estimator="offgrid")  # It loads the libraries.
    tracemalloc.start()
    found = quietly(estimate, y, estimator="offgrid", **known)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 3276**2 / 2 and planted.error_db(found.channels) < -15


@pytest.mark.parametrize("allocation", [np.s_[:], np.s_[100:700], np.s_[::3]])
def test_the_noise_of_a_wide_band_is_measured_in_pieces(allocation):
    planted = plant(3, paths=12, system=System(4, 2, centred(1200, 30e3)))
    y = np.full_like(planted.data.values, np.nan)
    y[..., allocation] = planted.data.values[..., allocation]
    variances, freedom = NoiseMeter(planted.data.system.measurement).measure(y).T
    assert (np.abs(variances / planted.data.noise_variances - 1) < 4 / np.sqrt(freedom)).all()
    assert (freedom > 0.6 * np.isfinite(y[0]).sum()).all()


@pytest.mark.parametrize("first", [0.3, 0.97])
@pytest.mark.parametrize("pilots", ["all", "a comb", "with a gap", "uneven"])
def test_dense_pilots_come_near_the_filter_that_knows_the_delays(pilots, first):
    """Scattering fills a twentieth of the delays, which may wrap."""
    rng = np.random.default_rng(0)
    slots = np.arange(1100) + (pilots == "uneven") * rng.uniform(-0.02, 0.02, 1100)
    system = System(4, 1, 30e3 * (slots - slots.mean()))
    taps = np.exp(-2j * np.pi * np.outer(first + np.linspace(0, 0.05, 120), slots)) / np.sqrt(120)
    h, noise = white_noise((2, 4, 1, 120), 1, rng) @ taps, white_noise((2, 4, 1, 1100), 0.1, rng)
    kept = {"a comb": slots % 2 == 0, "with a gap": np.abs(slots - 500) > 3}.get(pilots, slots > -1)
    y, seen = np.where(kept, h + noise, np.nan).astype(np.complex64), taps[:, kept]
    best = (
        y[..., kept]
        @ seen.conj().T
        @ np.linalg.solve(seen @ seen.conj().T + 0.1 * np.eye(120), taps)
    )
    estimator = PathEstimator(system, system.nominal(), Recovery("offgrid", diffuse=True))
    found, fit = estimator(y, np.full(2, 0.1), np.zeros(2, int))
    if pilots == "a comb":  # An alias fills the other subcarriers in differently.
        found, best, h = (each[..., kept] for each in (found, best, h))
    error = np.linalg.norm(found - h) ** 2
    assert error < 1.4 * np.linalg.norm(best - h) ** 2 and not fit.wiener_filtered.any()
    assert 0.5 < fit.errors.sum() * h.shape[3] / 1100 / error < 2.5

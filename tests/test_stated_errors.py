"""Stated errors and positions hold where something is not observed, or the model is wrong."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import field, mompnet, plant, quietly, stored
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import Calibration, Estimator, Prior, Recovery, Training, calibrate, estimate
from mompnet_cli.localization.positions import Status, Witness
from mompnet_cli.physics import codebooks
from mompnet_cli.physics.channels import energy, synthesize, white_noise
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.layouts import panel
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.rivals import rivals_of
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery.estimator import PathEstimator

SYSTEM = System(12, 2, centred(32, 3e6))
EXACT = ArrayImpairments(gains=False, positions=False, coupling=False)
PLANTED = plant(40, snr_db=20, system=SYSTEM, impairments=Impairments(EXACT, EXACT), users=1)
Y, VARIANCES, USERS = PLANTED.everything
OFF_GRID = PathEstimator(SYSTEM, PLANTED.hardware, Recovery("offgrid"))
SCENE = field(phases=0)
IDEAL = SCENE.through(1 / SCENE.gains[:, None, None])
SITE = {"frequencies_hz": SCENE.frequencies_hz, "bs_position": [0, 0, 10], "estimator": "offgrid"}


def without(y, where):
    y = y.copy()
    y[where] = np.nan
    return y


def excess_db(channels, fit, truth):
    return 10 * np.log10(energy(channels - truth).sum() / fit.errors.sum())


def is_confident(found):
    return (found.locations.status == Status.FIX) & (found.locations.confidence > 0.5)


def noisy(channels):
    return channels + white_noise(channels.shape, VARIANCES[0], np.random.default_rng(1))


def cluster():
    """Forty rays for each link, within a few beams and a few delay cells."""
    rng = np.random.default_rng(2)
    cosines, delays = rng.uniform(-0.4, 0.4, (2, 40, 40, 1)), rng.uniform(0.1, 0.3, (40, 40, 1))
    bs, ms = (np.exp(1j * np.pi * u * np.arange(n)) for u, n in zip(cosines, (12, 2), strict=True))
    gains = white_noise((40, 40, 1), 3e-12, rng) * np.exp(-2j * np.pi * delays * np.arange(32))
    return np.einsum("npb,npm,npk->nbmk", bs, ms, gains).astype(np.complex64)


@given(st.sets(st.integers(0, 11), min_size=2, max_size=6), st.booleans())
def test_every_high_sidelobe_of_a_literal_scan_is_among_the_rivals(kept, has_beams):
    w = codebooks.random_phases(12, 12, 2, np.random.default_rng(len(kept)))
    w, kept = w if has_beams else np.eye(12), sorted(kept)
    lost = np.delete(np.arange(12), kept)
    axis = replace(SYSTEM, combiners=w if has_beams else None, dead_bs=lost).axes[0]
    cosines = np.linspace(-1, 1, 2001)
    atoms = np.exp(1j * np.pi * np.outer(cosines, np.arange(12) - 5.5)) @ w.conj()[:, kept]
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    scan = np.abs(atoms @ atoms[1300].conj()) ** 2
    is_peak = (scan > np.roll(scan, 1)) & (scan > np.roll(scan, -1)) & (scan > 0.9)
    rivals = rivals_of(axis, np.array([[0.3]]))
    for index in np.flatnonzero(is_peak & (np.abs(cosines - 0.3) > 0.2) & (np.abs(cosines) < 0.95)):
        is_near = np.abs(0.3 + rivals.shifts[:, 0] - cosines[index]) < 0.2
        assert rivals.likeness[is_near].max(initial=0) > scan[index] - 0.05


@pytest.mark.parametrize(
    "where", [np.s_[:, 1::2], np.s_[..., 3:-3], np.s_[..., 24:], np.s_[::2, 4:7]], ids=str
)
def test_the_stated_error_covers_a_gap(where):
    assert abs(excess_db(*OFF_GRID(without(Y, where), VARIANCES, USERS), PLANTED.channels)) < 3.5


@pytest.mark.parametrize("beams", [None, 6])
def test_withholding_shows_that_a_cluster_cannot_be_extrapolated(beams):
    channels, system = cluster(), SYSTEM
    y = without(noisy(channels), np.s_[..., 24:])
    if beams:
        w = codebooks.random_phases(12, beams, 2, np.random.default_rng(0))
        system, y = (
            replace(SYSTEM, combiners=w),
            noisy(np.einsum("ba,nbmk->namk", w.conj(), channels)),
        )
    recoveries = (Recovery("offgrid", withhold=withhold) for withhold in (True, False))
    found = (PathEstimator(system, PLANTED.hardware, r)(y, VARIANCES, USERS) for r in recoveries)
    measured, assumed = (excess_db(*each, channels) for each in found)
    assert abs(measured) < 3 and assumed > 6


@pytest.mark.parametrize("beams", [None, 6, 12])
@pytest.mark.parametrize("level", [0.3, 3, 100])
def test_a_channel_without_paths_is_no_worse_than_its_input(beams, level):
    rng = np.random.default_rng(3)
    channels = white_noise((8, *SYSTEM.shape), level * VARIANCES[0], rng)
    w = codebooks.random_phases(12, beams, 2, rng) if beams else None
    system = replace(SYSTEM, combiners=w)
    clean = system.measurement.beamformed(channels)
    y, estimator = noisy(clean), PathEstimator(system, PLANTED.hardware, Recovery("offgrid"))
    found, fit = estimator(y, VARIANCES[:8], USERS[:8])
    assert energy(system.measurement.beamformed(found) - clean).sum() < energy(y - clean).sum()
    assert beams == 12 or abs(excess_db(found, fit, channels)) < 3


def test_the_papers_estimator_keeps_its_channel_and_states_what_it_leaves():
    channels = cluster()
    estimator = PathEstimator(SYSTEM, PLANTED.hardware, Recovery(max_atoms=5))
    found, fit = estimator(noisy(channels), VARIANCES, USERS)
    np.testing.assert_allclose(found, estimator.channels(fit, USERS), atol=1e-9)
    assert abs(excess_db(found, fit, channels)) < 1


def test_a_row_with_no_data_says_so():
    found = quietly(estimate, without(IDEAL, 7), **SITE)[0]
    assert np.flatnonzero(~found.fit.is_sound).tolist() == [7]
    assert found.error_variances[7] == pytest.approx(np.mean(np.abs(IDEAL) ** 2), rel=0.1)
    alone = quietly(Estimator(None, IDEAL, noise_variance=SCENE.variance, **SITE), 0 * IDEAL[0])[0]
    assert np.isinf(alone.error_variances[0])


def test_a_lost_polarization_keeps_its_prior_variance():
    turns = np.exp(2j * np.pi * np.random.default_rng(0).random((60, 1, 1, 1)))
    y, places = np.hstack([IDEAL, turns * IDEAL]), np.outer(np.arange(16) % 8 / 2, [0, 1, 0])
    ports = {"bs_antenna_positions": places, "bs_slants_deg": np.repeat([45, -45], 8)}
    found = quietly(estimate, without(y, np.s_[::2, 8:]), **SITE, **ports)[0]
    real = np.mean(np.abs(found.channels - y)[::2] ** 2)
    assert found.error_variances[::2].mean() == pytest.approx(real, rel=0.2)


@pytest.mark.parametrize("where", [np.s_[::2, 1::2], np.s_[::2, ..., 2:-2]], ids=str)
def test_only_the_rows_with_an_ambiguous_pattern_lose_their_positions(where):
    found, said = quietly(estimate, without(IDEAL, where), noise_variance=SCENE.variance, **SITE)
    assert "grating lobes" in said and is_confident(found)[1::2].all()
    assert (found.locations.status[::2] == Status.ALIASED).mean() > 0.6
    assert SCENE.errors_m(found.positions)[is_confident(found)].max() < 2


def test_the_alternatives_of_a_direction_hold_the_true_one():
    found = quietly(estimate, without(IDEAL, np.s_[:, 1::2]), **SITE)[0]
    true = SCENE.users_m[:, 1] / np.linalg.norm(SCENE.users_m - [0, 0, 10], axis=1)
    misses = np.abs(found.locations.direction_lobes[..., 0] - true[:, None])
    assert np.nanmin(misses, axis=1).max() < 0.02 and (np.nanmax(misses, axis=1) > 0.9).all()


def late(y, seconds):
    return y * np.exp(-2j * np.pi * seconds * (SCENE.frequencies_hz - 3.5e9))


def test_anchors_remove_a_common_delay_and_vouch_for_the_positions():
    y, quick = late(IDEAL, 10e-9), Training(epochs=8)
    plain = quietly(estimate, y, **SITE)[0]
    assert SCENE.error_m(plain.positions) > 2.5 and set(plain.locations.vouched_by) == {
        Witness.POWER
    }
    found = estimate(y, calibrate(y, anchors=SCENE.anchors(), training=quick, **SITE))
    assert SCENE.error_m(found.positions) < 0.1
    assert set(found.locations.vouched_by) == {Witness.POWER | Witness.ANCHORS}
    unchecked = quietly(estimate, y, prior=Prior(use_power=False), **SITE)[0]
    assert is_confident(unchecked).any() and not unchecked.locations.vouched_by.any()


def test_a_clock_that_jitters_is_noticed():
    offsets_s = np.random.default_rng(1).uniform(0, 100e-9, (60, 1, 1, 1))
    found, said = quietly(estimate, late(IDEAL, offsets_s), **SITE)
    assert "synchronized=false" in said and not is_confident(found).any()
    assert not found.locations.vouched_by.any()


def test_a_path_that_patches_a_step_of_phase_gives_no_range():
    steps = np.exp(2j * np.pi * np.random.default_rng(0).random((60, 1, 1, 4))).repeat(8, 3)
    found = quietly(estimate, IDEAL * steps, prior=Prior(use_power=False), **SITE)[0]
    assert (found.locations.status == Status.PRECEDED).mean() > 0.3
    assert not (is_confident(found) & (SCENE.errors_m(found.positions) > 2)).any()


def test_the_stored_noise_of_a_simulation_includes_its_distortions(run_dir):
    mompnet("impair", run_dir, "impairments=quantization", "impairments.distortions.adc.bits=2")
    y, h, stated = (
        stored(run_dir / "dataset.h5", name)
        for name in ("observations", "truth/channels", "noise_variance")
    )
    assert stated.mean() == pytest.approx(np.mean(np.abs(y - h) ** 2), rel=0.1)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_short_array_that_is_too_long_confuses_its_two_ends(rows):
    system = System(3 * rows, 1, centred(16, 1e6), bs_layout=panel(3 * rows, rows, 0.5))
    nominal = system.nominal()
    longer = replace(nominal, bs=nominal.bs.redirected(1.08 * np.eye(rows), np.zeros(rows)))
    cosines = np.array([[0.96, -0.1], [0.5, -0.2]])[:, :rows]
    coordinates = np.column_stack([cosines, [0, 0], [0.3, 0.15]])[:, None]
    paths = Multipath(np.ones((2, 1), complex), coordinates, np.ones(2, int))
    y = synthesize(system, longer, paths, np.zeros(2, int))
    model = Calibration(system, ["0"], longer, Recovery("offgrid"))
    found = quietly(estimate, y, model, noise_variance=1e-3, bs_position=[0, 0, 10.5])[0]
    assert found.locations.status.tolist() == [Status.ALIASED, Status.FIX]

import numpy as np
import pytest
from helpers import SYSTEM, plant

from mompnet_cli.evaluation.bounds import cramer_rao
from mompnet_cli.physics.channels import energy, synthesize, white_noise
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

HARDWARE = plant(1).hardware


def estimate(values, variance, **settings):
    estimator = PathEstimator(SYSTEM, HARDWARE, Recovery("offgrid", max_atoms=10, **settings))
    parts = [
        estimator(part, np.full(len(part), variance), np.arange(len(part)) % 2)
        for part in np.split(values, range(64, len(values), 64))
    ]
    return (
        np.concatenate([p[0] for p in parts]),
        np.concatenate([p[1].counts for p in parts]),
        parts[0][1],
    )


def observe(gains, coordinates, count, variance):
    paths = Multipath(
        np.tile(gains, (count, 1)), np.tile(coordinates, (count, 1, 1)), np.full(count, len(gains))
    )
    channels = synthesize(SYSTEM, HARDWARE, paths, np.arange(count) % 2)
    return channels, channels + white_noise(channels.shape, variance, np.random.default_rng(0))


def test_planted_paths_come_back_between_the_grid_points():
    planted = plant(10, snr_db=60)
    _, counts, fit = estimate(
        planted.data.values, planted.data.noise_variances[0], false_alarm_rate=1e-4
    )
    assert (counts == 3).all()
    strongest_first = np.argsort(-np.abs(fit.gains), axis=1)[:, :3]
    rows = np.arange(10)[:, None]
    np.testing.assert_allclose(
        fit.coordinates[rows, strongest_first], planted.paths.coordinates, atol=2e-4
    )
    np.testing.assert_allclose(fit.gains[rows, strongest_first], planted.paths.gains, rtol=1e-3)


def test_the_error_reaches_the_cramer_rao_bound():
    planted = plant(256, snr_db=10)
    channels, _, _ = estimate(
        planted.data.values, planted.data.noise_variances[0], false_alarm_rate=1e-3
    )
    bound = cramer_rao(SYSTEM.measurement, planted.paths, planted.data.noise_variances)
    assert energy(channels - planted.channels).sum() / bound.sum() == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("rate", [0.02, 0.2])
def test_noise_alone_raises_no_more_false_alarms_than_configured(rate):
    noise = white_noise((3000, *SYSTEM.shape), 1, np.random.default_rng(0))
    assert rate / 3 < np.mean(estimate(noise, 1, false_alarm_rate=rate)[1] > 0) <= rate


def test_a_user_too_weak_for_the_papers_first_step_is_found():
    at = [0.3, -0.4, 0.5]
    size = energy(observe([1], [at], 1, 0)[0])[0]
    _, values = observe([1], [at], 64, size / 28)
    paper = PathEstimator(SYSTEM, HARDWARE, Recovery(max_atoms=10))(
        values, np.full(64, size / 28), np.arange(64) % 2
    )[1]

    def found(fit):
        return np.mean(np.abs(fit.coordinates[:, 0] - at).max(axis=1) < 0.15)

    assert found(estimate(values, size / 28)[2]) > 0.85 > found(paper)


@pytest.mark.parametrize("gap", [0, 1e-4, 3e-3, 2e-2])
def test_paths_that_merge_stay_bounded(gap):
    channels, values = observe(
        [1, -0.9], [[0.2, 0.1, 0.4], [0.2 + gap, 0.1, 0.4 + gap / 10]], 16, 1e-6
    )
    estimates, _, fit = estimate(values, 1e-6)
    assert np.abs(fit.gains).max() < 5
    assert energy(estimates - channels).mean() < 30e-6


def test_a_faint_path_is_shrunk_and_a_strong_one_is_not():
    for variance, low, high in [(20, 0.88, 0.98), (0.01, 0.999, 1.001)]:
        _, values = observe([1], [[0.3, -0.4, 0.5]], 64, variance)
        estimates, counts, _ = estimate(values, variance)
        own, seen = (x[counts == 1].reshape(-1, 1024) for x in (estimates, values))
        # A least-squares fit would be orthogonal to its residual, and make this ratio 1.
        assert low < np.mean(np.vecdot(own, own).real / np.vecdot(own, seen).real) < high


def test_on_the_grid_the_same_threshold_leaves_noise_alone_and_keeps_paths():
    recovery, users = Recovery(stop="false_alarm"), np.arange(200) % 2
    noise = white_noise((200, *SYSTEM.shape), 1, np.random.default_rng(0))
    counts = PathEstimator(SYSTEM, HARDWARE, recovery).fit(noise, np.ones(200), users).counts
    assert np.mean(counts > 0) <= recovery.false_alarm_rate
    planted = plant(50, snr_db=0)
    ours, papers = (
        PathEstimator(SYSTEM, planted.hardware, r)(*planted.everything)
        for r in (recovery, Recovery())
    )
    assert (
        np.median(ours[1].counts) == 3
        and planted.error_db(ours[0]) < planted.error_db(papers[0]) - 1
    )

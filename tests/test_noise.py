from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, plant

from mompnet_cli.physics.channels import white_noise
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.noise import NoiseMeter, pool

WIDE = System(8, 4, centred(128, 1e6))


@pytest.mark.parametrize(
    ("system", "paths", "snr_db"),
    [
        (SYSTEM, 3, -5),
        (SYSTEM, 3, 70),
        (WIDE, 40, 30),
        (System(16, 8, centred(32, 1e6)), 20, 30),
        (System(4, 1, centred(128, 1e6)), 8, 20),
        (replace(WIDE, missing=np.arange(40, 60)), 6, 40),
    ],
    ids=["faint", "clean", "rich", "fills the delays", "few antennas", "gap"],
)
def test_the_noise_variance_is_found_without_calibration(system, paths, snr_db):
    data = plant(40, paths, snr_db, system=system).data
    variances, _ = pool(NoiseMeter(system.measurement).measure(data.values))
    assert np.median(variances) == pytest.approx(data.noise_variances[0], rel=0.05, abs=0)


@pytest.mark.parametrize(("paths", "snr_db"), [(3, 5), (12, 10), (3, 40)])
def test_estimating_the_noise_costs_under_half_a_decibel(paths, snr_db):
    planted = plant(64, paths, snr_db)
    values, known, users = planted.everything
    estimator = PathEstimator(SYSTEM, planted.hardware)
    measured, _ = pool(NoiseMeter(SYSTEM.measurement).measure(values))
    without, knowing = (planted.error_db(estimator(values, v, users)[0]) for v in (measured, known))
    assert without < knowing + 0.5


def test_variances_are_pooled_only_if_they_agree():
    noise = white_noise((30, *SYSTEM.shape), 1, np.random.default_rng(0))
    variances, shared = pool(NoiseMeter(SYSTEM.measurement).measure(noise))
    assert shared and np.ptp(variances) == 0
    scales = np.geomspace(0.1, 10, 30)
    variances, shared = pool(
        NoiseMeter(SYSTEM.measurement).measure(noise * scales[:, None, None, None])
    )
    assert not shared
    np.testing.assert_allclose(variances, scales**2, rtol=0.12)

"""Properties that hold for every estimator."""

import numpy as np
import pytest
from helpers import SYSTEM, assert_same, plant

from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import METHODS, Recovery

PLANTED = plant(8, snr_db=5)


@pytest.fixture(params=METHODS)
def estimator(request):
    return PathEstimator(SYSTEM, PLANTED.hardware, Recovery(request.param, max_atoms=10))


def test_it_removes_most_of_the_noise(estimator):
    assert PLANTED.error_db(estimator(*PLANTED.everything)[0]) < -5 - 10


def test_a_row_does_not_depend_on_the_others(estimator):
    together = estimator(*PLANTED.everything)[0]
    rows = np.array([5, 2])
    assert_same(estimator(*PLANTED.data.read(rows))[0], together[rows])


@pytest.mark.parametrize("factor", [2.0**-50, 2.0**80, -1j])
def test_it_follows_a_common_factor(estimator, factor):
    values, variances, users = PLANTED.everything
    scaled = estimator(values * factor, variances * abs(factor) ** 2, users)[0]
    np.testing.assert_allclose(scaled / factor, estimator(values, variances, users)[0], atol=1e-8)


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_silence_gives_silence(estimator, nothing):
    values = np.full((1, *SYSTEM.shape), nothing, np.complex64)
    assert not estimator(values, np.zeros(1), np.zeros(1, int))[0].any()

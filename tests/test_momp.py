from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, plant
from hypothesis import given
from hypothesis import strategies as st
from numpy_momp import gram_momp

from mompnet_cli.physics.channels import synthesize, white_noise
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery import momp, reference
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.kernels.dictionary import Dictionary, Task
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.kernels.holes import Holes
from mompnet_cli.recovery.settings import Recovery

RECOVERY = Recovery(max_atoms=10)
SYSTEMS = {
    "uniform": SYSTEM,
    "gaps": replace(SYSTEM, missing=np.array([0, 5, 6, 20])),
    "descending": replace(SYSTEM, offsets_hz=SYSTEM.offsets_hz[::-1]),
    "uneven": replace(SYSTEM, offsets_hz=SYSTEM.offsets_hz + 1e6 * np.sin(np.arange(32))),
}


def assert_literal(planted, recovery, literal=reference.momp, **options):
    system = planted.data.system
    estimates, fit = PathEstimator(system, planted.hardware, recovery)(*planted.everything)
    for ours, count, y, variance, user in zip(
        estimates, fit.counts, *planted.everything, strict=True
    ):
        dictionaries = reference.dictionaries(system, planted.hardware, user, recovery.oversampling)
        expected, support = literal(
            y[..., system.observed], dictionaries, variance, recovery.max_atoms, **options
        )
        assert count == len(support)
        assert np.linalg.norm(ours[..., system.observed] - expected) < 1e-4 * np.linalg.norm(
            expected
        )
    return fit


@pytest.mark.parametrize("name", SYSTEMS)
def test_momp_is_the_literal_algorithm(name):
    assert_literal(plant(8, snr_db=5, system=SYSTEMS[name]), RECOVERY)


def test_so_is_momp_on_rows_that_stop_at_different_times():
    counts = assert_literal(plant(20, snr_db=0), RECOVERY).counts
    assert counts.max() >= 2 * counts.min()


def test_so_is_momp_with_a_clock_offset():
    assert_literal(plant(4, impairments=Impairments(clock_offset_ppm=500)), RECOVERY)


def test_the_benchmarks_gram_form_agrees_too():
    assert_literal(plant(4), RECOVERY, literal=gram_momp)


def test_the_exact_search_is_omp():
    assert_literal(plant(4), Recovery(oversampling=3, max_atoms=5, search="exact"), exact=True)


@pytest.mark.parametrize("shape", [(8, 1, 32), (8, 4, 1), (1, 4, 32), (12, 1, 1), (40, 2, 131)])
def test_so_is_momp_at_any_size(shape):
    system = System(*shape[:2], centred(shape[2], 3e6))
    planted = plant(3, snr_db=10, system=system)
    estimates = PathEstimator(system, planted.hardware, RECOVERY)(*planted.everything)[0]
    for ours, y, variance, user in zip(estimates, *planted.everything, strict=True):
        dictionaries = [
            d for d in reference.dictionaries(system, planted.hardware, user) if len(d) > 1
        ]
        expected = reference.momp(y.squeeze(), dictionaries, variance, 10)[0]
        assert np.linalg.norm(ours.squeeze() - expected) < 1e-4 * np.linalg.norm(expected)


def test_any_mixing_matrices_with_any_number_of_coordinates():
    rng, factors = np.random.default_rng(1), []
    for length, coordinates in [(6, 2), (3, 1), (5, 3)]:
        manifold = Manifold(white_noise((1, length, 7), 1, rng), rng.random((1, 7, coordinates)))
        factors.append(Dictionary.of(manifold, rng.uniform(-1, 1, (4 * length, coordinates))))
    observations, found = white_noise((5, 18, 5), 1, rng), Found.empty(5, 4, 6)
    tasks = [Task(0, factors, Holes.of(None), ())]
    momp.pursue(tasks, Rules(2, False, 0.0), [observations], np.zeros(5), np.arange(5), found)
    for y, coordinates in zip(observations, found.coordinates, strict=True):
        support = reference.momp(y.reshape(6, 3, 5), [f.atoms.T for f in factors], 0, max_atoms=4)[
            1
        ]
        expected = np.hstack([f.grid[i] for f, i in zip(factors, support.T, strict=True)])
        np.testing.assert_array_equal(coordinates, expected)


@given(st.integers(25, 200), st.integers(4, 12), st.integers(0, 10**6))
def test_the_fast_delay_search_misses_no_best_atom(subcarriers, oversampling, seed):
    system = System(1, 1, centred(subcarriers, 1e6))
    noise = white_noise((40, *system.shape), 1, np.random.default_rng(seed))
    estimator = PathEstimator(
        system, system.nominal(), Recovery(oversampling=oversampling, max_atoms=1)
    )
    best = (
        np.abs(np.fft.ifft(noise[:, 0, 0], oversampling * subcarriers, norm="forward")) ** 2
    ).max(axis=1)
    found = estimator.fit(noise, np.zeros(40), np.zeros(40, int)).energies[:, 0]
    np.testing.assert_allclose(found, best / subcarriers, rtol=1e-4)


@given(st.integers(0, 79), st.integers(0, 39), st.integers(0, 319), st.integers(-20, 20))
def test_a_path_on_the_grid_is_found_at_any_scale(bs, ms, delay, exponent):
    hardware, users = plant(1).hardware, np.array([1])
    at = [grid[i] for grid, i in zip(SYSTEM.grids(10), (bs, ms, delay), strict=True)]
    gain = (0.6 - 0.8j) * 10.0**exponent
    y = synthesize(
        SYSTEM, hardware, Multipath(np.array([[gain]]), np.array([[at]]), np.array([1])), users
    )
    _, fit = PathEstimator(SYSTEM, hardware, RECOVERY)(y, np.array([1e-4 * abs(gain) ** 2]), users)
    assert fit.counts[0] == 1
    np.testing.assert_allclose(fit.coordinates[0, 0], at)
    assert fit.gains[0, 0] / gain == pytest.approx(1, abs=1e-5)

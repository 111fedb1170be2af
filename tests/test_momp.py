from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, plant
from hypothesis import given
from hypothesis import strategies as st
from numpy_momp import gram_momp, literal_momp, unit_dictionaries

from mompnet_cli.physics.channels import Multipath, synthesize, white_noise
from mompnet_cli.physics.impairments import Impairments
from mompnet_cli.recovery import devices
from mompnet_cli.recovery.batching import Batch
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.estimator import Estimator
from mompnet_cli.recovery.momp import Pursuit, momp
from mompnet_cli.recovery.settings import Recovery

RECOVERY = Recovery(max_atoms=10)
SYSTEMS = {
    "uniform": SYSTEM,
    "gaps": replace(SYSTEM, missing=np.array([0, 5, 6, 20])),
    "descending": replace(SYSTEM, offsets_hz=SYSTEM.offsets_hz[::-1]),
    "uneven": replace(SYSTEM, offsets_hz=SYSTEM.offsets_hz + 1e6 * np.sin(np.arange(32))),
}


def assert_literal(planted, recovery, workload, reference=literal_momp, **options):
    system = planted.data.system
    estimates, fit = Estimator(system, planted.hardware, recovery, workload=workload)(
        *planted.everything
    )
    for ours, count, y, variance, user in zip(
        estimates, fit.counts, *planted.everything, strict=True
    ):
        dictionaries = unit_dictionaries(system, planted.hardware, user, recovery.oversampling)
        expected, support = reference(
            y[..., system.observed], dictionaries, variance, recovery.max_atoms, **options
        )
        assert count == len(support)
        assert np.linalg.norm(ours[..., system.observed] - expected) < 1e-4 * np.linalg.norm(
            expected
        )
    return fit


@pytest.mark.parametrize("name", SYSTEMS)
def test_momp_is_the_literal_algorithm(name):
    assert_literal(plant(8, snr_db=5, system=SYSTEMS[name]), RECOVERY, workload=1)


def test_so_is_the_compiled_form_whose_rows_stop_at_different_times():
    counts = assert_literal(plant(20, snr_db=0), RECOVERY, workload=1e9).counts
    assert counts.max() >= 2 * counts.min()


def test_so_is_the_form_for_a_gpu(monkeypatch):
    monkeypatch.setattr(devices, "has_gpu", lambda: True)
    assert_literal(plant(8, snr_db=0), RECOVERY, workload=1)


def test_so_is_momp_with_a_clock_offset():
    assert_literal(plant(4, impairments=Impairments(clock_offset_ppm=500)), RECOVERY, workload=1)


def test_the_benchmarks_gram_form_agrees_too():
    assert_literal(plant(4), RECOVERY, workload=1, reference=gram_momp)


def test_the_exact_search_is_omp():
    assert_literal(
        plant(4), Recovery(oversampling=3, max_atoms=5, search="exact"), workload=1, exact=True
    )


@pytest.mark.parametrize("lengths", [(12,), (5, 6), (3, 4, 2, 5)])
def test_any_number_of_arbitrary_dictionaries(lengths):
    rng = np.random.default_rng(1)
    atoms = [white_noise((3 * n, n), 1, rng) for n in lengths]
    observations = white_noise((5, *lengths), 1, rng)
    batch = replace(Batch.of(observations, np.zeros(5), np.zeros(5, int), 5), compiled=False)
    support = momp(
        Pursuit(tuple(Dictionary.from_atoms(a[None]) for a in atoms), max_atoms=4), batch
    )
    units = [(a / np.linalg.norm(a, axis=1, keepdims=True)).T for a in atoms]
    for y, indices in zip(observations, support.indices, strict=True):
        np.testing.assert_array_equal(indices, literal_momp(y, units, 0, max_atoms=4)[1])


@given(st.integers(0, 79), st.integers(0, 39), st.integers(0, 319), st.integers(-20, 20))
def test_a_path_on_the_grid_is_found_at_any_scale(bs, ms, delay, exponent):
    hardware, users = plant(1).hardware, np.array([1])
    at = [grid[i] for grid, i in zip(SYSTEM.grids(10), (bs, ms, delay), strict=True)]
    gain = (0.6 - 0.8j) * 10.0**exponent
    y = synthesize(
        SYSTEM, hardware, Multipath(np.array([[gain]]), np.array([[at]]), np.array([1])), users
    )
    _, fit = Estimator(SYSTEM, hardware, RECOVERY, workload=1)(
        y, np.array([1e-4 * abs(gain) ** 2]), users
    )
    assert fit.counts[0] == 1
    np.testing.assert_allclose(fit.coordinates[0, 0], at)
    assert fit.gains[0, 0] / gain == pytest.approx(1, abs=1e-5)

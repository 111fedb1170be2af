import numpy as np
import pytest
from helpers import SYSTEM, plant
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli.evaluation.bounds import cramer_rao, genie
from mompnet_cli.evaluation.lmmse import KroneckerLmmse
from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.evaluation.parameters import parameter_errors
from mompnet_cli.evaluation.sweeps import Job, over_seeds
from mompnet_cli.physics.channels import energy, synthesize, white_noise
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.physics.paths import Multipath


def test_the_three_kinds_of_nmse():
    figures = nmse_db(np.array([1.0, 1, 1]), np.array([1.0, 10, 1000]))
    assert figures == pytest.approx({"mean": -4.353, "median": -10, "pooled": -25.276}, abs=1e-3)


@given(st.floats(-1, 1), st.floats(0.8, 1.2), st.floats(-0.3, 0.3), st.floats(-3, 3))
def test_aligned_errors_ignore_the_four_freedoms(shift, stretch, ramp, phase):
    bs = plant(1).hardware.bs
    gains = 3 * bs.gains * np.exp(1j * (phase + 2 * np.pi * ramp * bs.positions))
    errors = parameter_errors(
        Aperture(gains, stretch * bs.positions + shift, bs.coupling), bs, 0.01
    )
    assert errors["gain_mae_aligned"] < 1e-9 and errors["position_mae_aligned_m"] < 1e-9
    assert errors["position_mae_m"] == pytest.approx(
        0.01 * np.abs((stretch - 1) * bs.positions + shift).mean()
    )


def test_the_genie_keeps_one_noise_variance_for_each_path():
    planted = plant(300)
    estimates = genie(
        SYSTEM, planted.hardware, planted.paths, planted.data.users, planted.data.values
    )
    assert energy(estimates - planted.channels).mean() / planted.data.noise_variances[
        0
    ] == pytest.approx(3, rel=0.1)


def test_lmmse_nears_the_wiener_filter_of_a_planted_kronecker_covariance():
    rng = np.random.default_rng(0)
    roots = [white_noise((n, n), 1, rng) * 0.75 ** np.arange(n) for n in (4, 3, 8)]
    channels = np.einsum(
        "ai,bj,ck,nijk->nabc", *roots, white_noise((2000, 4, 3, 8), 1, rng), optimize=True
    )
    variances = np.full(2000, np.mean(np.abs(channels) ** 2))
    noisy = channels + white_noise(channels.shape, variances[0], rng)
    root = np.kron(np.kron(*roots[:2]), roots[2])
    powers = np.linalg.svd(root, compute_uv=False) ** 2
    wiener = np.sum(powers * variances[0] / (powers + variances[0]))
    lmmse = KroneckerLmmse()
    lmmse.fit((half, variances[:1000]) for half in np.split(noisy, 2))
    assert energy(lmmse(noisy, variances) - channels).mean() == pytest.approx(wiener, rel=0.06)


def test_intervals_are_students():
    (estimate,) = over_seeds(("5",), [Job({}, {}, {"nmse": value}) for value in (1, 2, 3)])
    assert (estimate.mean, estimate.margin) == pytest.approx((2, 4.3027 / np.sqrt(3)), rel=1e-4)


def test_the_authors_gain_error_keeps_a_common_phase():
    bs = plant(1).hardware.bs
    errors = parameter_errors(Aperture(2j * bs.gains, bs.positions, bs.coupling), bs, 1)
    expected = np.sqrt(2) * np.abs(bs.gains).mean() / np.linalg.norm(bs.gains)
    assert errors["gain_mae_unit_norm"] == pytest.approx(expected) and errors["gain_mae"] < 1e-9


def test_the_cramer_rao_figure_is_that_of_a_numerical_fisher_matrix():
    planted = plant(1, paths=3)
    paths, variance = planted.paths, planted.data.noise_variances

    def channel(change):
        gains = paths.gains * (1 + change[:3] + 1j * change[3:6])
        moved = Multipath(gains, paths.coordinates + change[6:].reshape(3, 3), paths.counts)
        return synthesize(SYSTEM, planted.hardware, moved, planted.data.users).ravel()

    steps = 1e-4 * np.eye(15)
    jacobian = np.column_stack([(channel(d) - channel(-d)) / 2e-4 for d in steps])

    # The Fisher matrix is the curvature of the expected negative log-likelihood.
    def cost(change):
        return np.linalg.norm(channel(change) - channel(0 * change)) ** 2 / variance[0]

    fisher = [
        [(cost(a + b) - cost(a - b) - cost(b - a) + cost(-a - b)) / 4e-8 for a in steps]
        for b in steps
    ]
    bound = np.trace(np.linalg.solve(fisher, jacobian.conj().T @ jacobian)).real
    assert cramer_rao(SYSTEM.measurement, paths, variance)[0] == pytest.approx(
        bound, rel=1e-3, abs=0
    )


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_the_kronecker_lmmse_is_no_worse_than_least_squares_on_other_channels(snr_db):
    seen, others = plant(4, snr_db=snr_db), plant(20, snr_db=snr_db, seed=1)
    lmmse = KroneckerLmmse()
    lmmse.fit([seen.everything])
    y, variances, _ = others.everything
    assert others.error_db(lmmse(y, variances)) < others.error_db(y) + 0.05

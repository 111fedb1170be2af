"""Hybrid beamforming, on observations that are written out here as Wᴴ (H F + N)."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import (
    COURTYARD_TRACE,
    assert_same,
    field,
    metrics,
    mompnet,
    plant,
    quietly,
    refusal,
    stored,
)

from mompnet_cli import Calibration, Estimator, InputError, Recovery, calibrate, estimate, load
from mompnet_cli.checks.array import deaf_beams
from mompnet_cli.evaluation import bounds
from mompnet_cli.evaluation.somp import somp
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics import codebooks
from mompnet_cli.physics.channels import synthesize, white_noise
from mompnet_cli.physics.simulation import observe
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery import reference
from mompnet_cli.recovery.estimator import PathEstimator

SYSTEM = System(12, 4, centred(32, 3e6))
PLANTED = plant(40, snr_db=25, system=SYSTEM, users=1)
VARIANCE = PLANTED.data.noise_variances[0]
RNG = np.random.default_rng(0)
W, F = codebooks.random_phases(12, 9, 2, RNG), codebooks.random_phases(4, 4, 3, RNG)


def received(channels, w, f, variance=VARIANCE, chains=None):
    """Each group of `chains` beams meets the antennas' noise anew."""
    rng, sent = np.random.default_rng(1), np.einsum("nbms,mj->nbjs", channels, f)
    groups = np.split(w, range(chains or len(w), w.shape[1], chains or len(w)), axis=1)
    noisy = (sent + white_noise(sent.shape, variance, rng) for _ in groups)
    parts = [np.einsum("bi,nbjs->nijs", g.conj(), y) for g, y in zip(groups, noisy, strict=True)]
    return np.concatenate(parts, axis=1).astype(np.complex64)


def true_model(**recovery):
    return Calibration(SYSTEM, ["0"], PLANTED.hardware, Recovery("offgrid", **recovery))


@pytest.mark.parametrize("lost", [[], [2, 7]])
def test_momp_behind_beams_is_the_literal_one_on_whitened_beams(lost):
    system = replace(SYSTEM, combiners=3 * W, precoders=2 * F, rf_chains=9)
    y, kept = received(PLANTED.channels[:4], 3 * W, 2 * F), np.delete(np.arange(9), lost)
    y[:, lost] = 0
    estimator = PathEstimator(system, PLANTED.hardware, Recovery(max_atoms=5))
    ours = system.measurement.beamformed(estimator(y, np.zeros(4), np.zeros(4, int))[0])[:, kept]

    colouring = np.linalg.cholesky(W[:, kept].conj().T @ W[:, kept])
    whitening, (bs, ms, delays) = (
        np.linalg.inv(colouring),
        reference.dictionaries(SYSTEM, PLANTED.hardware, 0),
    )
    seen = [
        d / np.linalg.norm(d, axis=0)
        for d in (whitening @ W[:, kept].conj().T @ bs, F.T @ ms, delays)
    ]
    for each, estimate_ in zip(y, ours, strict=True):
        literal = reference.momp(np.tensordot(whitening, each[kept], 1), seen, 0, max_atoms=5)[0]
        literal = np.tensordot(colouring, literal, 1)
        assert np.linalg.norm(estimate_ - literal) < 1e-3 * np.linalg.norm(literal)


@pytest.mark.parametrize("chains", [1, 3, 9])
def test_the_noise_shows_how_many_beams_share_it_and_the_simulator_agrees(chains):
    y = received(PLANTED.channels, W, F, chains=chains)
    built, said = quietly(Estimator, true_model(), y, combiners=W, precoders=F)
    found = built(y, noise_variance=VARIANCE)
    assert built._surroundings.system.rf_chains == chains and "noise" not in said
    assert PLANTED.error_db(found.channels) < -43 and found.paths.counts.mean() < 3.2

    system = replace(SYSTEM, combiners=W, precoders=F, rf_chains=chains)
    ours = observe(system, 0 * PLANTED.channels, np.ones(40), 0, np.arange(40))
    theirs = received(0 * PLANTED.channels, W, F, 1, chains)
    covariances = [np.einsum("nims,njms->ij", n, n.conj()) / n[:, 0].size for n in (ours, theirs)]
    np.testing.assert_allclose(*covariances, atol=0.07)


def test_the_hardware_is_learned_behind_beams_and_users_are_located(tmp_path):
    site = field()
    w, f = codebooks.random_phases(8, 7, 2, np.random.default_rng(3)), 5 * F
    y, known = received(site.channels, w, f, site.variance), {"bs_position": [0, 0, 10]}
    known |= {"frequencies_hz": site.frequencies_hz, "anchors": site.anchors()}
    calibration, said = quietly(
        calibrate, y, combiners=w, precoders=f, estimator="offgrid", **known
    )
    calibration.save(tmp_path)
    found = estimate(y, load(tmp_path))
    assert not said and site.error_db(found.channels) < -42 and site.error_m(found.positions) < 0.05
    assert (
        site.error_db(estimate(site.y, calibration).channels) < -35
    )  # It holds without beams too.
    np.testing.assert_allclose(
        Estimator(calibration)(y[3], noise_variance=found.noise_variances[3]).channels[0],
        found.channels[3],
        atol=1e-5,
    )


@pytest.mark.filterwarnings("ignore:Power does not fall")
def test_a_full_sweep_is_undone_so_that_cables_can_be_removed():
    hardware = replace(
        PLANTED.hardware, bs=PLANTED.hardware.bs.delayed(np.linspace(-3, 3, 12) ** 2)
    )
    channels = synthesize(SYSTEM, hardware, PLANTED.paths, np.zeros(40, int))
    model, sweep = (
        replace(true_model(), hardware=hardware),
        codebooks.dft_sweep(SYSTEM.designs[0], 12),
    )
    found = estimate(received(channels, sweep, np.eye(4)), model, combiners=sweep)
    assert replace(PLANTED, channels=channels).error_db(found.channels) < -45
    with pytest.raises(InputError, match="cannot be removed behind"):
        estimate(received(channels, W, np.eye(4)), model, combiners=W)


def test_the_bound_is_that_of_a_numerical_jacobian():
    system, one = replace(SYSTEM, combiners=W, precoders=F, rf_chains=9), np.zeros(1, int)
    paths = plant(1, system=SYSTEM, users=1).paths
    start = np.concatenate([paths.gains.view(float).ravel() * 1e5, paths.coordinates.ravel()])

    def channel(x):
        moved = replace(paths, gains=x[:6].view(complex)[None], coordinates=x[6:].reshape(1, 3, 3))
        return synthesize(SYSTEM, PLANTED.hardware, moved, one)[0]

    slopes = np.array([channel(start + e) - channel(start - e) for e in 1e-6 * np.eye(15)]) / 2e-6
    mask = np.arange(32) % 3 > 0
    seen = np.einsum("ab,pbms,mj->pajs", W @ np.linalg.pinv(W), slopes, F)[..., mask].reshape(
        15, -1
    )
    whole, information = ((j.conj() @ j.T).real for j in (slopes.reshape(15, -1), seen))
    own = replace(system, missing=np.flatnonzero(~mask)).measurement
    ours = bounds.cramer_rao_through([own], PLANTED.hardware, paths, one)
    assert ours == pytest.approx(np.trace(np.linalg.solve(information, whole)) / 2, rel=1e-4)


def test_simultaneous_omp_finds_paths_that_lie_on_its_grid():
    system, coordinates = (
        replace(SYSTEM, combiners=W, rf_chains=9),
        PLANTED.paths.coordinates.copy(),
    )
    for axis, grid in enumerate(SYSTEM.grids(4)[:2]):
        coordinates[..., axis] = grid[np.searchsorted(grid, coordinates[..., axis])]
    paths = replace(PLANTED.paths, coordinates=coordinates, counts=np.ones(40, int))
    channels = synthesize(SYSTEM, PLANTED.hardware, paths, np.zeros(40, int))
    y = received(channels, W, np.eye(4), 1e-18)
    found = somp(PLANTED.hardware, system.observe(y), np.full(40, 1e-16))
    assert replace(PLANTED, channels=channels).error_db(found) < -60


@pytest.mark.parametrize(
    ("beams", "finding"),
    [
        (codebooks.dft_sweep(SYSTEM.designs[0], 12)[:, :6], "hardly hear"),
        (codebooks.subarrays(12, 12, 2, 3, RNG), None),
        (W, None),
    ],
)
def test_a_codebook_that_misses_directions_draws_a_notice(beams, finding):
    data = SimpleNamespace(system=replace(SYSTEM, combiners=beams))
    notices = deaf_beams(SimpleNamespace(data=data, prior=Prior()))
    assert [finding in notice.message for notice in notices] == [True] * bool(finding)


@pytest.mark.parametrize(
    ("combiners", "cause"),
    [
        (W.T, "Transpose it"),
        (W[:, :5], "have 9 BS beams"),
        (W[None], "list every beam"),
        (0 * W, "norm is 0"),
    ],
)
def test_a_wrong_matrix_is_refused(combiners, cause):
    with pytest.raises(InputError, match=cause):
        estimate(received(PLANTED.channels[:2], W, F), combiners=combiners)


def test_the_commands_simulate_import_and_score_beams(tmp_path, capsys):
    w = codebooks.random_phases(8, 7, 2, np.random.default_rng(3))
    np.savez(tmp_path / "beams.npz", combiners=w)
    made, taken = tmp_path / "made", tmp_path / "taken"
    mompnet(
        "generate",
        made,
        f"source={COURTYARD_TRACE}",
        f"system.codebook={tmp_path}/beams.npz",
        "snr_db=20",
    )
    y = stored(made / "dataset.h5", "observations")
    assert y.shape[1:3] == (7, 4) and "through 7×4 beams" in capsys.readouterr().out
    mompnet("train", made, "hardware=full")
    assert "cables' delays are not learned" in capsys.readouterr().out
    mompnet("evaluate", made, "evaluate.compare=[ideal,bounds,somp]", "evaluate.figures=false")
    scores = {name: each["pooled"] for name, each in metrics(made)["nmse_db"].items()}
    assert (
        scores["genie"] < scores["learned"] < min(scores["crb"] + 4, scores["somp"], scores["ls"])
    )
    assert "behind beams" in refusal(capsys, "correct", made)

    np.savez(
        tmp_path / "in.npz",
        y=y,
        combiners=w,
        user=stored(made / "dataset.h5", "user"),
        frequencies_hz=stored(made / "dataset.h5", "system/frequencies_hz"),
    )
    mompnet("import", taken, f"source={tmp_path}/in.npz")
    mompnet("evaluate", taken, f"model={made}", "evaluate.compare=[]", "evaluate.figures=false")
    for scores in (metrics(taken)[name] for name in ("withheld_db", "withheld_antennas_db")):
        assert scores["learned"]["pooled"] < scores["noise_floor"]["pooled"] + 1


def test_the_keras_model_takes_beams_and_gaps_and_is_saved(tmp_path):
    from mompnet_cli import MOMPnet
    from mompnet_cli.learning.backend import keras, tf

    net = MOMPnet((12, 4, 32), 1, estimator=Recovery(max_atoms=1), combiners=W, precoders=F)
    y = received(PLANTED.channels[:6], W, F)
    y[0, 2], y[1, :, 1], y[2, ..., ::3] = np.nan, np.nan, np.nan
    inputs = y, np.zeros(6, int), np.zeros(6)

    def loss():
        return net.compute_loss(inputs, None, net(inputs))

    with tf.GradientTape() as tape:
        value = loss()
    gains, step = net.hardware["bs_gains"], 1e-3 * RNG.normal(size=(1, 2, 12))
    slope, before = np.sum(tape.gradient(value, gains) * step), gains.numpy()
    values = [(gains.assign(before + sign * step), float(loss()))[1] for sign in (1, -1)]
    assert slope == pytest.approx((values[0] - values[1]) / 2, rel=0.02)

    net.save(tmp_path / "net.keras")
    assert_same(keras.saving.load_model(tmp_path / "net.keras")(inputs), net(inputs))

from dataclasses import replace

import numpy as np
import pytest
from backpropagation import full_gradients
from helpers import PAPER_MODEL, REALISTIC, SYSTEM, from_vectors, plant, to_vectors

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.gradients import Backward
from mompnet_cli.learning.updates import Updater
from mompnet_cli.physics.channels import atoms as path_atoms
from mompnet_cli.physics.channels import synthesize
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

PLANTED = plant(2, seed=3)
# Somewhere that is neither nominal nor true, with every kind of parameter in play.
MILD = ArrayImpairments(amplitude_spread=0.1, phase_spread_rad=0.1, position_spread=0.05)
HARDWARE = Impairments(MILD, MILD, 200).apply(SYSTEM.nominal(2), np.random.default_rng(9), SYSTEM)
ESTIMATOR = PathEstimator(SYSTEM, HARDWARE, Recovery(max_atoms=4))


def evidence_of(estimator, batch, learned, second_order=False):
    model = Calibration(estimator.system, ["0", "1"], estimator.hardware)
    return Backward(model, Updater.of(model, learned, second_order)).at(estimator)(*batch)[1]


@pytest.fixture(scope="module")
def found():
    evidence = evidence_of(ESTIMATOR, PLANTED.everything, PAPER_MODEL)
    return ESTIMATOR(*PLANTED.everything)[1], [-2 * evidence[axis].descent for axis in range(3)]


def cost(vectors, fit, observations):
    """Σ ‖y - ĥ‖² / ‖y‖² on a fixed support, solving for the gains afresh."""
    factors = path_atoms(SYSTEM, from_vectors(vectors), fit, PLANTED.data.users)[0]
    atoms = np.einsum("nkb,nkm,nks->nbmsk", *factors).reshape(2, 1024, -1)
    rows = zip(atoms, observations.reshape(2, -1).astype(complex), strict=True)
    pairs = [(a[np.isfinite(y)], y[np.isfinite(y)]) for a, y in rows]
    return sum(np.linalg.lstsq(a, y)[1][0] / np.vdot(y, y).real for a, y in pairs)


@pytest.mark.parametrize("has_gaps", [False, True])
def test_gradients_match_finite_differences(has_gaps):
    y, *rest = PLANTED.everything
    if has_gaps:
        y = np.where(np.random.default_rng(0).random(y.shape) < 0.3, np.nan, y)
        y[0, 2] = y[1, ..., 5] = np.nan
    fit, evidence = ESTIMATOR.fit(y, *rest), evidence_of(ESTIMATOR, (y, *rest), PAPER_MODEL)
    gradients = [-2 * evidence[axis].descent for axis in range(3)]
    for axis, gradient in enumerate(gradients):
        expected, step = np.zeros_like(gradient), 1e-6 if axis < 2 else 1e-2
        for index in np.ndindex(gradient.shape):
            up, down = to_vectors(HARDWARE), to_vectors(HARDWARE)
            up[axis][index] += step
            down[axis][index] -= step
            expected[index] = (cost(up, fit, y) - cost(down, fit, y)) / (2 * step)
        assert np.linalg.norm(gradient - expected) < 1e-3 * np.linalg.norm(expected)


def test_gradients_match_backpropagation_through_the_unfolded_network(found):
    expected = full_gradients(SYSTEM, HARDWARE, *PLANTED.everything, max_atoms=4)
    for gradient, reference in zip(found[1], expected, strict=True):
        assert np.linalg.norm(gradient - reference) < 1e-3 * np.linalg.norm(reference)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_normal_equations_are_those_of_a_numerical_jacobian(axis):
    estimator = replace(ESTIMATOR, recovery=Recovery(max_atoms=2))
    row = PLANTED.data.read(np.array([0]))
    fit, y = estimator(*row)[1], row[0].ravel().astype(complex)
    evidence = evidence_of(estimator, row, PAPER_MODEL[:-1], second_order=True)[axis]
    size = evidence.descent.shape[1]

    def channel(change):
        vectors = to_vectors(HARDWARE)
        vectors[axis][0] += change[:size]
        gains = fit.gains * (1 + change[size : size + 2] + 1j * change[size + 2 : size + 4])
        paths = Multipath(gains, fit.coordinates + change[size + 4 :].reshape(2, 3), fit.counts)
        return synthesize(SYSTEM, from_vectors(vectors), paths, row[2]).ravel().view(float)

    jacobian = np.column_stack(
        [(channel(d) - channel(-d)) / 2e-6 for d in 1e-6 * np.eye(size + 10)]
    )
    own, paths = jacobian[:, :size], jacobian[:, size:]
    free = own - paths @ np.linalg.lstsq(paths, own)[0]
    residual = y.view(float) - channel(np.zeros(size + 10))
    weight = 2 * y.size / (residual @ residual)
    for ours, expected in [
        (evidence.curvature[0], free.T @ free),
        (evidence.descent[0], free.T @ residual),
    ]:
        assert np.linalg.norm(ours - weight * expected) < 0.01 * np.linalg.norm(weight * expected)


WHOLE = plant(1, seed=4, snr_db=30, impairments=REALISTIC, users=1)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_those_of_a_whole_radio_are_too(axis):
    hardware = WHOLE.hardware.including(HARDWARE_MODELS["full"].blocks, 32)
    off = [
        v + 0.02 * np.random.default_rng(0).standard_normal(v.shape) for v in to_vectors(hardware)
    ]
    off[2][:, 0] = 0  # the clock
    hardware = from_vectors(off, hardware)
    estimator, row = PathEstimator(SYSTEM, hardware, Recovery(max_atoms=2)), WHOLE.everything
    fit, y = estimator(*row)[1], row[0].ravel().astype(complex)
    model = Calibration(SYSTEM, ["0"], hardware)
    backward = Backward(model, Updater.of(model, HARDWARE_MODELS["full"].blocks, True))
    evidence, basis = backward.at(estimator)(*row)[1][axis], backward.updater.parameters[axis].basis
    size, learned = basis.shape[1], backward.updater.parameters[axis].learned

    def channel(change):
        vectors = to_vectors(hardware)
        vectors[axis][0] += basis @ change[:size]
        gains = fit.gains * (1 + change[size : size + 2] + 1j * change[size + 2 : size + 4])
        paths = Multipath(gains, fit.coordinates + change[size + 4 :].reshape(2, 3), fit.counts)
        return (
            synthesize(SYSTEM, from_vectors(vectors, hardware), paths, row[2]).ravel().view(float)
        )

    jacobian = np.column_stack(
        [(channel(d) - channel(-d)) / 2e-6 for d in 1e-6 * np.eye(size + 10)]
    )
    own, paths = jacobian[:, :size] * learned, jacobian[:, size:]
    free = own - paths @ np.linalg.lstsq(paths, own)[0]
    residual = y.view(float) - channel(np.zeros(size + 10))
    weight, exact = 2 * y.size / (residual @ residual), slice(size - (8, 4, 0)[axis])
    delays = slice(exact.stop, size)  # Their curvature is only a diagonal, with the paths held.
    for ours, expected, tolerance in [
        (evidence.curvature[0, exact, exact], (free.T @ free)[exact, exact], 0.01),
        (evidence.descent[0, exact], (free.T @ residual)[exact], 0.01),
        (evidence.descent[0, delays], (own.T @ residual)[delays], 0.01),
        (evidence.curvature[0].diagonal()[delays], np.sum(own**2, axis=0)[delays], 0.3),
    ]:
        assert np.linalg.norm(ours - weight * expected) <= tolerance * np.linalg.norm(
            weight * expected
        )

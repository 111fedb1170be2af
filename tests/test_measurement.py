"""Each kind of measurement beside its dense matrix, and an axis that the package does not know."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import DOUBLE, assert_same, examples
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import BLOCKS, Axis, Block, Calibration, Recovery, System, Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics import codebooks
from mompnet_cli.physics.layouts import centred, panel
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.estimator import PathEstimator


class Moving(System):
    """With eight OFDM symbols, over which each path turns by its Doppler shift."""

    further_axes = (Axis("symbol", np.arange(8.0)[:, None], ("doppler",), start=-0.5),)


SYMBOL_GAINS = Block(
    lambda wave, gains, _: wave.with_element_gains(gains), "element", 1 + 0j, axis=3
)
MOVING, PLAIN = Moving(6, 2, centred(12, 3e6)), System(6, 4, centred(10, 3e6))
W, F = (codebooks.random_phases(n, n - 1, 8, np.random.default_rng(n)) for n in (6, 4))
SYSTEMS = {
    "plain": PLAIN,
    "dead and missing": replace(PLAIN, dead_bs=np.array([2]), missing=np.array([0, 5])),
    "beams": replace(PLAIN, combiners=W, precoders=F, rf_chains=2, dead_bs=np.array([1])),
    "sweep": replace(PLAIN, combiners=codebooks.dft_sweep(PLAIN.designs[0], 6), rf_chains=6),
    "panel": replace(PLAIN, bs_layout=panel(6, 2, 0.5)),
    "polarized": replace(PLAIN, bs_slants_deg=np.repeat([-45.0, 45], 3)),
    "moving": MOVING,
}


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j]


def with_gaps(shape, kind, rng):
    """Which readings one observation has."""
    has = np.ones(shape, bool)
    if kind == "antenna and comb":
        has[rng.integers(shape[0])] = has[:, :, rng.integers(2) :: 2] = False
    if kind == "a comb for each port":
        has[:, 0::2, 0::2] = has[:, 1::2, 1::2] = False
    return has & (rng.random(shape) > 0.1) if kind == "anywhere" else has


def readings_and_noise(system):
    """The dense matrix from a channel to all readings, and the covariance of their noise."""
    maps, noise = [np.eye(n) for n in system.shape], [np.eye(n) for n in system.observed_shape]
    if (w := system.combiners) is not None:
        at_once = np.arange(w.shape[1]) // system.rf_chains
        maps[0], noise[0] = w.conj().T, w.conj().T @ w * (at_once[:, None] == at_once)
    if system.precoders is not None:
        maps[1] = system.precoders.T
    return reduce(np.kron, maps), reduce(np.kron, noise)


def literal_channel(system, paths):
    """Σ α a_1 ⊗ a_2 ⊗ ... of one observation, with ideal hardware."""
    total, columns = 0, system.measurement.columns
    for gain, at in zip(paths.gains[0], paths.coordinates[0], strict=True):
        waves = [
            np.exp(2j * np.pi * d @ at[c]) for d, c in zip(system.designs, columns, strict=True)
        ]
        if system.is_polarized:
            waves[0], gain = waves[0] * gain[(system.bs_slants_deg > 0).astype(int), 0], 1
        total = total + gain * reduce(np.multiply.outer, waves)
    return total


@pytest.mark.parametrize("name", SYSTEMS)
@given(
    st.integers(0, 999),
    st.sampled_from(["none", "antenna and comb", "a comb for each port", "anywhere"]),
)
def test_a_measurement_is_its_dense_matrix(name, seed, gaps):
    system, rng = SYSTEMS[name], np.random.default_rng(seed)
    matrix, noise = readings_and_noise(system)
    has = with_gaps(system.observed_shape, gaps, rng)
    for dim, axis in enumerate(system.axes):
        np.moveaxis(has, dim, 0)[axis.lost] = False
    h, other = gaussian(rng, 2, *system.shape)
    readings = np.where(has, (matrix @ h.ravel()).reshape(has.shape), np.nan)
    outputs = system.observe(readings[None])
    (own,) = outputs.own
    assert_same(own.narrow(outputs.values[0]), own(h), DOUBLE)

    # Whitening is free up to a rotation, so it is the inner products that have to agree.
    if own.holes is not None and any(axis.mixes for axis in own.axes):
        has &= (has | ~has.any(axis=(1, 2), keepdims=True)).all(axis=0)  # A hole takes all beams.
    kept = has.ravel()
    weighed = matrix[kept].conj().T @ np.linalg.solve(noise[np.ix_(kept, kept)], matrix[kept])
    assert own.size == kept.sum()
    assert_same(own.adjoint(own(h)).ravel(), weighed @ h.ravel(), 1e3 * DOUBLE)
    y = gaussian(rng, *own.shape)
    assert np.vdot(y, own(other)) == pytest.approx(np.vdot(own.adjoint(y), other), 1e3 * DOUBLE)

    coordinates = rng.uniform(-0.5, 0.5, (1, 3, len(own.coordinates)))
    paths = Multipath(gaussian(rng, 1, 3, *own.gain_shape), coordinates, np.array([3]))
    manifolds, expected = (
        own.manifolds(system.nominal().blocks),
        own(literal_channel(system, paths)),
    )
    assert_same(own.synthesize(manifolds, paths, np.zeros(1, int))[0], expected, 1e3 * DOUBLE)
    at, (gains,) = paths.as_atoms()
    (gram,) = own.gram(own.atoms(manifolds, at))
    assert np.vdot(gains, gram @ gains) == pytest.approx(np.vdot(expected, expected), 1e3 * DOUBLE)


def moving_paths(count, rng, grids=None):
    """Two paths in each observation, which differ in their Doppler shift alone."""
    places = rng.uniform([-0.8, -0.8, 0.1, -0.4], [0.8, 0.8, 0.9, -0.1], (count, 1, 4)).repeat(2, 1)
    places[:, 1, 3] += rng.uniform(0.3, 0.55, count)
    for column, grid in enumerate(grids or ()):
        places[..., column] = grid[np.abs(places[..., column, None] - grid).argmin(axis=2)]
    gains = [1, 0.5] * np.exp(2j * np.pi * rng.random((count, 2)))
    rows = (Multipath(gains[[n]], places[[n]], None) for n in range(count))
    return gains, places, np.array([literal_channel(MOVING, each) for each in rows], np.complex64)


@pytest.mark.parametrize("estimator", ["paper", pytest.param("offgrid", marks=pytest.mark.slow)])
def test_paths_are_recovered_through_a_fourth_axis(estimator):
    rng, recovery = np.random.default_rng(0), Recovery(estimator, oversampling=4, max_atoms=2)
    gains, places, h = moving_paths(10, rng, MOVING.grids(4) if estimator == "paper" else None)
    y = h + (0.01 * gaussian(rng, *h.shape)).astype(np.complex64)
    y[::2, ..., 3] = np.nan  # Some lack a symbol.
    channels, fit = PathEstimator(MOVING, MOVING.nominal(), recovery)(
        y, np.full(10, 2e-4), np.zeros(10, int)
    )
    assert np.abs(fit.coordinates - places).max() < 0.003 and np.abs(fit.gains - gains).max() < 0.02
    assert np.linalg.norm(channels - h) < 0.002 * np.linalg.norm(h)


@pytest.mark.slow  # It compiles the off-grid search for four axes.
@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam"])
def test_gains_are_calibrated_along_a_fourth_axis(optimizer, monkeypatch):
    monkeypatch.setitem(BLOCKS, "symbol_gains", SYMBOL_GAINS)
    rng, ramp = np.random.default_rng(0), np.arange(8) - 3.5
    errors = 0.15 * gaussian(rng, 8)
    planted = np.exp(errors - 1j * ramp * (ramp @ errors.imag) / (ramp @ ramp))  # no Doppler shift
    y = planted * moving_paths(40, rng)[2]
    y = (y + 0.05 * gaussian(rng, *y.shape)).astype(np.complex64)
    data = Observations(MOVING, y, np.full(40, 0.005), np.zeros(40, int), ["0"])
    start = Calibration.nominal(MOVING, ["0"], Recovery("offgrid", oversampling=4))
    training = Training(["symbol_gains"], optimizer, max_atoms=2)
    (learned,) = Trainer(data, np.arange(40), start, training).train().hardware.more["symbol_gains"]
    ratios = np.log(learned / planted)
    ratios -= ratios.mean() + 1j * ramp * (ramp @ ratios.imag) / (ramp @ ramp)
    assert np.abs(ratios).max() < 0.01 < np.abs(errors).max() / 20


@pytest.mark.slow
def test_the_guide_adds_an_axis(monkeypatch):
    monkeypatch.setitem(BLOCKS, "symbol_gains", None)  # It is taken out again afterwards.
    rng, planted = np.random.default_rng(0), 1 + 0.3 * np.cos(2.0 * np.arange(8))
    h = planted * moving_paths(40, rng)[2]
    y = h + 0.05 * gaussian(rng, *h.shape)
    names = {"observations": y, "user": np.zeros(40, int), "noise_variance": np.full(40, 0.005)}
    exec(examples("An axis")[0], names)
    ratios = np.abs(names["gains"][0]) / planted
    assert np.ptp(ratios) < 0.05 * ratios.mean()
    assert np.linalg.norm(names["channels"] - h) < 0.3 * np.linalg.norm(y - h)

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from helpers import DOUBLE, SYSTEM, assert_same, plant
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli.evaluation.bounds import genie
from mompnet_cli.physics.channels import energy, noise_variances, synthesize
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.observations import hold_out
from mompnet_cli.physics.simulation import add_noise
from mompnet_cli.physics.system import System, centred

seeds = st.integers(0, 10**6)
EVERYTHING = Impairments(ms=ArrayImpairments(), clock_offset_ppm=300)


@given(seeds)
def test_a_channel_is_the_papers_sum_of_kronecker_products(seed):
    planted = plant(count=2, seed=seed, impairments=EVERYTHING)
    frequencies = SYSTEM.offsets_hz + np.arange(1, 33) * 300e-6 * 3e6

    def steering(array, device, cosine):
        n, c = array.elements, array.coupling[device]
        coupling = np.eye(n) + c * (np.eye(n, k=1) + np.eye(n, k=-1))
        waves = np.exp(2j * np.pi * array.positions[device] * cosine)
        return coupling @ np.diag(array.gains[device]) @ waves

    expected = sum(
        gain
        * reduce(
            np.kron,
            [
                steering(planted.hardware.bs, 0, u),
                steering(planted.hardware.ms, 1, v),
                np.exp(-2j * np.pi * frequencies * delay / 3e6),
            ],
        )
        for gain, (u, v, delay) in zip(
            planted.paths.gains[1], planted.paths.coordinates[1], strict=True
        )
    )
    np.testing.assert_allclose(planted.channels[1].ravel(), expected, atol=1e-10)


@given(seeds)
def test_impairments_stay_in_their_ranges_and_switch_independently(seed):
    nominal = SYSTEM.nominal(3)
    full = Impairments().apply(nominal, np.random.default_rng(seed), SYSTEM)
    assert (np.abs(np.abs(full.bs.gains) - 0.8) <= 0.2).all()
    assert (np.abs(np.angle(full.bs.gains)) <= 0.4).all()
    assert (np.abs(full.ms.positions - nominal.ms.positions) <= 0.24).all()
    assert full.bs.coupling[0] == pytest.approx(0.15 * np.exp(-1j * np.pi / 6))
    assert (full.ms.gains == 1).all() and not full.ms.coupling.any()

    part = Impairments(bs=ArrayImpairments(gains=False)).apply(
        nominal, np.random.default_rng(seed), SYSTEM
    )
    assert (part.bs.gains == 1).all()
    np.testing.assert_array_equal(part.bs.positions, full.bs.positions)


@given(seeds)
def test_an_aperture_survives_its_vector(seed):
    ms = EVERYTHING.apply(SYSTEM.nominal(3), np.random.default_rng(seed), SYSTEM).ms
    grid = np.linspace(-1, 1, 5)[None]
    assert_same(Aperture.from_vector(ms.to_vector()).response(grid), ms.response(grid), DOUBLE)


def test_the_dictionaries_are_the_papers():
    system = System(16, 8, centred(128, 1.44e6))
    bs, ms, delay = system.grids(10)
    assert (len(bs), len(ms), bs[0], bs[-1]) == (160, 80, -1, 1)
    np.testing.assert_allclose(delay, np.arange(1280) / 1280)
    assert system.max_range_m == pytest.approx(208.2, abs=0.05)


@pytest.mark.parametrize(
    ("slots", "spacing"),
    [([0, 1, 2, 7, 8], 1), ([0, 2, 5, 7, 10], 1), ([8, 4, 0], 4), ([0, 1.0731, 2.0113, 3], 1)],
)
def test_the_pilot_spacing_is_that_of_the_lattice(slots, spacing):
    assert replace(SYSTEM, offsets_hz=1e6 * np.array(slots)).pilot_spacing_hz == pytest.approx(
        1e6 * spacing
    )


@given(st.lists(st.integers(0, 4), min_size=1, max_size=60), st.floats(0, 0.95))
def test_every_user_keeps_a_training_observation(users, fraction):
    users = np.array(users)
    is_test = hold_out(users, fraction)
    assert set(users[~is_test]) == set(users)
    for user in set(users):
        assert abs(is_test[users == user].sum() - fraction * (users == user).sum()) <= 1


def test_each_observation_has_its_own_noise_at_the_stated_snr():
    channels = plant(40).channels
    variances = noise_variances(energy(channels), channels[0].size, 20)
    noise = add_noise(channels, variances, 0, np.arange(40)) - channels
    assert energy(channels).sum() / energy(noise).sum() == pytest.approx(100, rel=0.02)
    assert abs(np.vdot(noise[0], noise[1])) < 0.1 * energy(noise)[0]


def test_a_path_with_a_gain_for_each_pair_of_slants_is_the_sum_of_its_parts():
    slants = {"bs_slants_deg": np.tile([45, -45], 4), "ms_slants_deg": np.array([0, 0, 90, 90])}
    system, planted = replace(SYSTEM, **slants), plant(3)
    gains = np.random.default_rng(0).standard_normal((3, 3, 2, 2, 2)) @ [1, 1j]
    paths, users = replace(planted.paths, gains=gains), planted.data.users
    whole = synthesize(system, planted.hardware, paths, users)
    for p, q in np.ndindex(2, 2):
        part = synthesize(SYSTEM, planted.hardware, replace(paths, gains=gains[..., p, q]), users)
        ports = np.s_[:, p::2, 2 * q : 2 * q + 2]
        np.testing.assert_allclose(whole[ports], part[ports], atol=1e-12)
    np.testing.assert_allclose(
        genie(system, planted.hardware, paths, users, whole), whole, atol=1e-8
    )

"""TR 38.901 and the link-level block, against Sionna PHY itself."""

import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import (
    LOW_CARRIER_HZ,
    assert_same,
    carrier_rounding,
    mompnet,
    quietly,
    refusal,
    shell,
    stored,
    system_for,
    without_llvm,
)

from mompnet_cli import SionnaChannelEstimator, calibrate, estimate, simulate, slot_observations
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.overfitting import score
from mompnet_cli.common.errors import InputError
from mompnet_cli.learning.backend import tf
from mompnet_cli.link_level.doppler import interpolation
from mompnet_cli.physics.channels import energy, synthesize
from mompnet_cli.physics.links import direction
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.sources.tr38901 import channel_model, draw, draw_batch, load_phy

GAINS = np.exp(0.5j * np.array([1, -1, -1, 1, 1, -1, -1, 1])) * np.linspace(0.7, 1.2, 8)


@pytest.fixture(scope="module")
def phy():
    return load_phy()


@pytest.mark.parametrize(("model", "dual"), [("umi", True), ("uma", False), ("cdl-d", True)])
def test_our_drawn_channel_is_sionnas_own(phy, model, dual):
    phy.config.seed, ports = 1, 1 + dual
    arrays = (
        phy.channel.tr38901.AntennaArray(
            rows, 2, "dual" if dual else "single", kind if dual else "V", "omni", LOW_CARRIER_HZ
        )
        for rows, kind in [(2, "cross"), (1, "VH")]
    )
    channel = channel_model(model, LOW_CARRIER_HZ, 1e-7, *arrays)
    links, site, responses = draw_batch(model, channel, 6)
    keys = {"bs_polarization": "cross", "ms_polarization": "VH"} if dual else {}
    sizes = {"bs_antennas": 4 * ports, "bs_rows": 2, "ms_antennas": 2 * ports, "subcarriers": 8}
    system = system_for(links, site, **sizes, **keys)
    ours = synthesize(system, system.nominal(), links.multipath(system, site), np.zeros(6, int))
    theirs = phy.channel.cir_to_ofdm_channel(system.offsets_hz.astype("f4"), *responses)
    tolerance = carrier_rounding(length_m=300) ** 2  # No user of UMa's sector is farther.
    assert (energy(ours - theirs.numpy()[:, 0, :, 0, :, 0]) < tolerance * energy(ours)).all()


def test_a_direct_path_leaves_each_end_toward_the_other():
    links = draw("umi", 60, 28e9, 0, seed=0)[0]
    firsts = (np.cumsum(links.path_counts) - links.path_counts)[links.line_of_sight]
    ends = (direction(each[firsts]) for each in (links.bs_angles_rad, links.ms_angles_rad))
    assert len(firsts) > 2
    assert_same(np.vecdot(*ends), -np.ones(len(firsts)))


def test_simulate_leaves_sionnas_settings_alone_and_serves_several_threads(phy, monkeypatch):
    def channels(seed):
        sizes = {"bs_antennas": 2, "ms_antennas": 1, "subcarriers": 4}
        keys = {"trace": {"links": 3, "seed": seed}, "users": 1, "system": sizes}
        return simulate(source="cdl-a", **keys).channels

    def numbers():
        config = phy.config
        return int(config.tf_rng.uniform([], 0, 10**9, tf.int32)), config.np_rng.integers(10**9)

    alone, phy.config.seed = [channels(seed) for seed in range(4)], 5
    first, second, phy.config.seed = numbers(), numbers(), 5
    assert numbers() == first
    monkeypatch.setattr(phy.config, "precision", "double")
    with ThreadPoolExecutor(4) as pool:
        assert_same([*pool.map(channels, range(4))], alone)
    assert (numbers(), phy.config.seed, phy.config.precision) == (second, 5, "double")


def test_drawing_needs_no_llvm(tmp_path):
    keys = "source=umi", "trace.links=2", f"run_dir={tmp_path}"
    result = shell("trace", *keys, env=without_llvm(tmp_path))
    assert result.returncode == 0, result.stderr


def test_without_sionna_phy_the_error_says_how_to_get_it(monkeypatch, tmp_path, capsys):
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    assert '".[sionna]"' in refusal(capsys, "generate", tmp_path, "source=cdl-c")


@pytest.fixture(scope="module")
def clusters():
    keys = {"system": {"ms_antennas": 1, "subcarriers": 32}, "trace": {"links": 24}, "users": 1}
    data = simulate(source="cdl-c", noise="per_observation", snr_db=15, **keys)
    system, recovery = System(16, 1, centred(32, 1.44e6)), Recovery("offgrid", diffuse=True)
    return data, Calibration(system, ["0"], data.hardware, recovery)


def test_clusters_are_estimated_well_and_with_a_true_error_variance(clusters):
    data, true = clusters
    found = quietly(estimate, data.observations, true, noise_variance=data.noise_variance)[0]
    real = np.mean(np.abs(found.channels - data.channels) ** 2)
    assert real < 0.25 * data.noise_variance.mean()
    assert abs(10 * np.log10(found.error_variances.mean() / real)) < 1.5


def test_the_score_of_a_calibration_follows_its_true_error(clusters):
    data, true = clusters
    seen = Observations(true.system, data.observations, data.noise_variance, data.user, ["0"])
    nominal = replace(true, hardware=true.system.nominal())
    right, wrong = (score(each, seen, np.arange(24)) for each in (true, nominal))
    assert np.mean(right.errors < wrong.errors) > 0.7 and right.is_diffuse.mean() > 0.5


def test_a_single_link_in_sionnas_axes_imports_or_asks_for_the_bs(tmp_path, capsys):
    y = simulate("experiment=tiny", source="shipped").observations[:12]
    np.save(tmp_path / "h.npy", y[:, None, :, None, :, None])
    message = refusal(capsys, "import", tmp_path, f"source={tmp_path / 'h.npy'}")
    uplink = message.split("axes=")[1].split()[0].rstrip(",.")
    mompnet("import", tmp_path, f"source={tmp_path / 'h.npy'}", f"axes={uplink}")
    np.testing.assert_array_equal(stored(tmp_path / "dataset.h5", "observations"), y)


def grid_of(phy, **keys):
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [1, 4]}
    return phy.ofdm.ResourceGrid(6, 40, 240e3, 2, 1, **pilots | keys)


def slots(phy, grid, count, no, late=0.0, loudness=1):
    """Two paths for each user, written out without mompnet's physics. They turn slowly.

    The second is `late` by so much of 1/Δf, and the data symbols have that `loudness`.
    """
    rng, phy.config.seed = np.random.default_rng(0), 0
    cosines, delays, turns, phases = rng.random((4, count, 2, 2, 1))
    h = np.einsum(
        "nupa,nups,nupk->nausk",
        GAINS * [[1], [0.4]] * np.exp(1j * np.pi * (2 * phases + (1.6 * cosines - 0.8) * range(8))),
        np.exp(0.05j * turns * range(6)),
        np.exp(-2j * np.pi * (0.2 * delays + late) * [[0], [1]] * (np.arange(40) - 20)),
    )[:, None, :, :, None].astype("c8")
    sent = loudness * phy.mapping.QAMSource(2)([count, 2, 1, grid.num_data_symbols])
    return h, phy.channel.ApplyOFDMChannel()(phy.ofdm.ResourceGridMapper(grid)(sent), h, no)


def test_the_block_learns_from_slots_and_stands_in_for_least_squares(phy):
    grid = grid_of(phy, num_guard_carriers=(2, 3), dc_null=True)
    h, y = slots(phy, grid, 24, 0.03)
    known = slot_observations(grid, y[4:])
    calibration = quietly(calibrate, **known, carrier_hz=28e9, estimator="offgrid")[0]
    block, plain = SionnaChannelEstimator(grid, calibration), phy.ofdm.LSChannelEstimator(grid)
    h, y, no = h[:4][..., np.array(grid.effective_subcarrier_ind)], y[:4], tf.constant(0.03)
    (h_hat, err_var), (theirs, _) = block(y, no), plain(y, no)
    assert h_hat.shape == err_var.shape == theirs.shape and h_hat.dtype == theirs.dtype
    error = np.mean(np.abs(h_hat - h) ** 2)
    assert error < 0.05 * np.mean(np.abs(theirs - h) ** 2)
    assert abs(10 * np.log10(np.mean(err_var) / error)) < 3

    streams = phy.mimo.StreamManagement(np.ones((1, 2), int), 1)
    equalizer = phy.ofdm.LMMSEEqualizer(grid, streams)
    signature = [tf.TensorSpec([None, *y.shape[1:]], y.dtype)]
    graph = tf.function(lambda y: equalizer(y, *block(y, no), no)[0], input_signature=signature)
    np.testing.assert_allclose(graph(y), equalizer(y, h_hat, err_var, no)[0], atol=1e-4)
    assert np.abs(np.abs(graph(y)) - 1).mean() < 0.1


@pytest.mark.parametrize("guards", [(0, 0), (3, 1)])
def test_data_symbols_show_which_paths_are_later_than_the_comb_can_tell(phy, guards):
    grid = grid_of(phy, num_guard_carriers=guards)
    effective, system = np.array(grid.effective_subcarrier_ind), System(8, 1, centred(40, 240e3))
    system = replace(system, offsets_hz=240e3 * (effective - 20))
    true = system.nominal()
    true = replace(true, bs=replace(true.bs, gains=GAINS[None]))
    block = SionnaChannelEstimator(grid, Calibration(system, ["0"], true, Recovery("offgrid")))

    def error_db(**keys):
        h, y = slots(phy, grid, 8, 0.01, **keys)
        errors = np.abs(block(y, 0.01)[0] - h[..., effective]) ** 2
        return 10 * np.log10(np.median(errors.mean(axis=(2, 5, 6))))

    assert error_db(late=0.55) < error_db(late=0.55, loudness=0) - 10
    assert error_db() < error_db(loudness=0) + 0.5 < -33


def test_the_block_weighs_each_antenna_by_its_own_noise(phy):
    grid, system = grid_of(phy), System(8, 1, centred(40, 240e3))
    true = replace(system.nominal(), bs=replace(system.nominal().bs, gains=GAINS[None]))
    block = SionnaChannelEstimator(grid, Calibration(system, ["0"], true, Recovery("offgrid")))

    def errors_db(no):
        h, y = slots(phy, grid, 8, no)
        h_hat, err_var = block(y, no)
        return 10 * np.log10([np.mean(np.abs(h_hat - h) ** 2), np.mean(err_var)])

    no = np.full((1, 1, 8), 0.01, "f4")
    even, no[..., 3] = errors_db(no)[0], 3
    real, stated = errors_db(no)
    assert real < even + 2 and abs(stated - real) < 4
    with pytest.warns(UserWarning, match="differs between the antennas"):
        slot_observations(grid, slots(phy, grid, 1, no)[1], no)


def test_an_empty_slot_has_the_error_of_a_whole_channel(phy):
    grid, system = grid_of(phy), System(8, 1, centred(40, 240e3))
    nominal = Calibration(system, ["0"], system.nominal(), Recovery("offgrid"))
    y = np.array(slots(phy, grid, 2, 0.01)[1]) * np.array([0, 1], "f4").reshape(2, 1, 1, 1, 1)
    err_var = np.array(SionnaChannelEstimator(grid, nominal)(y, 0.01)[1])
    assert err_var[0].mean() == pytest.approx(1, rel=0.05) and err_var[1].mean() < 0.1


def test_the_block_takes_a_calibration_with_cables_from_another_grid(phy):
    grid, system = grid_of(phy), System(8, 1, 6e6 + centred(50, 480e3))
    cables_ns = np.array([0.0, 40, 10, 70, 20, 90, 50, 30])
    turns = np.exp(-2e-9j * np.pi * np.outer(cables_ns, 240e3 * (np.arange(40) - 20) - 6e6))
    bs = replace(system.nominal().bs, gains=GAINS[None]).delayed(cables_ns)
    known = Calibration(system, ["0"], replace(system.nominal(), bs=bs), Recovery("offgrid"))
    no, (h, y) = 0.01, slots(phy, grid, 4, 0.01)
    plain = replace(known, hardware=replace(known.hardware, bs=replace(bs, more={})))
    without_cables = SionnaChannelEstimator(grid, plain)(y, no)[0].numpy()
    behind_cables = SionnaChannelEstimator(grid, known)(y * turns[:, None].astype("c8"), no)[0]
    undone = behind_cables.numpy() / turns[:, None, None, None]
    assert np.linalg.norm(undone - h) < 1.2 * np.linalg.norm(without_cables - h)


def test_a_path_that_sionna_sends_is_found_at_its_own_delay_and_direction(phy):
    grid, delay_s, cosine = grid_of(phy, num_guard_carriers=(2, 3), dc_null=True), 400e-9, 0.35
    gains = np.exp(1j * np.pi * cosine * np.arange(8)).astype("c8").reshape(1, 1, 8, 1, 1, 1, 1)
    h = phy.channel.cir_to_ofdm_channel(
        phy.channel.subcarrier_frequencies(40, 240e3),
        np.broadcast_to(gains, (1, 1, 8, 2, 1, 1, 6)),
        np.full((1, 1, 2, 1), delay_s, "f4"),
    )
    sent = phy.ofdm.ResourceGridMapper(grid)(np.ones((1, 2, 1, grid.num_data_symbols), "c8"))
    known = slot_observations(grid, phy.channel.ApplyOFDMChannel()(sent, h, 1e-4), 1e-4)
    paths = quietly(estimate, **known, carrier_hz=28e9, estimator="offgrid")[0].paths
    np.testing.assert_allclose(paths.delays_s[:, 0], delay_s, rtol=0.01)
    np.testing.assert_allclose(paths.bs_cosines[:, 0], cosine, rtol=0.01)
    # Each stream has two pilot symbols, and phases count from the middle of the array.
    np.testing.assert_allclose(paths.gains[:, 0] ** 2, 2 * np.exp(7j * np.pi * cosine), rtol=0.03)


def test_the_block_refuses_what_it_cannot_estimate(phy):
    grid, system = grid_of(phy), System(8, 1, centred(40, 240e3))
    block = SionnaChannelEstimator(grid, Calibration.nominal(system, ["0"], Recovery()))
    for shape, cause in [((1, 1, 4, 6, 40), "4 antennas"), ((1, 8, 6, 40), "must be")]:
        with pytest.raises(InputError, match=cause):
            block(np.ones(shape, "c8"), 0.1)
    with pytest.raises(InputError, match="not decibels"):
        block(np.ones((1, 1, 8, 6, 40), "c8"), -20)
    mask = np.zeros((2, 1, 6, 40), bool)
    mask[:, :, 1] = True
    shared = phy.ofdm.PilotPattern(mask, np.ones((2, 1, 40), "c8"))
    with pytest.raises(InputError, match="same resource element"):
        slot_observations(grid_of(phy, pilot_pattern=shared), np.ones((1, 1, 8, 6, 40), "c8"))


@pytest.mark.parametrize("turn", [0, 0.1, -0.3])
def test_interpolation_follows_a_doppler_shift_past_the_last_pilot(turn):
    true = np.exp(1j * turn * np.arange(14))[None, :, None] * GAINS
    weights, errors = interpolation(true[:, [2, 11]], np.full((1, 2), 1e-3), np.array([2, 11]), 14)
    np.testing.assert_allclose(weights @ true[:, [2, 11]], true, atol=1e-3)
    np.testing.assert_allclose(errors, 1e-3, rtol=0.01)

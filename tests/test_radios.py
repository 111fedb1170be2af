"""hardware=full, mostly on radios that are written out here and not by mompnet's simulator."""

from dataclasses import replace

import keras
import numpy as np
import pytest
from helpers import (
    COURTYARD_TRACE,
    REALISTIC,
    SYSTEM,
    assert_same,
    field,
    import_arrays,
    metrics,
    mompnet,
    plant,
    quietly,
    refusal,
    stored,
)
from scipy.io import loadmat
from scipy.special import sici

from mompnet_cli import MOMPnet, Training, calibrate, correct, estimate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.elements import mutual_impedances
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.storage.hdf5 import Provenance
from mompnet_cli.storage.model import read_model, write_model

SCENE = field(phases=0)
SITE = {"frequencies_hz": SCENE.frequencies_hz, "bs_position": [0, 0, 10]}


def through_a_radio(scene, longest_ns=60, seed=0):
    """Coupling at every distance, any phase and a long cable on each chain, and a filter."""
    rng, offsets = np.random.default_rng(seed), scene.frequencies_hz - 3.5e9
    apart = np.abs(np.arange(8)[:, None] - np.arange(8))
    coupling = np.where(apart, 0.2 * np.exp(2.5j * apart) / np.maximum(apart, 1), 1)
    bs, ms = (
        np.exp(2j * np.pi * (rng.random((n, 1)) - 1e-9 * longest_ns * rng.random((n, 1)) * offsets))
        for n in (8, 4)
    )
    response = (1 - 0.5 * (offsets / 47e6) ** 4) * np.exp(0.3j * np.cos(offsets / 2e7))
    plain = scene.channels / scene.gains[:, None, None]
    channels = np.einsum(
        "ab,nbms,as,ms->nams", coupling, plain, bs * rng.uniform(0.7, 1, (8, 1)), ms * response
    )
    return replace(scene, channels=channels, y=scene.y - scene.channels + channels)


RADIO = through_a_radio(SCENE)


@pytest.fixture(scope="module")
def calibration():
    found, said = quietly(calibrate, RADIO.y, hardware="full", anchors=RADIO.anchors(), **SITE)
    assert not said
    return found


def test_it_comes_near_ideal_hardware_with_the_noise_unknown(calibration):
    ideal = SCENE.channels / SCENE.gains[:, None, None]
    ideal *= np.linalg.norm(RADIO.channels) / np.linalg.norm(ideal)
    plain = replace(SCENE, channels=ideal, y=SCENE.y - SCENE.channels + ideal)
    best = plain.error_db(estimate(plain.y, estimator="offgrid", **SITE).channels)
    found = estimate(RADIO.y, calibration)
    assert RADIO.error_db(found.channels) < best + 2
    assert RADIO.error_m(found.positions) < 0.1 and found.paths.counts.mean() < 3.3
    errors = np.linalg.norm(found.positions - RADIO.users_m[:, None], axis=2).min(axis=1)
    assert np.mean(errors < 3 * found.locations.uncertainty_m) > 0.9


def test_corrected_observations_are_plane_waves_again(calibration):
    lone = through_a_radio(field(phases=0, echoes=0))
    offsets = lone.users_m - [0, 0, 10]
    ranges = np.linalg.norm(offsets, axis=1, keepdims=True)
    steering = np.exp(2j * np.pi * offsets[:, 1:2] / ranges * calibration.hardware.bs.positions)
    delays = np.exp(-2j * np.pi * ranges / 299792458 * (lone.frequencies_hz - 3.5e9))

    def coherence(y):
        beams = np.einsum("nb,nbms,ns->nm", steering.conj(), y, delays.conj())
        return np.median(np.sum(np.abs(beams) ** 2, 1) / (256 * np.sum(np.abs(y) ** 2, (1, 2, 3))))

    assert coherence(lone.channels) < 0.1 and coherence(correct(lone.channels, calibration)) > 0.99


@pytest.mark.parametrize("pilots", [np.s_[::-1], np.s_[16:], np.s_[:12], np.s_[1::2]])
def test_a_calibration_serves_any_of_its_subcarriers(pilots, calibration):
    """As well as when the others are given as NaN, which needs no conversion."""
    y, gaps = RADIO.y[..., pilots], np.full_like(RADIO.y, np.nan)
    gaps[..., pilots], known = y, {"noise_variance": RADIO.variance}
    own = {"frequencies_hz": SCENE.frequencies_hz[pilots]}
    found, said = quietly(estimate, y, calibration, **own, **known)
    expected = quietly(estimate, gaps, calibration, **known)[0].channels[..., pilots]
    part = replace(RADIO, channels=RADIO.channels[..., pilots])
    assert part.error_db(found.channels) < min(part.error_db(expected) + 0.5, -30)
    assert "calibrated band" not in said


def test_a_calibration_serves_denser_pilots_and_says_where_its_band_ends(tmp_path, capsys):
    sparse = np.s_[2:30:2]
    own = {"hardware": "full", "frequencies_hz": SCENE.frequencies_hz[sparse], "carrier_hz": 3.5e9}
    radio = through_a_radio(SCENE, longest_ns=10)
    quietly(calibrate, radio.y[..., sparse], **own)[0].save(tmp_path / "comb.h5")
    for pilots, is_outside in [(np.s_[2:29], False), (np.s_[8:], True)]:
        arrays = {"observations": radio.y[..., pilots], "channels": radio.channels[..., pilots]}
        import_arrays(tmp_path, **arrays, frequencies_hz=SCENE.frequencies_hz[pilots])
        mompnet("evaluate", tmp_path, f"model={tmp_path}/comb.h5", "evaluate.figures=false")
        assert metrics(tmp_path)["nmse_db"]["learned"]["pooled"] < (-25 if is_outside else -35)
        assert ("1 of the 24 pilots lie outside" in capsys.readouterr().out) == is_outside


@pytest.mark.parametrize("seed", [0, 1])
def test_any_phases_are_found_and_nothing_else_is_freed(seed):
    scene = field(phases=np.pi, seed=seed)
    found, said = quietly(calibrate, scene.y, hardware="full", **SITE)
    bs = found.hardware.bs
    ratios = bs.gains[0] / scene.gains
    assert (
        np.ptp(np.abs(ratios)) < 0.02
        and np.ptp(np.angle(ratios[2:] * ratios[:-2] / ratios[1:-1] ** 2)) < 0.05
    )
    assert np.abs(bs.coupling_matrix() - np.eye(8)).max() < 0.01
    assert np.abs(bs.more["delays"]).max() < 0.02
    assert "train with anchors=" in said
    assert np.isnan(quietly(estimate, scene.y, found)[0].positions).all()


def test_with_a_timing_offset_directions_hold_and_ranges_are_withheld():
    scene = through_a_radio(field(phases=0, delay=lambda m, rng: m + 20 * rng.random((60, 1))), 4)
    model, said = quietly(calibrate, scene.y, hardware="full", anchors=scene.anchors(), **SITE)
    found, again = quietly(estimate, scene.y, model)
    assert "timing offset" in said and "timing offset" in again and np.isnan(found.positions).all()
    offsets = scene.users_m - [0, 0, 10]
    main = np.nanargmax(np.abs(found.paths.gains), axis=1)
    misses = found.paths.bs_cosines[np.arange(60), main] - offsets[:, 1] / np.linalg.norm(
        offsets, axis=1
    )
    assert np.median(np.abs(misses)) < 0.003 and scene.error_db(found.channels) < -37


@pytest.mark.slow
def test_phases_that_change_with_each_packet_do_not_pass_for_scattering():
    y = SCENE.y * 1j ** np.random.default_rng(0).integers(0, 4, (60, 8, 1, 1))
    model = quietly(calibrate, y, hardware="full", **SITE)[0]
    found, said = quietly(estimate, y, model)
    assert "this array" in said or "The calibration does" in said
    assert np.isnan(found.positions).all()


def test_mutual_impedances_are_the_closed_form_of_dipoles_side_by_side():
    apart = np.array([0.1, 0.5, 1.0, 3.3])
    ours = mutual_impedances(np.outer(np.append(0, apart), [0, 1, 0]))[0, 1:]
    diagonal = np.hypot(apart, 0.5)
    sines, cosines = sici(2 * np.pi * np.array([apart, diagonal + 0.5, diagonal - 0.5]))
    np.testing.assert_allclose(ours, 30 * np.array([2, -1, -1]) @ (cosines - 1j * sines), atol=0.01)


def test_training_resumes_exactly_and_moves_only_the_users_that_it_sees(tmp_path):
    data = plant(40, impairments=REALISTIC).data
    origin = Calibration.nominal(SYSTEM, data.labels, Recovery()).as_kind("full")
    trainer = Trainer(data, np.arange(40), origin, Training(batch_size=1, epochs=1, shuffle=False))
    model = trainer.start()
    for _ in range(6):
        model = trainer.step(model)
    write_model(tmp_path / "model.h5", model, Provenance({}))
    before, resumed = model.hardware.ms.to_vector(), trainer.step(read_model(tmp_path / "model.h5"))
    after = trainer.step(model).hardware  # An observation of user 0.
    assert_same(resumed.hardware.bs.to_vector(), after.bs.to_vector())
    assert (after.ms.to_vector() != before).any(axis=1).tolist() == [True, False]


@pytest.mark.slow
def test_the_keras_model_starts_blind_and_learns():
    planted = plant(100, snr_db=25, impairments=REALISTIC)
    y, variances, users = planted.everything
    net = MOMPnet(
        SYSTEM,
        2,
        estimator=Recovery("offgrid", max_atoms=3, diffuse=True, reach=1.1),
        hardware="full",
    )
    net.adapt((y, users, variances))
    start = net.calibration()
    net.compile(keras.optimizers.Adam(0.01, 0.7, 0.95))
    net.fit((y, users, variances), batch_size=50, epochs=15, verbose=0)
    end = net.calibration()
    paths = [
        PathEstimator(SYSTEM, m.hardware, Recovery("offgrid", max_atoms=3)) for m in (start, end)
    ]
    before, after = (planted.error_db(each(*planted.everything)[0]) for each in paths)
    assert before < -12 and after < -30
    expected = PathEstimator(SYSTEM, end.hardware, end.recovery)(*planted.everything)[0]
    assert np.linalg.norm(net((y, users, variances)) - expected) < 1e-3 * np.linalg.norm(expected)
    assert MOMPnet.from_config(net.get_config()).calibration().kind == end.kind == "full"


def test_the_commands_follow_the_model_and_export_it_whole(tmp_path, capsys):
    world = ["impairments=realistic", "impairments.diffuse_share=0.02", "hardware=full"]
    mompnet("generate", tmp_path, f"source={COURTYARD_TRACE}", *world)
    for command in ("train", "estimate", "correct", "evaluate"):
        mompnet(command, tmp_path)
    scores = metrics(tmp_path)
    pooled = {name: figures["pooled"] for name, figures in scores["nmse_db"].items()}
    assert pooled["learned"] < min(pooled["ideal"] + 1, pooled["wiener"])
    assert scores["hardware"] == "full" and scores["diffuse_share"] == pytest.approx(0.02, abs=0.01)
    assert np.median(stored(tmp_path / "estimates.h5", "diffuse_share")) > 0.01
    assert (tmp_path / "calibration.png").exists()

    saved = loadmat(tmp_path / "calibration.mat")
    y = stored(tmp_path / "dataset.h5", "observations")[0]
    offsets = 1e-9 * (saved["frequencies_hz"] - saved["frequencies_hz"].mean())
    bs, ms = (
        np.exp(-2j * np.pi * saved[f"{e}_delays"][0][:, None] * offsets) for e in ("bs", "ms")
    )
    clean = stored(tmp_path / "corrected.h5", "observations")[0]
    mixed = np.einsum("ab,cm,bms->acs", saved["bs_mixing"][0], saved["ms_mixing"][0], clean)
    again = mixed * bs[:, None] * ms * saved["frequency_response"]
    assert np.linalg.norm(again - y) < 1e-4 * np.linalg.norm(y)
    assert "hardware=full" in refusal(capsys, "estimate", tmp_path, "hardware=paper")
    assert "off the grid" in refusal(capsys, "train", tmp_path, "estimator=paper")


@pytest.mark.parametrize("part", [np.s_[:, :1], np.s_[:, :, :1], np.s_[..., :1], np.s_[:2]])
def test_a_lone_antenna_or_subcarrier_and_two_observations_will_do(part):
    y, small = RADIO.y[part], replace(RADIO, channels=RADIO.channels[part])
    told = {"noise_variance": RADIO.variance, "frequencies_hz": RADIO.frequencies_hz[: y.shape[3]]}
    model = quietly(calibrate, y, hardware="full", **told)[0]
    assert small.error_db(quietly(estimate, y, model, **told)[0].channels) < small.error_db(y) - 1


def test_a_new_user_starts_blind_beside_a_dead_antenna(calibration):
    turned = np.exp(2j * np.pi * np.random.default_rng(2).random((4, 1))) * [
        [1],
        [1],
        [np.nan],
        [1],
    ]
    later = quietly(calibrate, RADIO.y * turned, user=["new"] * 60, start=calibration)[0]
    found = quietly(estimate, RADIO.y * turned, later, user=["new"] * 60)[0]
    assert later.labels == ["new", "0"] and found.paths.counts.mean() < 3.3
    np.testing.assert_array_equal(later.hardware.ms.gains[1], calibration.hardware.ms.gains[0])


@pytest.mark.slow
def test_a_large_array_learns_the_coupling_of_distant_antennas():
    system = replace(SYSTEM, bs_antennas=80, ms_antennas=2, offsets_hz=SYSTEM.offsets_hz[:16])
    planted = plant(120, snr_db=25, system=system, impairments=REALISTIC, users=1)
    origin = Calibration.nominal(system, ["0"], Recovery()).as_kind("full")
    learned = (
        Trainer(
            planted.data, np.arange(120), origin, Training(batch_size=60, epochs=6, max_atoms=3)
        )
        .train()
        .hardware
    )
    near = np.abs(np.arange(80)[:, None] - np.arange(80)) <= 6
    banded = replace(
        learned.bs, more=learned.bs.more | {"crosstalk": near * learned.bs.more["crosstalk"]}
    )
    whole, cut = (
        planted.error_db(
            PathEstimator(system, hardware, Recovery("offgrid", max_atoms=3))(*planted.everything)[
                0
            ]
        )
        for hardware in (learned, replace(learned, bs=banded))
    )
    assert whole < cut - 3 and whole < -35

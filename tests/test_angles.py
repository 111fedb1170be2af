"""The AoA as a result, anchors without a range, and arrays that were seen from few directions."""

import angles
import numpy as np
import pytest
from helpers import import_arrays, metrics, mompnet, quietly, refusal, stored
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from mompnet_cli import InputError, Prior, Recovery, Training, calibrate, estimate, load
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.channels import white_noise
from mompnet_cli.physics.observations import KnownDirections, Observations
from mompnet_cli.physics.system import System, centred
from mompnet_cli.sources.anchor_table import read_anchors


def waves(azimuths_deg, positions, rng, deviation=0.02):
    """One path at one frequency, (n, antennas, 1, 1)."""
    cycles = np.outer(np.sin(np.radians(azimuths_deg)), positions) + rng.random(
        (len(azimuths_deg), 1)
    )
    noise = deviation * rng.standard_normal((*cycles.shape, 2)) @ [1, 1j]
    return (np.exp(2j * np.pi * cycles) + noise)[..., None, None]


def level(rows, azimuths_deg):
    return np.column_stack([rows, azimuths_deg[rows], np.full(len(rows), 90)])


def test_a_single_frequency_gives_directions_with_a_true_uncertainty_and_no_position():
    rng = np.random.default_rng(0)
    azimuths = rng.uniform(-60, 60, 200)
    y = waves(azimuths, centred(8, 0.5), rng, 0.2)
    y[0] = 0
    found = quietly(estimate, y, estimator="offgrid", noise_variance=0.08)[0].locations
    misses = found.direction_cosines[1:, 0] - np.sin(np.radians(azimuths[1:]))
    assert 0.6 < np.std(misses / found.direction_uncertainty[1:, 0]) < 1.2
    assert np.isnan(found.direction_cosines[0]).all() and np.isnan(found.candidates).all()
    assert found.direction_lobes is None


@given(st.floats(-25, 25), st.floats(0.7, 1))
def test_the_grating_lobes_are_listed_unless_a_sector_leaves_one(azimuth_deg, spacing):
    y = waves([azimuth_deg], centred(8, spacing), np.random.default_rng(0), 1e-3)
    keys = {"estimator": "offgrid", "noise_variance": 2e-6, "spacing": (spacing, 0.5)}
    true = np.sin(np.radians(azimuth_deg)) + np.arange(-2, 3) / spacing
    lobes = quietly(estimate, y, **keys)[0].locations.direction_lobes.ravel()
    gaps = np.abs(lobes[:, None] - true)
    assert (gaps.min(axis=0)[np.abs(true) < 1] < 1e-3).all() and (np.abs(lobes) < 1.03).all()
    found = quietly(estimate, y, prior=Prior(sector_deg=[-26, 26]), **keys)[0].locations
    np.testing.assert_allclose(found.direction_lobes.ravel(), true[2:3], atol=1e-3)


def test_a_line_with_any_phases_is_ahead_of_the_beamformer_with_the_same_anchors(tmp_path):
    arrays = angles.line(8, np.random.default_rng(1), count=100)
    angles.import_arrays(tmp_path, **arrays)
    anchors = angles.five_anchors(arrays["azimuth_deg"])
    results = angles.scored(tmp_path, anchors)
    ours, theirs = (np.median(results[f"{name}/error"]) for name in ("learned", "beamformer"))
    assert ours < theirs < 2 and len(results["rows"]) == 95
    assert metrics(tmp_path)["directions"]["learned"]["within_2"] > 0.8
    mompnet("evaluate", tmp_path)
    assert (tmp_path / "figures" / "directions.png").exists()
    assert np.isfinite(load(tmp_path).anchoring.directions).all()


def test_the_classical_methods_find_planted_directions_behind_any_phases(tmp_path):
    rng, azimuths = np.random.default_rng(2), np.linspace(-50, 50, 11)
    y = waves(azimuths, centred(6, 0.5), rng, 1e-3) * np.exp(9j * rng.random((6, 1, 1)))
    import_arrays(tmp_path, "test_fraction=0", "hardware=full", h=y, azimuth_deg=azimuths)
    results = angles.scored(tmp_path, level([5], azimuths))  # One reference is enough.
    assert all(results[f"{name}/error"].max() < 0.1 for name in angles.LABELS)


def few_places(position_spread, own_errors_rad):
    rng, places = np.random.default_rng(3), np.array([-50, -35, -20, -5, 10, 25, 40, 55])
    azimuths, positions = places.repeat(4), centred(12, 0.5) + rng.normal(0, position_spread, 12)
    errors = rng.normal(0, own_errors_rad, (8, 12, 1, 1)).repeat(4, 0) + rng.normal(
        0, 0.2, (12, 1, 1)
    )
    return waves(azimuths, positions, rng) * np.exp(1j * errors)


@pytest.mark.parametrize(
    ("position_spread", "own_errors_rad", "kept"),
    [(0, 0.25, ["bs_gains"]), (0.08, 0.02, ["bs_positions", "bs_gains", "bs_coupling"])],
)
def test_withheld_directions_decide_what_is_learned(
    position_spread, own_errors_rad, kept, tmp_path
):
    y = few_places(position_spread, own_errors_rad)
    model, said = quietly(calibrate, y, hardware="full", noise_variance=8e-4)
    assert sorted(model.learned_blocks) == sorted(kept) and "only 8 distinct directions" in said
    assert 0.3 < model.misfit / (own_errors_rad**2 + 4e-4) < 3
    model.save(tmp_path)
    assert load(tmp_path).misfit == pytest.approx(model.misfit)


def test_scattering_behind_one_direct_path_is_not_one_direction():
    rng, positions = np.random.default_rng(0), centred(8, 0.5)
    y = waves(np.zeros(40), positions, rng) + white_noise((40, 8, 2, 32), 0.05, rng)
    keys = {"hardware": "full", "noise_variance": 0.05, "training": Training(epochs=1)}
    assert quietly(calibrate, y, **keys)[0].misfit == 1
    for size in (0.3, 0.1):  # Two rays at one delay, which no single vector describes.
        at_ms = np.exp(2j * np.pi * rng.random((40, 1, 2, 1)))
        rays = waves(rng.uniform(-60, 60, 40), positions, rng) * at_ms
        y = y + size * rays * np.exp(-2j * np.pi * 0.3 * np.arange(32))
    assert quietly(calibrate, y, **keys)[0].misfit is None


def test_the_loss_holds_a_path_to_its_known_direction(monkeypatch):
    """All paths are said to lie 0.03 further on. Only a linear phase can move them there."""
    rng, system = np.random.default_rng(4), System(8, 1, np.zeros(1))
    azimuths = rng.uniform(-40, 40, 20)
    y = waves(azimuths, centred(8, 0.5), rng).astype(np.complex64)
    data = Observations(system, y, np.full(20, 8e-4), np.zeros(20, int), ["0"])
    origin = Calibration.nominal(system, ["0"], Recovery("offgrid"))
    said = np.sin(np.radians(azimuths))[:, None] + 0.03
    monkeypatch.setattr(Trainer, "_known", KnownDirections(said, np.full((20, 1), 1e6)))
    trainer = Trainer(data, np.arange(20), origin, Training(learn=["bs_gains"], max_atoms=1))
    model = trainer.start()
    for _ in range(6):
        model = trainer.step(model)
    slope = np.polyfit(centred(8, 0.5), np.angle(model.hardware.bs.gains[0]), 1)[0] / (2 * np.pi)
    assert slope == pytest.approx(-0.03, abs=0.004)


def test_a_table_may_mix_positions_and_directions(tmp_path):
    table = tmp_path / "a.csv"
    table.write_text("observation,x,y,z,azimuth_deg,zenith_deg\n4,,,,90,90\n1,3,4,1.5,,\n")
    anchors = read_anchors(table, 9)
    np.testing.assert_allclose(anchors.vectors, [[3, 4, 1.5], [0, 1, 0]], atol=1e-12)
    assert anchors.is_ranged.tolist() == [True, False]
    for text, words in [
        ("observation,azimuth_deg,zenith_deg\n1,20,-10\n", "90 minus the elevation"),
        ("observation,azimuth_deg\n1,20\n", "azimuth_deg,zenith_deg"),
        ("observation,x,y,z,azimuth_deg,zenith_deg\n1,3,,,20,\n", "finite numbers"),
    ]:
        table.write_text(text)
        with pytest.raises(InputError, match=words):
            read_anchors(table, 9)


def test_without_any_truth_a_single_frequency_cannot_be_evaluated(tmp_path, capsys):
    import_arrays(tmp_path, h=waves(np.arange(9), centred(8, 0.5), np.random.default_rng(0)))
    assert "azimuth_deg" in refusal(capsys, "evaluate", tmp_path, "model=nominal")
    mompnet("estimate", tmp_path, "model=nominal", "estimator=offgrid")
    assert stored(tmp_path / "estimates.h5", "direction_uncertainty").shape == (9, 1)


def test_the_measured_panels_route_on_a_planted_imitation(tmp_path):
    """With a dead antenna, a lost row, and rows and delays that change on each restart."""
    rng, data = np.random.default_rng(5), tmp_path / "data"
    data.mkdir()
    rows, columns = np.indices((4, 3))
    gains = np.exp(0.3j * rng.standard_normal((4, 3))) * np.where(rows + 9 * columns == 1, 1e-3, 1)
    offsets = rng.uniform(-3, 3, (4, 3, 3))
    savemat(data / "iao_cols.mat", {"median_offsets_final": offsets})
    for number, (azimuth, elevation) in enumerate([(-20, -50), (5, -55), (25, -48), (45, -42)], 1):
        a, z = np.radians([azimuth, 180 + elevation])
        metres = -angles.COLUMNS_M * columns * np.sin(z) * np.sin(
            a
        ) - angles.ROWS_M * rows * np.cos(z)
        phases = 2 * np.pi * metres * 3.55e9 / 3e8 - np.append(0, offsets[number - 1, 0])[:, None]
        spectra, lags = np.zeros((2, 4, 3, 64), complex), rng.uniform(0.8, 1.4, (4, 3, 1))
        response = gains * np.exp(1j * (phases + 0.1 * rng.standard_normal((2, 4, 3))))
        tones = angles.TRAINING * np.exp(-2j * np.pi * lags * angles.SUBCARRIERS / 64)
        spectra[..., angles.SUBCARRIERS] = response[..., None] * tones
        frames = np.tile(np.fft.ifft(spectra), 2) + 0.04 * rng.standard_normal(
            (2, 4, 3, 128, 2)
        ) @ [1, 1j]
        frames[1, 2] *= np.nan if number == 2 else 1
        named = {f"output_samples_frame_{k}": frame for k, frame in enumerate(frames, 1)}
        savemat(data / f"client_x{number}_for_az.mat", named | {"output_az": azimuth})
        savemat(data / f"client_x{number}_for_elev.mat", {"output_elev": elevation})
    errors = angles.panel(tmp_path, tmp_path / "run", (1, 2, 3, 4), every=4)
    worst = {name: np.max(values, axis=0)[0] for name, values in errors.items()}
    assert worst["MOMPnet"] < 2 and worst["Beamformer"] < 2
    assert worst["MOMPnet, no anchors"] < worst["No calibration"] + 0.3
    assert (tmp_path / "run" / "figures" / "measured_panel.png").exists()

import csv
import json
import shutil
from dataclasses import replace

import h5py
import matplotlib
import numpy as np
import pytest
import scipy.io
from helpers import COURTYARD_TRACE, SINGLE, assert_same, metrics, mompnet, refusal, stored

from mompnet_cli.config.compose import load
from mompnet_cli.physics.channels import energy, synthesize
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.stages.impair import impaired
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.paths import read_trace
from mompnet_cli.storage.tables import write_csv


def identity(path):
    with h5py.File(path) as file:
        return file.attrs["id"]


def test_training_closes_the_gap_and_evaluate_says_so(run_dir, capsys):
    mompnet("evaluate", run_dir, "evaluate.curve_points=3")
    scores = metrics(run_dir)
    pooled = {name: figures["pooled"] for name, figures in scores["nmse_db"].items()}
    assert pooled["genie"] < pooled["crb"] < pooled["learned"] < pooled["nominal"] - 5
    assert abs(pooled["learned"] - pooled["ideal"]) < 1
    assert scores["parameters"]["learned"]["gain_mae_aligned"] < 0.01
    assert f"{pooled['learned']:.2f}" in capsys.readouterr().out
    assert stored(run_dir / "results.h5", "curve/pooled")[[0, -1]] == pytest.approx(
        [pooled["nominal"], pooled["learned"]], abs=0.05
    )
    assert len(list(run_dir.glob("figures/*"))) == 8


def test_the_estimator_and_the_anchors_pass_through_the_model(run_dir):
    mompnet("train", run_dir, "estimator=offgrid", f"anchors={run_dir / 'anchors.csv'}")
    mompnet("evaluate", run_dir, "evaluate.figures=false")
    scores = metrics(run_dir)
    assert scores["estimator"] == "offgrid" and scores["anchors"] >= 3
    assert scores["localization"]["learned"]["los"]["median_m"] < 0.3


def test_training_never_needs_the_ground_truth(run_dir, finished_run):
    with h5py.File(run_dir / "dataset.h5", "r+") as file:
        del file["truth"]
    mompnet("train", run_dir)
    assert identity(run_dir / "model.h5") == identity(finished_run / "model.h5")


def test_the_seed_alone_decides_the_data(run_dir, finished_run):
    expected = stored(finished_run / "dataset.h5", "observations")
    mompnet("impair", run_dir, "memory_mb=16")
    assert_same(stored(run_dir / "dataset.h5", "observations"), expected)
    mompnet("impair", run_dir, "seed=1")
    assert (stored(run_dir / "dataset.h5", "observations") != expected).all()


@pytest.mark.parametrize("noise", ["shared", "per_observation"])
def test_the_noise_has_the_stated_snr(noise, run_dir):
    mompnet("impair", run_dir, f"noise={noise}", "snr_db=7")
    seen, clean, variances = (
        stored(run_dir / "dataset.h5", name)
        for name in ("observations", "truth/channels", "noise_variance")
    )
    signal = energy(clean) if noise == "per_observation" else energy(clean).mean()
    np.testing.assert_allclose(signal / (1024 * variances), 10**0.7, rtol=1e-4)
    np.testing.assert_allclose(energy(seen - clean) / 1024, variances, rtol=0.15)


def test_the_stored_paths_rebuild_the_stored_channels(run_dir):
    mompnet("estimate", run_dir)
    model = read_model(run_dir / "model.h5")
    with h5py.File(run_dir / "estimates.h5") as file:
        paths = {name: np.nan_to_num(array[()]) for name, array in file["paths"].items()}
        coordinates = np.stack([paths["bs_cosine"], paths["ms_cosine"], paths["delay_s"] * 3e6], -1)
        rebuilt = synthesize(
            model.system,
            model.hardware,
            Multipath(paths["gain"], coordinates, paths["count"]),
            file["user"][()],
        )
        assert_same(file["channels"][()], rebuilt)
        assert file["positions"].shape == (60, 2, 3)


def test_every_file_describes_itself(run_dir):
    mompnet("estimate", run_dir)
    mompnet("evaluate", run_dir, "evaluate.figures=false")
    for name, parent in [
        ("paths", None),
        ("dataset", "paths"),
        ("model", "dataset"),
        ("estimates", "model"),
        ("results", "model"),
    ]:
        with h5py.File(run_dir / f"{name}.h5") as file:
            assert (file.attrs["format"], file.attrs["format_version"]) == (f"mompnet/{name}", 4)
            assert json.loads(file.attrs["config"]) and str(run_dir) not in file.attrs["config"]
            assert not parent or json.loads(file.attrs["inputs"])[parent] == identity(
                run_dir / f"{parent}.h5"
            )
            names = []
            file.visit(names.append)
            for array in (file[n] for n in names if isinstance(file[n], h5py.Dataset)):
                assert array.attrs["unit"] and len(array.attrs["axes"].split()) == array.ndim


def test_another_runs_model_serves_unseen_users(run_dir, finished_run, capsys):
    mompnet("impair", run_dir, "users=3")
    assert "another data set" in refusal(capsys, "estimate", run_dir)
    mompnet("evaluate", run_dir, f"model={finished_run / 'model.h5'}", "evaluate.figures=false")
    assert "has not seen user 2" in capsys.readouterr().out
    used = stored(run_dir / "results.h5", "hardware/learned/ms_positions")
    np.testing.assert_array_equal(
        used[:2], read_model(finished_run / "model.h5").hardware.ms.positions
    )
    np.testing.assert_array_equal(used[2], [-0.75, -0.25, 0.25, 0.75])
    mompnet("impair", run_dir, "system.bs_antennas=6")
    assert "8 BS antennas and the data has 6" in refusal(
        capsys, "evaluate", run_dir, f"model={finished_run}"
    )


def test_the_exported_calibration_is_the_models(run_dir):
    with h5py.File(run_dir / "model.h5", "r+") as file:
        file["user_labels"][:] = ["=1+1", "007"]
    mompnet("export", run_dir)
    model = read_model(run_dir / "model.h5")
    with (run_dir / "calibration.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["array"] for row in rows] == ["BS"] * 8 + ["MS =1+1"] * 4 + ["MS 007"] * 4
    assert [float(row["gain_magnitude"]) for row in rows[:8]] == pytest.approx(
        np.abs(model.hardware.bs.gains[0])
    )
    matlab = scipy.io.loadmat(run_dir / "calibration.mat")
    np.testing.assert_allclose(
        matlab["ms_positions_m"], model.hardware.ms.positions * 0.0107069, rtol=1e-5
    )


def test_missing_damaged_and_foreign_files_get_clear_errors(run_dir, tmp_path, capsys):
    assert "mompnet generate" in refusal(capsys, "train", tmp_path / "empty")
    assert "not a model file" in refusal(
        capsys, "evaluate", run_dir, f"model={run_dir / 'paths.h5'}"
    )
    newer = shutil.copy(run_dir / "model.h5", tmp_path / "newer.h5")
    with h5py.File(newer, "r+") as file:
        file.attrs["format_version"] = 5
    assert "Upgrade mompnet" in refusal(capsys, "evaluate", run_dir, f"model={newer}")

    with h5py.File(run_dir / "dataset.h5") as file:
        offset = file["observations"].id.get_chunk_info(2).byte_offset
    content = bytearray((run_dir / "dataset.h5").read_bytes())
    content[offset + 100] ^= 1
    for damaged in (content, content[:5000], b""):
        (run_dir / "dataset.h5").write_bytes(damaged)
        assert "damaged" in refusal(capsys, "estimate", run_dir)
    assert not list(run_dir.glob("*estimates*"))


def test_another_tilt_is_not_taken_for_the_same_data_set(tmp_path):
    tilts = []
    for degrees in (0, 10):
        source = f"source={COURTYARD_TRACE}"
        mompnet("generate", tmp_path, source, "reuse=true", f"bs_downtilt_deg={degrees}")
        tilts.append(np.degrees(stored(tmp_path / "dataset.h5", "scene/bs_downtilt")))
    assert np.allclose(tilts, [0, 10])


def test_figures_need_no_latex_whatever_matplotlibrc_says(run_dir, monkeypatch):
    monkeypatch.setenv("PATH", "")
    with matplotlib.rc_context({"text.usetex": True}):
        mompnet("export", run_dir)
    assert (run_dir / "calibration.png").exists()


def test_the_lmmse_baseline_learns_from_the_training_rows(run_dir):
    scores = []
    for _ in range(2):
        mompnet("evaluate", run_dir, "evaluate.compare=[lmmse]", "evaluate.figures=false")
        scores.append(metrics(run_dir)["nmse_db"]["lmmse"]["pooled"])
        with h5py.File(run_dir / "dataset.h5", "r+") as file:
            for row in np.flatnonzero(~file["is_test"][()]):
                file["observations"][row] = file["observations"][row].conj()
    assert scores[1] > scores[0] + 0.1


def test_a_model_keeps_to_its_carrier_and_gives_a_new_user_a_nominal_ms(finished_run):
    model = read_model(finished_run / "model.h5")
    with pytest.raises(ValueError, match="28 GHz as its carrier"):
        model.check_fits(replace(model.system, carrier_hz=3.5e9))
    positions = model.for_users(["new", "1"]).hardware.ms.positions
    np.testing.assert_array_equal(
        positions, [[-0.75, -0.25, 0.25, 0.75], model.hardware.ms.positions[1]]
    )


def test_a_table_holds_no_text_that_a_spreadsheet_would_run(tmp_path):
    write_csv(tmp_path / "a.csv", ["label", "value"], [["=1+1", -2.5], [" @home", "-x"]])
    lines = (tmp_path / "a.csv").read_text("utf-8-sig").splitlines()
    assert lines[1:] == ["'=1+1,-2.5", "' @home,'-x"]


@pytest.mark.parametrize("impairments", ["paper", "realistic"])
def test_equal_hardware_is_scored_alike_and_named_for_what_it_is(impairments, tmp_path, capsys):
    mompnet("generate", tmp_path, f"source={COURTYARD_TRACE}", f"impairments={impairments}")
    mompnet("evaluate", tmp_path, "model=nominal", "evaluate.figures=false")
    scores, printed = metrics(tmp_path), capsys.readouterr().out
    nominal, learned = (scores["localization"][name] for name in ("nominal", "learned"))
    for group, name in [("all", "fix_rate"), ("all", "forced_mean_m"), ("confidence", "brier")]:
        assert nominal[group][name] == pytest.approx(learned[group][name], SINGLE)
    assert not scores["trained"] and "MOMPnet" not in printed and "learned" not in printed


def test_a_simulated_data_set_offers_only_its_noisy_observations(finished_run):
    dataset = impaired(load(["experiment=tiny"]), read_trace(finished_run / "paths.h5"))[0]
    assert_same(
        dataset.data.read(np.arange(60))[0], stored(finished_run / "dataset.h5", "observations")
    )

"""A run's folder repeats the run, and nothing in it is stale without saying so."""

import json
import shutil

import h5py
import numpy as np
import pytest
import yaml
from helpers import COURTYARD_TRACE, SINGLE, field, metrics, mompnet, refusal, stored

from mompnet_cli import __version__
from mompnet_cli.cli.main import main
from mompnet_cli.common.keys import flattened

SOURCE = f"source={COURTYARD_TRACE}"
BRIEF = "experiment=tiny trace.links=18 train.epochs=1 evaluate.figures=false"
SCORED = "evaluate.figures=false evaluate.compare=[nominal]"


def commands(folder, *lines):
    for line in lines:
        assert main([*line.replace("FOLDER", str(folder)).split(), f"run_dir={folder}"]) == 0, line


def repeated(folder, command="run", *overrides):
    again = folder.with_name(f"{folder.name}-again")
    options = ["--config-path", str(folder), "--config-name", "config", f"run_dir={again}"]
    assert main([command, *options, *overrides]) == 0
    return again


def assert_same_metrics(first, second):
    ours, theirs = (flattened(metrics(folder)) for folder in (first, second))
    assert ours.keys() == theirs.keys()
    for key, value in ours.items():
        is_number = isinstance(value, float) or key.startswith("learned_bs")
        assert theirs[key] == (pytest.approx(value, SINGLE, SINGLE) if is_number else value), key


def keys(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())


STAGED = {
    "other keys at each stage": [
        f"trace {SOURCE} trace.links=24 trace.seed=3 bs_yaw_deg=10",
        "impair experiment=tiny seed=2 snr_db=20 impairments=all localization.use_power=false",
        "train estimator=offgrid train.epochs=2 seed=5 anchors=simulated bs_yaw_deg=12",
        f"evaluate {SCORED} recovery.max_atoms=3 localization.use_power=true",
    ],
    "one key with two values": [
        f"generate {BRIEF} {SOURCE} estimator=offgrid",
        "train localization.sector_deg=[0,180]",
        f"evaluate {SCORED} estimator=paper localization.sector_deg=null",
    ],
    "a model that evaluate does not use": [
        f"generate {BRIEF} {SOURCE}",
        "train estimator=offgrid user_height_m=3",
        f"evaluate {SCORED} model=nominal",
    ],
    "a model that was trained further": [
        f"run {BRIEF} {SOURCE}",
        "train model=FOLDER train.optimizer=adam train.epochs=2",
        f"evaluate {SCORED}",
    ],
}


@pytest.mark.parametrize("case", STAGED)
def test_a_run_that_was_made_stage_by_stage_is_repeated_from_its_config(case, tmp_path):
    commands(folder := tmp_path / "run", *STAGED[case])
    again = repeated(folder)
    assert_same_metrics(folder, again)
    assert keys(again) == keys(folder)


def test_so_are_imported_observations_from_another_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    planted, folder = field(), tmp_path / "run"
    np.savez("in.npz", h=planted.y[:20].conj(), frequencies_hz=planted.frequencies_hz)
    commands(folder, "import source=in.npz conjugate=true train.epochs=1", "train")
    commands(folder, f"evaluate {SCORED}")
    monkeypatch.chdir(folder)
    assert_same_metrics(folder, repeated(folder))


def test_typed_keys_and_presets_win_over_a_config_file(run_dir):
    commands(run_dir, f"evaluate {SCORED} estimator=offgrid")
    assert keys(run_dir)["stages"] == {"evaluate": {"estimator": "offgrid"}}
    overrides = "seed=4", "estimator=paper", "impairments=none", "experiment=online"
    again = repeated(run_dir, "run", *overrides, "trace.links=6")
    found = keys(again)
    assert metrics(again)["estimator"] == "paper" and "stages" not in found
    assert (found["train"]["seed"], found["train"]["batch_size"], found["users"]) == (4, 1, 2)
    assert not found["impairments"]["bs"]["gains"]


def test_the_commands_and_the_versions_are_recorded(run_dir):
    first, second = yaml.safe_load((run_dir / "commands.yaml").read_text())
    assert first["command"].startswith("mompnet generate experiment=tiny") and second["finished"]
    assert second["versions"]["mompnet"] == __version__
    assert second["versions"]["numpy"] == np.__version__


def test_a_command_that_replaces_a_file_names_the_keys_that_differ(tmp_path, capsys):
    commands(tmp_path, f"run {BRIEF} {SOURCE} seed=2", f"run {BRIEF} {SOURCE} seed=2")
    assert "Replaced" not in capsys.readouterr().out
    commands(tmp_path, "train train.epochs=1")
    said = capsys.readouterr().out
    assert "train.seed 2 → 0" in said and "train.batch_size 20 → 100" in said
    assert "snr_db" not in said and "results.h5, with metrics.json" in said
    commands(tmp_path, f"generate {BRIEF} {SOURCE} seed=2")  # The same data, with keys for train.
    assert not {"Replaced", "stale:"} & set(capsys.readouterr().out.split())


def test_old_figures_do_not_stand_beside_new_metrics(run_dir):
    mompnet("evaluate", run_dir)
    (run_dir / "figures" / "mine.png").write_text("the user's own")
    commands(run_dir, f"evaluate {SCORED} recovery.max_atoms=2")
    assert [path.name for path in (run_dir / "figures").iterdir()] == ["mine.png"]
    assert (run_dir / "stale" / "figures" / "errors.png").exists()
    assert not (run_dir / "stale" / "metrics.json").exists()


def test_nothing_of_the_users_is_overwritten(tmp_path, capsys):
    theirs = {"anchors.csv": "observation,x,y,z\n999,1,2,3\n", "config.yaml": "snr_db: 3\n"}
    for name, text in theirs.items():
        (tmp_path / name).write_text(text)
    commands(tmp_path, f"generate {BRIEF} {SOURCE}", "train anchors=simulated")
    assert "anchors.csv is yours" in capsys.readouterr().out
    assert {name: (tmp_path / name).read_text() for name in theirs} == theirs
    assert len(stored(tmp_path / "model.h5", "anchors/rows")) > 1
    assert "anchors: simulated" in (tmp_path / "config.mompnet.yaml").read_text()

    commands(tmp_path, "trace source=FOLDER/paths.h5 trace.links=5")
    (kept,) = tmp_path.glob("paths-*.h5")
    assert len(stored(kept, "links/position")) == 18 and (tmp_path / "anchors.csv").exists()
    with h5py.File(tmp_path / "dataset.h5", "w") as file:
        file["mine"] = 1
    assert "not one of mompnet's files" in refusal(capsys, "impair", tmp_path)


def test_our_own_anchors_are_replaced_until_the_user_edits_them(run_dir):
    path, before = run_dir / "anchors.csv", (run_dir / "anchors.csv").read_bytes()
    mompnet("impair", run_dir, "anchor_count=3")
    assert len(path.read_bytes().splitlines()) == 4
    path.write_bytes(before)
    mompnet("impair", run_dir, "anchor_count=2")
    assert path.read_bytes() == before
    (run_dir / "anchors.mompnet.csv").unlink()
    mompnet("train", run_dir, "anchors=simulated", "train.epochs=1")
    assert keys(run_dir)["anchors"] == str(path.resolve())


def test_a_link_that_leads_nowhere_is_named(tmp_path, capsys):
    (tmp_path / "dataset.h5").symlink_to("../elsewhere/dataset.h5")
    assert "is a link to ../elsewhere/dataset.h5" in refusal(capsys, "evaluate", tmp_path)


def test_users_beyond_the_range_of_delays_draw_a_notice(tmp_path, capsys):
    mompnet("generate", tmp_path, "source=shipped")
    assert "farther from the BS than the 100 m" in capsys.readouterr().out
    commands(tmp_path, "generate experiment=tiny source=shipped system.pilot_spacing_hz=1.4e6")
    assert "Notice" not in capsys.readouterr().out


@pytest.mark.parametrize("seed", range(3))
def test_after_any_commands_each_result_is_current_or_marked_as_stale(seed, tmp_path):
    """The test keeps its own account of what each file was made from."""
    rng, folder = np.random.default_rng(seed), tmp_path / "run"
    commands(folder, f"run {BRIEF} {SOURCE}")
    made = {"paths": 0, "dataset": (0, "run"), "model": ((0, "run"), "run")}
    made["results"] = made["dataset"], made["model"]
    for _ in range(14):
        command = rng.choice(["trace", "impair", "train", "evaluate", "evaluate", "estimate"])
        n, nominal = int(rng.integers(2)), rng.random() < 0.25
        is_own = "dataset" in made and made["model"][0] == made["dataset"]
        line, kind, origin, works = {
            "trace": (f"{SOURCE} trace.links=18 trace.seed={n}", "paths", n, True),
            "impair": (f"experiment=tiny seed={n + 1}", "dataset", (made["paths"], n), True),
            "train": (
                f"train.epochs={n + 2}",
                "model",
                (made.get("dataset"), n),
                "dataset" in made,
            ),
        }.get(command) or (
            f"{SCORED * (command == 'evaluate')} {'model=nominal' * nominal}",
            {"evaluate": "results", "estimate": "estimates"}[command],
            (made.get("dataset"), None if nominal else made["model"]),
            "dataset" in made and (nominal or is_own),
        )
        code = main([command, "experiment=tiny", *line.split(), f"run_dir={folder}"])
        assert code == (0 if works else 1), (command, line)
        made |= {kind: origin} if works else {}
        if made.get("dataset", [made["paths"]])[0] != made["paths"]:
            del made["dataset"]
        for result in made.keys() & {"results", "estimates"}:
            data, model = made[result]
            if data != made.get("dataset") or model not in (None, made["model"]):
                del made[result]
        assert {path.stem for path in folder.glob("*.h5")} == set(made)
        assert (folder / "metrics.json").exists() == ("results" in made)
        is_marked = "model.h5 is stale" in (folder / "config.yaml").read_text()
        assert is_marked == (made["model"][0] != made.get("dataset"))
        if "results" in made:
            assert metrics(folder) == json.loads(stored(folder / "results.h5", "metrics"))
    if "results" in made:
        assert_same_metrics(folder, repeated(shutil.copytree(folder, tmp_path / "copy")))

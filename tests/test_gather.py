"""`gather`: which jobs it averages, and what it makes for a paper."""

import csv
import re
import shutil

import matplotlib.image
import numpy as np
import pytest
from helpers import COURTYARD_TRACE, metrics, mompnet, refusal

from mompnet_cli.evaluation import estimators, sweeps
from mompnet_cli.evaluation.sweeps import Job
from mompnet_cli.plots import curves, style, wording

SMALL = [f"source={COURTYARD_TRACE}", "trace.links=12", "train.epochs=1", "evaluate.figures=false"]


def sweep(command, folder, *overrides):
    mompnet(command, folder, "-m", *SMALL, *overrides)


def rows(folder, metric="nmse_db.ls.pooled"):
    with (folder / "sweep.csv").open(encoding="utf-8-sig") as file:
        return [row for row in csv.DictReader(file) if row["metric"] == metric]


def columns(folder):
    lines = (folder / "figures" / "sweep.dat").read_text().splitlines()
    names, *values = (line.split() for line in lines if not line.startswith("#"))
    return dict(zip(names, zip(*values, strict=True), strict=True))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    sweep("run", folder, "seed=0,1", "snr_db=0")
    sweep("run", folder, "seed=2,3", "snr_db=30")
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "sweep")


def test_jobs_that_differ_in_a_key_that_was_not_swept_are_not_averaged(folder, capsys):
    mompnet("gather", folder)
    assert [(row["snr_db"], row["seeds"]) for row in rows(folder)] == [("0.0", "2"), ("30.0", "2")]
    said = capsys.readouterr().out
    assert "vary the impairments and the noise" in said and "positions are the same" in said


def test_stale_scores_are_left_out_and_the_old_figure_is_set_aside(folder, capsys):
    mompnet("gather", folder)
    sweep("generate", folder, "seed=0,1", "snr_db=-10")
    assert not (folder / "sweep.csv").exists() and not (folder / "figures").exists()
    mompnet("gather", folder)
    assert "seed-0, seed-1: Left out as stale" in capsys.readouterr().out
    assert [row["seeds"] for row in rows(folder)] == ["2"]
    sweep("generate", folder, "seed=2,3", "snr_db=-10")
    assert "no evaluated jobs that are current" in refusal(capsys, "gather", folder)


@pytest.mark.slow
def test_a_job_is_stale_when_the_file_that_it_borrowed_has_changed(tmp_path, capsys):
    swept = "seed=0,1", "recovery.max_atoms=2,3", "model=nominal"
    sweep("generate", tmp_path, "seed=0,1")
    sweep("evaluate", tmp_path, *swept)
    mompnet("generate", tmp_path / "seed-1", *SMALL, "seed=1", "snr_db=0")
    mompnet("gather", tmp_path)
    assert "recovery.max_atoms-3_seed-1: Left out as stale" in capsys.readouterr().out
    assert [row["seeds"] for row in rows(tmp_path)] == ["1", "1"]
    sweep("evaluate", tmp_path, *swept)
    mompnet("gather", tmp_path)
    assert {(row["recovery.max_atoms"], row["snr_db"]) for row in rows(tmp_path)} == {
        (atoms, snr) for atoms in ("2.0", "3.0") for snr in ("0.0", "15.0")
    }


def test_the_figure_the_data_and_the_table_agree_with_the_jobs(folder):
    metric = "gather.metric=[nmse_db.l*.pooled,parameters.learned.position_mae_m]"
    labels = "gather.labels.learned=Ours & $yours_1", "gather.x_label=Es/N0 (dB), 5%"
    mompnet("gather", folder, metric, *labels, "gather.width_in=7.16")
    values = [metrics(folder / f"seed-{n}")["nmse_db"]["learned"]["pooled"] for n in (2, 3)]
    data, table = columns(folder), (folder / "figures" / "sweep.tex").read_text()
    assert data["x"] == ("0", "30")
    assert float(data["nmse_db_pooled_learned"][1]) == pytest.approx(np.mean(values), 1e-5)
    margin = 12.706 * np.ptp(values) / 2
    assert float(data["nmse_db_pooled_learned_ci"][1]) == pytest.approx(margin, 1e-4)
    assert r"Es/N0 (dB), 5\% & 0 & 30" in table and "BS position error (m)" in table
    last = re.search(r"Ours \\& \\\$yours\\_1 & .* & \$(\S+){\\pm}", table)[1]
    assert float(last) == pytest.approx(np.mean(values), abs=0.051)
    assert matplotlib.image.imread(folder / "figures" / "sweep.png").shape[1] == round(7.16 * 300)


def test_a_swept_estimator_goes_by_its_name_and_a_shared_baseline_is_drawn_once(tmp_path):
    sweep("run", tmp_path, "estimator=paper,offgrid", "snr_db=10,20", "evaluate.compare=[]")
    mompnet("gather", tmp_path)
    assert {name for name in columns(tmp_path) if "_ci" not in name} == {
        "x",
        "ls",
        "learned",
        "offgrid",
    }


def test_curves_that_coincide_for_some_values_are_labelled_with_those():
    settings = {("5",): 1.0, ("20",): 2.0, ("30",): 2.0}
    means = [sweeps.SeedMean(s, "atoms.learned", 1, v, np.nan, True) for s, v in settings.items()]
    runs = {setting: {"estimator": "paper"} for setting in settings}
    (panel,) = curves.panels_of(means, ["users"], None, [""], runs, {})
    assert [c.label for c in panel.curves] == ["MOMPnet, users = 5", "MOMPnet, users = 20 or 30"]


def job(swept, score=1.0, **settings):
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return Job(swept, settings, {"score": score})


def test_the_keys_that_tell_jobs_apart():
    by_preset = [
        job({"impairments": name, "seed": str(n)}, seed=n, impairments__bs__gains=name == "paper")
        for name in ("none", "paper")
        for n in (0, 1)
    ]
    assert sweeps.telling_keys(by_preset) == ["impairments", "seed"]
    confounded = [job({"snr_db": str(n)}, snr_db=n, users=2 + n // 9) for n in (0, 5, 10)]
    assert sweeps.telling_keys(confounded) == ["snr_db", "users"]
    trained = job({"estimator": "offgrid"}, estimator="offgrid")
    scored = job({"estimator": "offgrid"}, estimator=None, stages__evaluate__estimator="offgrid")
    assert len(sweeps.by_setting([trained, scored], sweeps.telling_keys([trained, scored]))) == 2
    run_again = job({"snr_db": "0"}, snr_db=30.0)
    assert run_again.value("snr_db") == "30"


def test_a_seed_of_the_users_own_code_is_a_seed():
    key = "evaluate.baselines.net.seed"
    jobs = [Job({key: str(seed)}, {key: seed, "seed": 0}, {}) for seed in range(3)]
    (group,) = sweeps.by_setting(jobs, []).values()
    assert len(group) == 3 and f"vary {key}." in sweeps.describe_seeds([group])
    following = [Job({"seed": str(seed)}, {key: seed, "seed": seed}, {}) for seed in range(3)]
    assert sweeps.telling_keys(following) == ["seed"]


def test_a_job_that_is_there_twice_counts_once_and_a_missing_score_is_marked():
    jobs = [job({}, score, seed=seed) for seed, score in [(0, 1.0), (0, 1.0), (1, 3.0), (2, None)]]
    ((setting, own),) = sweeps.by_setting(jobs, []).items()
    (mean,) = sweeps.over_seeds(setting, own)
    assert (mean.seeds, mean.mean, mean.is_whole) == (2, pytest.approx(2), False)


def test_every_estimator_has_a_name_a_marker_and_a_line_of_its_own():
    names = [*estimators.ESTIMATORS, *estimators.OFF_GRID.values(), "crb", "noise_floor", "mod"]
    assert len(set(map(estimators.label, names))) == len(names)
    for part in ("color", "marker", "linestyle"):
        assert len({style.series(name)[part] for name in names}) == len(names)


@pytest.mark.parametrize(
    ("key", "words"),
    [
        ("snr_db", "SNR (dB)"),
        ("impairments.bs.position_spread", "BS position spread (wavelengths)"),
        ("system.pilot_spacing_hz", "Pilot spacing (Hz)"),
        ("train.batch_size", "Training batch size"),
    ],
)
def test_an_axis_has_words_and_a_unit(key, words):
    assert wording.axis_label(key) == words

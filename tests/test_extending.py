"""docs/how-to/extending.md and its project are run as they are written."""

import ast
import csv
import re
import shlex
import shutil

import numpy as np
import pytest
from helpers import COURTYARD_TRACE, ROOT, examples, metrics, plant, shell

import mompnet_cli
from mompnet_cli.cli.main import main

PROJECT = ROOT / "docs" / "examples" / "project"
CODE = (PROJECT / "mine.py").read_text()
INR = "impairments.distortions.interference.inr_db"
SMALL = (
    f"source={COURTYARD_TRACE} trace.links=60 users=2 system.bs_antennas=8 system.subcarriers=32 "
    "train.batch_size=20 recovery.max_atoms=10 evaluate.baselines.robust.epochs=20 "
    f"evaluate.figures=false seed=0,1 {INR}=30"
).split()


@pytest.mark.slow
def test_the_project_is_swept_through_joblib_and_gathered(tmp_path):
    folder = shutil.copytree(PROJECT, tmp_path / "project")
    run, gather = (shlex.split(line)[1:] for line in examples("Add your own")[0].splitlines())
    for command in ([*run, *SMALL, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], gather):
        result = shell(*command, cwd=folder)
        assert result.returncode == 0, result.stderr
    assert "Denoiser (supervised)" in result.stdout and "RobustNet" in result.stdout
    assert (folder / "runs" / "study" / "figures" / "sweep.png").exists()
    with (folder / "runs" / "study" / "sweep.csv").open(encoding="utf-8-sig") as file:
        rows = {row["metric"]: row for row in csv.DictReader(file)}
    assert all(rows[f"nmse_db.{name}.pooled"]["high_95"] for name in ("robust", "denoiser"))
    means = {name: float(row["mean"]) for name, row in rows.items()}
    assert means["nmse_db.robust.pooled"] < means["nmse_db.learned.pooled"] - 3
    assert means["nmse_db.denoiser.pooled"] < means["nmse_db.ls.pooled"] - 3
    errors = [means[f"parameters.{name}.second_coupling_mae"] for name in ("nominal", "robust")]
    assert errors[1] < errors[0]


def test_the_project_is_short_and_public_and_the_guide_quotes_it():
    files = [*PROJECT.rglob("*.py"), *PROJECT.rglob("*.yaml")]
    assert sum(len(file.read_text().splitlines()) for file in files) < 150
    (ours,) = re.findall(r"^.*mompnet_cli.*$", CODE, re.MULTILINE)
    (statement,) = ast.parse(ours).body
    assert statement.module == "mompnet_cli"
    assert {alias.name for alias in statement.names} <= set(mompnet_cli.__all__)
    for heading in ("A block of hardware", "A distortion"):
        for line in examples(heading)[0].splitlines():
            assert line in CODE


def test_a_finder(write_module, tmp_path):
    code, command = examples("A way of finding paths")
    write_module(code)
    keys = f"source={COURTYARD_TRACE}", "evaluate.figures=false", "train.epochs=5"
    assert main([*shlex.split(command)[1:], *keys]) == 0
    scores = metrics(tmp_path / "runs" / "default")["nmse_db"]
    assert scores["learned"]["pooled"] < scores["ideal"]["pooled"] + 1 < scores["nominal"]["pooled"]


def test_the_keras_model():
    planted = plant(60)
    names = dict(zip(["observations", "noise_variance", "user"], planted.everything, strict=True))
    exec(examples("MOMPnet in a script")[0], names)
    assert (
        abs(names["calibration"].hardware.bs.coupling[0] - planted.hardware.bs.coupling[0]) < 0.08
    )
    assert all(
        np.any(gradient) for gradient in map(names["tf"].convert_to_tensor, names["gradients"])
    )

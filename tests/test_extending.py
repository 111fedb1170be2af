"""docs/how-to/extending.md is run as it is written."""

import shlex
import shutil
import sys

import numpy as np
import pytest
from helpers import (
    COURTYARD_TRACE,
    examples,
    metrics,
    plant,
)

from mompnet_cli.cli.main import main


def shell_line(line, *more):
    assert main([*shlex.split(line)[1:], *more]) == 0


@pytest.fixture(autouse=True)
def working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("mine", None)


def test_a_baseline(finished_run, tmp_path, capsys):
    code, command = examples("A baseline")
    (tmp_path / "mine.py").write_text(code)
    folder = shutil.copytree(finished_run, tmp_path / "runs" / "default")
    shell_line(command)
    scores = metrics(folder)["nmse_db"]
    assert scores["fft"]["pooled"] < scores["ls"]["pooled"] and " fft " in capsys.readouterr().out


def test_an_experiment(tmp_path):
    preset, command = examples("An experiment")
    (tmp_path / "presets" / "experiment").mkdir(parents=True)
    (tmp_path / "presets" / "experiment" / "wide.yaml").write_text(preset)
    shell_line(command, f"source={COURTYARD_TRACE}", "evaluate.figures=false")
    scores = metrics(tmp_path / "runs" / "default")
    assert scores["estimator"] == "offgrid" and len(scores["learned_bs"]["position_m"]) == 12


def test_the_keras_model():
    planted = plant(60)
    names = dict(zip(["observations", "noise_variance", "user"], planted.everything, strict=True))
    exec(examples("MOMPnet in your own network")[0], names)
    assert (
        abs(names["calibration"].hardware.bs.coupling[0] - planted.hardware.bs.coupling[0]) < 0.08
    )
    assert all(
        np.any(gradient) for gradient in map(names["tf"].convert_to_tensor, names["gradients"])
    )

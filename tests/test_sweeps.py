import csv
import os
import shutil

import numpy as np
import pytest
from helpers import COURTYARD_TRACE, SINGLE, metrics, mompnet, shell, stored

from mompnet_cli.cli.main import main

SMALL = ["experiment=tiny", "trace.links=12", "train.epochs=2", "evaluate.figures=false"]


def sweep(command, folder, *overrides):
    result = shell(
        command, "--multirun", *SMALL, f"run_dir={folder}", *overrides, cwd=folder.parent
    )
    assert result.returncode == 0, result.stderr
    return result


@pytest.mark.slow  # The project of test_extending.py goes through joblib too.
def test_a_whole_run_sweeps_through_joblib_and_is_gathered(tmp_path):
    folder = tmp_path / "sweep"
    sweep(
        "run",
        folder,
        f"source={COURTYARD_TRACE}",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
        "seed=0,1",
        "snr_db=0,20",
    )
    assert [path.name for path in tmp_path.iterdir()] == ["sweep"]
    assert len({path.stat().st_ino for path in folder.glob("*/paths.h5")}) == 1

    mompnet("gather", folder)
    with (folder / "sweep.csv").open(encoding="utf-8-sig") as file:
        rows = {
            float(row["snr_db"]): row
            for row in csv.DictReader(file)
            if row["metric"] == "nmse_db.ls.pooled"
        }
    for snr_db, row in rows.items():
        values = [
            metrics(folder / f"seed-{seed}_snr_db-{snr_db:g}")["nmse_db"]["ls"]["pooled"]
            for seed in (0, 1)
        ]
        assert float(row["mean"]) == pytest.approx(np.mean(values))
        assert float(row["high_95"]) == pytest.approx(
            np.mean(values) + 12.706 * np.ptp(values) / 2, abs=1e-3
        )
    assert list(rows) == [0, 20] and (folder / "figures" / "sweep.png").exists()


@pytest.mark.slow
def test_shards_and_stages_sweep_through_submitit(ray_tracer, tmp_path):
    folder, launcher = tmp_path / "sweep", "hydra/launcher=submitit_local"
    sweep("trace", folder, launcher, "trace.shards=2", "trace.shard=range(2)")
    mompnet("merge", folder)
    sweep("impair", folder, launcher, "seed=0,1")
    sweep("evaluate", folder, "model=nominal", "seed=0,1", "recovery.sweeps=2,3")
    job = folder / "recovery.sweeps-3_seed-1"
    assert (job / "dataset.h5").samefile(folder / "seed-1" / "dataset.h5")
    assert len(stored(job / "dataset.h5", "user")) == 12 and metrics(job)["observations"] == 4


def test_a_failed_job_fails_the_sweep_and_spares_the_others(run_dir):
    result = shell("impair", "-m", "experiment=tiny", f"run_dir={run_dir}", "users=500,2")
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert (
        "1 of 2 jobs failed: users-500" in result.stderr
        and (run_dir / "users-2" / "dataset.h5").exists()
    )


def test_a_run_dir_may_hold_the_time_and_jobs_may_change_folder(tmp_path):
    source = f"source={os.path.relpath(COURTYARD_TRACE, tmp_path)}"
    overrides = ["run_dir=runs/${now:%H-%M-%S-%f}", "hydra.job.chdir=true", "seed=0,1", source]
    result = shell("generate", "-m", "experiment=tiny", *overrides, cwd=tmp_path)
    (folder,) = (tmp_path / "runs").iterdir()
    assert result.returncode == 0 and len(list(folder.glob("seed-*/dataset.h5"))) == 2


GRID = """# @package _global_
defaults: [tiny]
trace: {links: 12}
train: {epochs: 1}
hydra:
  mode: MULTIRUN
  sweeper:
    params: {snr_db: "0,10", seed: "1,2"}
"""


def test_a_preset_may_hold_the_sweep_and_each_job_can_be_copied_and_repeated(tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "grid.yaml").write_text(GRID)
    preset = ["--config-dir", str(tmp_path), "experiment=grid", f"run_dir={tmp_path / 'sweep'}"]
    assert main(["generate", *preset, f"source={COURTYARD_TRACE}"]) == 0
    assert len(list(tmp_path.glob("sweep/seed-[12]_snr_db-*0/dataset.h5"))) == 4
    for command in (["train"], ["evaluate", "evaluate.figures=false"], ["gather"]):
        assert main([*command, *preset]) == 0
    assert "[4/4] seed-2_snr_db-10: Finished" in capsys.readouterr().out

    copy = shutil.copytree(tmp_path / "sweep" / "seed-2_snr_db-0", tmp_path / "copy", symlinks=True)
    shutil.rmtree(tmp_path / "sweep")
    assert (copy / "paths.h5").is_file()
    expected = pytest.approx(metrics(copy)["nmse_db"]["learned"], SINGLE)
    assert main(["evaluate", f"run_dir={copy}", "evaluate.figures=false"]) == 0
    assert main(["run", "--config-path", str(copy), f"run_dir={tmp_path / 'again'}"]) == 0
    assert [metrics(f)["nmse_db"]["learned"] for f in (copy, tmp_path / "again")] == [expected] * 2


def test_a_sweep_prints_a_few_lines_for_each_job_and_no_librarys_log(tmp_path):
    overrides = f"source={COURTYARD_TRACE}", "evaluate.figures=true", "model=nominal"
    sweep("generate", tmp_path / "sweep", overrides[0])
    (tmp_path / "sweep" / "job" / "dataset.h5").rename(tmp_path / "sweep" / "dataset.h5")
    result = sweep("evaluate", tmp_path / "sweep", *overrides[1:], "recovery.max_atoms=2,3")
    assert len((result.stdout + result.stderr).splitlines()) <= 12
    assert "NMSE in dB" in (tmp_path / "sweep" / "recovery.max_atoms-2" / "output.txt").read_text()

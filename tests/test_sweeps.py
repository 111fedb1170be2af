import csv
import os

import numpy as np
import pytest
from helpers import COURTYARD_TRACE, metrics, mompnet, shell, stored

SMALL = ["experiment=tiny", "trace.links=12", "train.epochs=2", "evaluate.figures=false"]


def sweep(command, folder, *overrides):
    result = shell(
        command, "--multirun", *SMALL, f"run_dir={folder}", *overrides, cwd=folder.parent
    )
    assert result.returncode == 0, result.stderr
    return result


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
    assert len({path.resolve() for path in folder.glob("*/paths.h5")}) == 1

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
    assert (job / "dataset.h5").resolve() == folder / "seed-1" / "dataset.h5"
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

import fcntl
import os
import resource
import shutil
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from filelock import SoftFileLease
from helpers import COMMAND, assert_same, mompnet, plant, refusal, shell, stored
from threadpoolctl import threadpool_info, threadpool_limits

from mompnet_cli import InputError
from mompnet_cli.common import machine
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.sources.containers import open_arrays
from mompnet_cli.storage import atomic
from mompnet_cli.storage.lock import exclusive


def interrupt(command, folder, overrides, checkpoint, signal_number):
    """Start a real process, and signal it once it has saved some progress."""
    arguments = [
        *COMMAND,
        command,
        "experiment=tiny",
        f"run_dir={folder}",
        "checkpoint_s=0",
        *overrides,
    ]
    with subprocess.Popen(
        arguments, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    ) as process:
        while not (folder / checkpoint).exists():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(signal_number)
        return process.communicate()[1], process.returncode


@pytest.mark.parametrize(
    ("optimizer", "signal_number", "code"),
    [
        ("gauss_newton", signal.SIGKILL, -9),
        pytest.param("adam", signal.SIGTERM, 130, marks=pytest.mark.slow),
    ],
)
def test_resumed_training_ends_with_the_same_model(optimizer, signal_number, code, run_dir, capsys):
    overrides = [f"train.optimizer={optimizer}", "train.batch_size=2", "train.epochs=4"]
    mompnet("train", run_dir, *overrides)
    unbroken = (run_dir / "model.h5").read_bytes()
    errors, returned = interrupt("train", run_dir, overrides, "model.checkpoint.h5", signal_number)
    assert returned == code and "Traceback" not in errors
    assert (run_dir / "model.h5").read_bytes() == unbroken

    expected = [
        stored(run_dir / "model.h5", name) for name in ("hardware/bs_gains", "history/loss")
    ]
    mompnet("train", run_dir, *overrides)
    assert "Resuming from step" in capsys.readouterr().out
    for name, values in zip(("hardware/bs_gains", "history/loss"), expected, strict=True):
        assert_same(stored(run_dir / "model.h5", name), values)
    assert not (run_dir / "model.checkpoint.h5").exists()


def test_a_killed_trace_resumes(ray_tracer, finished_run, tmp_path, capsys):
    overrides = ["trace.receivers_per_call=6"]
    interrupt("trace", tmp_path, overrides, "paths.checkpoint.h5", signal.SIGKILL)
    mompnet("trace", tmp_path, *overrides)
    assert "Resuming with" in capsys.readouterr().out
    assert_same(*(stored(f / "paths.h5", "links/position") for f in (tmp_path, finished_run)))


def test_two_runs_cannot_share_a_folder(run_dir):
    with exclusive(run_dir):
        result = shell("export", f"run_dir={run_dir}")
    assert result.returncode == 1 and f"Another run (process {os.getpid()}" in result.stderr


@pytest.mark.parametrize("limit", [3_000, 300_000])
def test_a_disk_that_fills_leaves_the_earlier_file_whole(limit, run_dir):
    before = {file.name: file.read_bytes() for file in run_dir.iterdir()}
    result = shell(
        "impair", "experiment=tiny", f"run_dir={run_dir}", "seed=5",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )  # fmt: skip
    assert result.returncode == 1 and result.stderr.startswith("Error: Cannot write")
    assert len(result.stderr.splitlines()) == 1
    assert {file.name: file.read_bytes() for file in run_dir.iterdir()} == before


def test_a_failure_to_unpack_an_archive_is_blamed_on_the_disk(tmp_path):
    np.savez(tmp_path / "in.npz", observations=plant(20).data.values)
    result = shell(
        "import", f"source={tmp_path / 'in.npz'}", f"run_dir={tmp_path}",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000)),
    )  # fmt: skip
    assert result.stderr.startswith("Error: Cannot write") and "another run_dir" in result.stderr


def test_a_killed_import_would_leave_no_unpacked_copy(tmp_path):
    np.savez(tmp_path / "in.npz", h=np.arange(6.0).reshape(2, 3).T)
    with open_arrays(tmp_path / "in.npz", tmp_path) as arrays:
        assert arrays["h"].read().tolist() == [[0, 3], [1, 4], [2, 5]]
        assert [file.name for file in tmp_path.iterdir()] == ["in.npz"]


def test_the_process_that_draws_figures_ends_with_a_killed_command():
    program = """
import functools, os, time
from mompnet_cli.common import parallel
parallel.core_count = lambda: 2
with parallel.meanwhile(functools.partial(time.sleep, 600)):
    os.kill(os.getpid(), 9)"""
    # This returns only when every process that holds the output has ended.
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=60)
    assert result.returncode == -9


def test_a_data_set_too_large_for_the_disk_is_refused_at_once(run_dir, capsys, monkeypatch):
    usage = shutil.disk_usage(run_dir)._replace(free=1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "Free some space" in refusal(capsys, "impair", run_dir)


def test_a_read_only_folder_is_named(run_dir):
    # Root writes anywhere until it gives up the capability to.
    drop = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] * (
        os.geteuid() == 0
    )
    run_dir.chmod(0o555)
    result = subprocess.run(
        [*drop, *COMMAND, "export", f"run_dir={run_dir}"], capture_output=True, text=True
    )
    run_dir.chmod(0o755)
    assert result.returncode == 1 and "read-only" in result.stderr


def test_a_diverged_run_keeps_the_earlier_model(run_dir, capsys):
    before = (run_dir / "model.h5").read_bytes()
    assert "diverged" in refusal(
        capsys, "train", run_dir, "train.optimizer=adam", "train.learning_rate=1e300"
    )
    assert (run_dir / "model.h5").read_bytes() == before


def test_files_open_without_taking_a_lock(run_dir):
    with h5py.File(run_dir / "paths.h5", "r+", locking=True):
        assert shell("impair", "experiment=tiny", f"run_dir={run_dir}").returncode == 0


def test_only_a_file_that_is_open_for_writing_is_flushed(tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(fcntl.fcntl(file, fcntl.F_GETFL)))
    atomic.write_bytes(tmp_path / "a", b"content")
    atomic.share(tmp_path / "a", tmp_path / "b")
    assert [mode & os.O_ACCMODE for mode in modes] == [os.O_RDWR]


@pytest.mark.parametrize(
    ("entry", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        ("0::/job/step", "job/step", ("memory.high", "memory.current", "inactive_file")),
        (
            "4:memory:/job/step",
            "memory/job",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_a_containers_memory_limit_is_seen(entry, folder, names, tmp_path, monkeypatch):
    (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "self").write_text(entry)
    (tmp_path / folder / names[0]).write_text("300000000\n")
    (tmp_path / folder / names[1]).write_text("250000000\n")
    (tmp_path / folder / "memory.stat").write_text(f"anon 1\n{names[2]} 50000000\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "self")
    assert machine.free_memory() == 100_000_000


def test_so_is_slurms(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert machine.total_memory.__wrapped__() == 200 * 2**20
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert machine.core_count.__wrapped__() == 1


def test_work_that_overlaps_leaves_blas_with_its_threads():
    def threads(_=None):
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    list(parallel_map(threads, [0]))  # This loads SciPy's BLAS.
    with threadpool_limits(2, "blas"):
        first, second = parallel_map(threads, [0]), parallel_map(threads, [0])
        assert next(first) == next(second) == {1}
        assert not list(first) and threads() == {1}
        assert not list(second) and threads() == {2}


def test_a_run_that_has_lost_its_lock_writes_nothing_more(tmp_path):
    with exclusive(tmp_path):
        with (
            pytest.raises(InputError, match="lost its lock"),
            atomic.replacing(tmp_path / "a") as scratch,
        ):
            (tmp_path / ".lock").unlink()  # as another run does with a marker that has gone stale
            successor = SoftFileLease(tmp_path / ".lock", lease_duration=60)
            successor.acquire(timeout=1)
            scratch.write_text("the successor's")
        with pytest.raises(InputError, match="lost its lock"):
            atomic.write_bytes(tmp_path / "a", b"ours")
    assert scratch.read_text() == "the successor's" and not (tmp_path / "a").exists()
    assert successor.owner.token == successor.token
    successor.release()

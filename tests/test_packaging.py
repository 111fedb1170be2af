import ast
import graphlib
import os
import re
import runpy
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from importlib.util import resolve_name
from pathlib import Path
from types import SimpleNamespace

import pytest
from helpers import ROOT, shell, stored
from llvmlite import binding as llvm

import mompnet_cli
from mompnet_cli import InputError
from mompnet_cli.recovery import momp
from mompnet_cli.recovery.kernels import compiled
from mompnet_cli.recovery.kernels.compiled import cache_folder

LAYERS = [
    "cli", "reproduction", "api", "link_level", "stages", "config", "plots", "evaluation",
    "pipeline", "maps", "storage", "sources", "learning", "checks", "localization", "calibration",
    "recovery", "physics", "common", "__version__",
]  # fmt: skip
FOR_SAVE_AND_PLOT = (
    *("storage.model.model_file", "storage.model.write_model"),
    *("plots.calibration", "plots.style"),
)


def test_the_wheel_runs_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "mompnet_cli/reproduction/report.html" in wheel.namelist()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = "import mompnet_cli.common.resources as r; print(r.SCENES)"
    assert subprocess.check_output([sys.executable, "-c", where], text=True, **options).startswith(
        str(tmp_path)
    )
    result = shell("generate", "experiment=tiny", "source=shipped", **options)
    assert (result.returncode, result.stderr) == (0, "")
    assert stored(tmp_path / "runs" / "default" / "dataset.h5", "observations").shape == (
        60,
        8,
        4,
        32,
    )


def imported_names(file):
    """Each module or name that a file imports, in full, however the import is written."""
    package = ".".join(file.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Constant) and re.fullmatch(
            r"mompnet_cli\.[\w.]+", str(node.value)
        ):
            yield node.value  # as for import_module


def test_every_library_that_is_imported_is_declared():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    declared = {re.match(r"[\w-]+", each)[0] for each in listed} | {"mompnet", "mitsuba", "drjit"}
    files, owners = (ROOT / "mompnet_cli").rglob("*.py"), packages_distributions()
    imported = {name.partition(".")[0] for file in files for name in imported_names(file)}
    for name in imported - sys.stdlib_module_names - {"mompnet_cli"}:
        assert declared & {owner.lower() for owner in owners[name]}, name


def layer_of(name):
    inner = name.removeprefix("mompnet_cli.")
    if inner in mompnet_cli.__all__:
        return "api"
    return max((layer for layer in LAYERS if f"{inner}.".startswith(f"{layer}.")), key=len)


def test_imports_run_one_way():
    upward = set()
    for file in (ROOT / "mompnet_cli").glob("*/**/*.py"):
        layer = layer_of(".".join(file.relative_to(ROOT).with_suffix("").parts))
        for name in imported_names(file):
            if name.startswith("mompnet_cli.") and (
                LAYERS.index(layer_of(name)) < LAYERS.index(layer)
                or {layer, layer_of(name)} == {"storage", "sources"}
            ):
                upward.add((layer, name))
            if name.partition(".")[0] in ("hydra", "omegaconf", "h5py"):
                assert LAYERS.index(layer) < LAYERS.index("learning"), file
    # A calibration's `save` and `plot` are the only conveniences that reach up.
    assert upward == {("calibration", f"mompnet_cli.{name}") for name in FOR_SAVE_AND_PLOT}


def test_no_modules_import_each_other_in_a_circle():
    def module_of(file):
        return ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")

    files = {module_of(file): file for file in (ROOT / "mompnet_cli").glob("*/**/*.py")}
    graph = {}
    for module, file in files.items():
        names = set(imported_names(file))
        if module == "mompnet_cli.calibration.model":
            names -= {f"mompnet_cli.{name}" for name in FOR_SAVE_AND_PLOT}
        owners = (name if name in files else name.rpartition(".")[0] for name in names)
        graph[module] = files.keys() & owners
    assert set(graphlib.TopologicalSorter(graph).static_order()) == files.keys()


def test_estimating_loads_no_tensorflow_and_importing_leaves_its_threads_alone(run_dir):
    program = f"""
import sys, numpy, mompnet_cli
from mompnet_cli.cli.main import main
assert main(["estimate", "run_dir={run_dir}"]) == 0
mompnet_cli.estimate(numpy.exp(1j * numpy.arange(1024.0)).reshape(1, 8, 4, 32))
assert not any(name.startswith("mompnet_cli.evaluation.estimators") for name in sys.modules)
assert main(["evaluate", "run_dir={run_dir}", "evaluate.figures=false"]) == 0
assert not {{"tensorflow", "keras"}} & set(sys.modules)
mompnet_cli.MOMPnet((4, 2, 8), 1)
import tensorflow as tf
assert tf.config.threading.get_intra_op_parallelism_threads() == 0
assert len(tf.config.list_logical_devices("CPU")) == 1
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_compiled_code_is_kept_wherever_it_can_be(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"):
        monkeypatch.setenv(name, str(tmp_path / "file" / "unwritable"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = cache_folder.__wrapped__()
    assert folder.parent.parent == tmp_path and folder.parent.stat().st_mode & 0o077 == 0
    monkeypatch.setattr(llvm, "get_host_cpu_name", lambda: "another processor")
    assert cache_folder.__wrapped__() != folder
    folder.parent.symlink_to(folder.parent.rename(tmp_path / "elsewhere"))
    assert cache_folder.__wrapped__() is None
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "file"))
    assert cache_folder.__wrapped__() is None


@pytest.mark.parametrize(
    ("file", "matters"),
    [
        ("recovery/kernels/found.py", True),
        ("recovery/kernels/vectors.py", True),
        ("plots/nmse.py", False),
    ],
)
def test_a_kernel_is_compiled_again_if_a_file_that_it_draws_on_changes(file, matters, monkeypatch):
    before, read = compiled.source_digest(momp.pursue), Path.read_bytes
    edited = ROOT / "mompnet_cli" / file
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path == edited))
    assert (compiled.source_digest(momp.pursue) != before) == matters


def double(value):
    return 2 * value


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("length", [0, 40])
def test_compiled_code_that_was_cut_short_is_compiled_again(suffix, length, tmp_path, monkeypatch):
    monkeypatch.setattr(compiled, "cache_folder", lambda: tmp_path)
    compiled.kernel(double)(1)
    os.truncate(file := next(tmp_path.rglob(f"*.{suffix}")), length)
    again = compiled.kernel(double)
    compiled.prepare(lambda: again(1))
    assert again(4) == 8 and file.stat().st_size > length


@pytest.mark.slow
def test_training_runs_whichever_backend_keras_is_set_to(run_dir):
    (run_dir / "keras.json").write_text('{"backend": "torch"}')
    settings = {"KERAS_BACKEND": "jax", "KERAS_HOME": str(run_dir)}
    result = shell("train", f"run_dir={run_dir}", "train.epochs=1", env=os.environ | settings)
    assert result.returncode == 0, result.stderr


def test_keras_that_is_already_on_another_backend_gets_a_message(monkeypatch):
    other = SimpleNamespace(backend=SimpleNamespace(backend=lambda: "jax"))
    monkeypatch.setitem(sys.modules, "keras", other)
    monkeypatch.setenv("KERAS_BACKEND", "jax")
    with pytest.raises(InputError, match="KERAS_BACKEND=tensorflow"):
        runpy.run_path(ROOT / "mompnet_cli" / "learning" / "backend" / "__init__.py")
    assert os.environ["KERAS_BACKEND"] == "jax"

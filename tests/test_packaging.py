import ast
import os
import subprocess
import sys
import zipfile

from helpers import ROOT, shell, stored

LAYERS = [
    {"cli"},
    {"stages", "api"},
    {"config"},
    {"plots", "storage", "sources"},
    {"learning", "evaluation"},
    {"recovery"},
    {"physics"},
]


def test_the_wheel_runs_away_from_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert "mompnet_cli/plots/report.html" in wheel.namelist()
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "site")}}
    where = "import mompnet_cli.resources as r; print(r.SCENES)"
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


def test_imports_run_one_way():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names}
    for file in (ROOT / "mompnet_cli").glob("*/**/*.py"):
        own = depth[file.relative_to(ROOT).parts[1]]
        for node in ast.walk(ast.parse(file.read_text())):
            modules = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for top, _, rest in (module.partition(".") for module in modules):
                if top == "mompnet_cli":
                    assert depth.get(rest.partition(".")[0], own) >= own, file
                assert own < depth["learning"] or top not in ("hydra", "omegaconf", "h5py"), file

import os
import shutil
import sys
import textwrap

import pytest
from helpers import COURTYARD_TRACE, mompnet
from hypothesis import settings
from threadpoolctl import threadpool_limits

from mompnet_cli.common import parallel
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.sources.scenes import RayTracerUnavailable, load_sionna

# Each test process has one core, where more threads would only take turns. Commands that a test
# starts as processes still use ours.
if "PYTEST_XDIST_WORKER" in os.environ:
    parallel._MAX_WORKERS = 1
    threadpool_limits(1)
    for name in ("OPENBLAS_NUM_THREADS", "TF_NUM_INTRAOP_THREADS", "TF_NUM_INTEROP_THREADS"):
        os.environ[name] = "1"

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail what would be skipped")
    parser.addoption("--slow", action="store_true", help="add the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[i for i in items if i.get_closest_marker("slow")])
        items[:] = [item for item in items if not item.get_closest_marker("slow")]


@pytest.fixture(scope="session")
def ray_tracer(request):
    try:
        load_sionna()
    except RayTracerUnavailable:
        verdict = pytest.fail if request.config.getoption("--no-skips") else pytest.skip
        verdict("The ray tracer cannot start. It needs LLVM.")


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """The tiny preset, impaired and trained once. Tests must not write to it."""
    folder = tmp_path_factory.mktemp("tiny")
    mompnet("generate", folder, f"source={COURTYARD_TRACE}")
    mompnet("train", folder)
    return folder


@pytest.fixture
def run_dir(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "run")


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """A function that writes mine.py into a new working folder. What that adds is undone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # That goes by whole seconds.
    blocks = dict(BLOCKS)

    def forget():
        sys.modules.pop("mine", None)
        BLOCKS.clear()
        BLOCKS.update(blocks)

    def write(code):
        forget()
        (tmp_path / "mine.py").write_text(textwrap.dedent(code))

    yield write
    forget()

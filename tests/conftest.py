import shutil

import pytest
from helpers import mompnet
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def finished_run(tmp_path_factory):
    """The tiny preset, traced, impaired and trained once. Tests must not write to it."""
    folder = tmp_path_factory.mktemp("tiny")
    mompnet("generate", folder)
    mompnet("train", folder)
    return folder


@pytest.fixture
def run_dir(finished_run, tmp_path):
    return shutil.copytree(finished_run, tmp_path / "run")

import re
import subprocess
import sys
from dataclasses import asdict

import pytest
from helpers import ROOT, mompnet, refusal

from mompnet_cli.config.compose import GROUPS, load

CHOICES = [
    f"{group}={file.stem}"
    for group, folder in GROUPS.items()
    for file in sorted(folder.glob("*.yaml"))
]


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_and_changes_something(choice):
    assert (load([choice]) == load()) == (choice in ("scene=etoile", "impairments=paper"))


def test_the_docs_name_every_key():
    text = (ROOT / "docs" / "configuration.md").read_text()
    for name, value in asdict(load()).items():
        for key in value if isinstance(value, dict) else [name]:
            assert re.search(rf"[`.]{key}[`.]", text), f"{name}.{key}"


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("snr=5", "Did you mean snr_db?"),
        ("epochs=5", "Did you mean train.epochs?"),
        ("+train.epoch=5", "Did you mean train.epochs?"),
        ("seed", "key=value"),
        ("seed=one", "Integer"),
        ("seed=0,1", "--multirun"),
        ("snr_db=nan", "finite"),
        ("scene=paris", "etoile"),
        ("estimator=best", "paper or offgrid"),
        ("train.batch_size=0", "at least 1"),
        ("train.learn=[colour]", "bs_gains"),
        ("train.learn=[", "Cannot parse"),
        ("bs_position=[1,2]", "3 numbers"),
        ("impairments.bs.coupling_magnitude=1", "from 0 to 0.99"),
        ("system.subcarriers=1000000000", "outside the limits"),
        ("trace.shard=3", "below trace.shards"),
    ],
)
def test_a_bad_override_is_refused_before_anything_is_written(override, message, tmp_path, capsys):
    assert message in refusal(capsys, "run", tmp_path / "new", override)
    assert not (tmp_path / "new").exists()


def test_a_key_that_the_command_does_not_read_gets_a_notice(run_dir, capsys):
    mompnet("export", run_dir, "snr_db=3")
    assert "export does not read snr_db" in capsys.readouterr().out


def test_help_loads_no_heavy_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "mompnet_cli", "--help"],
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0 and "reproduce" in result.stdout
    assert not re.search("tensorflow|sionna|mitsuba", result.stderr)

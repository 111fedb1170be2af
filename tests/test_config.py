import re
import subprocess
import sys

import key_reference
import pytest
import yaml
from helpers import assert_same, mompnet, notices, quietly, refusal
from hypothesis import given
from hypothesis import strategies as st

from mompnet_cli import simulate
from mompnet_cli.cli.commands import COMMANDS, described_keys
from mompnet_cli.cli.main import main
from mompnet_cli.config.compose import load
from mompnet_cli.config.schema import GROUPS, Config

CHOICES = [
    f"{group}={file.stem}"
    for group, folder in GROUPS.items()
    for file in sorted(folder.glob("*.yaml"))
]


@pytest.mark.parametrize("choice", CHOICES)
def test_every_config_composes_and_changes_something(choice):
    assert (load([choice]) == load()) == (choice in ("scene=etoile", "impairments=paper"))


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
        ("hydra/launcher=joblib", "Add --multirun"),
        ("evaluate.compare=[best]", "among nominal"),
        ("noise_variance=loud", "a number or"),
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


def test_a_sweep_can_be_printed_without_being_run(tmp_path, capsys):
    (tmp_path / "experiment").mkdir()
    (tmp_path / "experiment" / "mine.yaml").write_text("# @package _global_\nusers: 7\n")
    overrides = [
        "experiment=glob([m*,tiny])",
        "axes=subcarrier,bs,ms,observation",
        "scene=glob(mu*)",
    ]
    options = ["--multirun", "--cfg", "job", "--config-dir", str(tmp_path)]
    assert main(["import", *options, f"run_dir={tmp_path / 'new'}", *overrides]) == 0
    jobs = list(yaml.safe_load_all(capsys.readouterr().out))
    assert [job["users"] for job in jobs] == [7, 2] and not (tmp_path / "new").exists()
    assert {(job["axes"], job["scene"]["name"]) for job in jobs} == {
        ("subcarrier,bs,ms,observation", "munich")
    }


def test_hydras_run_dir_is_ours(tmp_path):
    assert load([f"hydra.run.dir={tmp_path}"]).folder == tmp_path


@given(st.text("ab '\\,=:(", min_size=1).filter(lambda t: t.strip() and t[0] != "'"))
def test_a_path_is_taken_as_typed(text):
    assert load([f"source={text}"]).source == text


def test_help_gives_each_key_with_the_default_that_the_command_uses(capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help"])
    shown = " ".join(capsys.readouterr().out.split())
    assert "train.learning_rate (0.03) Adam's" in shown and "snr_db" not in shown
    assert "recovery.max_atoms (the model's, or 30)" in shown
    described = {key.name: key.default for command in COMMANDS for key in described_keys(command)}
    assert set(Config().values()) <= set(described)
    for name in ("snr_db", "train.learn", "trace.rays", "impairments.ms.gains", "system.bs_order"):
        assert load([f"{name}={described[name]}"]) == load()


def test_the_manual_lists_the_same_keys():
    assert key_reference.PAGE.read_text() == key_reference.page(), "Run scripts/key_reference.py."


@pytest.mark.parametrize(
    ("source", "idle"),
    [
        ("umi", "scene=munich scene.radius_m=9 trace.rays=999 trace.max_depth=1 trace.pair=a"),
        ("uma", "trace.refraction=true trace.diffraction=true trace.receivers_per_call=5"),
        ("umi", "trace.delay_spread_ns=5 user_height_m=2 bs_position=[1,2,3] anchor_count=2"),
        ("shipped", "trace.rays=999 system.phase_bits=3 system.bs_vertical_spacing=1"),
        ("shipped", "impairments.ms.amplitude_spread=0.1 impairments.diffuse_decay_ns=9"),
    ],
)
def test_a_key_without_an_effect_draws_a_notice(source, idle):
    usual = "experiment=tiny", f"source={source}", "trace.links=2"
    (plain, silence), (same, said) = (quietly(simulate, *usual, *k.split()) for k in ("", idle))
    assert not silence and all(key.partition("=")[0] in said for key in idle.split())
    assert_same(same.observations, plain.observations)


def test_the_commands_name_each_idle_key_once(tmp_path, capsys):
    idle = "trace.rays=999", "train.learning_rate=1", "estimator=paper"
    brief = "trace.links=9", "train.epochs=1", "evaluate.figures=false", "evaluate.compare=[]"
    mompnet("run", tmp_path, "source=shipped", "system.bs_polarization=VH", *brief, *idle)
    said = [line for line in notices(capsys) if "no effect" in line]
    assert len(said) == 3 and all(map(str.__contains__, said, ("rays", "estimator", "rate")))

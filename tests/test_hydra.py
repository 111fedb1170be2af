"""What Hydra's users type works, or is refused with the reason."""

import shutil
import subprocess

import pytest
import yaml
from helpers import refusal, shell

from mompnet_cli.cli import completion
from mompnet_cli.cli.main import main


@pytest.fixture
def shown(tmp_path, monkeypatch, capsys):
    """The configs that a command line prints, in a working folder of its own."""
    monkeypatch.chdir(tmp_path)

    def configs(*words, text=False):
        capsys.readouterr()
        assert main(["run", *words, *([] if "--cfg" in words else ["--cfg", "job"])]) == 0
        printed = capsys.readouterr().out
        return printed if text else list(yaml.safe_load_all(printed))

    return configs


def test_a_printed_config_is_the_same_run_as_a_file_and_as_a_preset(shown, tmp_path):
    typed = "experiment=tiny", "scene=munich", "seed=3", "impairments=realistic", "source=a b,c"
    text = shown(*typed, "--cfg", "job", "--resolve", text=True)
    (tmp_path / "experiment").mkdir()
    for path in ("c.yaml", "experiment/c.yaml"):
        (tmp_path / path).write_text(text)
    assert "scene.name" in (expected := yaml.safe_load(text))["explicit"]
    assert shown("--config-name", "c") == shown("-cp", ".", "-cn", "c.yaml") == [expected]
    assert shown("--config-dir", ".", "experiment=c") == [expected]


def test_a_config_file_may_have_defaults_and_a_sweep(shown, tmp_path):
    (tmp_path / "base.yaml").write_text("users: 7\nsnr_db: 1\n")
    (tmp_path / "mine.yaml").write_text(
        "defaults: [config, experiment: tiny, base, impairments: none, _self_]\n"
        "snr_db: 2\n"
        "scene: {radius_m: 50}\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {seed: '1,2', noise: 'shared,per_observation'}}}"
    )
    jobs = shown("--config-name", "mine", "noise=shared")
    assert [(job["seed"], job["train"]["seed"]) for job in jobs] == [(1, 1), (2, 2)]
    job = jobs[0]
    assert (job["users"], job["snr_db"], job["system"]["bs_antennas"]) == (7, 2, 8)
    assert not job["impairments"]["bs"]["gains"] and job["scene"]["radius_m"] == 50
    scenes = [
        job["scene"]
        for job in shown("-cn", "mine", "seed=0", "noise=shared", "scene=munich,florence")
    ]
    assert [scene["name"] for scene in scenes] == ["munich", "florence"]
    assert all(scene["radius_m"] != 50 for scene in scenes)


def test_parts_of_the_config_can_be_printed(shown):
    assert shown("seed=4", "--cfg", "job", "--package", "train", "--resolve")[0]["seed"] == 4
    assert list(shown("--cfg", "hydra")[0]) == ["hydra"]
    folders = [job["run_dir"] for job in shown("-m", "seed=4,5", "run_dir=r${hydra:job.num}")]
    assert folders == ["r0", "r1"]


def test_info_is_hydras():
    result = shell("train", "experiment=tiny", "--info", "defaults-tree")
    assert result.returncode == 0 and "scene: courtyard" in result.stdout


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("-m hydra/sweeper=optuna", "Only Hydra's basic sweeper"),
        ("-m snr_db=interval(0,9)", "List the values"),
        ("--config-name none", "There is no none.yaml"),
        ("--config-name list", "must hold keys"),
        ("--config-name typo", "Key 'snr' not in"),
        ("--config-name broken", "not valid YAML"),
        ("--config-dir . experiment=bare", "# @package _global_"),
        ("--config-dir . experiment=swept -m", "Did you mean snr_db?"),
        ("stages.score.seed=1", "must be one of"),
        ("stages.train.estimator=best", "paper or offgrid"),
        ("stages.train.snr=1", "Did you mean snr_db?"),
    ],
)
def test_what_cannot_work_is_refused(words, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "experiment").mkdir()
    for name, text in {
        "list": "[1]",
        "typo": "snr: 1",
        "broken": "a: [",
        "experiment/bare": "snr_db: 1",
        "experiment/swept": "# @package _global_\nhydra: {sweeper: {params: {snr: '1,2'}}}",
    }.items():
        (tmp_path / f"{name}.yaml").write_text(text)
    assert main(["run", "run_dir=new", *words.split()]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "new").exists()


def test_gather_takes_no_list_of_values(tmp_path, capsys):
    assert "one value" in refusal(capsys, "gather", tmp_path, "-m", "seed=0,1")


@pytest.mark.skipif(not shutil.which("bash"), reason="There is no bash.")
@pytest.mark.parametrize(
    ("line", "offers"),
    [
        ("mompnet e", ["estimate", "evaluate", "export"]),
        ("mompnet train seed=1 train.l", ["train.learn=", "train.learning_rate="]),
        ("mompnet train snr", []),
        ("mompnet run estimator=", ["paper", "offgrid"]),
        ("mompnet run scene=m", ["munich"]),
    ],
)
def test_bash_completes_commands_keys_and_values(line, offers):
    asking = f'COMP_LINE="{line}" COMP_POINT={len(line)} _mompnet; echo "${{COMPREPLY[@]}}"'
    program = f"{completion.script('bash')}\n{asking}"
    assert subprocess.check_output(["bash"], input=program, text=True).split() == offers

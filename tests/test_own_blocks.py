"""Blocks of hardware from a user's own module, and when a user's code is loaded."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from helpers import COURTYARD_TRACE, assert_same, metrics, mompnet, refusal, stored

import mompnet_cli
from mompnet_cli import Block, InputError, load
from mompnet_cli.cli.main import main
from mompnet_cli.learning.ambiguities import with_toeplitz_coupling
from mompnet_cli.physics.hardware import Aperture

BLOCKS = """
import numpy as np
from mompnet_cli import BLOCKS, Block

def turn(response, phases, xp):
    return response.with_chain_gains(xp.complex(xp.wave(phases / (2 * np.pi))))

def ripple(response, heights, xp):
    return response.with_element_gains(1 + xp.complex(heights))

BLOCKS["chain_phases"] = Block(turn, scope="chain", ideal=0, unit="rad")
BLOCKS["subcarrier_ripple"] = Block(ripple, scope="element", ideal=0.0, axis=2)
"""
KEYS = [
    f"source={COURTYARD_TRACE}",
    "plugins=[mine]",
    "impairments=none",
    "+impairments.bs.spreads.chain_phases=0.4",
    "+impairments.spreads.subcarrier_ripple=0.3",
    "train.learn=[bs_chain_phases,subcarrier_ripple]",
]


@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam"])
def test_a_block_is_simulated_learned_stored_exported_and_scored(
    optimizer, write_module, tmp_path, capsys
):
    write_module(BLOCKS)
    keys = f"train.optimizer={optimizer}", "evaluate.figures=false", "evaluate.details=true"
    mompnet("run", tmp_path, *KEYS, *keys)
    scores = metrics(tmp_path)
    pooled = {name: figures["pooled"] for name, figures in scores["nmse_db"].items()}
    assert pooled["learned"] < pooled["ideal"] + 1 < pooled["nominal"] - 3
    for name, block in [("bs_chain_phases", "chain_phases"), ("subcarrier_ripple",) * 2]:
        true = stored(tmp_path / "dataset.h5", f"truth/hardware/{name}")
        learned = stored(tmp_path / "model.h5", f"hardware/{name}")
        before, after = (each[f"{block}_mae"] for each in scores["parameters"].values())
        assert (before, after) == pytest.approx(
            (np.abs(true).mean(), np.abs(learned - true).mean())
        )
        assert after < before
        exported = scipy.io.loadmat(tmp_path / "calibration.mat")[name]
        np.testing.assert_allclose(exported.ravel(), learned.ravel())
    assert "chain_phases_rad" in (tmp_path / "calibration.csv").read_text()
    assert "chain_phases" in capsys.readouterr().out


def test_a_file_names_the_module_that_it_needs_and_never_imports_it(write_module, tmp_path, capsys):
    write_module(BLOCKS)
    mompnet("generate", tmp_path, *KEYS)
    mompnet("train", tmp_path, "plugins=[mine]", "train.epochs=1")
    write_module(BLOCKS)
    for command in ("train", "estimate", "evaluate", "export"):
        assert "Add plugins=[mine]" in refusal(capsys, command, tmp_path)
    with pytest.raises(InputError, match="mine"):
        load(tmp_path)
    assert "mine" not in sys.modules
    assert main(["estimate", f"--config-path={tmp_path}", f"run_dir={tmp_path}"]) == 0


def test_a_change_to_a_plugin_is_not_reused(write_module, tmp_path):
    observations = []
    for code in (BLOCKS, BLOCKS.replace("1 + xp", "1 - xp")):
        write_module(code)
        mompnet("generate", tmp_path, *KEYS, "reuse=true")
        observations.append(stored(tmp_path / "dataset.h5", "observations"))
    assert np.linalg.norm(np.subtract(*observations)) > 0.1 * np.linalg.norm(observations[0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("import numpy", "import absent", "ModuleNotFoundError at mine.py, line 2"),
        (
            "(1 + xp",
            "(1 / 0 + xp",
            "subcarrier_ripple failed: ZeroDivisionError at mine.py, line 9",
        ),
        (
            "return response.with_chain",
            "response.with_chain",
            "chain_phases must return a response",
        ),
        ("(heights))", "(heights[..., None, None]))", "must return a response of 32 elements"),
        ('"chain"', '"antenna"', "line 11: scope must be among element, chain"),
        ('["chain_phases"]', '["phases"]', "name its module in plugins"),
    ],
)
def test_a_fault_in_a_plugin_gets_one_line(old, new, cause, write_module, tmp_path, capsys):
    write_module(BLOCKS.replace(old, new))
    assert cause in refusal(capsys, "generate", tmp_path, *KEYS)


def test_the_traceback_comes_on_request(write_module, tmp_path, capsys, monkeypatch):
    write_module("def deep():\n    raise KeyError('lost')\ndeep()")
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    assert main(["train", "plugins=[mine]"]) == 1
    assert 'mine.py", line 2, in deep' in capsys.readouterr().err


def test_moving_along_the_ambiguities_keeps_what_a_block_does(write_module):
    rng = np.random.default_rng(0)
    mixing = Block(lambda response, x, _: response.mixed(x + np.eye(6)), "entry", 0j)
    mompnet_cli.BLOCKS["mixing"] = mixing
    values = {name: 0.1 * rng.normal(size=(1, 6, 6)) + 0j for name in ("crosstalk", "mixing")}
    array = replace(Aperture.ideal(0.5 * np.arange(6)), more=values)
    cosines = rng.uniform(-1, 1, (1, 40))
    assert_same(array.redirected(1.1, 0.2).response(cosines), array.response(1.1 * cosines + 0.2))
    regular = with_toeplitz_coupling(array, cosines.T, np.full(40, 1e4))
    assert_same(regular.response(cosines), array.response(cosines))

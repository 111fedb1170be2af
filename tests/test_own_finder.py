"""A user's own way of finding paths, in the place of MOMP."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import SYSTEM, assert_same, metrics, mompnet, plant, refusal

from mompnet_cli import Recovery
from mompnet_cli.cli.main import main
from mompnet_cli.physics.channels import synthesize
from mompnet_cli.recovery import reference
from mompnet_cli.recovery.estimator import PathEstimator

LITERAL = """
import numpy as np
from mompnet_cli.recovery.reference import momp

def find(observation, dictionaries, grids, noise_variance, max_paths, sweeps=0):
    support = momp(observation, dictionaries, noise_variance, max_paths, sweeps)[1]
    return np.hstack([grid[indices] for grid, indices in zip(grids, support.T)])
"""
FINDER = "+finder._target_=mine.find", "+finder.sweeps=2"


def test_the_literal_momp_as_a_finder_gives_what_ours_does():
    def find(observation, dictionaries, grids, noise_variance):
        support = reference.momp(observation, dictionaries, noise_variance)[1]
        return np.hstack([grid[each] for grid, each in zip(grids, support.T, strict=True)])

    planted = plant(4, snr_db=5)
    (ours, our_fit), (theirs, their_fit) = (
        PathEstimator(SYSTEM, planted.hardware, Recovery(finder=each))(*planted.everything)
        for each in (None, find)
    )
    assert_same(theirs, ours, 1e-3)
    for name in ("coordinates", "energies", "amplitudes", "residual_energies", "errors"):
        assert_same(getattr(their_fit, name), getattr(our_fit, name), 1e-3)


@pytest.mark.parametrize("case", ["plain", "holes", "beams", "polarized", "one antenna"])
def test_the_true_coordinates_give_the_true_channel(case):
    rng = np.random.default_rng(0)
    line = np.outer(np.arange(8) // 2 - 1.5, [0, 0.5, 0])
    changes = {
        "beams": {"combiners": 3 * np.exp(2j * np.pi * rng.random((8, 5))), "rf_chains": 5},
        "polarized": {"bs_layout": line, "bs_slants_deg": np.tile([45.0, -45], 4)},
        "one antenna": {"ms_antennas": 1},
    }
    system, planted = replace(SYSTEM, **changes.get(case, {})), plant(1)
    paths, users = planted.paths, np.zeros(1, int)
    if system.is_polarized:
        paths = replace(paths, gains=paths.gains[..., None, None] * [[1], [0.5j]])
    channels = synthesize(system, system.nominal(), paths, users)
    y = system.measurement.beamformed(channels)
    y = np.where(rng.random(y.shape) < 0.3 * (case == "holes"), np.nan, y).astype(np.complex64)
    recovery = Recovery("offgrid", finder=lambda: paths.coordinates[0])
    estimates, fit = PathEstimator(system, system.nominal(), recovery)(y, [1e-14], users)
    assert_same(estimates, channels)
    assert fit.residual_energies < 1e-4 * fit.observed_energies


def test_a_finder_is_calibrated_and_located_and_its_model_says_that_it_needs_it(
    write_module, run_dir, capsys
):
    write_module(LITERAL)
    mompnet("evaluate", run_dir, "evaluate.figures=false")
    ours = metrics(run_dir)
    mompnet("train", run_dir, *FINDER)
    mompnet("evaluate", run_dir, *FINDER, "evaluate.figures=false")
    theirs = metrics(run_dir)
    assert "mine.find, learned parameters" in capsys.readouterr().out
    assert theirs["finder"] == "mine.find" and "finder" not in ours
    learned = [each["nmse_db"]["learned"]["pooled"] for each in (ours, theirs)]
    assert learned[1] == pytest.approx(learned[0], abs=0.5)
    medians = [each["localization"]["ideal"]["los"]["median_m"] for each in (ours, theirs)]
    assert medians[1] == pytest.approx(medians[0], rel=0.1)

    write_module(LITERAL)
    assert "Add +finder._target_=mine.find" in refusal(capsys, "estimate", run_dir)
    mompnet("evaluate", run_dir, "+finder._target_=null", "evaluate.figures=false")
    assert "mine" not in sys.modules and "finder" not in metrics(run_dir)

    assert (
        main(["evaluate", f"--config-path={run_dir}", f"run_dir={run_dir}"]) == 0
    )  # Each stage keeps its own.
    assert "finder" not in metrics(run_dir)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("def find(): return [[0, 0]]", "of the shape (K, 3)"),
        ("def find(): return [[30, 0, 0.1]]", "not in the units of its `grids`"),
        ("def find(y): return []", "asks for y, which is none of dictionaries,"),
        ("def find(observation):\n return observation[99]", "IndexError at mine.py, line 2"),
    ],
)
def test_a_faulty_finder_gets_one_line(code, cause, write_module, run_dir, capsys):
    write_module(code)
    assert cause in refusal(capsys, "estimate", run_dir, FINDER[0])

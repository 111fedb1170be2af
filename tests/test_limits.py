"""No size that is given or learned reaches an allocation unchecked."""

import tracemalloc
from dataclasses import replace

import combinations
import numpy as np
import pytest
from helpers import COURTYARD_TRACE, SYSTEM, mompnet, plant, refusal

from mompnet_cli import InputError, Recovery, Training, estimate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import limits, machine
from mompnet_cli.config.compose import load
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.layouts import panel
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery.estimator import PathEstimator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def peak_mb(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_wide_array_is_refused_before_its_grid_is_built(tmp_path, capsys):
    wide = "system.bs_antennas=64", "system.bs_circle=true", "system.bs_spacing=100"
    mompnet("generate", tmp_path, f"source={COURTYARD_TRACE}", *wide)
    message = refusal(capsys, "estimate", tmp_path, "model=nominal")
    assert "directions to search" in message and "system.bs_spacing" in message


@pytest.mark.parametrize(
    "system", [System(128, 1, centred(9, 1e6)), System(3, 1, centred(200, 1e6))]
)
def test_the_memory_that_a_refusal_states_is_about_what_the_dictionaries_take(system, monkeypatch):
    stated = {}
    monkeypatch.setattr(limits, "check_memory", lambda size, what, _: stated.update({what: size}))
    estimator = PathEstimator(system, system.nominal(), Recovery("offgrid", oversampling=17))
    y = np.ones((1, *system.shape), np.complex64)
    taken_mb = peak_mb(lambda: estimator.fit(y, np.ones(1), np.zeros(1, int)))
    assert taken_mb < stated["Building the dictionaries"] / 1e6 < 2 * taken_mb


def test_estimating_holds_no_coupling_matrix_for_users_outside_the_batch():
    system, users = System(2, 64, centred(4, 3e6)), 2000  # All their matrices take 131 MB.
    hardware = system.nominal(users, ["ms_delays"])
    y = plant(4, system=system).data.values
    estimator = PathEstimator(system, hardware, Recovery("offgrid", max_atoms=2, diffuse=True))
    assert peak_mb(lambda: estimator(y, np.full(4, 1e-12), np.array([0, 7, 7, 1999]))) < 40


def test_matrices_for_all_users_are_refused_if_they_do_not_fit(monkeypatch):
    monkeypatch.setattr(machine, "free_memory", lambda: 10**9)
    with pytest.raises(InputError, match=r"20,000 arrays of 128 antennas.*system\.ms_antennas"):
        System(2, 128, centred(4, 3e6)).nominal(20_000, ["ms_crosstalk"])


def test_learned_positions_stay_near_their_design():
    data = plant(20).data
    origin = Calibration.nominal(SYSTEM, data.labels, Recovery(max_atoms=2))
    wild = Training(optimizer="adam", learning_rate=50, epochs=3)
    positions = Trainer(data, np.arange(20), origin, wild).train().hardware.bs.positions
    assert 1 < np.abs(positions - origin.hardware.bs.positions).max() <= 2.75


def test_a_panel_with_countless_grating_lobes_gives_no_position():
    system = replace(SYSTEM, bs_antennas=4, bs_layout=panel(4, 2, 19))
    found = estimate(
        plant(4, system=system).data.values,
        bs_antenna_positions=system.bs_layout,
        estimator=Recovery(oversampling=2, max_atoms=2),
    )
    assert np.isnan(found.positions).all() and found.paths.counts.all()


@pytest.mark.slow
def test_a_sample_of_combinations_of_keys_each_ends_soundly():
    outcomes = list(combinations.run_capped([2, 8, 9, 10, 11]))
    assert {outcome.kind for outcome in outcomes} == {"result", "refusal"}, outcomes


def test_the_draw_of_combinations_covers_the_keys_of_a_run():
    ours = {key for key, value in load().values().items() if value not in (None, {})}
    groups = ("system.", "impairments.", "recovery.", "train.", "localization.", "evaluate.")
    idle = {"train.seed", "evaluate.details"}
    assert {key for key in ours if key.startswith(groups)} - idle <= set(combinations.KEYS)

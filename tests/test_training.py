import copy
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import PAPER_MODEL, SYSTEM, assert_same, field, mompnet, plant, stored, to_vectors
from released import program

from mompnet_cli import calibrate, estimate
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common.errors import InputError
from mompnet_cli.evaluation.parameters import parameter_errors
from mompnet_cli.learning.initialization.directions import SteeringVectors
from mompnet_cli.learning.schedule import Schedule
from mompnet_cli.learning.settings import PAPER_PARAMETERS, Training
from mompnet_cli.learning.trainer import Trainer
from mompnet_cli.physics.hardware import MS
from mompnet_cli.physics.impairments import ArrayImpairments, Impairments
from mompnet_cli.physics.layouts import direction_grid, neighbours, panel
from mompnet_cli.physics.system import System, centred
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.settings import Recovery

PLANTED = plant(200, seed=2)


def trainer(planted=PLANTED, estimator="paper", rows=None, origin=None, **settings):
    data = planted.data
    origin = origin or Calibration.nominal(
        data.system, data.labels, Recovery(estimator, max_atoms=10)
    )
    rows = np.arange(len(data)) if rows is None else rows
    return Trainer(data, rows, origin, Training(**{"max_atoms": 10, "batch_size": 50} | settings))


def gap_db(model, planted=PLANTED):
    """How much worse than the true hardware the model estimates."""
    batch = planted.data.read(np.arange(64))
    errors = [
        np.linalg.norm(
            PathEstimator(SYSTEM, hardware, model.recovery)(*batch)[0] - planted.channels[:64]
        )
        for hardware in (model.hardware, planted.hardware)
    ]
    return 20 * np.log10(errors[0] / errors[1])


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"optimizer": "adam"},
        {"estimator": "offgrid"},
        {"batch_size": 1, "epochs": 2, "shuffle": False},
        {"batch_size": 1, "epochs": 3, "optimizer": "adam"},
    ],
    ids=str,
)
def test_training_finds_the_planted_hardware(settings):
    training = trainer(**settings)
    model = training.train()
    assert gap_db(training.origin) > 5 and gap_db(model) < 1
    errors = parameter_errors(model.hardware.bs, PLANTED.hardware.bs, wavelength_m=1)
    assert errors["gain_mae_aligned"] < 0.005 and errors["position_mae_aligned_m"] < 0.004
    assert errors["coupling_error"] < 0.01


def test_every_impairment_can_be_learned_at_once():
    planted = plant(200, impairments=Impairments(ms=ArrayImpairments(), clock_offset_ppm=20))
    model = trainer(planted, learn=PAPER_MODEL).train()
    assert gap_db(model, planted) < 1
    np.testing.assert_allclose(model.hardware.ms.coupling, planted.hardware.ms.coupling, atol=0.01)


@pytest.mark.parametrize("optimizer", ["gauss_newton", "adam"])
def test_an_observation_moves_only_its_own_user(optimizer):
    training = trainer(optimizer=optimizer, batch_size=1, shuffle=False, epochs=2)
    before = training.start()
    while len(before.losses) < 150:  # Both users have momentum then.
        before = training.step(before)
    states = copy.deepcopy(before.optimizer[MS])
    after = training.step(before)  # An observation of user 0.
    assert (after.hardware.ms.positions[0] != before.hardware.ms.positions[0]).all()
    assert (after.hardware.bs.positions != before.hardware.bs.positions).all()
    np.testing.assert_array_equal(
        after.hardware.ms.to_vector()[1], before.hardware.ms.to_vector()[1]
    )
    for name, state in after.optimizer[MS].items():
        np.testing.assert_array_equal(state[1], states[name][1])


def test_only_what_is_named_is_learned():
    training = trainer(optimizer="adam", learn=["bs_coupling", "clock_offset"])
    start = training.start()
    moved = [
        a != b
        for a, b in zip(
            to_vectors(training.step(start).hardware), to_vectors(start.hardware), strict=True
        )
    ]
    assert np.flatnonzero(moved[0]).tolist() == [24, 25] and not moved[1].any() and moved[2].all()


def test_the_default_learns_the_papers_130_numbers():
    assert (
        trainer(plant(10, system=System(16, 8, centred(128, 1.44e6)), users=10)).parameter_count
        == 130
    )


def test_one_more_observation_does_not_undo_an_earlier_model():
    earlier = trainer().train()
    newcomer = replace(PLANTED, data=replace(PLANTED.data, labels=["0", "new"]))
    later = trainer(newcomer, rows=np.array([1]), origin=earlier, epochs=1).train()
    assert later.labels == ["0", "new", "1"]
    assert gap_db(later.for_users(["0", "1"])) < 1
    assert (later.hardware.ms.positions[1] != SYSTEM.nominal().ms.positions).all()


def test_a_loss_that_is_not_finite_is_refused_though_the_step_is(monkeypatch):
    gather = Trainer._gather
    monkeypatch.setattr(Trainer, "_gather", lambda *args: (np.inf, gather(*args)[1]))
    with pytest.raises(InputError, match="the loss is not finite"):
        trainer().train()


def test_divergence_is_an_error():
    with pytest.raises(InputError, match="diverged at step 1"):
        trainer(optimizer="adam", learning_rate=1e300).train()
    broken = replace(PLANTED.data, noise_variances=np.full(200, np.nan))
    with pytest.raises(InputError, match="not finite"):
        trainer(replace(PLANTED, data=broken)).train()


def test_spare_atoms_do_not_hide_wrong_gains():
    y, variance, _, _ = program.scene()  # Two paths, and twelve atoms to fit them with.
    found = estimate(
        y, calibrate(y, noise_variance=variance), estimator="offgrid", noise_variance=variance
    )
    assert found.paths.counts.mean() < 2.2


def test_an_ms_that_has_learned_the_opposite_errors_is_turned_back():
    true = PLANTED.hardware
    design = SYSTEM.nominal().ms.positions
    opposite = np.vstack([true.ms.positions[:1], 2 * design - true.ms.positions[1:]])
    hardware = replace(true, ms=replace(true.ms, positions=opposite))
    origin = Calibration(SYSTEM, ["0", "1"], hardware, Recovery(max_atoms=10))
    still = trainer(origin=origin, optimizer="adam", learning_rate=1e-9, epochs=1)
    errors = parameter_errors(still.train().hardware.ms, true.ms, wavelength_m=1)
    assert parameter_errors(hardware.ms, true.ms, 1)["position_mae_aligned_m"] > 0.04
    assert errors["position_mae_aligned_m"] < 0.015


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_training_that_sticks_starts_again_from_what_the_observations_show():
    scene = field(phases=np.pi)
    model = calibrate(scene.y, estimator="offgrid", frequencies_hz=scene.frequencies_hz)
    found = estimate(scene.y, model)
    assert found.fit.is_sound.all() and found.paths.counts.mean() < 3.3


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_panel_with_large_position_errors_is_initialized(seed):
    """From one side and from above, as a street shows it."""
    rng, design = np.random.default_rng(seed), panel(16, 4, 0.5)[:, 1:]
    cosines = np.column_stack([rng.uniform(0.1, 0.9, 120), -rng.uniform(0.1, 0.45, 120)])
    points, phases = design + rng.uniform(-0.24, 0.24, (16, 2)), rng.random(16)
    coupling = np.eye(16) + 0.15 * neighbours(design)
    vectors = np.exp(2j * np.pi * (cosines @ points.T + phases)) @ coupling
    vectors += 0.05 * rng.standard_normal((120, 16, 2)) @ [1, 1j]
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    found = SteeringVectors(vectors, np.full(120, 0.003), design).fit()
    steering = found.waves(direction_grid(design, 40, 1.2)) @ found.mixing.T
    steering /= np.linalg.norm(steering, axis=1, keepdims=True)
    misfits = 1 - np.abs(vectors @ steering.conj().T).max(axis=1) ** 2
    assert np.median(misfits) < 0.01  # The noise alone leaves 0.005.


def test_the_test_rows_are_never_trained_on(run_dir):
    with h5py.File(run_dir / "dataset.h5", "r+") as file:
        for row in np.flatnonzero(file["is_test"][()]):
            file["observations"][row] *= np.linspace(1, 1.05, 8)[:, None, None]
    before = stored(run_dir / "model.h5", "hardware/bs_gains")
    mompnet("train", run_dir)
    assert_same(stored(run_dir / "model.h5", "hardware/bs_gains"), before)


def test_the_schedule_warms_up_on_the_grid_and_ends_off_it():
    origin = Calibration.nominal(SYSTEM, ["0"], Recovery("offgrid"))
    schedule = Schedule(Training(), origin, PAPER_PARAMETERS, observations=1000)
    steps = [schedule.at(step) for step in range(schedule.steps)]
    assert [step.max_atoms for step in steps] == [1] * 5 + [2] * 4 + [12] * 21
    assert [step.estimator for step in steps] == ["paper"] * 15 + ["offgrid"] * 15
    assert np.flatnonzero([step.removes_drift for step in steps]).tolist() == [8, 29]

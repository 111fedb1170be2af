"""Unsupervised training of MOMPnet, one mini-batch at a time: the paper's section IV-C."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.sample import evenly_spaced
from mompnet_cli.common import console
from mompnet_cli.common.errors import require
from mompnet_cli.common.notices import Notice
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.rows import take
from mompnet_cli.learning import ambiguities
from mompnet_cli.learning.bends import straightened
from mompnet_cli.learning.gradients import Backward
from mompnet_cli.learning.initialization.start import initialize
from mompnet_cli.learning.mirroring import unmirrored
from mompnet_cli.learning.optimizers import Derivatives
from mompnet_cli.learning.schedule import Schedule, Step
from mompnet_cli.learning.settings import Training
from mompnet_cli.learning.updates import Updater
from mompnet_cli.localization.anchors import TrainingAnchors
from mompnet_cli.localization.wave_evidence import with_shown_waves
from mompnet_cli.physics.hardware import AXES, BS, MS, Hardware
from mompnet_cli.physics.observations import KnownDirections, Observations
from mompnet_cli.recovery.estimator import PathEstimator

_SNAPSHOTS = 20  # Budget: how often the hardware is recorded along a run.
_OPENING_STEPS = 5  # Budget: the steps after which a run is first looked at.
_SAMPLE = 1000  # Budget: the observations whose paths settle the ambiguities.


@dataclass(frozen=True)
class Trainer:
    """Trains `origin` on the given rows of `data`.

    A step depends only on the model before it, so a run that is continued from any stored step
    ends exactly as an unbroken one.
    """

    data: Observations
    rows: np.ndarray
    origin: Calibration  # nominal, or an earlier model
    training: Training
    forces_initialization: bool = False  # even with the paper's hardware model
    held: tuple[str, ...] = ()  # blocks that are not learned after all
    anchors: TrainingAnchors | None = None
    synchronized: bool = True
    # The initialization for each set of rows. Trainers that are made from this one share it.
    _initializations: dict[bytes, Hardware] = field(default_factory=dict)

    @property
    def initializes(self) -> bool:
        return self.forces_initialization or HARDWARE_MODELS[self.origin.kind].any_phases

    @property
    def can_initialize(self) -> bool:
        """That sets the BS's gains and positions, and would discard an earlier model's."""
        is_free = {"bs_gains", "bs_positions"} <= set(self.learned)
        return self.origin.is_nominal and is_free and BS not in self.data.system.hidden_ends

    @cached_property
    def second_order(self) -> bool:
        return self.training.optimizer == "gauss_newton"

    @cached_property
    def learned(self) -> tuple[str, ...]:
        # Once delays are free to follow, the cost is exactly flat in the clock offset.
        system = self.data.system
        names = self.training.learnable(system.extents, self.origin.kind, system.hidden_ends)
        names = [name for name in names if name not in self.held]
        return tuple(name for name in names if not (self.second_order and name == "clock_offset"))

    @cached_property
    def _updater(self) -> Updater:
        return Updater.of(self.origin.for_data(self.data), self.learned, self.second_order)

    @property
    def parameter_count(self) -> int:
        """The real numbers that are learned."""
        return self._updater.count(len(self.data.labels))

    @cached_property
    def _fresh(self) -> dict[int, np.ndarray]:
        """The devices that are initialized: all but those that have had a whole calibration, or
        whose antennas are behind beams."""
        hardware = self.origin.for_users(self.data.labels).hardware
        arrays = {BS: hardware.bs, MS: hardware.ms}
        if not HARDWARE_MODELS[self.origin.kind].any_phases:
            return {BS: np.zeros(1, int), MS: np.zeros(0, int)}
        return {
            axis: np.flatnonzero(
                ((array.gains == 1).all(axis=1) | ("crosstalk" not in array.more))
                & (axis not in self.data.system.hidden_ends)
                & (axis == MS or self.origin.misfit is None)
            )
            for axis, array in arrays.items()
        }

    @cached_property
    def schedule(self) -> Schedule:
        origin = replace(self.origin, system=self.data.system)
        return Schedule(self.training, origin, self.learned, len(self.rows))

    @property
    def steps(self) -> int:
        return self.schedule.steps

    @cached_property
    def _loaded(self) -> Observations:
        """Rows that come round again are read once, if they fit a share of the budget."""
        size = 8 * len(self.rows) * math.prod(self.data.system.observed_shape)
        again = self.steps > self.schedule.steps_per_epoch
        fits = size <= 2**20 * self.data.memory_mb / 6
        return self.data.loaded(self.rows) if again and fits else self.data

    def start(self) -> Calibration:
        """The model before the first step. It keeps any users of `origin` that `data` lacks."""
        self.origin.hardware_model.require_estimator(self.origin.recovery.estimator)
        require(
            self._updater.parameters,
            "train.learn names nothing that this data can teach. Add bs_gains.",
        )
        own = set(self.data.labels)
        absent = [label for label in self.origin.labels if label not in own]
        model = self.origin.for_users(self.data.labels + absent)
        hardware = self.data.system.including(model.hardware, self.learned)
        states = self._updater.states(model.optimizer, hardware.ms.devices)
        if self.initializes:
            hardware = self._initialized(hardware)
        return replace(
            model,
            system=self.data.system,
            hardware=hardware,
            anchoring=None,
            optimizer=states,
            losses=np.zeros(0),
            snapshots={0: hardware},
            doubts=(),
        )

    def _initialized(self, hardware: Hardware) -> Hardware:
        if (rows := self.rows.tobytes()) not in self._initializations:
            stated = self.anchors.as_stated(self.data) if self.anchors else None
            data = self.data if stated else self._loaded  # An anchor need be no training row.
            self._initializations[rows] = initialize(data, self.rows, hardware, self._fresh, stated)
        pairs = zip(hardware.blocks, self._initializations[rows].blocks, strict=True)
        return Hardware.of([{name: found[name] for name in own} for own, found in pairs])

    @cached_property
    def _known(self) -> KnownDirections | None:
        """Anchors can be checked only against a start that is near the truth. From nominal values
        the paper's training does without them."""
        is_near = self.initializes or self.origin.misfit is not None
        return self.anchors.seen_by(self.start(), self.data) if self.anchors and is_near else None

    @cached_property
    def opening(self) -> Calibration:
        """The model after the first few steps. They are not taken again if the run goes on."""
        return self._stepped(self.start(), min(_OPENING_STEPS, self.steps))

    def resume(self) -> Calibration:
        """The model to go on from: the `opening` if there has been one, and else the `start`."""
        return vars(self).pop("opening", None) or self.start()

    def _stepped(self, model: Calibration, last: int) -> Calibration:
        for _ in console.track(
            "Training", range(len(model.losses), last), last - len(model.losses)
        ):
            model = self.step(model)
        return model

    def train(self) -> Calibration:
        """The final model."""
        return self._stepped(self.resume(), self.steps)

    def notices(self) -> list[Notice]:
        """Where the result is not quite what was asked for."""
        notices = []
        if "clock_offset" in self.training.learn:
            cause = "A clock offset only scales the delays, so observations cannot identify it."
            kept, moved = "Gauss-Newton leaves it as it was.", "Do not rely on its value."
            notices.append(f"{cause} {kept if self.second_order else moved}")
        if (ends := self.data.system.hidden_ends) and HARDWARE_MODELS[self.origin.kind].any_phases:
            notices.append(
                f"The beams at the {' and the '.join(AXES[end].upper() for end in ends)} hide the "
                "single antennas, so their cables' delays are not learned, and their phases must "
                "be within about 45° of nominal. Coupling is taken to depend on distance "
                "alone. A full DFT sweep, with a beam for each antenna, lifts these limits."
            )
        if self.origin.anchoring is not None:
            notices.append(
                "Further training loosens the earlier model's anchors. Give anchors= again."
            )
        return [Notice("training", message) for message in notices]

    def _batch(self, step: int) -> np.ndarray:
        epoch, index = divmod(step, self.schedule.steps_per_epoch)
        order = self.rows
        if self.training.shuffle:
            order = np.random.default_rng([self.training.seed, epoch]).permutation(order)
        size = self.training.batch_size
        return np.sort(order[index * size : (index + 1) * size])

    def _estimator(self, model: Calibration, plan: Step) -> PathEstimator:
        return PathEstimator(self.data.system, model.hardware, plan.applied_to(model.recovery))

    def _gather(self, model: Calibration, step: int) -> tuple[float, dict[int, Derivatives]]:
        """The mean loss and the derivatives of one mini-batch, in pieces that fit the memory."""
        estimator, rows = self._estimator(model, self.schedule.at(step)), self._batch(step)
        forward = Backward.shared(model, self._updater).at(estimator)
        known = self._known
        loss, total = 0.0, dict[int, Derivatives]()

        def of_batch(own: np.ndarray) -> tuple[float, dict[int, Derivatives]]:
            return forward(*self._loaded.read(own), known and take(known, own))

        for part, derivatives in parallel_map(of_batch, self._loaded.batches(rows)):
            loss += part
            total = {axis: total[axis].joined(d) if total else d for axis, d in derivatives.items()}
        return loss / len(rows), total

    def _settled(self, model: Calibration, plan: Step) -> Calibration:
        """Judged on the paths of a sample, which stand for those of all."""
        every = -(-len(self.rows) // _SAMPLE)
        rows = self.rows[::every]
        fit = self._loaded.collect(self._estimator(model, plan).fit, rows)
        return ambiguities.settled(model, fit, self.data.users[rows], every, self._fresh)

    def step(self, model: Calibration) -> Calibration:
        """The model after one more mini-batch. It takes over the optimizer's state of `model`."""
        step, schedule = len(model.losses), self.schedule
        plan, (loss, derivatives) = schedule.at(step), self._gather(model, step)
        require(
            np.isfinite(loss),
            f"Training diverged at step {step + 1}: the loss is not finite. "
            "Lower train.learning_rate, or use train.optimizer=gauss_newton.",
        )
        devices = (len(model.labels) if axis.per_user else 1 for axis in model.system.axes)
        rates = [schedule.learning_rate(step, count) for count in devices]
        epochs = (step + 1) / schedule.steps_per_epoch
        hardware = self._updater.moved(model, derivatives, rates, epochs, plan.is_warm_up)
        model = replace(model, hardware=hardware, losses=np.append(model.losses, loss))
        if plan.removes_drift:
            model = ambiguities.without_drift(model, self.learned)
        if plan.settles:
            model = self._settled(model, plan)
        if plan.weighs_waves or (plan.weighs_taper and model.recovery.modelled.curvature):
            sample = evenly_spaced(self.rows, self.data)
            model = with_shown_waves(model, self._loaded, self.rows)
            model = straightened(model, self._loaded, sample, self.synchronized)
        if plan.checks_mirrors:
            model = unmirrored(model, self._loaded, self.rows)
        model = ambiguities.held_near_design(model)
        if (step + 1) * _SNAPSHOTS // self.steps > step * _SNAPSHOTS // self.steps:
            model = replace(model, snapshots=model.snapshots | {step + 1: model.hardware})
        return model

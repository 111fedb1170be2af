"""The training schedule: what each step searches with, and what is done after it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from mompnet_cli.calibration.hardware_models import REACH, WIDEST_REACH
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.learning.settings import Training
from mompnet_cli.physics.waves import PLANE
from mompnet_cli.recovery.settings import Recovery

_FULL_BATCH = 100  # observations: the default batch, for which `learning_rate` is stated


class Step(NamedTuple):
    """The first three are those of `Recovery`."""

    max_atoms: int
    estimator: str
    reach: float
    is_warm_up: bool = False  # An MS moves slowly, and distant coupling not at all.
    removes_drift: bool = False  # afterwards, along the scale and linear-phase ambiguities
    settles: bool = False  # afterwards: a Toeplitz constraint on the coupling, and the reach
    checks_mirrors: bool = False  # afterwards, whether an MS has the opposite of its errors
    weighs_waves: bool = False  # afterwards, whether they are curved and whether they squint
    weighs_taper: bool = False  # the same, but only if they are curved already

    def applied_to(self, recovery: Recovery) -> Recovery:
        """Atoms on the grid would take other waves than plane ones for errors of the hardware."""
        estimator = self.estimator if recovery.modelled == PLANE else recovery.estimator
        return replace(recovery, max_atoms=self.max_atoms, estimator=estimator, reach=self.reach)


@dataclass(frozen=True)
class Schedule:
    training: Training
    origin: Calibration  # what training starts from
    learned: tuple[str, ...]
    observations: int

    @cached_property
    def _table(self) -> list[tuple[range, bool, dict[str, Any]]]:
        """The steps, a condition, and what then differs from a usual step. Later rows win."""
        steps, warm_up = range(self.steps), range(self._warm_up_steps)
        recovery, initialized = self.origin.recovery, self.origin.hardware_model.any_phases
        half, off_grid = steps[: self.steps // 2], not recovery.method.on_grid
        may_mirror = "ms_positions" in self.learned and not initialized
        may_drift = self.origin.system.sees_elevation and not initialized
        is_fresh = not (self.origin.optimizer or initialized)
        return [
            # Spare atoms would make up for wrong BS gains and hide them, so there are few at first.
            (warm_up, True, {"is_warm_up": True, "max_atoms": min(2, self.training.max_atoms)}),
            (warm_up[: math.ceil(len(warm_up) / 2)], True, {"max_atoms": 1}),
            # Far from the answer, the off-grid estimator spends its time fitting the mismatch.
            (half, is_fresh, {"estimator": "paper"}),
            # The initialization may have missed where the real directions end. But until the
            # positions are known, an alias from far beyond them would fit as well.
            (steps, initialized, {"reach": max(WIDEST_REACH, recovery.reach)}),
            (warm_up, initialized, {"reach": REACH}),
            # A planar array's directions would drift past the dictionary's rim, and stick there.
            (warm_up, may_drift, {"removes_drift": True}),
            (warm_up[-1:], True, {"removes_drift": True}),
            (half[-1:], may_mirror, {"checks_mirrors": True}),
            # The better the hardware is known, the slighter the curvature and squint that show.
            (steps[:1], initialized, {"weighs_waves": True}),
            (half[-1:], True, {"weighs_waves": True}),
            (steps[: -self.steps // 4][-1:], True, {"weighs_taper": True}),
            (steps[-1:], off_grid, {"removes_drift": True, "settles": initialized}),
        ]

    def at(self, step: int) -> Step:
        recovery = self.origin.recovery
        plan = Step(self.training.max_atoms, recovery.estimator, recovery.reach)
        for steps, applies, changes in self._table:
            plan = plan._replace(**changes) if applies and step in steps else plan
        return plan

    @property
    def steps_per_epoch(self) -> int:
        return self.training.steps_per_epoch(self.observations)

    @cached_property
    def steps(self) -> int:
        # From nominal values, positions take longer to find along two axes.
        planar = any(len(axis.coordinates) > 1 for axis in self.origin.system.axes)
        effort = 5 / 3 if planar and not self.origin.hardware_model.any_phases else 1
        return self.training.steps(self.observations, effort)

    @property
    def is_cut_short(self) -> bool:
        """Whether `train.epochs` allows so few steps that a poor fit means nothing."""
        return self.steps < replace(self.training, epochs=None).steps(1) / 3

    @property
    def _warm_up_steps(self) -> int:
        """Only Gauss-Newton warms up, and only if it has not trained this model before."""
        seasoned = any("information" in state for state in self.origin.optimizer.values())
        if self.training.optimizer == "adam" or seasoned or "bs_gains" not in self.learned:
            return 0
        # In the data set's own order, a whole pass must be left, or some users would be missed.
        spare = self.steps - self.steps_per_epoch * (not self.training.shuffle)
        return min(int(self.origin.hardware_model.warm_up_share * self.steps), spare)

    def learning_rate(self, step: int, devices: int) -> float:
        """Adam's cosine decay, from a lower start for noisier gradients and seasoned models."""
        share = min(max(self.training.batch_size, devices) / _FULL_BATCH, 1)
        seen = max((state["seen"].sum() for state in self.origin.optimizer.values()), default=0)
        coming = self.observations * self.steps / self.steps_per_epoch
        start = self.training.learning_rate * math.sqrt(share * coming / (coming + seen))
        return start * (1 + math.cos(math.pi * step / self.steps)) / 2

"""From a mini-batch's derivatives to new hardware, and the state that this takes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.learning import optimizers
from mompnet_cli.learning.gauss_newton.distant_coupling import DISTANT, DistantCoupling
from mompnet_cli.learning.gauss_newton.priors import GroupPrior
from mompnet_cli.learning.optimizers import Derivatives, State
from mompnet_cli.learning.parameters import FreeParameters
from mompnet_cli.physics import blocks
from mompnet_cli.physics.hardware import BS, MS, Aperture, Hardware, block_name
from mompnet_cli.physics.system import System

_DISTANT_SPREAD = 0.01  # Chosen: of the coupling between distant antennas, to begin with.


# Tuned: how far one observation may move an MS at first. A path along an array that is still even
# has an alias at the other end, which calls for the opposite of every position error.
_TRUST = 0.003


@dataclass(frozen=True)
class Updater:
    system: System
    like: Hardware  # with every block that is learned
    learned: tuple[str, ...]
    second_order: bool
    has_priors: bool  # by priors that are fitted to the data

    @classmethod
    def of(cls, model: Calibration, learned: tuple[str, ...], second_order: bool) -> "Updater":
        like = model.system.including(model.hardware, learned)
        has_priors = second_order and model.hardware_model.fitted_priors
        return cls(model.system, like, learned, second_order, has_priors)

    @cached_property
    def parameters(self) -> dict[int, FreeParameters]:
        """Of each axis that has anything to learn."""
        held = enumerate(self.like.blocks)
        every = [FreeParameters.of(self.system, axis, own, self.learned) for axis, own in held]
        return {axis: each for axis, each in enumerate(every) if each.learned.any()}

    @cached_property
    def distant(self) -> DistantCoupling | None:
        is_wanted = self.has_priors and "bs_crosstalk" in self.learned
        return DistantCoupling.of(self.system) if is_wanted else None

    def count(self, users: int) -> int:
        """The real numbers that are learned."""
        return sum(devices * int(free.sum()) for devices, free in self._moved(users).values())

    def _moved(self, users: int) -> dict[int, tuple[int, np.ndarray]]:
        """For each state of the optimizer: its devices, and which of their numbers are learned."""
        devices = [users if axis.per_user else 1 for axis in self.system.axes]
        moved = {axis: (devices[axis], each.learned) for axis, each in self.parameters.items()}
        if self.distant:
            moved[DISTANT] = self.system.bs_antennas, np.ones(len(self.distant.groups), bool)
        return moved

    def states(self, earlier: dict[int, State], users: int) -> dict[int, State]:
        """Before the first step, with what `earlier` training has seen."""
        states = dict(earlier)
        for axis, (devices, free) in self._moved(users).items():
            size = len(free)
            limits.check_memory(
                24 * devices * size ** (1 + self.second_order),
                f"The optimizer's state for {devices:,} arrays",
                "Use train.optimizer=adam.",
            )
            fresh = optimizers.initial_state(devices, size, self.second_order)
            old = earlier.get(axis, {})
            if self.has_priors:
                fresh |= {name: np.zeros((devices, size)) for name in GroupPrior.MEMORY}
            alike = all(values.shape[1] == size for values in old.values() if values.ndim > 1)
            lasting = {"seen", "information", *GroupPrior.MEMORY} & set(old) & set(fresh)
            states[axis] = fresh | {key: old[key].copy() for key in lasting if alike}
        return states

    def moved(
        self,
        model: Calibration,
        derivatives: dict[int, Derivatives],
        rates: list[float],
        epochs: float,
        is_warm_up: bool,
    ) -> Hardware:
        """After one step, which changes the model's optimizer state in place."""
        values, states = model.hardware.blocks, model.optimizer
        repeats = max(epochs * optimizers.REMEMBERED, 1)
        if self.distant and not is_warm_up:
            (matrix,), groups = values[BS]["crosstalk"], self.distant.groups
            prior = GroupPrior(groups, self.distant.parts(matrix), repeats, _DISTANT_SPREAD)
            free = np.ones(len(groups), bool)
            move = optimizers.gauss_newton_step(states[DISTANT], derivatives[DISTANT], free, prior)
            values[BS]["crosstalk"] = self.distant.moved(matrix, move)[None]
        for axis, parameters in self.parameters.items():
            vectors, devices = blocks.pack(values[axis]), derivatives[axis].devices
            state, own, mask = states[axis], derivatives[axis], parameters.learned
            if self.has_priors:
                departures = parameters.departures(vectors[devices])
                prior = GroupPrior(parameters.groups, departures, repeats)
                move = optimizers.gauss_newton_step(state, own, mask, prior)
            elif self.second_order:
                move = optimizers.gauss_newton_step(state, own, mask)
                if is_warm_up and axis == MS:
                    move = optimizers.shortened(move, _TRUST * derivatives[axis].counts[:, None])
            else:
                move = optimizers.adam_step(state, own, mask, rates[axis])
            require(
                (np.abs(move) < 1e3).all(),
                f"Training diverged at step {len(model.losses) + 1}: the step is not finite, or is "
                "out of all range. Lower train.learning_rate, or use train.optimizer=gauss_newton.",
            )
            vectors[devices] += move @ parameters.basis.T
            values[axis] = blocks.unpack(vectors, values[axis])
            if block_name(axis, "gains") in self.learned:
                # A common factor belongs to the paths, so the gains are held at unit power.
                array, factors = Aperture.of(values[axis]), np.ones((len(vectors), 1))
                factors[devices, 0] = np.mean(np.abs(array.gains[devices]) ** 2, axis=1) ** -0.5
                values[axis] = array.weighted(factors).blocks
        return Hardware.of(values)

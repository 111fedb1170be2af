"""Unsupervised training of MOMPnet, one mini-batch at a time."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require
from mompnet_cli.learning import optimizers
from mompnet_cli.learning.model import Model, from_vectors, to_vectors
from mompnet_cli.learning.network import Evidence, MOMPnet
from mompnet_cli.learning.settings import Training
from mompnet_cli.parallel import parallel_map, split_rows, worker_count
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import DELAY
from mompnet_cli.recovery.estimator import Estimator

_SNAPSHOTS = 20
_FULL_BATCH = 100


@dataclass(frozen=True)
class Trainer:
    """Trains `origin` on the given rows of `data`.

    A step depends only on the model before it, so a run that is continued from any stored step
    ends exactly as an unbroken one.
    """

    data: Observations
    rows: np.ndarray
    origin: Model  # nominal, or an earlier model
    training: Training
    memory_mb: int = limits.DEFAULT_MEMORY_MB

    @cached_property
    def second_order(self) -> bool:
        return self.training.optimizer == "gauss_newton"

    @cached_property
    def masks(self) -> dict[int, np.ndarray]:
        """The learned entries of each axis that has any."""
        masks = dict(enumerate(self.training.masks(*self.data.system.shape)))
        if self.second_order:
            # Once delays are free to follow, the cost is exactly flat in the clock offset.
            del masks[DELAY]
        return {axis: mask for axis, mask in masks.items() if mask.any()}

    @cached_property
    def parameter_count(self) -> int:
        """The real numbers that are learned."""
        devices = (1, len(self.data.labels), 1)
        return sum(devices[axis] * int(mask.sum()) for axis, mask in self.masks.items())

    @cached_property
    def _warms_up(self) -> bool:
        # Far from the answer, the off-grid estimator spends its time fitting the mismatch.
        return self.origin.recovery.estimator == "offgrid" and not self.origin.optimizer

    @cached_property
    def steps(self) -> int:
        return self.training.steps(len(self.rows))

    def start(self) -> Model:
        """The model before the first step. It keeps any users of `origin` that `data` lacks."""
        require(self.masks, "train.learn names nothing that this data can teach. Add bs_gains.")
        own = set(self.data.labels)
        absent = [label for label in self.origin.labels if label not in own]
        model = self.origin.for_users(self.data.labels + absent)
        vectors, states = to_vectors(model.hardware), dict(model.optimizer)
        for axis in self.masks:
            devices, size = vectors[axis].shape
            limits.check_memory(
                24 * devices * size ** (1 + self.second_order),
                f"The optimizer's state for {devices:,} arrays",
                "Use train.optimizer=adam.",
            )
            fresh = optimizers.initial_state(devices, size, self.second_order)
            earlier = states.get(axis, {})
            states[axis] = fresh | {
                k: earlier[k] for k in ("seen", "information") if k in earlier and k in fresh
            }
        return replace(
            model,
            system=self.data.system,
            anchoring=None,
            optimizer=states,
            losses=np.zeros(0),
            snapshots={0: model.hardware},
        )

    def train(self) -> Model:
        """The final model."""
        model = self.start()
        for _ in range(self.steps):
            model = self.step(model)
        return model

    def notices(self) -> list[str]:
        """Where the result is not quite what was asked for."""
        notices = []
        if "clock_offset" in self.training.learn:
            notices.append(
                "A clock offset only stretches the delays, so observations cannot identify it. "
                + (
                    "Gauss-Newton leaves it as it was."
                    if self.second_order
                    else "Do not rely on its value."
                )
            )
        if self.origin.anchoring is not None:
            notices.append(
                "Further training loosens the earlier model's anchors. Give anchors= again."
            )
        return notices

    def _batch(self, step: int) -> np.ndarray:
        epoch, index = divmod(step, self.training.steps_per_epoch(len(self.rows)))
        order = self.rows
        if self.training.shuffle:
            order = np.random.default_rng([self.training.seed, epoch]).permutation(order)
        size = self.training.batch_size
        return np.sort(order[index * size : (index + 1) * size])

    def _gather(self, model: Model, step: int) -> tuple[float, dict[int, Evidence]]:
        """The mean loss and the evidence of one mini-batch, in pieces that fit the memory."""
        recovery = replace(model.recovery, max_atoms=self.training.max_atoms)
        if self._warms_up and step < self.steps // 2:
            recovery = replace(recovery, estimator="paper")
        rows = self._batch(step)
        workload = self.steps * min(self.training.batch_size, len(self.rows))
        estimator = Estimator(self.data.system, model.hardware, recovery, self.memory_mb, workload)
        network = MOMPnet(estimator, tuple(self.masks), self.second_order)
        pieces = split_rows(rows, min(estimator.batch_size, math.ceil(len(rows) / worker_count())))
        loss, total = 0.0, dict[int, Evidence]()
        for part, evidence in parallel_map(lambda p: network.evidence(*self.data.read(p)), pieces):
            loss += part
            total = {axis: total[axis] + e if total else e for axis, e in evidence.items()}
        return loss / len(rows), total

    def _rate(self, step: int, devices: int) -> float:
        """Adam's cosine decay, from a lower start for noisier gradients and seasoned models."""
        share = min(max(self.training.batch_size, devices) / _FULL_BATCH, 1)
        seen = max((state["seen"].sum() for state in self.origin.optimizer.values()), default=0)
        coming = len(self.rows) * self.steps / self.training.steps_per_epoch(len(self.rows))
        start = self.training.learning_rate * math.sqrt(share * coming / (coming + seen))
        return start * (1 + math.cos(math.pi * step / self.steps)) / 2

    def step(self, model: Model) -> Model:
        """The model after one more mini-batch."""
        step = len(model.losses)
        loss, evidence = self._gather(model, step)
        vectors, states = to_vectors(model.hardware), copy.deepcopy(model.optimizer)
        for axis, mask in self.masks.items():
            if self.second_order:
                move = optimizers.gauss_newton_step(states[axis], evidence[axis], mask)
            else:
                move = optimizers.adam_step(
                    states[axis], evidence[axis], mask, self._rate(step, len(vectors[axis]))
                )
            require(
                np.isfinite(loss) and (np.abs(move) < 1e3).all(),
                f"Training diverged at step {step + 1}: the loss is not finite, "
                "or the step is out of all range. Lower train.learning_rate, "
                "or use train.optimizer=gauss_newton.",
            )
            moved = vectors[axis][evidence[axis].devices] + move
            if axis != DELAY and mask[0]:
                # A common factor belongs to the paths, so the gains are held at unit power.
                gains = moved[:, : 2 * (len(mask) // 3)]
                gains /= np.sqrt(2 * np.mean(gains**2, axis=1, keepdims=True))
            vectors[axis][evidence[axis].devices] = moved
        hardware, snapshots = from_vectors(vectors), model.snapshots
        if (step + 1) * _SNAPSHOTS // self.steps > step * _SNAPSHOTS // self.steps:
            snapshots = snapshots | {step + 1: hardware}
        losses = np.append(model.losses, loss)
        return replace(
            model, hardware=hardware, optimizer=states, losses=losses, snapshots=snapshots
        )

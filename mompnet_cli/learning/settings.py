"""How MOMPnet is trained. Kept apart from TensorFlow, so that files and configs can name it."""

import math
from dataclasses import dataclass, field

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require

PAPER_PARAMETERS = ("bs_gains", "bs_positions", "bs_coupling", "ms_positions")
PARAMETERS = (*PAPER_PARAMETERS, "ms_gains", "ms_coupling", "clock_offset")

# Steps that each optimizer needs from nominal values, whatever the size of the data set.
_STEPS = {"gauss_newton": 30, "adam": 80}


@dataclass
class Training:
    """What is learned, and how."""

    learn: list[str] = field(default_factory=lambda: list(PAPER_PARAMETERS))
    optimizer: str = "gauss_newton"  # or `adam`, the paper's mini-batch gradient descent
    batch_size: int = 100
    epochs: int | None = None  # default: as many as the optimizer needs
    learning_rate: float = 0.03  # Adam's, for batches of 100 or more
    max_atoms: int = 12  # the depth of the network in training
    shuffle: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        for key, holds, allowed in [
            (
                "learn",
                self.learn and set(self.learn) <= set(PARAMETERS),
                "among " + ", ".join(PARAMETERS),
            ),
            ("optimizer", self.optimizer in _STEPS, "gauss_newton or adam"),
            ("batch_size", self.batch_size >= 1, "at least 1"),
            ("epochs", self.epochs is None or 1 <= self.epochs <= 100_000, "from 1 to 100000"),
            ("learning_rate", 0 < self.learning_rate < math.inf, "positive"),
            ("max_atoms", 1 <= self.max_atoms <= limits.MAX_ATOMS, f"from 1 to {limits.MAX_ATOMS}"),
        ]:
            require(holds, f"train.{key} must be {allowed}, not {getattr(self, key)}.")

    def steps_per_epoch(self, observations: int) -> int:
        return math.ceil(observations / self.batch_size)

    def steps(self, observations: int) -> int:
        per_epoch = self.steps_per_epoch(observations)
        return per_epoch * (self.epochs or math.ceil(_STEPS[self.optimizer] / per_epoch))

    def masks(self, bs_antennas: int, ms_antennas: int, subcarriers: int) -> list[np.ndarray]:
        """Which entries of the BS's, an MS's and the clock's parameter vector are learned."""

        def array(name: str, antennas: int) -> np.ndarray:
            learned = [
                f"{name}_{part}" in self.learn for part in ("gains", "positions", "coupling")
            ]
            return np.repeat(learned, [2 * antennas, antennas, 2]) & (antennas > 1)

        clock = np.array(["clock_offset" in self.learn and subcarriers > 1])
        return [array("bs", bs_antennas), array("ms", ms_antennas), clock]

"""How MOMPnet is trained. Kept apart from TensorFlow, so that files and configs can name it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mompnet_cli.calibration.hardware_models import HARDWARE_MODELS
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.keys import check_keys, documented, key
from mompnet_cli.physics import blocks
from mompnet_cli.physics.hardware import BS, DELAY, MS, block_name, parse_block_name
from mompnet_cli.physics.system import System

PAPER_PARAMETERS = ("bs_gains", "bs_positions", "bs_coupling", "ms_positions")

# Tuned: steps that each optimizer needs from nominal values, whatever the size of the data set.
_STEPS = {"gauss_newton": 30, "adam": 80}


def parameter_names() -> list[str]:
    """Every block that `Training.learn` may name."""
    return [
        block_name(axis, name)
        for name, block in blocks.BLOCKS.items()
        for axis in ([block.axis] if block.axis else [BS, MS])
    ]


@documented
@dataclass
class Training:
    """What is learned, and how."""

    learn: list[str] = key(
        list(PAPER_PARAMETERS),
        "The parameters to learn. Others are `ms_gains`, `ms_coupling` and `clock_offset`.",
    )
    optimizer: str = key(
        "gauss_newton",
        "`gauss_newton`, or `adam`, which is the paper's gradient descent.",
        tuple(_STEPS),
    )
    batch_size: int = key(100, "Observations in a mini-batch.", (1, math.inf))
    epochs: int | None = key(
        None, "Passes over the observations.", (1, 100_000), "enough for 30 steps, or 80 with Adam"
    )
    learning_rate: float = key(0.03, "Adam's, for mini-batches of 100 or more.")
    max_atoms: int = key(
        12, "The depth of the unfolded network in training.", (1, limits.MAX_ATOMS)
    )
    shuffle: bool = key(True, "Shuffle the observations in each epoch.")
    seed: int = key(0, "The seed of that shuffling.")
    check_fraction: float = key(
        0.1,
        "The share that is kept from training, to check it on, if there is no test set.",
        (0, 0.5),
    )

    def __post_init__(self) -> None:
        check_keys(self, "train.")
        rate = self.learning_rate
        require(rate > 0, f"train.learning_rate must be positive, not {rate}.")
        require(
            self.learn and set(self.learn) <= set(parameter_names()),
            f"train.learn must be among {', '.join(parameter_names())}, not {self.learn}. "
            "For a block of your own, name its module in plugins.",
        )

    def steps_per_epoch(self, observations: int) -> int:
        """The mini-batches that so many observations make."""
        return math.ceil(observations / self.batch_size)

    def steps(self, observations: int, effort: float = 1) -> int:
        """The steps of a whole run. Without `epochs`, `effort` times the usual number."""
        per_epoch = self.steps_per_epoch(observations)
        return per_epoch * (self.epochs or math.ceil(effort * _STEPS[self.optimizer] / per_epoch))

    def learnable(
        self, shape: Sequence[int], hardware: str = "paper", hidden: Sequence[int] = ()
    ) -> list[str]:
        """The blocks of `learn` and of `hardware` that observations of `shape` can teach, if the
        antennas along the `hidden` axes are behind beams."""

        def is_seen(name: str) -> bool:
            axis, block = parse_block_name(name)
            shows_delays = shape[DELAY] > 1 and axis not in hidden
            return shape[axis] > 1 and (shows_delays or blocks.BLOCKS[block].unit != "ns")

        names = dict.fromkeys([*self.learn, *HARDWARE_MODELS[hardware].blocks])
        return list(filter(is_seen, names))

    def masks(self, bs_antennas: int, ms_antennas: int, subcarriers: int) -> list[np.ndarray]:
        """Which entries of the BS's, an MS's and the clock's parameter vector are learned."""
        system = System(bs_antennas, ms_antennas, np.arange(subcarriers))
        names = self.learnable(system.shape)
        return system.nominal(1, names).masks(names)

"""Observations as uncoupled antennas with equal chains would have made them."""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import ROUNDING


@dataclass(frozen=True)
class Correction:
    """Undoes the chains' delays, and then M along each axis.

    The antennas stay where they are: no linear map can move them without error.
    """

    system: System
    manifolds: list[Manifold]
    bs: np.ndarray  # (1, N, N)
    ms: np.ndarray  # (users, N, N)
    subcarriers: np.ndarray  # (S,)

    @classmethod
    def of(cls, system: System, hardware: Hardware) -> "Correction":
        manifolds = system.manifolds(hardware.blocks)
        bs, ms = (_inverse(manifolds[axis].matrix, system.live[axis]) for axis in (BS, MS))
        response = manifolds[DELAY].mixing[0]
        power = np.abs(response) ** 2
        return cls(system, manifolds, bs, ms, response.conj() / (power + ROUNDING * power.mean()))

    @property
    def antenna_positions(self) -> list[np.ndarray]:
        """Of the BS and of each MS, (devices, N, 3) in wavelengths."""
        return [self.manifolds[end].positions @ self.system.array_axes[end] for end in (BS, MS)]

    def __call__(self, observations: np.ndarray, users: np.ndarray) -> np.ndarray:
        y = self.system.delayed(observations, self.manifolds, users, undo=True, xp=SINGLE)
        y = SINGLE.along(self.bs[0], y, 1)
        return SINGLE.working(self.ms[users, None]) @ y * SINGLE.working(self.subcarriers)


def _inverse(mixing: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Among the live antennas. A dead one stays zero, as does what the hardware all but blocks."""
    inverse, among = np.zeros_like(mixing), (slice(None), live[:, None], live)
    inverse[among] = np.linalg.pinv(mixing[among], rcond=np.sqrt(ROUNDING))
    return inverse

"""Observations as uncoupled antennas with equal chains would have made them."""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.system import System

# Chosen: of the mean power: what the hardware all but blocks is not raised without bound.
_RIDGE = 1e-6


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
        return cls(system, manifolds, bs, ms, response.conj() / (power + _RIDGE * power.mean()))

    @property
    def antenna_positions(self) -> list[np.ndarray]:
        """Of the BS and of each MS, (devices, N, 3) in wavelengths."""
        return [
            m.positions @ axes
            for m, axes in zip(self.manifolds, self.system.array_axes, strict=False)
        ]

    def __call__(self, observations: np.ndarray, users: np.ndarray) -> np.ndarray:
        y = self.system.delayed(observations, self.manifolds, users, undo=True, xp=SINGLE)
        y = (SINGLE.working(self.bs) @ y.reshape(len(y), y.shape[1], -1)).reshape(y.shape)
        return SINGLE.working(self.ms[users, None]) @ y * SINGLE.working(self.subcarriers)


def _inverse(mixing: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Among the live antennas. A dead one stays zero."""
    inverse, among = np.zeros_like(mixing), (slice(None), live[:, None], live)
    inverse[among] = np.linalg.pinv(mixing[among], rcond=np.sqrt(_RIDGE))
    return inverse

"""The coupling between distant antennas of a large BS, which is too much for one set of equations.

With the paths held, each chain's row of M is a least-squares problem of its own. So the chains are
trained like so many devices, beside the axes.
"""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.learning.optimizers import Derivatives
from mompnet_cli.learning.parameters import coupled_width, distance_groups, real_form
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import AXES, BS
from mompnet_cli.physics.system import System

DISTANT = len(AXES)  # its key among the axes' derivatives and states
_FARTHEST = 64  # Budget: an antenna may couple with so many of its nearest.


@dataclass(frozen=True)
class DistantCoupling:
    columns: np.ndarray  # (N, W) of each chain's entries
    groups: np.ndarray  # (2W,) of their real and imaginary parts

    @classmethod
    def of(cls, system: System) -> "DistantCoupling | None":
        first = coupled_width(system.bs_antennas)
        near, apart = layouts.nearest(system.designs[BS], 1 + _FARTHEST)
        is_distant = (np.arange(near.shape[1]) >= first) & np.isfinite(apart).all(axis=0)
        # Beams mix the chains, and a fourth axis has this key for its own.
        if not is_distant.any() or BS in system.hidden_ends or system.further_axes:
            return None
        groups = distance_groups(np.median(apart[:, is_distant], axis=0))
        return cls(near[:, is_distant], np.tile(groups, 2))

    def parts(self, matrix: np.ndarray) -> np.ndarray:
        """Of a complex (N, N), as (N, 2W)."""
        entries = np.take_along_axis(matrix, self.columns, 1)
        return np.hstack([entries.real, entries.imag])

    def moved(self, matrix: np.ndarray, steps: np.ndarray) -> np.ndarray:
        real, imag = np.hsplit(steps, 2)
        result = matrix.copy()
        result[np.arange(len(matrix))[:, None], self.columns] += real + 1j * imag
        return result

    def derivatives(self, count: int, descent: np.ndarray, gram: np.ndarray) -> Derivatives:
        """From the `descent` in M and the `gram` of what the elements receive, both (N, N)."""
        own = gram[self.columns[:, :, None], self.columns[:, None]]
        chains, counts = np.arange(len(own)), np.full(len(own), count)
        return Derivatives(chains, counts, self.parts(descent), real_form(own))

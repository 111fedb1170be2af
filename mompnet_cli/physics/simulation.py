"""Noisy observations of traced links through impaired hardware, made on demand."""

import math
from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.channels import path_responses, synthesize, white_noise
from mompnet_cli.physics.links import Links, Site
from mompnet_cli.physics.system import Hardware, System


@dataclass(frozen=True)
class Simulation:
    system: System
    hardware: Hardware
    links: Links
    site: Site
    users: np.ndarray  # (n,)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """The true channels of `rows`, computed in double precision and rounded once."""
        paths = self.links.take(rows).multipath(self.system, self.site)
        return synthesize(self.system, self.hardware, paths, self.users[rows]).astype(np.complex64)

    def energies(self, rows: np.ndarray) -> np.ndarray:
        """‖H‖² of `rows`, from the paths' Gram matrices."""
        paths = self.links.take(rows).multipath(self.system, self.site)
        factors = path_responses(self.system, self.hardware, paths.coordinates, self.users[rows])
        gram = math.prod(factor.conj() @ factor.swapaxes(1, 2) for factor in factors)
        return np.vecdot(paths.gains, np.matvec(gram, paths.gains)).real


def add_noise(
    channels: np.ndarray, variances: np.ndarray, seed: int, rows: np.ndarray
) -> np.ndarray:
    """Each row has a random stream of its own, so the noise does not depend on the batching."""
    noisy = channels.copy()
    for values, variance, row in zip(noisy, variances, rows, strict=True):
        values += white_noise(values.shape, variance, np.random.default_rng([seed, 1, row]))
    return noisy

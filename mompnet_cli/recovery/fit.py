"""What an estimator finds."""

from dataclasses import dataclass

import numpy as np

from mompnet_cli.physics.channels import Multipath


@dataclass(frozen=True)
class Fit(Multipath):
    """Estimated paths, and the evidence for each.

    On the grid several neighbouring atoms share one physical path, so `amplitudes` and
    `energies` are those of each atom fitted alone. Off the grid they are those of the joint fit:
    a path's energy is what the residual would gain without it.
    """

    amplitudes: np.ndarray  # (n, K)
    energies: np.ndarray  # (n, K)
    residual_energies: np.ndarray  # (n,) ‖y - ĥ‖²

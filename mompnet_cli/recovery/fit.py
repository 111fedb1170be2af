"""What an estimator finds."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.recovery.kernels.found import Found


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
    observed_energies: np.ndarray  # (n,) ‖y‖²
    noise_variances: np.ndarray  # (n,) that the paths were sought against
    disturbances: np.ndarray  # (n,) the variance of noise, and of scattering, at the main path
    diffuse_shares: np.ndarray  # (n,) of the channel's energy, if a diffuse part was estimated
    wiener_filtered: np.ndarray  # (n,) whether the Wiener filter stood in for that part's solver
    errors: np.ndarray  # (n,) the expected ‖ĥ - h‖²; infinite if nothing was observed
    sizes: np.ndarray  # (n,) N, the values that were observed
    measurements: np.ndarray  # (n,) the `Measurement` of each observation, without its holes
    periods: np.ndarray  # (n,) of the delay coordinate: under 1 on a wider comb than the others'
    # (n, 1, C) how much less sharply than through all outputs each coordinate is seen.
    blurs: np.ndarray

    @classmethod
    def of(cls, found: Found, outputs: Outputs, variances: np.ndarray) -> Self:
        """The search saw only the `free_columns`, and the responses without any beams' gain."""
        measurement = outputs.shared
        width, gain = len(measurement.coordinates), measurement.gain
        present = np.arange(found.gains.shape[1]) < found.counts[:, None]
        scales = found.norms[:, None] * present
        coordinates = np.zeros((*present.shape, width))
        coordinates[..., measurement.free_columns] = found.coordinates * present[..., None]
        gains = found.gains * scales[..., None] / np.sqrt(gain)
        return cls(
            gains=gains.reshape(*present.shape, *measurement.gain_shape),
            coordinates=coordinates,
            counts=found.counts,
            amplitudes=found.amplitudes * scales / np.sqrt(gain),
            energies=found.energies * scales**2,
            residual_energies=np.maximum(found.residuals, 0) * found.norms**2,
            observed_energies=found.norms**2,
            noise_variances=variances,
            disturbances=np.maximum(found.disturbances * found.norms**2, variances),
            diffuse_shares=np.zeros(len(present)),
            wiener_filtered=np.zeros(len(present), bool),
            errors=np.zeros(len(present)),
            sizes=outputs.sizes,
            measurements=np.array([each.product for each in outputs.own], object),
            periods=np.ones(len(present)),
            blurs=np.ones((len(present), 1, width)),
        )

    def trimmed(self) -> Self:
        """Without the slots that no observation uses, though with at least one."""
        used = max(self.counts.max(), 1)
        return type(self)(*(v[:, :used] if v.ndim > 1 else v for v in vars(self).values()))

    @property
    def strongest(self) -> np.ndarray:
        """The coordinates (n, C) of the path with the most energy."""
        return self.coordinates[np.arange(len(self.counts)), self.energies.argmax(axis=1)]

    @property
    def norms(self) -> np.ndarray:
        """‖y‖, or 1 for an observation that is zero."""
        return np.sqrt(np.where(self.observed_energies > 0, self.observed_energies, 1))

    def freedom(self, measurement: Measurement) -> np.ndarray:
        """How many values of noise the paths leave in the residual, (n,)."""
        return np.maximum(self.sizes - measurement.absorbed * self.counts, 1)

"""What an estimator finds."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mompnet_cli.physics.channels import Multipath
from mompnet_cli.physics.system import System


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
    errors: np.ndarray  # (n,) the expected ‖ĥ - h‖²
    sizes: np.ndarray  # (n,) N, the values that were observed
    periods: np.ndarray  # (n,) of the delay coordinate: under 1 on a wider comb than the others'
    # (n, 1, C) how much less sharply than through all outputs each coordinate is seen.
    blurs: np.ndarray

    def trimmed(self) -> Self:
        """Without the slots that no observation uses, though with at least one."""
        used = max(self.counts.max(), 1)
        return type(self)(*(v[:, :used] if v.ndim > 1 else v for v in vars(self).values()))

    @property
    def norms(self) -> np.ndarray:
        """‖y‖, or 1 for an observation that is zero."""
        return np.sqrt(np.where(self.observed_energies > 0, self.observed_energies, 1))


class Rules(NamedTuple):
    """How a search proceeds."""

    sweeps: int
    exact: bool  # OMP's full search in place of MOMP's sequential one
    threshold: float  # the least energy of a path, in noise variances; 0 to stop at ‖r‖² ≤ Nσ²
    contrast: float = 0.0  # the same, in variances of whatever else is left at the path's delay


class Found(NamedTuple):
    """What a search fills in: the fields of `Fit`, for each observation at unit norm."""

    norms: np.ndarray  # (n,) what each observation was divided by
    counts: np.ndarray  # (n,)
    coordinates: np.ndarray  # (n, K, C)
    gains: np.ndarray  # (n, K, pairs of polarizations)
    amplitudes: np.ndarray  # (n, K)
    energies: np.ndarray  # (n, K)
    residuals: np.ndarray  # (n,)
    disturbances: np.ndarray  # (n,) or 0, where there is only noise

    @classmethod
    def empty(cls, observations: int, most: int, coordinates: int, pairs: int = 1) -> "Found":
        shape = (observations, most)
        return cls(
            np.zeros(observations),
            np.zeros(observations, np.int32),
            np.zeros((*shape, coordinates)),
            np.zeros((*shape, pairs), complex),
            np.zeros(shape),
            np.zeros(shape),
            np.zeros(observations),
            np.zeros(observations),
        )

    def in_units(self, system: System, variances: np.ndarray, sizes: np.ndarray) -> Fit:
        """The search saw only the `free_columns`, and the responses without any beams' gain."""
        columns, width, gain = free_columns(system), system.columns[-1].stop, system.gain
        present = np.arange(self.gains.shape[1]) < self.counts[:, None]
        scales = self.norms[:, None] * present
        coordinates = np.zeros((*present.shape, width))
        coordinates[..., columns] = self.coordinates * present[..., None]
        return Fit(
            gains=np.reshape(self.gains * scales[..., None], (*present.shape, *system.gain_shape))
            / np.sqrt(gain),
            coordinates=coordinates,
            counts=self.counts,
            amplitudes=self.amplitudes * scales / np.sqrt(gain),
            energies=self.energies * scales**2,
            residual_energies=np.maximum(self.residuals, 0) * self.norms**2,
            observed_energies=self.norms**2,
            noise_variances=variances,
            disturbances=np.maximum(self.disturbances * self.norms**2, variances),
            diffuse_shares=np.zeros(len(present)),
            wiener_filtered=np.zeros(len(present), bool),
            errors=np.zeros(len(present)),
            sizes=sizes,
            periods=np.ones(len(present)),
            blurs=np.ones((len(present), 1, width)),
        )


def free_columns(system: System) -> list[int]:
    """The coordinates that the observations show."""
    spans = zip(system.columns, system.extents, strict=True)
    return [c for span, n in spans if n > 1 for c in range(span.start, span.stop)]

"""MOMPnet: MOMP unfolded into a network whose only weights are the hardware's parameters.

With a system of one dimension it is the paper's OMPnet.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mompnet_cli.learning.derivatives import gradients, normal_equations
from mompnet_cli.physics.system import DELAY
from mompnet_cli.recovery.estimator import Estimator

# A residual is known only to this share of the energy, so no observation weighs more than that.
_LEAST_MISFIT = 1e-6


class Evidence(NamedTuple):
    """What some observations say about the parameters of one axis, summed for each device."""

    devices: np.ndarray  # (V,) those that the observations came through
    counts: np.ndarray  # (V,) observations of each
    descent: np.ndarray  # (V, P) minus half the gradient of the cost
    curvature: np.ndarray | None  # (V, P, P), if asked for

    def __add__(self, other: "Evidence") -> "Evidence":  # type: ignore[override]
        joined = [
            None if a is None else np.concatenate([a, b]) for a, b in zip(self, other, strict=True)
        ]
        return Evidence.summed(*joined)  # type: ignore[arg-type]

    @classmethod
    def summed(
        cls,
        devices: np.ndarray,
        counts: np.ndarray,
        descent: np.ndarray,
        curvature: np.ndarray | None,
    ) -> "Evidence":
        """Add up the rows that belong to the same device."""
        order = np.argsort(devices, kind="stable")
        unique, starts = np.unique(devices[order], return_index=True)

        def total(rows: np.ndarray) -> np.ndarray:
            return np.stack([part.sum(axis=0) for part in np.split(rows[order], starts[1:])])

        return cls(
            unique, total(counts), total(descent), None if curvature is None else total(curvature)
        )


@dataclass(frozen=True)
class MOMPnet:
    """The forward pass is `estimator`; `evidence` is the backward pass."""

    estimator: Estimator
    learned_axes: tuple[int, ...]
    second_order: bool = False

    def evidence(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[float, dict[int, Evidence]]:
        """The misfit Σ (‖y - ĥ‖² - Nσ²) / ‖y‖² of a batch, and the evidence on each axis."""
        estimator = self.estimator
        batch = estimator.batch(observations, noise_variances, users)
        fit = estimator.fit(batch)
        coordinates = fit.coordinates[..., estimator.axes]
        residuals = fit.residual_energies / batch.scales**2
        energies = np.maximum(batch.energies, 1e-30)
        noise = estimator.system.observed_size * batch.noise_variances * (batch.energies > 0)
        dimensions = tuple(estimator.axes.index(axis) for axis in self.learned_axes)

        if self.second_order:
            # A grid cannot follow a path past its end, and that is what makes the array stretch
            # until every path is covered.
            pinned = (np.abs(coordinates) == 1) & (np.array(estimator.axes) != DELAY)
            shared = (estimator.manifolds, dimensions)
            equations = normal_equations(shared, batch, coordinates, fit.counts, pinned)
            # Twice the inverse of the noise and misfit per value: Fisher information.
            weights = (
                2 * estimator.system.observed_size / np.maximum(residuals, _LEAST_MISFIT * energies)
            )
            terms = [
                (weights[:, None] * e.descent, weights[:, None, None] * e.curvature)
                for e in equations
            ]
        else:
            slopes = gradients(
                estimator.manifolds, batch, coordinates, fit.gains / batch.scales[:, None]
            )
            terms = [(-0.5 * slopes[d] / energies[:, None], None) for d in dimensions]

        evidence = {}
        for axis, d, (descent, curvature) in zip(self.learned_axes, dimensions, terms, strict=True):
            if axis == DELAY:
                descent = descent @ self._clock_direction()
            devices = users % estimator.apertures[d].devices
            evidence[axis] = Evidence.summed(devices, np.ones_like(users), descent, curvature)
        return float(np.sum((residuals - noise) / energies)), evidence

    def _clock_direction(self) -> np.ndarray:
        """How the pilots' vector moves with the clock offset in ppm, (3N + 2, 1)."""
        at_one, at_zero = (self.estimator.system.pilots(ppm, observed_only=True) for ppm in (1, 0))
        return (at_one.to_vector() - at_zero.to_vector()).T

"""A user's own way of finding paths, in the place of MOMP.

It gives the paths' coordinates. Their gains, and the evidence for each, follow by least squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import Call
from mompnet_cli.physics import paths
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.channels import energy
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import ROUNDING, unit
from mompnet_cli.recovery.kernels.found import Found

_FARTHEST = 2  # Derived: the largest `Recovery.reach`. A coordinate beyond it is in other units.


@dataclass
class FinderInputs:
    """What a finder may name as a parameter. Only the last two fields differ between rows."""

    _measurement: Measurement
    _manifolds: Sequence[Manifold]  # at its outputs
    grids: list[np.ndarray]  # the coordinates (A, C) of each dictionary's atoms
    max_paths: int
    observation: np.ndarray | None = None  # what is observed along each axis, with white noise
    noise_variance: float = 0.0

    @cached_property
    def dictionaries(self) -> list[np.ndarray]:
        """(N, A) for each axis, with columns of unit norm."""
        needed = 48 * np.dot(self._measurement.whole.shape, [len(grid) for grid in self.grids])
        limits.check_memory(needed, "A finder's dictionaries", "Let it name `responses` instead.")
        pairs = zip(self._manifolds, self.grids, strict=True)
        return [unit(each.response(grid[None])[0]).T for each, grid in pairs]

    def responses(self, coordinates: np.ndarray) -> list[np.ndarray]:
        """(N, K) for each axis, of paths at `coordinates` (K, C)."""
        factors = self._measurement.responses(self._manifolds, np.atleast_2d(coordinates)[None])
        return [each[0].T for each in factors]


@dataclass(frozen=True)
class Finder:
    call: Call
    grids: list[np.ndarray]
    at_elements: Callable[[np.ndarray], list[Manifold]]  # the responses of some users
    on_grid: bool

    def __call__(
        self,
        outputs: Outputs,
        variances: np.ndarray,
        devices: np.ndarray,
        wanted: np.ndarray,
        found: Found,
    ) -> None:
        """Fill in `found` for the `wanted` rows, as a `Pursuit` does."""
        wanted, most = wanted & (energy(outputs.values) > 0), found.gains.shape[1]
        for device, rows, own in outputs.by_device(devices, wanted):
            manifolds = list(map(Axis.manifold, own.axes, self.at_elements(np.array([device]))))
            inputs = FinderInputs(own, manifolds, [each.copy() for each in self.grids], most)
            for row in rows:
                y = own.narrow(outputs.values[row]).astype(complex)
                inputs.observation, inputs.noise_variance = y, float(variances[row])
                coordinates = self._checked(self.call(inputs), own)[:most]
                count, norm = len(coordinates), np.linalg.norm(y)
                found.norms[row], found.counts[row], found.residuals[row] = norm, count, 1
                if count:
                    found.coordinates[row, :count] = coordinates[:, own.free_columns]
                    repeated = np.repeat(coordinates, found.gains.shape[2], axis=0)
                    factors = own.atoms(manifolds, repeated[None])
                    factors[0] = factors[0] / np.sqrt(outputs.shared.gain)  # as in `Fit.of`
                    correlations = paths.correlations(factors, y[None] / norm)[0]
                    self._solve(own.gram(factors)[0], correlations, found, row)

    def _checked(self, result: object, own: Measurement) -> np.ndarray:
        """With zero for a coordinate that the observations do not show."""
        width, what = len(own.coordinates), f"coordinates ({', '.join(own.coordinates)})"
        if isinstance(result, list) and not result:
            return np.zeros((0, width))
        coordinates = self.call.numbers(result, (None, width), what)
        require(
            np.isrealobj(coordinates) and (np.abs(coordinates) <= _FARTHEST).all(),
            f"{self.call.title} returned coordinates that are not in the units of its `grids`: "
            "direction cosines, and the delay times the pilot spacing.",
        )
        return coordinates * np.isin(range(width), own.free_columns)

    def _solve(self, gram: np.ndarray, correlations: np.ndarray, found: Found, row: int) -> None:
        """Least squares, and each atom's evidence as `Fit` defines it on or off the grid."""
        # The ridge is for a path that was given twice.
        gram = gram + ROUNDING * gram.diagonal().real.max() * np.eye(len(gram))
        inverse, count = np.linalg.inv(gram), found.counts[row]
        gains = inverse @ correlations
        weights = gram.diagonal().real if self.on_grid else 1 / inverse.diagonal().real
        powers = np.abs(correlations / weights if self.on_grid else gains) ** 2
        found.gains[row, :count] = gains.reshape(count, -1)
        found.amplitudes[row, :count] = np.sqrt(powers.reshape(count, -1).sum(axis=1))
        found.energies[row, :count] = (weights * powers).reshape(count, -1).sum(axis=1)
        found.residuals[row] -= np.vdot(correlations, gains).real

"""A user's own way of finding paths, in the place of MOMP.

It gives the paths' coordinates. Their gains, and the evidence for each, follow by least squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.common.plugins import Call
from mompnet_cli.physics import paths
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.vectors import ROUNDING, unit
from mompnet_cli.recovery.kernels.found import Found

_FARTHEST = 2  # Derived: the largest `Recovery.reach`. A coordinate beyond it is in other units.


@dataclass
class FinderInputs:
    """What a finder may name as a parameter."""

    observation: np.ndarray  # what is observed along each axis, with white noise
    noise_variance: float
    max_paths: int
    grids: list[np.ndarray]  # the coordinates (A, C) of each dictionary's atoms
    responses: Callable[[np.ndarray], list[np.ndarray]]  # to (K, C), each axis's (N, K)
    _dictionaries: Callable[[], list[np.ndarray]]

    @property
    def dictionaries(self) -> list[np.ndarray]:
        """(N, A) for each axis, with columns of unit norm."""
        return self._dictionaries()


@dataclass(frozen=True)
class Finder:
    """It is called like a `Pursuit`."""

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
        most = found.gains.shape[1]
        for device in np.unique(devices[wanted]):
            for rows, own in outputs.groups(np.flatnonzero(wanted & (devices == device))):
                manifolds = list(map(Axis.manifold, own.axes, self.at_elements(device[None])))
                dictionaries = cache(partial(self._dictionaries, manifolds))
                for row in rows:
                    y = own.narrow(outputs.values[row]).astype(complex)
                    if y.any():
                        inputs = FinderInputs(
                            observation=y,
                            noise_variance=float(variances[row]),
                            max_paths=most,
                            grids=[grid.copy() for grid in self.grids],
                            responses=partial(_responses, own, manifolds),
                            _dictionaries=dictionaries,
                        )
                        coordinates = self._checked(self.call(inputs), own)[:most]
                        self._record(
                            y, own, manifolds, coordinates, outputs.shared.gain, found, row
                        )

    def _dictionaries(self, manifolds: Sequence[Manifold]) -> list[np.ndarray]:
        pairs = zip(manifolds, self.grids, strict=True)
        return [unit(each.response(grid[None])[0]).T for each, grid in pairs]

    def _checked(self, result: object, own: Measurement) -> np.ndarray:
        names = ", ".join(own.coordinates)
        result = (
            np.zeros((0, len(own.coordinates)))
            if isinstance(result, list) and not result
            else result
        )
        coordinates = self.call.numbers(
            result, (None, len(own.coordinates)), f"coordinates ({names})"
        )
        require(
            np.isrealobj(coordinates) and (np.abs(coordinates) <= _FARTHEST).all(),
            f"{self.call.title} returned coordinates that are not in the units of its `grids`: "
            "direction cosines, and the delay times the pilot spacing.",
        )
        return coordinates * np.isin(range(coordinates.shape[1]), own.free_columns)

    def _record(
        self,
        y: np.ndarray,
        own: Measurement,
        manifolds: Sequence[Manifold],
        coordinates: np.ndarray,
        beams_gain: float,
        found: Found,
        row: int,
    ) -> None:
        """As the kernels do: for `y` at unit norm, and for responses without the beams' gain."""
        norm, count = np.linalg.norm(y), len(coordinates)
        found.norms[row], found.counts[row], found.residuals[row] = norm, count, 1
        if not count:
            return
        parts = found.gains.shape[2]
        factors = own.atoms(manifolds, np.repeat(coordinates, parts, axis=0)[None])
        gram = own.gram(factors)[0] / beams_gain
        correlations = paths.correlations(factors, y[None])[0] / (norm * np.sqrt(beams_gain))
        gram += ROUNDING * y.size * np.eye(len(gram))  # A path may have been given twice.
        inverse = np.linalg.inv(gram)
        gains = inverse @ correlations
        # Each atom's fit alone, or its part in the joint one: see `Fit`.
        weights = gram.diagonal().real if self.on_grid else 1 / inverse.diagonal().real
        shares = np.abs(correlations / weights if self.on_grid else gains) ** 2
        found.coordinates[row, :count] = coordinates[:, own.free_columns]
        found.gains[row, :count] = gains.reshape(count, parts)
        found.amplitudes[row, :count] = np.sqrt(shares.reshape(count, parts).sum(axis=1))
        found.energies[row, :count] = (weights * shares).reshape(count, parts).sum(axis=1)
        found.residuals[row] -= np.vdot(correlations, gains).real


def _responses(
    own: Measurement, manifolds: Sequence[Manifold], coordinates: np.ndarray
) -> list[np.ndarray]:
    return [each[0].T for each in own.responses(manifolds, np.atleast_2d(coordinates)[None])]

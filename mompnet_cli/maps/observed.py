"""Each observation's strongest paths, as evidence: what was seen, and how sharply."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import without_distortion
from mompnet_cli.localization.evidence import Evidence
from mompnet_cli.maps.fading import NEPER_DB
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

MOST_PATHS = 10  # Budget: of one observation.
_DYNAMIC_RANGE_DB = 35  # Tuned: below it, a path may be what a slightly wrong calibration leaves.
# Tuned: paths whose responses overlap by more have been told apart by the estimator.
_NEIGHBOUR = 0.1


class ObservedPaths(NamedTuple):
    """K paths of each of n observations, the strongest first."""

    counts: np.ndarray  # (n,)
    coordinates: np.ndarray  # (n, K, C + 1): BS cosines, and the wrapped length in metres
    variances: np.ndarray  # (n, K, C + 1)
    levels_db: np.ndarray  # (n, K) amplitudes in the data's units
    level_variances: np.ndarray  # (n, K)
    is_resolved: np.ndarray  # (n, K) from a close echo, which then does not pull it
    is_distinct: np.ndarray  # (n, K) clear of the noise, and of every stronger path
    floors_db: np.ndarray  # (n,) the level below which a path would not be here
    ms_cosines: np.ndarray  # (n, K, C)
    ms_variances: np.ndarray

    @classmethod
    def of(
        cls, fit: Fit, users: np.ndarray, model: Calibration, estimator: PathEstimator
    ) -> "ObservedPaths":
        """From the `fit` of an off-grid `estimator`."""
        system, order = model.system, np.argsort(-fit.amplitudes, axis=1)[:, :MOST_PATHS]
        picked = np.arange(len(order))[:, None], order
        levels = 20 * np.log10(np.maximum(fit.amplitudes[picked], 1e-150))
        noise = np.maximum(
            fit.residual_energies
            / (system.measurement.gain * fit.sizes**2.0 / fit.gains[0, 0].size),
            1e-290,
        )
        detectable = 10 * np.log10(estimator.threshold * noise)
        floors = np.maximum(detectable, levels[:, 0] - _DYNAMIC_RANGE_DB)
        present = fit.present[picked] & (levels >= levels[:, :1] - _DYNAMIC_RANGE_DB)
        present &= fit.periods[:, None] == 1  # The map takes all delays to wrap alike.
        present &= Evidence.of(fit.trimmed(), users, estimator).is_clear.any(axis=1, keepdims=True)
        floors = np.where(present[:, -1], np.maximum(floors, levels[:, -1]), floors)

        coordinates, widths = fit.coordinates[picked], mean_bandwidths(estimator.bandwidths)
        gaps = coordinates[:, :, None] - coordinates[:, None]
        gaps[..., -1] -= np.rint(gaps[..., -1])
        others = present[:, None] & ~np.eye(order.shape[1], dtype=bool)
        pairs = others * np.exp(-(gaps**2) @ widths**2)
        overlaps = pairs.max(axis=2)
        # The Cramér-Rao variance, in which a neighbour counts twice: once is in the energy.
        ratios = np.divide(
            fit.disturbances[:, None],
            2 * fit.energies[picked] * (1.001 - overlaps),
            out=np.ones(order.shape),
            where=present & (fit.energies[picked] > 0),
        )
        variances = ratios[..., None] * (fit.blurs / widths) ** 2
        bs, ms = system.columns[BS], system.columns[MS]
        cosines = without_distortion(model, coordinates[..., bs].reshape(order.size, -1))
        wrap_m = system.max_range_m
        return cls(
            present.sum(axis=1),
            np.dstack([cosines.reshape(*order.shape, -1), coordinates[..., -1] % 1 * wrap_m]),
            np.dstack([variances[..., bs], variances[..., -1] * wrap_m**2]),
            levels,
            NEPER_DB**2 * ratios,
            overlaps > _NEIGHBOUR,
            present & (np.tril(pairs).max(axis=2) < _NEIGHBOUR**4) & (levels > floors[:, None] + 3),
            floors,
            np.ascontiguousarray(coordinates[..., ms]),
            np.ascontiguousarray(variances[..., ms]),
        )

    def only(self, sound: np.ndarray) -> "ObservedPaths":
        return self._replace(
            counts=self.counts * sound, is_distinct=self.is_distinct & sound[:, None]
        )

    def earlier(self, lengths_m: np.ndarray, wrap_m: float) -> "ObservedPaths":
        """With each observation's paths shorter by its own of `lengths_m` (n,)."""
        coordinates = self.coordinates.copy()
        coordinates[..., -1] = (coordinates[..., -1] - lengths_m[:, None]) % wrap_m
        return self._replace(coordinates=coordinates)


def mean_bandwidths(of_axes: Iterable[np.ndarray]) -> np.ndarray:
    """How fast the response turns with each of a path's coordinates, on average over the MSs."""
    return np.maximum(np.concatenate([each.mean(axis=0) for each in of_axes]), 1e-3)

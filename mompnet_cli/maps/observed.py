"""Each observation's strongest paths, as evidence: what was seen, and how sharply."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import without_distortion
from mompnet_cli.localization.direct import DirectPaths
from mompnet_cli.localization.evidence import Evidence
from mompnet_cli.maps.fading import NEPER_DB
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, MS
from mompnet_cli.physics.paths import overlap
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

LENGTH = -1  # among the coordinates of a path on the map, after its cosines at the BS
MOST_PATHS = 10  # Budget: the paths of one observation that are compared with the map.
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
    direct: DirectPaths | None = None  # for the AoA, which needs no map

    @classmethod
    def of(
        cls, fit: Fit, users: np.ndarray, model: Calibration, estimator: PathEstimator
    ) -> "ObservedPaths":
        """From the `fit` of an off-grid `estimator`."""
        system, order = estimator.system, np.argsort(-fit.amplitudes, axis=1)[:, :MOST_PATHS]
        picked = np.arange(len(order))[:, None], order
        levels = 20 * np.log10(np.maximum(fit.amplitudes[picked], 1e-150))
        part_energies = system.measurement.gain * fit.sizes / fit.gains[0, 0].size
        noise = np.maximum(fit.residual_energies / fit.sizes / part_energies, 1e-290)
        detectable = 10 * np.log10(estimator.threshold * noise)
        floors = np.maximum(detectable, levels[:, 0] - _DYNAMIC_RANGE_DB)
        present = fit.present[picked] & (levels >= levels[:, :1] - _DYNAMIC_RANGE_DB)
        present &= fit.periods[:, None] == 1  # The map takes all delays to wrap alike.
        present &= Evidence.of(fit.trimmed(), users, estimator).is_clear.any(axis=1, keepdims=True)
        floors = np.where(present[:, -1], np.maximum(floors, levels[:, -1]), floors)

        coordinates, widths = fit.coordinates[picked], mean_bandwidths(estimator.bandwidths)
        gaps = coordinates[:, :, None] - coordinates[:, None]
        system.delays(gaps)[:] = wrapped(system.delays(gaps))
        others = present[:, None] & ~np.eye(order.shape[1], dtype=bool)
        pairs = others * overlap(gaps, widths)
        overlaps = pairs.max(axis=2)
        # The Cramér-Rao variance, in which a neighbour counts twice: once is in the energy.
        ratios = np.divide(
            fit.disturbances[:, None],
            2 * fit.energies[picked] * (1.001 - overlaps),
            out=np.ones(order.shape),
            where=present & (fit.energies[picked] > 0),
        )
        variances = ratios[..., None] * (fit.blurs / widths) ** 2
        mapped = on_the_map(system, coordinates, system.max_range_m)
        mapped[..., :LENGTH] = without_distortion(model, mapped[..., :LENGTH])
        mapped[..., LENGTH] %= system.max_range_m
        is_apart = np.tril(pairs).max(axis=2) < _NEIGHBOUR**4
        return cls(
            counts=present.sum(axis=1),
            coordinates=mapped,
            variances=on_the_map(system, variances, system.max_range_m**2),
            levels_db=levels,
            level_variances=NEPER_DB**2 * ratios,
            is_resolved=overlaps > _NEIGHBOUR,
            is_distinct=present & is_apart & (levels > floors[:, None] + 3),
            floors_db=floors,
            ms_cosines=system.cosines(coordinates, MS).copy(),
            ms_variances=system.cosines(variances, MS).copy(),
        )

    def only(self, sound: np.ndarray) -> "ObservedPaths":
        return self._replace(
            counts=self.counts * sound, is_distinct=self.is_distinct & sound[:, None]
        )

    def earlier(self, lengths_m: np.ndarray, wrap_m: float) -> "ObservedPaths":
        """With each observation's paths shorter by its own of `lengths_m` (n,)."""
        coordinates = self.coordinates.copy()
        coordinates[..., LENGTH] = (coordinates[..., LENGTH] - lengths_m[:, None]) % wrap_m
        return self._replace(coordinates=coordinates)


def mean_bandwidths(of_axes: Iterable[np.ndarray]) -> np.ndarray:
    """How fast the response turns with each of a path's coordinates, on average over the MSs."""
    return np.maximum(np.concatenate([each.mean(axis=0) for each in of_axes]), 1e-3)


def on_the_map(system: System, values: np.ndarray, scale: float) -> np.ndarray:
    """Of `values` for a path's coordinates, those for its BS cosines and, times `scale`, delay."""
    return np.append(system.cosines(values, BS), scale * system.delays(values)[..., None], -1)

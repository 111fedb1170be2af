"""A few observations, fitted off the grid, that the checks share."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.observations import Judgement
from mompnet_cli.localization.direct import DirectPaths, find_direct_paths
from mompnet_cli.localization.locator import DirectLocator
from mompnet_cli.localization.positions import Prior
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import above_noise

FEWEST_SUBCARRIERS = 8  # Chosen: to tell paths apart by their delays.
# Budget: the most observations in a sample, and the most values in them.
_ROWS, _VALUES = 96, 2**24
_CLEAREST = 24  # Budget: the observations with the highest SNR, which are looked at closely.
_STRONGEST_PATHS = 4  # Budget: the paths that are fitted in every observation of a sample.
# Chosen: noise is taken to be at least this share of an observation's energy, so that paths under
# about a ten-thousandth of it are not sought. A check then means the same at any high SNR.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True)
class Sample:
    model: Calibration
    data: Observations
    site: Site
    prior: Prior
    candidates: np.ndarray  # the rows to choose from
    unseen_rows: np.ndarray  # by training
    judgement: Judgement  # Where that has seen nothing wrong, a check need not search again.

    @cached_property
    def rows(self) -> np.ndarray:
        among = self.candidates
        count = min(len(among), _ROWS, max(_VALUES // self.data.system.observed_size, 4))
        return np.sort(np.random.default_rng(0).choice(among, count, replace=False))

    @cached_property
    def _energies(self) -> np.ndarray:
        return self.data.energies(self.rows)

    @cached_property
    def clearest(self) -> np.ndarray:
        """The rows that stand highest above their noise."""
        affordable = max(_VALUES // 4 // self.data.system.observed_size, 2)
        count = min(_CLEAREST, max(len(self.rows) // 2, 8), affordable)
        return self.floored.clearest(self.rows, self._energies, count)

    def typical(self, judged: np.ndarray) -> float:
        """Of a figure for each judged row: its median over the `clearest`, if those are judged."""
        own = judged[np.isin(self.judgement.rows, self.clearest)]
        return float(np.median(own)) if len(own) == len(self.clearest) else np.inf

    @cached_property
    def floored(self) -> Observations:
        variances = self.data.noise_variances.astype(float)
        variances[self.rows] = np.maximum(variances[self.rows], _LEAST_NOISE * self._energies)
        return replace(self.data, noise_variances=variances)

    def prober(self, most: int) -> Calibration:
        return self.model.prober(most, self.model.recovery.diffuse)

    @cached_property
    def strongest_paths(self) -> tuple[Fit, DirectPaths]:
        """The first few paths of every row."""
        prober = self.prober(_STRONGEST_PATHS)
        return find_direct_paths(prober, self.floored, self.rows, self.prior.synchronized)

    @cached_property
    def locator(self) -> DirectLocator:
        return DirectLocator(self.model, self.site, self.prior)

    @cached_property
    def statuses(self) -> np.ndarray:
        """What becomes of each row's direct path."""
        return self.locator.locate(self.strongest_paths[1]).status

    def unexplained(self, fit: Fit, rows: np.ndarray) -> float:
        """The median share of the signal that `fit` leaves of `rows`, well beyond the noise."""
        size, variances = fit.sizes, self.data.noise_variances[rows]
        excess = above_noise(fit.residual_energies, size, variances)
        return median_share(excess, fit.observed_energies - size * variances)


def evenly_spaced(rows: np.ndarray, data: Observations, most: int = 400) -> np.ndarray:
    """Enough of `rows` to see whether one in twenty is odd, at a small share of training's cost."""
    count = np.clip(_VALUES // 4 // data.system.observed_size, _CLEAREST, most)
    return rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]


def median_share(parts: np.ndarray, wholes: np.ndarray) -> float:
    """Over the wholes that are positive; 0 if none is."""
    return float(np.median(parts[wholes > 0] / wholes[wholes > 0])) if (wholes > 0).any() else 0.0

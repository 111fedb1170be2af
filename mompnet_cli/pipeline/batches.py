"""Everything that a calibration makes of one batch of observations."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.misfits import Misfits
from mompnet_cli.localization.direct import DirectPaths, direct_paths
from mompnet_cli.maps.observed import ObservedPaths
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit


class Estimate(NamedTuple):
    """A baseline has only the first."""

    channels: np.ndarray
    fit: Fit | None = None
    paths: DirectPaths | ObservedPaths | None = None  # those that positions are made from
    misfits: Misfits | None = None


@dataclass(frozen=True)
class BatchEstimator:
    """It takes what `Observations.read` returns. Threads may share it."""

    model: Calibration  # with the users and the pilots of the data
    on_map: bool = False
    judges: bool = False  # whether to measure how well each observation fits
    synchronized: bool = True

    @cached_property
    def estimator(self) -> PathEstimator:
        return PathEstimator(self.model.system, self.model.hardware, self.model.recovery)

    @cached_property
    def _off_grid(self) -> PathEstimator:
        return replace(self.estimator, recovery=self.model.off_grid().recovery)

    def paths(self, *batch: np.ndarray, fit: Fit | None = None) -> DirectPaths | ObservedPaths:
        """The direct paths or, for a map, all of them off the grid. A known `fit` saves time."""
        refits = self.on_map and self.model.recovery.method.on_grid
        estimator = self._off_grid if refits else self.estimator
        fit = estimator.fit(*batch) if fit is None or refits else fit
        y, _, users = batch
        rough = y if self.model.may_split_paths else None
        direct = direct_paths(fit, users, estimator, self.synchronized, rough)
        if self.on_map:
            return ObservedPaths.of(fit, users, self.model, estimator)._replace(direct=direct)
        return direct

    def __call__(self, *batch: np.ndarray) -> Estimate:
        channels, fit = self.estimator(*batch)
        misfits = Misfits.of(self.estimator, fit, *batch) if self.judges else None
        return Estimate(channels, fit, self.paths(*batch, fit=fit), misfits)

"""What the estimators of `evaluate` are given."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.common.rows import take, thinned
from mompnet_cli.physics.links import Site
from mompnet_cli.physics.observations import Observations, Rows
from mompnet_cli.physics.outputs import Outputs, zero_filled
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.system import System
from mompnet_cli.physics.truth import Truth


class Batch(NamedTuple):
    rows: np.ndarray  # of the data set
    observations: np.ndarray  # (n, bs, ms, subcarrier); zero or NaN where nothing was observed
    noise_variances: np.ndarray
    users: np.ndarray


@dataclass(frozen=True)
class Setting:
    """What an estimator may be built from. Only a genie looks at `truth`."""

    data: Observations
    model: Calibration
    truth: Truth
    site: Site
    train_rows: np.ndarray
    is_held_out: bool  # whether other rows than those are scored
    withheld: np.ndarray  # the subcarriers that are to be predicted, if there are no true channels
    on_map: bool = False  # whether the paths are to be located on one
    synchronized: bool = True

    @cached_property
    def sample(self) -> Outputs:
        """Some training observations, which show what baselines cannot take."""
        rows = thinned(self.train_rows, 16)
        return self.data.system.observe(self.data.values[rows])

    def knows_paths(self, most: int) -> bool:
        """Whether the true atoms are known, and no link has more than `most`."""
        system, links, hardware = self.true_system, self.truth.links, self.truth.hardware
        if links is None or hardware is None or not system.models(hardware):
            return False
        rows = np.prod(system.measurement.gain_shape) * system.measurement.terms
        return bool(links.path_counts.max() * rows <= most)

    @cached_property
    def true_system(self) -> System:
        return self.data.system.with_waves(self.truth.waves)

    def true_paths(self, rows: np.ndarray) -> Multipath:
        assert self.truth.links is not None
        offsets_s = take(self.truth.timing_offsets_s, rows)
        return self.truth.links.take(rows).multipath(self.true_system, self.site, offsets_s)


class SharedInputs:
    """What any part of a baseline may name as a parameter."""

    def __init__(self, model: Calibration) -> None:
        self.calibration, self.frequencies_hz = model, model.system.frequencies_hz


class BatchInputs(SharedInputs):
    """What it may name when it is called."""

    def __init__(self, model: Calibration, batch: Batch) -> None:
        super().__init__(model)
        self.stored_observations = batch.observations
        self.noise_variance, self.user = batch.noise_variances, batch.users

    @property
    def observations(self) -> np.ndarray:
        return zero_filled(self.stored_observations)


class TrainingInputs(SharedInputs):
    """What its `fit` may name. Nothing is read unless it does."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting.model)
        self._setting, rows = setting, setting.train_rows
        self.noise_variance = setting.data.noise_variances[rows]
        self.user = setting.data.users[rows]

    @property
    def stored_observations(self) -> np.ndarray:
        return self._without_scored(self._in_memory(self._setting.data.values))

    @property
    def observations(self) -> np.ndarray:
        return zero_filled(self.stored_observations)

    @property
    def channels(self) -> np.ndarray:
        channels = self._setting.truth.channels
        require(
            channels is not None and self._setting.is_held_out,
            "A supervised baseline needs true channels, and a test set apart from those that it "
            "learns from. Set test_fraction above 0, or let its fit do without `channels`.",
        )
        assert channels is not None
        return self._in_memory(channels)

    @property
    def batches(self) -> Iterator[tuple[np.ndarray, ...]]:
        """The observations, noise variances and users, a few rows at a time."""
        data = self._setting.data
        for y, *others in map(data.read, data.batches(self._setting.train_rows)):
            yield zero_filled(self._without_scored(y)), *others

    def _in_memory(self, values: Rows) -> np.ndarray:
        rows, system = self._setting.train_rows, self._setting.data.system
        needed = 2 * 8 * len(rows) * max(system.observed_size, system.measurement.whole.size)
        limits.check_memory(needed, "A baseline's training set", "Let its fit take `batches`.")
        return values[rows]

    def _without_scored(self, observations: np.ndarray) -> np.ndarray:
        """With no test set, a baseline could learn the withheld subcarriers by heart."""
        if self._setting.is_held_out or not len(self._setting.withheld):
            return observations
        is_withheld = np.isin(range(observations.shape[3]), self._setting.withheld)
        return np.where(is_withheld, 0, observations)

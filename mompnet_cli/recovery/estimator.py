"""From observations to paths and channels, with given hardware and either algorithm."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require
from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.physics.channels import synthesize
from mompnet_cli.physics.system import DELAY, Hardware, System
from mompnet_cli.recovery import offgrid
from mompnet_cli.recovery.batching import PRECISION_FLOOR, Batch
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.manifold import Manifold
from mompnet_cli.recovery.momp import Pursuit, momp
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.recovery.threshold import detection_threshold

# XLA takes seconds to compile and then runs some ten times as fast.
_WORTH_COMPILING = 300


@dataclass(frozen=True)
class Estimator:
    """Estimates batches of up to `batch_size` observations, of any mix of users.

    An axis of length one needs no dictionary: single-antenna users make this a two-dimensional
    MOMP, and one subcarrier as well makes it plain OMP.
    """

    system: System
    hardware: Hardware
    recovery: Recovery = Recovery()  # noqa: RUF009 - it is frozen
    memory_mb: int = limits.DEFAULT_MEMORY_MB
    workload: float = math.inf  # how many observations the whole job will estimate

    def __post_init__(self) -> None:
        cells = math.prod(len(grid) for grid in self.grids)
        require(
            self.recovery.search != "exact" or cells <= limits.MAX_EXACT_SEARCH,
            f"The exact search would cover {cells:,} atoms, and its limit is "
            f"{limits.MAX_EXACT_SEARCH:,}. Lower recovery.oversampling or search sequentially.",
        )
        entries = sum(
            a.gains.size * len(g) for a, g in zip(self.apertures, self.grids, strict=True)
        )
        limits.check_memory(
            48 * entries, "Building the dictionaries", "Lower recovery.oversampling."
        )

    @cached_property
    def batch_size(self) -> int:
        return limits.batch_rows(self.system.shape, self.memory_mb)

    @cached_property
    def axes(self) -> list[int]:
        """Which of `AXES` have a dictionary."""
        return [axis for axis, length in enumerate(self.system.shape) if length > 1]

    @cached_property
    def apertures(self) -> list[Aperture]:
        apertures = self.system.apertures(self.hardware, observed_only=True)
        return [apertures[axis] for axis in self.axes]

    @cached_property
    def grids(self) -> list[np.ndarray]:
        grids = self.system.grids(self.recovery.oversampling)
        return [grids[axis] for axis in self.axes]

    @cached_property
    def dictionaries(self) -> tuple[Dictionary, ...]:
        return tuple(map(Dictionary.from_aperture, self.apertures, self.grids))

    @cached_property
    def manifolds(self) -> tuple[Manifold, ...]:
        return tuple(map(Manifold.from_aperture, self.apertures))

    @cached_property
    def threshold(self) -> float:
        """The off-grid estimator's detection threshold, in noise variances."""
        extents = [
            aperture.bandwidth().max() * (1 if axis == DELAY else 2)
            for axis, aperture in zip(self.axes, self.apertures, strict=True)
        ]
        return detection_threshold(extents, self.recovery.false_alarm_rate)

    @property
    def max_atoms(self) -> int:
        return min(self.recovery.max_atoms, self.system.observed_size)

    def batch(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> Batch:
        """Prepare `observations` (n, bs, ms, subcarrier) for `fit`."""
        if len(self.system.missing):
            observations = observations[..., self.system.observed]
        shape = (len(observations), *(aperture.elements for aperture in self.apertures))
        batch = Batch.of(observations.reshape(shape), noise_variances, users, self.batch_size)
        return replace(batch, compiled=self.workload >= _WORTH_COMPILING)

    def fit(self, batch: Batch) -> Fit:
        """The paths of each observation, in the observations' own units."""
        return (
            self._fit_off_grid(batch) if self.recovery.estimator == "offgrid" else self._fit(batch)
        )

    def __call__(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[np.ndarray, Fit]:
        """The channel estimates, missing subcarriers filled in, and the paths behind them."""
        fit = self.fit(self.batch(observations, noise_variances, users))
        return synthesize(self.system, self.hardware, fit, users, np.complex64), fit

    def _fit(self, batch: Batch) -> Fit:
        exact = self.recovery.search == "exact"
        support = momp(
            Pursuit(self.dictionaries, self.max_atoms, self.recovery.sweeps, exact), batch
        )
        coordinates = np.stack([g[support.indices[..., d]] for d, g in enumerate(self.grids)], -1)
        norms = np.ones(support.gains.shape)
        for d, dictionary in enumerate(self.dictionaries):
            owners = batch.users[:, None] % len(dictionary.norms)
            norms *= dictionary.norms.numpy()[owners, support.indices[..., d]]
        return self._in_units(
            batch,
            support.count,
            coordinates,
            support.gains / norms,
            np.abs(support.projections) / norms,
            np.abs(support.projections) ** 2,
            support.residual_energy,
        )

    @cached_property
    def _search(self) -> offgrid.Search:
        # About two atoms for each resolution cell, and a divisor, so that an FFT still serves.
        oversampling = self.recovery.oversampling
        strides = []
        for axis in self.axes:
            spacing = (self.system.bs_spacing, self.system.ms_spacing, 0.5)[axis]
            widest = max(int(oversampling / (4 * spacing)), 1)
            strides.append(max(s for s in range(1, widest + 1) if oversampling % s == 0))
        coarse = tuple(d.thinned(s) for d, s in zip(self.dictionaries, strides, strict=True))
        sweeps = max(self.recovery.sweeps, 1)
        return offgrid.Search(self.manifolds, self.dictionaries, coarse, tuple(strides), sweeps)

    def _fit_off_grid(self, batch: Batch) -> Fit:
        variances = np.maximum(batch.noise_variances, PRECISION_FLOOR * batch.energies)
        # Each path has 2 + D real unknowns, and they must leave half the data over.
        most = max(min(self.max_atoms, self.system.observed_size // (2 + len(self.axes))), 1)
        paths = offgrid.pursue(self._search, self.grids, batch, self.threshold * variances, most)
        gains = offgrid.shrink(paths, variances) / np.sqrt(self.system.observed_size)
        return self._in_units(
            batch,
            paths.counts,
            paths.coordinates,
            gains,
            np.abs(gains),
            paths.energies,
            paths.residual_energies,
        )

    def _in_units(
        self,
        batch: Batch,
        counts: np.ndarray,
        coordinates: np.ndarray,
        gains: np.ndarray,
        amplitudes: np.ndarray,
        energies: np.ndarray,
        residual_energies: np.ndarray,
    ) -> Fit:
        present = np.arange(gains.shape[1]) < counts[:, None]
        scales = batch.scales[:, None] * present
        on_all_axes = np.zeros((*gains.shape, 3))
        on_all_axes[..., self.axes] = coordinates * present[..., None]
        return Fit(
            gains=gains * scales,
            coordinates=on_all_axes,
            counts=counts,
            amplitudes=amplitudes * scales,
            energies=energies * scales**2,
            residual_energies=np.maximum(residual_energies, 0) * batch.scales**2,
        )

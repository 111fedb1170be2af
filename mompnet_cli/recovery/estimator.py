"""From observations to paths and channels, with given hardware and either method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.physics import blocks
from mompnet_cli.physics.channels import Multipath, energy
from mompnet_cli.physics.gaps import Observed, projected
from mompnet_cli.physics.hardware import AXES, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.system import System
from mompnet_cli.recovery import coverage, errors, loading
from mompnet_cli.recovery.diffuse.framing import Framing
from mompnet_cli.recovery.diffuse.scatterer import Scatterer
from mompnet_cli.recovery.factors import Factors, search
from mompnet_cli.recovery.fit import Fit, Found, Rules, free_columns
from mompnet_cli.recovery.restarts import second_starts
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.recovery.threshold import contrast, detection_threshold

_FEWEST_PAIRS = 16  # Tuned: of antennas, to tell a path from scattering at its own delay.
# Tuned: where the paths alone leave only noise, their channel gets this weight beside the one with
# a diffuse part. The two err in different ways, so their mean is better than either.
_WEIGHT_OF_PATHS = 0.4
_STRONG = 150  # Tuned: in noise variances. Among scattering, a weaker path is better taken for it.


@dataclass(frozen=True)
class PathEstimator:
    """Estimates batches of observations, of any mix of users. Threads may share it."""

    system: System
    hardware: Hardware
    recovery: Recovery = Recovery()  # noqa: RUF009 - it is frozen

    def __post_init__(self) -> None:
        if self.system.is_polarized:  # Only that estimator gives a path several gains.
            object.__setattr__(self, "recovery", replace(self.recovery, estimator="offgrid"))
        cells = math.prod(len(grid) for grid in self.grids)
        require(
            self.recovery.search != "exact" or cells <= limits.MAX_EXACT_SEARCH,
            f"The exact search would cover {cells:,} atoms, and its limit is "
            f"{limits.MAX_EXACT_SEARCH:,}. Lower recovery.oversampling or search sequentially.",
        )
        entries = sum(n * len(grid) for n, grid in zip(self.system.shape, self.grids, strict=True))
        limits.check_memory(
            48 * entries, "Building the dictionaries", "Lower recovery.oversampling."
        )
        loading.load()

    @cached_property
    def _factors(self) -> list[Factors]:
        pairs = map(self.system.of_pair, range(math.prod(self.system.gain_shape)))
        return [Factors(each, self.hardware, self.recovery) for each in pairs]

    @cached_property
    def of_pairs(self) -> list["PathEstimator"]:
        """One for the ports of each pair of polarizations."""
        return [replace(self, system=each.system) for each in self._factors]

    @property
    def grids(self) -> list[np.ndarray]:
        """The points (A, C) of each axis's dictionary."""
        return self._factors[0].grids

    @cached_property
    def manifolds(self) -> list[Manifold]:
        return self.system.manifolds(self.hardware.blocks)

    @cached_property
    def _first_user(self) -> list[Manifold]:
        return self.system.manifolds(self.hardware.of_users(np.zeros(1, int))[0].blocks)

    def observed_manifolds(
        self, users: np.ndarray, gaps: Sequence[np.ndarray | None] = (None,) * len(AXES)
    ) -> list[Manifold]:
        """Of what is observed along each axis, for observations of `users` with these `gaps`."""
        (hardware, devices), whole = self.hardware.of_users(users), self._first_user.copy()
        if users.any():
            ms = blocks.manifold(self.system.designs[MS], hardware.ms.blocks)
            whole[MS] = ms.of_users(devices)
        parts = zip(self.system.sensing, whole, gaps, strict=True)
        return [sensing.manifold(each)._replace(gaps=own) for sensing, each, own in parts]

    @cached_property
    def bandwidths(self) -> list[np.ndarray]:
        """`Manifold.bandwidths` of each axis, for the first few users' MSs."""
        return [each.bandwidths() for each in self.system.typical_manifolds(self.hardware)]

    @cached_property
    def _scatterer(self) -> Scatterer:
        system, hardware = self.system, self.hardware  # The closure must not hold `self`.

        def manifolds_of(user: int) -> list[Manifold]:
            return system.manifolds(hardware.of_users(np.array([user]))[0].blocks)

        return Scatterer(system, Framing(system, manifolds_of, self.recovery.reach))

    def _behind_chains(self, tensors: np.ndarray, users: np.ndarray, undo: bool) -> np.ndarray:
        if not any("delays" in values for values in self.hardware.blocks):
            return tensors
        return self.system.behind_chains(
            tensors, self.hardware, users, undo, SINGLE, observed_only=undo
        )

    def aligned(self, observed: Observed, users: np.ndarray) -> Observed:
        """Without the chains' delays, every path is a product of one factor for each axis."""
        return observed._replace(values=self._behind_chains(observed.values, users, undo=True))

    @cached_property
    def threshold(self) -> float:
        """The energy, in noise variances, that noise passes at the rate of false alarms."""
        return self.threshold_at(self.recovery.false_alarm_rate)

    def threshold_at(self, false_alarm_rate: float) -> float:
        extents = [
            bandwidth * (1 if axis == DELAY else 2 * self.recovery.reach)
            for axis, bandwidths in enumerate(self.bandwidths)
            if self.system.extents[axis] > 1
            for bandwidth in bandwidths.max(axis=0)
        ]
        return detection_threshold(tuple(extents), false_alarm_rate, len(self._factors))

    @property
    def max_atoms(self) -> int:
        return min(self.recovery.max_atoms, self.system.observed_size)

    def fit(self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray) -> Fit:
        """The paths of `observations` (n, bs, ms, subcarrier), in their own units."""
        return self.fit_observed(self.system.observe(observations), noise_variances, users)

    def fit_observed(self, observed: Observed, variances: np.ndarray, users: np.ndarray) -> Fit:
        return self._fit(self.aligned(observed, users), variances, users)

    def _fit(self, aligned: Observed, noise_variances: np.ndarray, users: np.ndarray) -> Fit:
        system, sizes = self.system, aligned.counts.prod(axis=1)
        variances, again = np.array(noise_variances, float), np.ones(len(users), bool)
        require(
            (np.isfinite(variances) & (variances >= 0)).all(),
            "A noise variance is negative or not finite. Correct it.",
        )
        found = self._nothing_found(len(users))
        for _ in range(3 if self.recovery.diffuse else 1):
            found.counts[again] = 0
            search(self.system, self._factors, self._rules, aligned, variances, users, again, found)
            require(
                np.isfinite(found.norms).all(), "An observation holds NaN or infinity. Remove it."
            )
            # Long cables spread a signal like noise, so a variance measured before they were
            # known is too high. The residual then shows the true one.
            freedom = np.maximum(sizes - 2 * errors.absorbed(system) * found.counts, 1)
            left = np.maximum(found.residuals, 1e-6) * found.norms**2 / freedom
            again = self.recovery.diffuse & (left < variances * (0.9 - 4 / np.sqrt(freedom)))
            if not again.any():
                break
            variances = np.where(again, left, variances)
        fit = found.in_units(system, variances, sizes)
        for axis in () if self.recovery.method.on_grid else system.hidden_ends:
            self._search_again(axis, fit, aligned, variances, users, found)
            fit = found.in_units(system, variances, sizes)
        fit = coverage.in_window(fit, system, aligned.gaps[DELAY])
        if system.hidden_ends or (sizes < system.observed_size).any():
            manifolds = self.observed_manifolds(users, aligned.gaps)
            fit = coverage.with_blurs(fit, system, manifolds, self.bandwidths)
        return fit

    def _nothing_found(self, count: int) -> Found:
        return Found.empty(
            count, self.max_atoms, len(free_columns(self.system)), len(self._factors)
        )

    def _search_again(
        self,
        axis: int,
        fit: Fit,
        aligned: Observed,
        variances: np.ndarray,
        users: np.ndarray,
        found: Found,
    ) -> None:
        """From `second_starts`. A result replaces the first if it is likelier, paths and all."""

        def manifolds_of(row: int) -> list[Manifold]:
            gaps = [None if each is None else each[[row]] for each in aligned.gaps]
            return self.observed_manifolds(users[[row]], gaps)

        other = self._nothing_found(len(users))
        widths = np.concatenate([each.mean(axis=0) for each in self.bandwidths])
        starts = second_starts(
            self.system, axis, fit, aligned.values, manifolds_of, self.grids[axis], widths
        )
        for row, start in starts:
            other.counts[row] = len(start)
            other.coordinates[row, : len(start)] = start[:, free_columns(self.system)]
        tried = other.counts > 0
        search(self.system, self._factors, self._rules, aligned, variances, users, tried, other)
        ours, theirs = (
            each.residuals * each.norms**2 + self.threshold * variances * each.counts
            for each in (found, other)
        )
        for kept, values in zip(found, other, strict=True):
            kept[tried & (theirs < ours)] = values[tried & (theirs < ours)]

    @cached_property
    def _rules(self) -> Rules:
        recovery, (bs, ms, subcarriers) = self.recovery, map(len, self.system.sensing)
        threshold = self.threshold if recovery.stops_at_threshold else 0.0
        contrasts = recovery.diffuse and bs * ms >= _FEWEST_PAIRS and subcarriers > 1
        exact = recovery.search == "exact"
        least = contrast(threshold, bs * ms - len(self._factors)) if contrasts else 0.0
        return Rules(int(recovery.sweeps), exact, threshold, least)

    def _synthesize(self, paths: Multipath, users: np.ndarray) -> np.ndarray:
        if not self.system.is_polarized:
            return self._factors[0].synthesize(paths, users)
        channels = np.zeros((len(users), *self.system.shape), np.complex64)
        gains = paths.gains.reshape(*paths.present.shape, -1)
        for pair, (bs, ms, _) in enumerate(zip(*self.system.pair_masks, strict=True)):
            own = Multipath(gains[..., pair], paths.coordinates, paths.counts)
            channels[:, np.outer(bs, ms)] = self._factors[0].synthesize(own, users)[
                :, np.outer(bs, ms)
            ]
        return channels

    def channels(self, fit: Multipath, users: np.ndarray) -> np.ndarray:
        """The channels that the paths describe, with whatever is not observed filled in."""
        return self._behind_chains(self._synthesize(fit, users), users, undo=False)

    def __call__(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[np.ndarray, Fit]:
        """The channel estimates, with any diffuse part, and the paths behind them."""
        aligned = self.aligned(self.system.observe(observations), users)
        fit = self._fit(aligned, noise_variances, users)
        variances = fit.noise_variances
        channels, on_grid = self._synthesize(fit, users), self.recovery.method.on_grid
        fit.errors[:] = errors.path_errors(self.system, fit, variances, self.threshold, on_grid)
        if self.recovery.diffuse:
            self._add_diffuse_parts(aligned, variances, users, fit, channels)
        return self._behind_chains(channels, users, undo=False), fit

    def _add_diffuse_parts(
        self,
        aligned: Observed,
        variances: np.ndarray,
        users: np.ndarray,
        fit: Fit,
        channels: np.ndarray,
    ) -> None:
        """Where the paths leave more than noise, estimate all but the strong ones as scattering."""
        system, scatterer = self.system, self._scatterer
        variances = np.maximum(variances, 1e-7 * fit.norms**2 / fit.sizes)  # single precision
        is_strong = fit.energies > _STRONG * variances[:, None]
        strong = self._synthesize(replace(fit, gains=fit.scaled(is_strong)), users)
        growth = errors.at_antennas(system, fit)
        noise = is_strong.sum(axis=1) * errors.absorbed(system) * growth
        sizes = np.sqrt(variances).astype(np.float32)[:, None, None, None]
        residuals, signals = (
            (aligned.values - projected(system.sensed(each), aligned.gaps)) / sizes
            for each in (channels, strong)
        )
        faint = errors.faint_paths(fit, variances, self.threshold)
        freedom = fit.sizes + np.sqrt(fit.sizes) - errors.absorbed(system) * fit.counts
        left = np.maximum(fit.residual_energies - freedom * variances, 0) * growth
        for row in np.flatnonzero(fit.observed_energies).tolist():
            views, clusters = aligned.views(row), scatterer.clusters(fit, row)
            if not scatterer.is_needed(residuals[row], views, fit, row, clusters, faint[row]):
                continue
            part, (error, in_gaps), fit.wiener_filtered[row] = scatterer(
                signal=signals[row],
                views=views,
                user=users[row],
                period=fit.periods[row],
                clusters=clusters,
            )
            change = strong[row] + part * sizes[row] - channels[row]
            error = (noise[row] + error) * variances[row]
            fit.errors[row] = error + in_gaps * variances[row]
            weight = _WEIGHT_OF_PATHS * error / (error + left[row] + 1e-300)
            channels[row] += (1 - weight * (fit.counts[row] < self.max_atoms)) * change
            excess = fit.residual_energies[row] - fit.sizes[row] * variances[row]
            excess = max(excess, energy(change[None])[0] / growth[row] / 2)
            paths = fit.observed_energies[row] - fit.residual_energies[row]
            fit.diffuse_shares[row] = excess / max(excess + paths, np.finfo(float).tiny)

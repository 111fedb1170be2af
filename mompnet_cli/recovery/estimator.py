"""From observations to paths and channels, with given hardware and either method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import require
from mompnet_cli.physics import blocks
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.hardware import MS, Hardware
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.outputs import Outputs
from mompnet_cli.physics.paths import Multipath
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery import coverage, errors, loading
from mompnet_cli.recovery.diffuse.blending import with_diffuse_parts
from mompnet_cli.recovery.diffuse.framing import Framing
from mompnet_cli.recovery.diffuse.scatterer import Scatterer
from mompnet_cli.recovery.finder import Finder
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.leftovers import account_for_leftovers
from mompnet_cli.recovery.pursuit import Pursuit
from mompnet_cli.recovery.restarts import second_starts
from mompnet_cli.recovery.settings import Recovery
from mompnet_cli.recovery.threshold import SIGMAS, contrast, detection_threshold
from mompnet_cli.recovery.unobserved import (
    prior_errors,
    rival_errors,
    unheard_errors,
    withheld_errors,
)

_FEWEST_PAIRS = 16  # Tuned: of antennas, to tell a path from scattering at its own delay.


@dataclass(frozen=True)
class PathEstimator:
    """Estimates batches of observations, of any mix of users. Threads may share it."""

    system: System
    hardware: Hardware
    recovery: Recovery = Recovery()  # noqa: RUF009 - it is frozen

    def __post_init__(self) -> None:
        if self.system.is_polarized:  # Only that estimator gives a path several gains.
            object.__setattr__(self, "recovery", replace(self.recovery, estimator="offgrid"))
        object.__setattr__(self, "system", self.system.with_waves(self.recovery.modelled))
        cells = math.prod(map(len, self.pursuit.grids))
        require(
            self.recovery.search != "exact" or cells <= limits.MAX_EXACT_SEARCH,
            f"The exact search would cover {cells:,} atoms, and its limit is "
            f"{limits.MAX_EXACT_SEARCH:,}. Lower recovery.oversampling or search sequentially.",
        )
        require(
            not (self.recovery.diffuse and self.system.further_axes),
            "The diffuse part knows only antennas and subcarriers. Set recovery.diffuse=false.",
        )
        require(
            not isinstance(finder := self.recovery.finder, str),
            f"This model finds its paths with {finder}, and files never load code. Add "
            f"+finder._target_={finder} and its arguments, or +finder._target_=null for our "
            "search. In Python, give estimator=.",
        )
        needed = 48 * sum(self.pursuit.stored_values)
        limits.check_memory(needed, "Building the dictionaries", "Lower recovery.oversampling.")
        loading.load()

    @property
    def measurement(self) -> Measurement:
        return self.system.measurement

    @cached_property
    def pursuit(self) -> Pursuit:
        return Pursuit(self.measurement, self.hardware.blocks, self.recovery)

    def _search(self) -> Callable[..., None]:
        """Our pursuit or the user's finder, either of which fills in a `Found`."""
        if self.recovery.finder is None:
            return partial(self.pursuit, self._rules)
        call, on_grid = self.recovery.finder.instance(), self.recovery.method.on_grid
        return Finder(call, self.pursuit.grids, self._at_elements, on_grid)

    @cached_property
    def _first_user(self) -> list[Manifold]:
        return self.measurement.whole.manifolds(self.hardware.of_users(np.zeros(1, int))[0].blocks)

    def _at_elements(self, users: np.ndarray) -> list[Manifold]:
        """With one device for all of these `users`, or one for each."""
        (hardware, devices), manifolds = self.hardware.of_users(users), self._first_user.copy()
        if users.any():
            ms = blocks.manifold(self.system.designs[MS], hardware.ms.blocks)
            manifolds[MS] = ms.of_users(devices)
        return manifolds

    def manifolds(self, users: np.ndarray) -> list[Manifold]:
        """The responses at the outputs, with one device for all `users` or one for each."""
        return list(map(Axis.manifold, self.measurement.axes, self._at_elements(users)))

    @cached_property
    def bandwidths(self) -> list[np.ndarray]:
        return self.system.typical_bandwidths(self.hardware)

    @cached_property
    def _scatterer(self) -> Scatterer:
        return Scatterer(Framing(self.measurement, self.hardware, self.recovery.reach))

    @cached_property
    def _has_delays(self) -> bool:
        return any("delays" in values for values in self.hardware.blocks)

    def aligned(self, observations: np.ndarray, users: np.ndarray) -> Outputs:
        """Without the chains' delays, every path is a product of one factor for each axis."""
        outputs = self.system.observe(observations)
        return outputs._replace(values=self.delayed(outputs.values, users, undo=True))

    def delayed(self, outputs: np.ndarray, users: np.ndarray, undo: bool = False) -> np.ndarray:
        if not self._has_delays:
            return outputs
        rows = np.arange(len(users))
        return self.measurement.delayed(outputs, self.manifolds(users), rows, undo, SINGLE)

    @cached_property
    def threshold(self) -> float:
        """The energy, in noise variances, that noise passes at the rate of false alarms."""
        return self.threshold_at(self.recovery.false_alarm_rate)

    def threshold_at(self, false_alarm_rate: float) -> float:
        axes = self.measurement.axes
        extents = [
            bandwidth * axis.span(self.recovery.reach)
            for axis, bandwidths in zip(axes, self.bandwidths, strict=False)
            if axis.extent > 1
            for bandwidth in bandwidths.max(axis=0)
        ]
        extents += [2 * a.curvature * a.curvature_bandwidth for a in axes if a.curvature]
        gains = math.prod(self.measurement.gain_shape)
        return detection_threshold(tuple(extents), false_alarm_rate, gains)

    @property
    def max_atoms(self) -> int:
        return min(self.recovery.max_atoms, self.measurement.size)

    def fit(self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray) -> Fit:
        """The paths of `observations` (n, bs, ms, subcarrier), in their own units."""
        return self.fit_aligned(self.aligned(observations, users), noise_variances, users)

    def fit_aligned(self, aligned: Outputs, noise_variances: np.ndarray, users: np.ndarray) -> Fit:
        measurement, sizes = self.measurement, aligned.sizes
        devices = users % self.hardware.ms.devices
        variances, again = np.array(noise_variances, float), np.ones(len(users), bool)
        require(
            (np.isfinite(variances) & (variances >= 0)).all(),
            "A noise variance is negative or not finite. Correct it.",
        )
        found, search = self._nothing_found(len(users)), self._search()
        for _ in range(3 if self.recovery.diffuse else 1):
            found.counts[again] = 0
            search(aligned, variances, devices, again, found)
            # Long cables spread a signal like noise, so a variance measured before they were
            # known is too high. The residual then shows the true one.
            freedom = np.maximum(sizes - 2 * measurement.absorbed * found.counts, 1)
            left = np.maximum(found.residuals, ROUNDING) * found.norms**2 / freedom
            again = self.recovery.diffuse & (left < variances * (0.9 - SIGMAS / np.sqrt(freedom)))
            if not again.any():
                break
            variances = np.where(again, left, variances)
        fit = Fit.of(found, aligned, variances)
        if not (self.recovery.method.on_grid or self.recovery.finder):
            for axis in self.system.hidden_ends:
                self._search_again(axis, fit, aligned, devices, found)
                fit = Fit.of(found, aligned, variances)
        fit = coverage.in_window(fit, aligned)
        if self.system.hidden_ends or aligned.has_gaps:
            fit = coverage.with_blurs(fit, aligned, self.manifolds(users), self.bandwidths)
        return fit

    def _nothing_found(self, count: int) -> Found:
        columns, gains = self.measurement.free_columns, self.measurement.gain_shape
        return Found.empty(count, self.max_atoms, len(columns), math.prod(gains))

    def _search_again(
        self, axis: int, fit: Fit, aligned: Outputs, devices: np.ndarray, found: Found
    ) -> None:
        """From `second_starts`. A result replaces the first if it is likelier, paths and all."""
        other, grid = self._nothing_found(len(devices)), self.pursuit.grids[axis]
        widths = np.concatenate([each.mean(axis=0) for each in self.bandwidths])
        manifolds = aligned.manifolds(self.manifolds(devices))
        for row, start in second_starts(aligned, axis, fit, manifolds, grid, widths):
            other.counts[row] = len(start)
            other.coordinates[row, : len(start)] = start[:, self.measurement.free_columns]
        tried, variances = other.counts > 0, fit.noise_variances
        self.pursuit(self._rules, aligned, variances, devices, tried, other)
        ours, theirs = (
            each.residuals * each.norms**2 + self.threshold * variances * each.counts
            for each in (found, other)
        )
        for kept, values in zip(found, other, strict=True):
            kept[tried & (theirs < ours)] = values[tried & (theirs < ours)]

    @cached_property
    def _rules(self) -> Rules:
        recovery, (*leading, last) = self.recovery, self.measurement.shape
        threshold = self.threshold if recovery.stops_at_threshold else 0.0
        pairs = math.prod(leading)
        contrasts = recovery.diffuse and pairs >= _FEWEST_PAIRS and last > 1
        others = pairs - math.prod(self.measurement.gain_shape)
        return Rules(
            sweeps=int(recovery.sweeps),
            exact=recovery.search == "exact",
            threshold=threshold,
            contrast=contrast(threshold, others) if contrasts else 0.0,
            absorbed=self.measurement.absorbed,
        )

    def outputs(self, paths: Multipath, users: np.ndarray) -> np.ndarray:
        """What complete observations would hold of the paths, without the chains' delays."""
        rows = np.arange(len(users))
        return self.measurement.synthesize(self.manifolds(users), paths, rows, SINGLE)

    def channels(self, paths: Multipath, users: np.ndarray) -> np.ndarray:
        """The channels that the paths describe, with whatever is not observed filled in."""
        whole, rows = self.measurement.whole, np.arange(len(users))
        manifolds = self._at_elements(users)
        channels = whole.synthesize(manifolds, paths, rows, SINGLE)
        return whole.delayed(channels, manifolds, rows, xp=SINGLE)

    def estimate(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[np.ndarray, Fit]:
        """The channel estimates, and the paths behind them. Its errors take the model to be right
        about whatever was not observed."""
        return self._estimate(self.aligned(observations, users), noise_variances, users)

    def _estimate(
        self, aligned: Outputs, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[np.ndarray, Fit]:
        fit = self.fit_aligned(aligned, noise_variances, users)
        on_grid = self.recovery.method.on_grid
        fit.errors[:] = errors.path_errors(self.measurement, fit, self.threshold, on_grid)
        whole, rows = self.measurement.whole, np.arange(len(users))
        manifolds = self._at_elements(users)
        synthesize = partial(whole.synthesize, manifolds, users=rows, xp=SINGLE)
        if self.recovery.diffuse:
            is_capped = fit.counts == self.max_atoms
            channels = with_diffuse_parts(
                self._scatterer, aligned, fit, users, synthesize, self.threshold, is_capped
            )
        else:
            channels = synthesize(fit)
        account_for_leftovers(channels, aligned, fit, self.recovery.diffuse or not on_grid)
        fit.errors[fit.observed_energies == 0] = np.inf
        return whole.delayed(channels, manifolds, rows, xp=SINGLE), fit

    def __call__(
        self, observations: np.ndarray, noise_variances: np.ndarray, users: np.ndarray
    ) -> tuple[np.ndarray, Fit]:
        """The same, with errors that cover what was not observed."""
        channels, fit = self._measured(observations, noise_variances, users, self.recovery.withhold)
        fit.errors[:] += prior_errors(channels, self.measurement, fit, self.hardware, users)
        return channels, fit

    def _measured(
        self, observations: np.ndarray, variances: np.ndarray, users: np.ndarray, withhold: bool
    ) -> tuple[np.ndarray, Fit]:
        aligned = self.aligned(observations, users)
        channels, fit = self._estimate(aligned, variances, users)
        if (fit.sizes == self.measurement.whole.size).all() and not self.system.hidden_ends:
            return channels, fit

        def again(rows: np.ndarray, shown: np.ndarray) -> tuple[np.ndarray, Fit]:
            return self._measured(shown, fit.noise_variances[rows], users[rows], withhold=False)

        fit.errors[:] += rival_errors(aligned, fit) + unheard_errors(aligned, fit, self.threshold)
        if withhold:
            fit.errors[:] += withheld_errors(observations, aligned, fit.noise_variances, again)
        return channels, fit

"""Which of an observation's paths is most likely the direct one, and which come around it."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.localization.evidence import Evidence, is_clear, real_cosines
from mompnet_cli.physics import layouts
from mompnet_cli.physics.elements import amplitude_gain
from mompnet_cli.physics.hardware import BS, DELAY
from mompnet_cli.physics.paths import overlap
from mompnet_cli.recovery.estimator import PathEstimator
from mompnet_cli.recovery.fit import Fit

_RIVAL = 10 ** (-4 / 20)  # Tuned: an earlier path wins if its amplitude times range is this close.
_CONTESTED = 10 ** (-15 / 20)  # Tuned: without a clock, nothing this strong precedes a direct path.


class Choice(NamedTuple):
    """One path of each of n observations."""

    slots: np.ndarray
    is_clear: np.ndarray  # of the noise
    amplitudes: np.ndarray
    totals: np.ndarray  # as in `Evidence`


class Echoes(NamedTuple):
    """The path that follows each of n direct ones, which may be its reflection off the ground."""

    values: np.ndarray  # (n, C + 1) its BS cosines, and how much longer it is in metres
    stds: np.ndarray  # infinite where there is none


class Candidates(NamedTuple):
    """The K paths of each of n observations."""

    fit: Fit
    estimator: PathEstimator
    cosines: np.ndarray  # (n, K, C) at the BS
    delays: np.ndarray  # (n, K)
    is_timed: bool  # whether those count from the moment of sending
    may_be_split: bool  # whether the calibration may have made several paths of one

    @classmethod
    def of(
        cls, fit: Fit, estimator: PathEstimator, is_timed: bool, may_be_split: bool
    ) -> "Candidates":
        system = estimator.system
        cosines = real_cosines(estimator, system.cosines(fit.coordinates, BS))
        delays, periods = system.delays(fit.coordinates), fit.periods[:, None]
        if not is_timed:  # Only differences count, so they begin a quarter before the strongest.
            strongest = np.take_along_axis(delays, fit.amplitudes.argmax(axis=1)[:, None], 1)
            delays = strongest + (delays - strongest + periods / 4) % periods - periods / 4
        return cls(fit, estimator, cosines, delays, is_timed, may_be_split)

    @property
    def _lengths(self) -> np.ndarray:
        return np.abs(self.delays) if self.is_timed else np.ones_like(self.delays)

    def _lags(self, slots: np.ndarray) -> np.ndarray:
        return self.delays - np.take_along_axis(self.delays, slots[:, None], 1)

    def first_atoms(self) -> Choice:
        """The paper's choice."""
        clear = is_clear(self.fit.energies, self.fit, self.estimator)[:, 0]
        amplitudes = self.fit.amplitudes[:, 0]
        return Choice(np.zeros(len(clear), int), clear, amplitudes, totals=amplitudes)

    def likeliest(self, users: np.ndarray) -> Choice:
        """The earliest path whose level, or amplitude times path loss, rivals the highest."""
        fit, system, rows = self.fit, self.estimator.system, np.arange(len(users))
        evidence = Evidence.of(fit, users, self.estimator)
        facing = layouts.front_directions(self.cosines, system.array_axes[BS])
        losses = evidence.is_clear * self._lengths / amplitude_gain(system.bs_pattern, facing)
        # Paths that patch a misfit can have large gains, but a filter matched to them gets little.
        # Nor is a faint echo of a near user direct, although its length may make up for that.
        is_faint = evidence.matched < _CONTESTED * evidence.matched.max(axis=1, keepdims=True)
        is_faint &= self._lags(evidence.matched.argmax(axis=1)) > 0
        received = evidence.matched * losses * ~is_faint
        losses *= received >= _RIVAL**2 * received.max(axis=1, keepdims=True)
        # To a calibrated array, several waves at one delay are real, and may cancel each other.
        levels = losses * (evidence.totals if self.may_be_split else fit.amplitudes)
        rivals = evidence.is_clear & (levels >= _RIVAL * levels.max(axis=1, keepdims=True))
        earliest = np.where(rivals, self.delays, np.inf).argmin(axis=1)
        # Chance decides the order of paths at one delay, so among those the strongest is taken.
        tied = rivals & evidence.at_one_delay[rows, earliest]
        sizes = np.minimum(fit.amplitudes, evidence.amplitudes if self.may_be_split else np.inf)
        slots = np.argmax(tied * losses * sizes, axis=1)
        return Choice(
            slots=slots,
            is_clear=evidence.is_clear[rows, slots],
            amplitudes=np.maximum(evidence.amplitudes, fit.amplitudes)[rows, slots],
            totals=evidence.totals[rows, slots],
        )

    def precede(self, slots: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """Whether a clear path arrives before the one in `slots`, which has these `amplitudes`."""
        fit, system = self.fit, self.estimator.system
        is_curved = system.measurement.is_curved
        is_wide = self.estimator.recovery.method.on_grid or (is_curved and self.may_be_split)
        is_earlier = self._lags(slots) < -system.delay_cell * (2 if is_wide else 1 / 2)
        is_earlier &= is_clear(fit.energies, fit, self.estimator)
        strongest = np.minimum(np.sqrt(fit.powers), fit.amplitudes) * is_earlier
        if not self.is_timed:
            return strongest.max(axis=1) > _CONTESTED * amplitudes
        # A path that seems to come earlier may have wrapped, but only if it is weak enough.
        levels = strongest * (self._lengths + fit.periods[:, None])
        own_levels = amplitudes * self._lengths[np.arange(len(slots)), slots]
        return _RIVAL * levels.max(axis=1) > own_levels

    def echoes(self, slots: np.ndarray) -> Echoes:
        """Of the paths in `slots`. A close pair is known less well."""
        fit, rows, lags = self.fit, np.arange(len(slots)), self._lags(slots)
        widths, wrap_m = self.estimator.bandwidths, self.estimator.system.max_range_m
        values = np.dstack([self.cosines, lags * wrap_m])
        bandwidths = np.append(widths[BS][0], widths[DELAY][0] / wrap_m)
        is_later = fit.present & (lags > 0) & (fit.energies > 0)
        following = rows, np.where(is_later, lags, np.inf).argmin(axis=1)
        overlaps = overlap(values[following] - values[rows, slots], bandwidths)
        ratios = np.divide(
            fit.disturbances,
            2 * fit.energies[following] * (1.001 - overlaps) ** 2,
            out=np.full(len(rows), np.inf),
            where=is_later[following],
        )
        stds = np.sqrt(ratios + 1e-12)[:, None] / np.maximum(bandwidths, 1e-9)
        return Echoes(values[following], stds)

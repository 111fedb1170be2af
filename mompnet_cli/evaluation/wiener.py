"""A Wiener filter along frequency, as a baseline that knows nothing of the arrays.

Every pair of antennas draws its own taps from one power-delay profile, which is fitted to the
observation by sparse Bayesian learning.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np

from mompnet_cli.physics.gaps import View, compacted, through
from mompnet_cli.physics.system import DELAY, System
from mompnet_cli.recovery.coverage import windows
from mompnet_cli.recovery.scatterer import spread

# Budget: subcarriers. Wider bands are filtered in parts, since the cost is cubic.
_WIDEST_BAND = 256
_OVERSAMPLING = 2  # Chosen: taps for each delay cell.
_REMEMBERED = 8  # Budget: the sets of pilots whose taps are kept.
_ITERATIONS = 25  # Chosen: of sparse Bayesian learning.
_IDLE = 0.02  # Tuned: a tap whose prior is this far below the noise is dropped.
# Rounding: of the mean power: the least noise that double precision can filter against.
_FLOOR = 1e-9


@dataclass(frozen=True)
class _Band:
    columns: np.ndarray  # its subcarriers among all
    seen: np.ndarray  # its observed ones among those of the observation
    taps: np.ndarray  # (G, columns) of unit norm on what is observed
    probes: np.ndarray  # (seen, G) their conjugates there

    @cached_property
    def gram(self) -> np.ndarray:
        return self.probes.T @ self.probes.conj()

    def filtered(self, rows: np.ndarray, variance: float) -> np.ndarray:
        """The posterior mean, after MacKay's updates of the taps' powers from a flat profile."""
        correlations = rows @ self.probes
        level = np.mean(np.abs(correlations) ** 2)
        variance, powers = max(variance, _FLOOR * level), np.full(len(self.taps), level)
        active, means = np.arange(len(powers)), correlations.T
        for _ in range(_ITERATIONS):
            kept = powers > _IDLE * variance
            active, ridges = active[kept], variance / powers[kept]
            if not len(active):
                return np.zeros((len(rows), len(self.columns)))
            means, determined = self._posterior(rows, correlations, active, ridges)
            powers = np.vecdot(means, means).real / (len(rows) * np.maximum(determined, 1e-9))
        return means.T @ self.taps[active]

    def _posterior(
        self, rows: np.ndarray, correlations: np.ndarray, active: np.ndarray, ridges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means of the `active` taps, and how far the data determines each. Of the two forms of
        this solution, it takes the one with the smaller matrix to invert."""
        if len(active) <= len(self.seen):
            inverse = np.linalg.inv(self.gram[np.ix_(active, active)] + np.diag(ridges))
            return inverse @ correlations[:, active].T, 1 - ridges * inverse.diagonal().real
        probes = self.probes[:, active]
        weighted = (probes / ridges).T
        gains = weighted @ np.linalg.inv(probes.conj() @ weighted + np.eye(len(probes)))
        return gains @ rows.T, np.vecdot(probes.T, gains).real


@dataclass(frozen=True)
class WienerFilter:
    system: System

    @cached_property
    def _bands(self) -> Callable[[bytes, float], list[_Band]]:
        return lru_cache(_REMEMBERED)(partial(_bands, self.system))

    def __call__(
        self, outputs: np.ndarray, views: list[View], period: float, variance: float
    ) -> np.ndarray:
        """The channel of one observation, from its outputs, what its gaps leave of them, and the
        period of its delays."""
        outputs, pilots = compacted(views, outputs), through(views[DELAY], self.system.observed, 0)
        rows = outputs.reshape(-1, len(pilots))
        filtered = np.zeros((len(rows), self.system.shape[DELAY]), np.complex64)
        for band in self._bands(pilots.tobytes(), period):
            filtered[:, band.columns] = band.filtered(rows[:, band.seen], variance)
        return spread(self.system, views, filtered.reshape(*outputs.shape[:2], -1))


def _bands(system: System, pilots: bytes, period: float) -> list[_Band]:
    """For an observation that has the subcarriers whose indices are in `pilots`."""
    heard, ascending, bands = np.frombuffer(pilots, int), np.argsort(system.offsets_hz), []
    for columns in np.array_split(ascending, -(-len(ascending) // _WIDEST_BAND)):
        if (observed := np.isin(columns, heard)).any():
            places = system.designs[DELAY][columns, 0]
            count = _OVERSAMPLING * (round(period * np.ptp(places)) + 1)
            delays = period * np.arange(count) / count + windows(system, np.array(period))
            taps = np.exp(2j * np.pi * np.outer(delays, places)) / np.sqrt(observed.sum())
            seen = heard.searchsorted(columns[observed])
            bands.append(_Band(columns, seen, taps, taps[:, observed].conj().T))
    return bands

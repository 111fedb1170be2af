"""An exact Wiener filter along frequency, which knows nothing of the arrays.

Every pair of antennas draws its own taps from one power-delay profile, which is fitted to the
observation by sparse Bayesian learning. Everything is in units of the noise's standard deviation.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.recovery.diffuse.toeplitz import learn_evenly

OVERSAMPLING = 2  # Chosen: taps for each delay cell.
_ROUNDS = 25  # Chosen: the rounds of sparse Bayesian learning.
_IDLE = 0.02  # Tuned: a tap whose power is this far below the noise is dropped.
# Rounding: the strongest tap beside which Levinson's recursion still resolves the noise.
_LEVINSON_RANGE = 1e6


@dataclass(frozen=True)
class Taps:
    whole: np.ndarray  # (G, subcarriers) the responses of some delays
    observed: np.ndarray  # (G, pilots) the same at the pilots, with unit norm
    idle: float = _IDLE  # the power under which a tap is dropped

    @classmethod
    def of(cls, whole: np.ndarray, is_pilot: np.ndarray, idle: float = _IDLE) -> "Taps":
        whole = whole / np.linalg.norm(whole[:, is_pilot], axis=1, keepdims=True)
        return cls(whole, whole[:, is_pilot], idle)

    @cached_property
    def _probes(self) -> np.ndarray:
        return np.ascontiguousarray(self.observed.conj().T, complex)

    @cached_property
    def _lags(self) -> np.ndarray | None:
        """What `learn_evenly` needs, if the pilots are evenly spaced."""
        steps = self.observed[:, 1:] / self.observed[:, :-1]
        if not np.allclose(steps, np.exp(1j * np.angle(steps[:, :1])), rtol=0, atol=1e-11):
            return None
        lags = self.observed * self.observed[:, :1].conj()
        return np.ascontiguousarray(lags, complex).view(float)

    def filtered(self, rows: np.ndarray) -> tuple[np.ndarray, float]:
        """Each of `rows` (n, pilots) at all subcarriers, and the expected squared error of all."""
        rows = np.ascontiguousarray(rows, complex)
        correlations = rows @ self._probes
        profile = np.vecdot(correlations.T, correlations.T).real / len(rows)
        powers = np.full(len(profile), profile.mean())
        if self._lags is not None and profile.max() < _LEVINSON_RANGE:
            solutions, expected = learn_evenly(self._lags, rows, powers, _ROUNDS, self.idle)
        else:
            solutions, expected = self._learn(rows, powers)
        # Each degree of freedom takes up one noise variance at the pilots.
        error = len(rows) * (powers @ expected) * self.whole.shape[1] / rows.shape[1]
        return (solutions @ self._probes * powers) @ self.whole, float(error)

    def _learn(self, rows: np.ndarray, powers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Improve the taps' `powers` in place by MacKay's updates. With C the covariance of a row,
        this returns C⁻¹ times each row, and tᴴ C⁻¹ t for each tap t."""
        expected = np.zeros(len(powers))
        for left in range(_ROUNDS)[::-1]:
            powers *= powers > self.idle
            active = np.flatnonzero(powers)
            probes = self._probes[:, active]
            covariance = (probes * powers[active]) @ probes.conj().T + np.eye(len(probes))
            inverse = np.linalg.inv(covariance)
            filters = inverse @ probes
            expected[active] = np.vecdot(probes.T, filters.T).real
            if left:
                found = (rows @ filters).T
                powers[active] *= np.vecdot(found, found).real / (len(rows) * expected[active])
        return rows @ inverse, expected

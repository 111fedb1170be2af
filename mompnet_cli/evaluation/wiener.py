"""A Wiener filter along frequency, as a baseline that knows nothing of the arrays."""

from functools import lru_cache, partial

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.diffuse.bands import Band, bands
from mompnet_cli.recovery.diffuse.scatterer import at_antennas
from mompnet_cli.recovery.diffuse.taps import Taps

# Tuned: taps for each delay cell, and the power in noise variances under which a tap is dropped. On
# TR 38.901 and traced channels of 16 antennas, no other pair that we tried was 0.4 dB better.
_OVERSAMPLING, _IDLE = 16, 0.1
_MOST_TAPS = 2048  # Budget: the taps of the filter for one band.
_REMEMBERED = 8  # Budget: the sets of pilots whose taps are kept.
# Rounding: of the mean power: the least noise that double precision can filter against.
_FLOOR = 1e-9


class WienerFilter:
    """Threads may share it."""

    def __init__(self, calibration: Calibration) -> None:
        loading.load_diffuse()
        self._system = calibration.system
        self._bands = lru_cache(_REMEMBERED)(partial(_bands, self._system.axes[DELAY]))

    def __call__(self, stored_observations: np.ndarray, noise_variance: np.ndarray) -> np.ndarray:
        outputs = self._system.observe(stored_observations)
        return np.array([*map(self._channel, outputs.own, outputs.values, noise_variance)])

    def _channel(self, own: Measurement, outputs: np.ndarray, variance: float) -> np.ndarray:
        axis, period = own.axes[DELAY], min(own.period(DELAY), 1)
        matrix = own.narrow(outputs).reshape(-1, len(axis))
        filtered = np.zeros((len(matrix), len(axis.design)), np.complex64)
        for rows, columns in own.rectangles:
            for band, taps in self._bands(axis.observed[columns].tobytes(), period):
                values = matrix[np.ix_(rows, columns[band.outputs])].astype(complex)
                if noise := np.sqrt(max(variance, _FLOOR * np.mean(np.abs(values) ** 2))):
                    filtered[np.ix_(rows, band.columns)] = noise * taps.filtered(values / noise)[0]
        return at_antennas(own, filtered.reshape(*own.shape[:DELAY], -1))


def _bands(axis: Axis, pilots: bytes, period: float) -> list[tuple[Band, Taps]]:
    """For the subcarriers whose indices are in `pilots`."""
    found = []
    for band in bands(axis, np.frombuffer(pilots, int), len(axis.design)):
        delays = band.delays(axis, period, min(_OVERSAMPLING, _MOST_TAPS / len(band.columns)))
        taps = np.exp(2j * np.pi * np.outer(delays, axis.design[band.columns]))
        found.append((band, Taps.of(taps, band.is_pilot, _IDLE)))
    return found

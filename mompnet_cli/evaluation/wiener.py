"""A Wiener filter along frequency, as a baseline that knows nothing of the arrays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.gaps import View, compacted, through
from mompnet_cli.physics.hardware import DELAY
from mompnet_cli.physics.system import System
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.coverage import delay_grid
from mompnet_cli.recovery.diffuse.scatterer import spread
from mompnet_cli.recovery.diffuse.taps import Taps

# Budget: subcarriers. Wider bands are filtered in parts, since the cost is cubic.
_WIDEST_BAND = 256
# Tuned: taps for each delay cell, and the power in noise variances under which a tap is dropped. On
# TR 38.901 and traced channels of 16 antennas, no other pair that we tried was 0.4 dB better.
_OVERSAMPLING, _IDLE = 16, 0.1
_MOST_TAPS = 2048  # Budget: in one band.
_REMEMBERED = 8  # Budget: the sets of pilots whose taps are kept.
# Rounding: of the mean power: the least noise that double precision can filter against.
_FLOOR = 1e-9


class _Band(NamedTuple):
    columns: np.ndarray  # its subcarriers among all
    seen: np.ndarray  # its observed ones among those of the observation
    taps: Taps


@dataclass(frozen=True)
class WienerFilter:
    system: System

    def __post_init__(self) -> None:
        loading.load_diffuse()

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
            own = rows[:, band.seen].astype(complex)
            if noise := np.sqrt(max(variance, _FLOOR * np.mean(np.abs(own) ** 2))):
                filtered[:, band.columns] = noise * band.taps.filtered(own / noise)[0]
        return spread(self.system, views, filtered.reshape(*outputs.shape[:2], -1))


def _bands(system: System, pilots: bytes, period: float) -> list[_Band]:
    """For an observation that has the subcarriers whose indices are in `pilots`."""
    heard, ascending, bands = np.frombuffer(pilots, int), np.argsort(system.offsets_hz), []
    for columns in np.array_split(ascending, -(-len(ascending) // _WIDEST_BAND)):
        if (observed := np.isin(columns, heard)).any():
            delays = delay_grid(
                system, columns, period, min(_OVERSAMPLING, _MOST_TAPS / len(columns))
            )
            taps = np.exp(2j * np.pi * np.outer(delays, system.designs[DELAY][columns, 0]))
            seen = heard.searchsorted(columns[observed])
            bands.append(_Band(columns, seen, Taps.of(taps, observed, _IDLE)))
    return bands

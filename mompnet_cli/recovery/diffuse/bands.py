"""A wide band in pieces, for estimators whose cost grows faster than the subcarriers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.fourier import Spreading
from mompnet_cli.physics.manifold import Manifold

_WIDEST = 256  # Budget: the subcarriers, or the delay cells, that are estimated together.
_WINDOW = 9  # Chosen: the delay cells over which a power-delay profile is smoothed.
_MARGIN = 1.25  # Chosen: on the occupied delays, for a tail that is under the noise.
FALSE_ALARM_RATE = 1e-6  # Chosen: how often noise may raise one window of delays.


class Band(NamedTuple):
    columns: np.ndarray  # its subcarriers, among all
    is_pilot: np.ndarray  # which of those were observed
    outputs: np.ndarray  # the places of those pilots among all that were observed

    @property
    def pilots(self) -> np.ndarray:
        return self.columns[self.is_pilot]

    def responses(self, manifold: Manifold, delays: np.ndarray) -> np.ndarray:
        """On its own subcarriers, (delays, columns), from the `manifold` of all."""
        own = np.s_[:, self.columns]
        positions = manifold.positions[own] if manifold.is_diagonal else manifold.positions
        return Manifold(manifold.mixing[own], positions).response(delays[None, :, None])[0]

    def delays(self, axis: Axis, period: float, oversampling: float) -> np.ndarray:
        """A grid over the window, with `oversampling` points for each delay that it resolves."""
        count = round(oversampling * (round(period * np.ptp(axis.design[self.columns])) + 1))
        return period * np.arange(count) / count + axis.window(period)


def bands(axis: Axis, pilots: np.ndarray, subcarriers: int) -> Iterator[Band]:
    """Those that hold any of the `pilots`, if the cost of the whole grows with `subcarriers`."""
    for columns in np.array_split(np.argsort(-axis.design[:, 0]), -(-subcarriers // _WIDEST)):
        if (is_pilot := np.isin(columns, pilots)).any():
            yield Band(columns, is_pilot, pilots.searchsorted(columns[is_pilot]))


def occupied_delays(rows: np.ndarray, axis: Axis, period: float) -> tuple[float, float]:
    """Where a range of delays begins that holds all of `rows` but their unit noise, and its share
    of the `period`. That is the largest share which needs no more bands, so that few occur."""
    from scipy.ndimage import uniform_filter1d
    from scipy.special import gammainccinv

    if len(axis) <= _WIDEST:
        return 0.0, 1.0
    positions = period * axis.design[axis.observed, 0]
    count = round(np.ptp(positions)) + 1
    taper = np.sin(np.pi * (positions - positions.min() + 0.5) / count) ** 2
    taps = Spreading.of(positions, 0).spectra(rows * (taper / np.linalg.norm(taper)), count)
    profile = uniform_filter1d(np.mean(np.abs(taps) ** 2, axis=0), _WINDOW, mode="wrap")
    values = len(rows) * _WINDOW / 2  # The taper halves the independent ones.
    raised = np.flatnonzero(profile * values > gammainccinv(values, FALSE_ALARM_RATE))
    if not len(raised):
        return 0.0, 1.0
    gaps = np.diff(raised, prepend=raised[-1] - count)
    needed = (count - gaps.max() + 1) / count
    share = min(np.ceil(_MARGIN * needed * len(axis) / _WIDEST) * _WIDEST / len(axis), 1.0)
    # A profile rises at once and falls slowly, so most of the room goes behind it.
    return period * (raised[gaps.argmax()] / count - (share - needed) / 4), float(share)

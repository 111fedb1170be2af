"""A wide band in pieces, for estimators whose cost grows faster than the subcarriers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import Manifold

_WIDEST = 256  # Budget: the subcarriers that are estimated together.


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

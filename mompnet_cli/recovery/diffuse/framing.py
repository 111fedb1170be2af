"""The `Frame`s that suit a system, its calibration and one observation's gaps."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.gaps import View, through
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.physics.system import System
from mompnet_cli.recovery.coverage import delay_grid
from mompnet_cli.recovery.diffuse.frames import Frame

# Budget: subcarriers. Wider bands are estimated in parts, since the cost is quadratic.
_WIDEST_BAND = 256
_MOST_DIRECTIONS = 1024  # Budget: at one end. With more, its antennas count as independent.
_REMEMBERED = 64  # Budget: frames, of which each user and each pattern of gaps needs its own.
_OVERSAMPLING = 1.5  # Tuned: cells for each beamwidth, or for each delay cell.
# Tuned: in radians of phase across an array, or across the band. Cells this close pool their power.
_ANGLE_POOLING, _DELAY_POOLING = 1.3, 0.8


class Band(NamedTuple):
    columns: np.ndarray  # its subcarriers among all
    pilots: np.ndarray  # those of them that the observation has
    seen: np.ndarray  # the same, among the observation's own
    frame: Frame


class Framing:
    """Makes frames, and remembers the latest. Threads may share it."""

    def __init__(
        self, system: System, manifolds_of: Callable[[int], Sequence[Manifold]], reach: float
    ) -> None:
        """`manifolds_of` gives a user's manifolds, at all antennas and subcarriers."""

        @lru_cache(_REMEMBERED)
        def of_array(axis: int, user: int, key: _Key) -> Frame:  # It must not hold `self`.
            return array_frame(system, manifolds_of(user)[axis], reach, axis, key.view)

        self.pilots, self._of_array = manifolds_of(0)[DELAY], of_array
        self._bands = lru_cache(_REMEMBERED // 8)(partial(_bands, system, self.pilots))

    def ends(self, views: Sequence[View], user: int) -> tuple[Frame, Frame]:
        """Of the MS, and of the BS."""
        return self._of_array(MS, user, _Key(views[MS])), self._of_array(BS, 0, _Key(views[BS]))

    def bands(self, views: Sequence[View], period: float) -> list[Band]:
        return self._bands(_Key(views[DELAY]), period)


class _Key(bytes):
    """A `View` that a cache can compare."""

    view: View

    def __new__(cls, view: View) -> "_Key":
        key = super().__new__(cls, b"" if view is None else view.tobytes())
        key.view = view
        return key


def array_frame(
    system: System, manifold: Manifold, reach: float, axis: int, view: View = None
) -> Frame:
    """The cells of one polarization after another. Those of one direction pool their power."""
    design, groups = system.designs[axis], system.port_groups[axis]
    grid = layouts.direction_grid(design, _OVERSAMPLING, reach)[
        : None if system.extents[axis] > 1 else 1
    ]
    if len(grid) > _MOST_DIRECTIONS:
        whole, distances = manifold.matrix[0].T, np.zeros((len(design),) * 2)
    else:
        whole, points = manifold.response(grid[None])[0], grid * 2 * np.pi * design.std(axis=0)
        distances = np.linalg.norm(points[:, None] - points, axis=2) / _ANGLE_POOLING
    whole = (groups[:, None] * whole).reshape(-1, len(design))
    seen = through(view, system.sensing[axis].apply(whole, 1), 1)
    return Frame.of(whole, seen, np.tile(distances, (len(groups),) * 2))


def _bands(system: System, manifold: Manifold, key: _Key, period: float) -> list[Band]:
    heard, bands = through(key.view, system.observed, 0), []
    ascending = np.argsort(system.offsets_hz)
    for columns in np.array_split(ascending, -(-len(heard) // _WIDEST_BAND)):
        if (observed := np.isin(columns, heard)).any():
            places = system.designs[DELAY][columns, 0]
            delays = delay_grid(system, columns, period, _OVERSAMPLING)
            whole = manifold.response(delays[None, :, None])[0][:, columns]
            apart = (delays[:, None] - delays + period / 2) % period - period / 2
            distances = np.abs(apart) * 2 * np.pi * places[observed].std() / _DELAY_POOLING
            frame, pilots = Frame.of(whole, whole[:, observed], distances), columns[observed]
            bands.append(Band(columns, pilots, heard.searchsorted(pilots), frame))
    return bands

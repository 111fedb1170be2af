"""The `Frame`s that suit one observation's measurement and the calibration."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.diffuse.bands import Band, bands
from mompnet_cli.recovery.diffuse.frames import Frame

_MOST_DIRECTIONS = 1024  # Budget: at one end. With more, its antennas count as independent.
_REMEMBERED = 64  # Budget: frames, of which each user and each pattern of gaps needs its own.
_OVERSAMPLING = 1.5  # Tuned: cells for each beamwidth, or for each delay cell.
# Tuned: in radians of phase across an array, or across the band. Cells this close pool their power.
_ANGLE_POOLING, _DELAY_POOLING = 1.3, 0.8


class Framing:
    """Makes frames, and remembers the latest. Threads may share it."""

    def __init__(self, measurement: Measurement, hardware: Hardware, reach: float) -> None:
        def manifolds_of(user: int) -> list[Manifold]:  # It must not hold `self`.
            return measurement.whole.manifolds(hardware.of_users(np.array([user]))[0].blocks)

        @lru_cache(_REMEMBERED)
        def of_array(end: int, axis: Axis, user: int) -> Frame:
            return array_frame(axis, manifolds_of(user)[end], reach)

        self.measurement, self._of_array = measurement, of_array
        self.pilots = manifolds_of(0)[DELAY]
        self.bands = lru_cache(_REMEMBERED // 8)(partial(_band_frames, self.pilots))

    def ends(self, own: Measurement, user: int) -> tuple[Frame, Frame]:
        """Of the MS, and of the BS."""
        return self._of_array(MS, own.axes[MS], user), self._of_array(BS, own.axes[BS], 0)


def array_frame(axis: Axis, manifold: Manifold, reach: float) -> Frame:
    """The cells of one polarization after another. Those of one direction pool their power."""
    design = axis.design
    groups = np.ones((1, len(design)), bool) if axis.groups is None else axis.groups
    grid = layouts.direction_grid(design, _OVERSAMPLING, reach)[: None if axis.extent > 1 else 1]
    if len(grid) > _MOST_DIRECTIONS:
        whole, distances = manifold.matrix[0].T, np.zeros((len(design),) * 2)
    else:
        whole, points = manifold.response(grid[None])[0], grid * 2 * np.pi * design.std(axis=0)
        distances = np.linalg.norm(points[:, None] - points, axis=2) / _ANGLE_POOLING
    whole = (groups[:, None] * whole).reshape(-1, len(design))
    return Frame.of(whole, axis.apply(whole, 1), np.tile(distances, (len(groups),) * 2))


class BandFrame(NamedTuple):
    band: Band
    frame: Frame
    basis: np.ndarray | None  # (pilots, R) of the frame's outputs, unless those are the pilots

    def at_outputs(self, at_pilots: np.ndarray) -> np.ndarray:
        return at_pilots if self.basis is None else at_pilots @ self.basis.conj()

    def at_pilots(self, outputs: np.ndarray) -> np.ndarray:
        return outputs if self.basis is None else outputs @ self.basis.T


def _band_frames(manifold: Manifold, axis: Axis, period: float, share: float) -> list[BandFrame]:
    """For the whole window of delays, or for a `share` of the period from zero on. Those delays
    span only that share of the pilots' dimensions, so a band can be as much wider."""
    frames = []
    for band in bands(axis, axis.observed, round(share * len(axis))):
        delays, basis = band.delays(axis, period, _OVERSAMPLING), None
        if share < 1:
            delays = delays[: round(share * len(delays))] - delays[0]
        whole = band.responses(manifold, delays)
        observed = whole[:, band.is_pilot]
        if share < 1:
            powers, vectors = np.linalg.eigh(observed.conj() @ observed.T)
            kept = powers > ROUNDING * powers[-1]
            basis = SINGLE.working(observed.T @ vectors[:, kept] / np.sqrt(powers[kept]))
            observed = observed @ basis.conj()
        apart = wrapped(delays[:, None] - delays, period)
        distances = np.abs(apart) * 2 * np.pi * axis.design[band.pilots].std() / _DELAY_POOLING
        frames.append(BandFrame(band, Frame.of(whole, observed, distances), basis))
    return frames

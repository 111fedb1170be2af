"""The diffuse part of single observations: whether there is one, and the grid that it lies on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.gaps import View, compacted, through
from mompnet_cli.physics.manifold import DOUBLE, SINGLE, Manifold
from mompnet_cli.physics.system import BS, DELAY, MS, System
from mompnet_cli.recovery import kernels, taps
from mompnet_cli.recovery.coverage import delay_grid
from mompnet_cli.recovery.diffuse import Cells, Scattering
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.frames import Frame

# Budget: subcarriers. Wider bands are estimated in parts, since the cost is quadratic.
_WIDEST_BAND = 256
_MOST_DIRECTIONS = 1024  # Budget: at one end. With more, its antennas count as independent.
_REMEMBERED = 64  # Budget: frames, of which each user and each pattern of gaps needs its own.
# Rounding: of the mean power: the least noise that single precision can filter against.
_FLOOR = 1e-5
_OVERSAMPLING = 1.5  # Tuned: cells for each beamwidth, or for each delay cell.
# Tuned: in radians of phase across an array, or across the band. Cells this close pool their power,
# and paths this close in delay belong to one cluster.
_ANGLE_POOLING, _DELAY_POOLING, _SAME_DELAY = 1.3, 0.8, 0.36
_FALSE_ALARM_RATE = 1e-6  # Chosen: for each window of delays.
# Tuned: the standard deviations by which the residual at the paths' own delays must exceed the
# noise. Each path near the threshold counts as one, since it may be a peak of a diffuse part.
_SIGMAS = 3.5


class _Band(NamedTuple):
    columns: np.ndarray  # its subcarriers among all
    pilots: np.ndarray  # those of them that the observation has
    seen: np.ndarray  # the same, among the observation's own
    frame: Frame


@dataclass(frozen=True)
class Scatterer:
    """Its methods take the outputs of one observation, and what its gaps leave of them."""

    system: System
    manifolds_of: Callable[[int], Sequence[Manifold]]  # a user's, at all antennas and subcarriers
    reach: float

    def __post_init__(self) -> None:
        kernels.load_diffuse()

    @cached_property
    def _pilots(self) -> Manifold:
        return self.manifolds_of(0)[DELAY]

    @cached_property
    def _array_frame(self) -> Callable[..., Frame]:
        system, manifolds_of, reach = self.system, self.manifolds_of, self.reach

        @lru_cache(_REMEMBERED)
        def frame(axis: int, user: int, key: _Key) -> Frame:  # It must not hold `self`.
            return array_frame(system, manifolds_of(user)[axis], reach, axis, key.view)

        return frame

    @cached_property
    def _bands(self) -> Callable[..., list[_Band]]:
        return lru_cache(_REMEMBERED // 8)(partial(_bands, self.system, self._pilots))

    @cached_property
    def _cells(self) -> Callable[..., list[tuple[_Band, Cells]]]:
        array_frame, bands = self._array_frame, self._bands

        @lru_cache(_REMEMBERED // 8)
        def cells(user: int, bs: _Key, ms: _Key, pilots: _Key, period: float) -> list:
            ends = array_frame(MS, user, ms), array_frame(BS, 0, bs)
            return [(band, Cells(*ends, band.frame)) for band in bands(pilots, period)]

        return cells

    @cached_property
    def _same_delay(self) -> float:
        return float(_SAME_DELAY / (2 * np.pi * self.system.designs[DELAY].std() + 1e-9))

    def clusters(self, fit: Fit, row: int) -> np.ndarray:
        """The frequency responses (clusters, subcarrier) of the paths' distinct delays."""
        delays, weights, reach = list[float](), list[float](), self._same_delay
        paths = fit.energies[row, : fit.counts[row]] + 1e-300, fit.coordinates[row, :, -1]
        for weight, delay in sorted(zip(*map(np.ndarray.tolist, paths), strict=False))[::-1]:
            near = next((i for i, own in enumerate(delays) if abs(delay - own) < reach), None)
            if near is None:
                delays.append(delay)
                weights.append(weight)
            else:
                weights[near] += weight
                delays[near] += (delay - delays[near]) * weight / weights[near]
        return self._pilots.response(np.reshape(delays, (1, -1, 1)), SINGLE)[0]

    def is_needed(
        self,
        residual: np.ndarray,
        views: list[View],
        fit: Fit,
        row: int,
        clusters: np.ndarray,
        faint_paths: int,
    ) -> bool:
        """Whether the paths leave more than the unit noise, at any delay or at their own."""
        if (sigmas := _SIGMAS - faint_paths) < 0:
            return True
        rows = compacted(views, residual)
        rows = rows.reshape(-1, rows.shape[2])
        for band in self._bands(_Key(views[DELAY]), fit.periods[row]):
            spectra = rows[:, band.seen] @ band.frame.probes.T
            profile = np.vecdot(spectra.T, spectra.T).real / len(rows) / band.frame.energies
            if _is_raised(profile, len(rows) * len(band.seen) / len(profile)):
                return True
        basis = np.linalg.qr(clusters[:, through(views[DELAY], self.system.observed, 0)].T)[0]
        absorbed = fit.counts[row] * (fit.gains[row, 0].size + (fit.coordinates.shape[2] - 1) / 2)
        freedom = max(len(rows) * basis.shape[1] - absorbed, 1)
        return bool(np.linalg.norm(rows @ basis.conj()) ** 2 > freedom + sigmas * np.sqrt(freedom))

    def __call__(
        self, signal: np.ndarray, views: list[View], user: int, period: float, clusters: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The channel in a `signal` with noise of unit variance, and the two parts of its expected
        squared error that `Scattering` names."""
        system, shares, errors = self.system, self._shares(signal), np.zeros(2)
        signal, channel = compacted(views, signal), np.zeros(system.shape, np.complex64)
        scale = np.float32(max(np.sqrt(_FLOOR * np.mean(np.abs(signal) ** 2)), 1))
        for band, cells in self._cells(user, *map(_Key, views), period):
            own, paths = signal[..., band.seen] / scale, clusters[:, band.columns]
            sizes = len(cells.ms.seen) // len(shares), len(cells.bs.seen) // shares.shape[1]
            of_cells = shares.repeat(sizes[0], axis=0).repeat(sizes[1], axis=1)
            found = cells.estimate(own, (paths, clusters[:, band.pilots]), of_cells)
            found = found or self._along_frequency(own, views, band, period, paths)
            channel[..., band.columns] = found.channel
            channel[..., band.pilots] += spread(system, views, found.unsolved)
            # The subcarriers between the pilots lack what the solver has left.
            filled = len(band.columns) / len(band.pilots) - 1
            unsolved = filled * np.vdot(found.unsolved, found.unsolved).real
            errors += found.error + unsolved, found.in_gaps
        return channel * scale, errors * scale**2

    def _along_frequency(
        self, signal: np.ndarray, views: list[View], band: _Band, period: float, paths: np.ndarray
    ) -> Scattering:
        """Each output on its own, where the signal is too strong for the solver of all cells."""
        delays = delay_grid(self.system, band.columns, period, taps.OVERSAMPLING)
        grid = self._pilots.response(delays[None, :, None])[0][:, band.columns]
        along = taps.Taps.of(np.vstack([grid, paths]), np.isin(band.columns, band.pilots))
        rows, error = along.filtered(signal.reshape(-1, signal.shape[2]))
        channel = spread(self.system, views, rows.reshape(*signal.shape[:2], -1))
        # What the outputs do not show of the antennas is left at zero.
        hidden = max(channel.size / rows.size - 1, 0) * np.vdot(channel, channel).real
        return Scattering(channel, np.zeros_like(signal), error / self.system.gain, hidden)

    def _shares(self, signal: np.ndarray) -> np.ndarray:
        """The signal's power for each pair of polarizations (MS, BS), over their mean."""
        if not self.system.is_polarized:
            return np.ones((1, 1), np.float32)
        bs, ms = (
            groups[:, live]
            for groups, live in zip(self.system.port_groups, self.system.live, strict=False)
        )
        powers, counts = (
            bs @ each.sum(axis=2) @ ms.T for each in (np.abs(signal) ** 2, signal != 0)
        )
        excess = np.maximum(powers / np.maximum(counts, 1) - 1, 0.01)
        return (excess.T / excess.mean()).astype(np.float32)


def _is_raised(profile: np.ndarray, values_per_tap: float) -> bool:
    """Whether the mean power in any window of taps, of any width, is beyond what noise reaches."""
    from scipy.special import gammainccinv

    sums = np.concatenate([[0], profile, profile]).cumsum()
    for width in 2 ** np.arange(1, len(profile).bit_length()) + 1:
        highest = (sums[width:] - sums[:-width]).max() * values_per_tap
        if highest > gammainccinv(values_per_tap * width, _FALSE_ALARM_RATE):
            return True
    return False


def spread(system: System, views: Sequence[View], outputs: np.ndarray) -> np.ndarray:
    """From the `outputs` that one observation has to the least that all antennas can have got."""
    for axis in (BS, MS):
        if views[axis] is not None:
            kept = through(views[axis], np.eye(len(system.sensing[axis])), 0)
            outputs = DOUBLE.along(kept.conj().T, outputs, axis)
    return system.at_antennas(outputs[None])[0]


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


def _bands(system: System, manifold: Manifold, key: _Key, period: float) -> list[_Band]:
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
            bands.append(_Band(columns, pilots, heard.searchsorted(pilots), frame))
    return bands

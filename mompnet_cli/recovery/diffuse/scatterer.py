"""The diffuse part of single observations: whether there is one, and its estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mompnet_cli.physics.gaps import View, compacted, through
from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.manifold import DOUBLE, SINGLE
from mompnet_cli.physics.system import System
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.coverage import delay_grid
from mompnet_cli.recovery.diffuse import taps
from mompnet_cli.recovery.diffuse.cells import Cells, Scattering
from mompnet_cli.recovery.diffuse.framing import Band, Framing
from mompnet_cli.recovery.fit import Fit

# Rounding: of the mean power: the least noise that single precision can filter against.
_FLOOR = 1e-5
# Tuned: in radians of phase across the band. Paths this close in delay belong to one cluster.
_SAME_DELAY = 0.36
_FALSE_ALARM_RATE = 1e-6  # Chosen: for each window of delays.
# Tuned: the standard deviations by which the residual at the paths' own delays must exceed the
# noise. Each path near the threshold counts as one, since it may be a peak of a diffuse part.
_SIGMAS = 3.5


@dataclass(frozen=True)
class Scatterer:
    """Its methods take the outputs of one observation, and what its gaps leave of them."""

    system: System
    framing: Framing

    def __post_init__(self) -> None:
        loading.load_diffuse()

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
        return self.framing.pilots.response(np.reshape(delays, (1, -1, 1)), SINGLE)[0]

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
        for band in self.framing.bands(views, fit.periods[row]):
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
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """The channel in a `signal` with noise of unit variance, the two parts of its expected
        squared error that `Scattering` names, and whether the Wiener filter had to stand in."""
        system, shares, errors = self.system, self._shares(signal), np.zeros(2)
        signal, channel = compacted(views, signal), np.zeros(system.shape, np.complex64)
        scale = max(math.sqrt(_FLOOR * np.mean(np.abs(signal) ** 2)), 1.0)
        (ms, bs), stood_in = self.framing.ends(views, user), False
        for axis, frame in enumerate((ms, bs)):
            shares = shares.repeat(len(frame.seen) // shares.shape[axis], axis)
        for band in self.framing.bands(views, period):
            own, paths = signal[..., band.seen], clusters[:, band.columns]
            cells = Cells(ms, bs, band.frame)
            found = cells.estimate(own / scale, (paths, clusters[:, band.pilots]), shares)
            if found is None:
                found, stood_in = self._along_frequency(own, views, band, period, paths), True
            else:
                found = found.times(scale)
            channel[..., band.columns] = found.channel
            channel[..., band.pilots] += spread(system, views, found.unsolved)
            # The subcarriers between the pilots lack what the solver has left.
            filled = len(band.columns) / len(band.pilots) - 1
            unsolved = filled * np.vdot(found.unsolved, found.unsolved).real
            errors += found.error + unsolved, found.in_gaps
        return channel, errors, stood_in

    def _along_frequency(
        self, signal: np.ndarray, views: list[View], band: Band, period: float, paths: np.ndarray
    ) -> Scattering:
        """Each output on its own, where the signal is too strong for the solver of all cells."""
        delays = delay_grid(self.system, band.columns, period, taps.OVERSAMPLING)
        grid = self.framing.pilots.response(delays[None, :, None])[0][:, band.columns]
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

"""The diffuse part of single observations: whether there is one, and its estimate."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.hardware import BS, DELAY, MS
from mompnet_cli.physics.manifold import SINGLE
from mompnet_cli.physics.measurement import Measurement
from mompnet_cli.physics.vectors import power
from mompnet_cli.recovery import loading
from mompnet_cli.recovery.diffuse import taps
from mompnet_cli.recovery.diffuse.bands import FALSE_ALARM_RATE, Band, occupied_delays
from mompnet_cli.recovery.diffuse.cells import Cells, Scattering
from mompnet_cli.recovery.diffuse.framing import Framing
from mompnet_cli.recovery.fit import Fit
from mompnet_cli.recovery.threshold import SIGMAS, above_noise

# Rounding: of the mean power: the least noise that single precision can filter against.
_FLOOR = 1e-5
# Tuned: in radians of phase across the band. Paths this close in delay belong to one cluster.
_SAME_DELAY = 0.36


class DiffusePart(NamedTuple):
    """Of one observation, over all bands. The errors are those of `Scattering`."""

    channel: np.ndarray
    error: float
    in_gaps: float
    stood_in: bool  # whether the Wiener filter had to


@dataclass(frozen=True)
class Scatterer:
    """Its methods take an observation's `own` measurement, and values at the data set's outputs."""

    framing: Framing

    def __post_init__(self) -> None:
        loading.load_diffuse()

    @cached_property
    def _same_delay(self) -> float:
        design = self.framing.measurement.axes[DELAY].design
        return float(_SAME_DELAY / (2 * np.pi * design.std() + 1e-9))

    def clusters(self, fit: Fit, row: int) -> np.ndarray:
        """The frequency responses (clusters, subcarrier) of the paths' distinct delays."""
        delays, weights, reach = list[float](), list[float](), self._same_delay
        column = self.framing.measurement.coordinates.index("delay")
        paths = fit.energies[row, : fit.counts[row]] + 1e-300, fit.coordinates[row, :, column]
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
        own: Measurement,
        residual: np.ndarray,
        fit: Fit,
        row: int,
        clusters: np.ndarray,
        faint_paths: int,
    ) -> bool:
        """Whether the paths leave more than the unit noise, at any delay or at their own."""
        # Each path near the threshold may be a peak of scattering, and counts as one deviation.
        if faint_paths > SIGMAS:
            return True
        pilots = own.axes[DELAY]
        rows = own.narrow(residual).reshape(-1, len(pilots))
        for band, frame, _ in self.framing.bands(pilots, fit.periods[row], 1.0):
            spectra = rows[:, band.outputs] @ frame.probes.T
            profile = np.vecdot(spectra.T, spectra.T).real / len(rows) / frame.energies
            if _is_raised(profile, len(rows) * len(band.outputs) / len(profile)):
                return True
        basis = np.linalg.qr(clusters[:, pilots.observed].T)[0]
        # A shift of a path's delay takes nothing from the residual at that delay.
        absorbed = fit.counts[row] * (self.framing.measurement.absorbed - 1 / 2)
        freedom = max(len(rows) * basis.shape[1] - absorbed, 1)
        energy = np.linalg.norm(rows @ basis.conj()) ** 2 + faint_paths * np.sqrt(freedom)
        return bool(above_noise(energy, freedom, 1))

    def __call__(
        self, own: Measurement, signal: np.ndarray, user: int, period: float, clusters: np.ndarray
    ) -> DiffusePart:
        """What a `signal` holds beyond its noise, which has unit variance."""
        signal, pilots = own.narrow(signal), own.axes[DELAY]
        start, share = occupied_delays(signal.reshape(-1, len(pilots)), pilots, period)
        if share < 1:  # The frames begin at zero, so the signal is moved there.
            turns = self.framing.pilots.waves(np.full((1, 1, 1), start), SINGLE)[0, 0]
            moved = signal * turns[pilots.observed].conj()
            if found := self._estimate(own, moved, user, period, clusters * turns.conj(), share):
                return found._replace(channel=found.channel * turns)
        found = self._estimate(own, signal, user, period, clusters, 1.0)
        assert found is not None
        return found

    def _estimate(
        self,
        own: Measurement,
        signal: np.ndarray,
        user: int,
        period: float,
        clusters: np.ndarray,
        share: float,
    ) -> DiffusePart | None:
        """Within a `share` of the delays. Unless that is all, it gives up where the solver does."""
        error, in_gaps, stood_in = 0.0, 0.0, False
        shares, (ms, bs) = _shares(own, signal), self.framing.ends(own, user)
        channel = np.zeros(self.framing.measurement.whole.shape, np.complex64)
        scale = max(math.sqrt(_FLOOR * np.mean(np.abs(signal) ** 2) / share), 1.0)
        for axis, frame in enumerate((ms, bs)):
            shares = shares.repeat(len(frame.observed) // shares.shape[axis], axis)
        for each in self.framing.bands(own.axes[DELAY], period, share):
            band, at_pilots = each.band, clusters[:, each.band.pilots]
            values = each.at_outputs(signal[..., band.outputs])
            observed = each.at_outputs(at_pilots)
            is_inside = 2 * power(observed) > power(at_pilots)
            paths, observed = clusters[is_inside][:, band.columns], observed[is_inside]
            found = Cells(ms, bs, each.frame).estimate(values / scale, (paths, observed), shares)
            if found is not None:
                found = found.times(scale)
            elif share < 1:
                return None
            else:
                found, stood_in = self._along_frequency(own, values, band, period, paths), True
            channel[..., band.columns] = found.channel
            channel[..., band.pilots] += at_antennas(own, each.at_pilots(found.unsolved))
            # The subcarriers between the pilots lack what the solver has left.
            filled = len(band.columns) / len(band.pilots) - 1
            unsolved = filled * np.vdot(found.unsolved, found.unsolved).real
            error += found.error + unsolved
            in_gaps += found.in_gaps
        return DiffusePart(channel=channel, error=error, in_gaps=in_gaps, stood_in=stood_in)

    def _along_frequency(
        self, own: Measurement, signal: np.ndarray, band: Band, period: float, paths: np.ndarray
    ) -> Scattering:
        """Each output on its own, where the signal is too strong for the solver of all cells."""
        delays = band.delays(own.axes[DELAY], period, taps.OVERSAMPLING)
        grid = band.responses(self.framing.pilots, delays)
        along = taps.Taps.of(np.vstack([grid, paths]), band.is_pilot)
        rows, error = along.filtered(signal.reshape(-1, signal.shape[2]))
        channel = at_antennas(own, rows.reshape(*signal.shape[:2], -1))
        # What the outputs do not show of the antennas is left at zero.
        hidden = max(channel.size / rows.size - 1, 0) * np.vdot(channel, channel).real
        return Scattering(channel, np.zeros_like(signal), error / own.gain, hidden)


def _shares(own: Measurement, signal: np.ndarray) -> np.ndarray:
    """The signal's power for each pair of polarizations (MS, BS), over their mean."""
    groups = [axis.groups[:, axis.live] for axis in own.axes if axis.groups is not None]
    if not groups:
        return np.ones((1, 1), np.float32)
    bs, ms = groups
    powers, counts = (bs @ each.sum(axis=2) @ ms.T for each in (np.abs(signal) ** 2, signal != 0))
    excess = np.maximum(powers / np.maximum(counts, 1) - 1, 0.01)
    return (excess.T / excess.mean()).astype(np.float32)


def _is_raised(profile: np.ndarray, values_per_tap: float) -> bool:
    """Whether the mean power in any window of taps, of any width, is beyond what noise reaches."""
    from scipy.special import gammainccinv

    sums = np.concatenate([[0], profile, profile]).cumsum()
    for width in 2 ** np.arange(1, len(profile).bit_length()) + 1:
        highest = (sums[width:] - sums[:-width]).max() * values_per_tap
        if highest > gammainccinv(values_per_tap * width, FALSE_ALARM_RATE):
            return True
    return False


def at_antennas(own: Measurement, outputs: np.ndarray) -> np.ndarray:
    """The least that all antennas can have received, for one observation's `outputs`."""
    return own.axes[BS].undo(own.axes[MS].undo(outputs, MS), BS)

"""A start for training from any phase and any delay on each chain.

Delays come from the lag between the antennas' power-delay profiles, which no phase changes: (I1) in
equations.md. Gains and positions come from the steering vectors of the strongest paths.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from mompnet_cli.calibration.hardware_models import WIDEST_REACH
from mompnet_cli.common import console
from mompnet_cli.common.parallel import parallel_map
from mompnet_cli.common.rows import thinned
from mompnet_cli.learning.initialization.array_fit import ArrayModel, Match
from mompnet_cli.learning.initialization.directions import SteeringVectors
from mompnet_cli.physics import blocks, layouts
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.fourier import Spreading
from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.manifold import DOUBLE, SINGLE
from mompnet_cli.physics.observations import KnownDirections, Observations, shuffled_ranks

_ROWS_EACH, _ROWS_IN_ALL = 100, 400  # Budget: for each user, or more until there are so many.
_ECHOES, _CLOSE = 2, 5  # Tuned: for each observation; taps about a path that no echo is taken from.
_FINENESS = 32  # Chosen: lags for each tap.
_MOST_VECTORS, PURE = 250, 0.03  # Tuned: the vectors that are used, and their greatest impurity.


def initialize(
    data: Observations,
    rows: np.ndarray,
    hardware: Hardware,
    fresh: dict[int, np.ndarray],
    known: KnownDirections | None = None,
) -> Hardware:
    """`hardware`, in which the `fresh` devices of the BS and of the MS are found anew."""
    wanted = rows if len(fresh[BS]) else rows[np.isin(data.users[rows], fresh[MS])]
    if not len(wanted):
        return hardware
    ranks = shuffled_ranks(data.users[wanted])
    most = max(_ROWS_EACH, _ROWS_IN_ALL // len(np.unique(data.users[wanted])))
    start = Start(data, np.sort(wanted[ranks < most]), fresh)
    hardware = start.with_delays(hardware)
    band_ghz = 1e-9 * np.ptp(data.system.offsets_hz)
    if any(np.ptp(each.get("delays", 0)) * band_ghz > 2 for each in hardware.blocks):
        hardware = start.with_delays(hardware)  # Long cables at one end blur the other's lags.
    return start.with_gains(hardware, known and start.phases_from(known, hardware))


class Arrivals(NamedTuple):
    """What one end receives at the strongest D delays of n observations, the strongest first."""

    vectors: np.ndarray  # (n, D, N) at unit norm
    impurities: np.ndarray  # (n, D) the share of the next strongest component, or of the noise
    shares: np.ndarray  # (n, D) of the first one's power


@dataclass(frozen=True)
class Start:
    data: Observations
    rows: np.ndarray
    fresh: dict[int, np.ndarray]

    @classmethod
    def of_the_bs(cls, data: Observations, rows: np.ndarray) -> "Start":
        """One that leaves every MS as it is."""
        return cls(data, rows, {BS: np.zeros(1, int), MS: np.zeros(0, int)})

    def _taps(self, observations: np.ndarray) -> np.ndarray:
        """From observed values to (n, bs, ms, tap), with two taps for each delay cell."""
        pilots = self.data.system.axes[DELAY]
        grid = pilots.grid(2)[:, 0]
        spreading = Spreading.of(pilots.design[pilots.observed, 0], grid[0])
        taps = spreading.spectra(observations.reshape(-1, observations.shape[3]), len(grid))
        return taps.reshape(*observations.shape[:3], -1)

    def _scaled(self, outputs: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs and their noise, so that an observation with a high SNR peaks at one."""
        peaks = np.hypot(np.abs(outputs).max(axis=(1, 2, 3)), 3 * np.sqrt(variances))
        scales = 1 / np.maximum(peaks, 1e-35)
        return outputs * scales.astype(np.float32)[:, None, None, None], variances * scales**2

    def _steering_vectors(
        self, outputs: np.ndarray, variances: np.ndarray
    ) -> tuple[Arrivals, Arrivals]:
        """At the BS and at the MS.

        The echoes come from directions that no user may stand in. A taper keeps the main path out
        of them.
        """
        offsets = self.data.system.offsets_hz[self.data.system.observed]
        taper = np.sin(np.pi * (np.argsort(np.argsort(offsets)) + 0.5) / len(offsets)) ** 2
        sharp, smooth = self._taps(outputs), self._taps(outputs * np.float32(1.63 * taper))
        rows, count = np.arange(len(outputs)), sharp.shape[3]
        matrices, open_taps = [], np.ones((len(outputs), count))
        echoes = _ECHOES if count > 6 * _CLOSE else 0
        for taps in (sharp, *[smooth] * echoes):
            best = np.argmax(open_taps * np.sum(taps.real**2 + taps.imag**2, axis=(1, 2)), axis=1)
            open_taps[rows[:, None], (best[:, None] + np.arange(-_CLOSE, _CLOSE + 1)) % count] = 0
            matrices.append(taps[rows, ..., best])
        stack, noise = np.stack(matrices, 1), variances * len(offsets) * max(outputs.shape[1:3])
        powers = np.sum(np.abs(stack) ** 2, axis=(2, 3))
        shares = powers / (powers[:, :1] + 1e-30)
        at_bs = Arrivals(*_principal(stack, self._groups(BS), noise), shares)
        return at_bs, Arrivals(*_principal(stack.swapaxes(2, 3), self._groups(MS), noise), shares)

    def _groups(self, axis: int) -> list[np.ndarray]:
        """The outputs of each polarization."""
        own = self.data.system.axes[axis]
        if own.groups is None:
            return [np.arange(len(own))]
        return [np.flatnonzero(ports) for ports in own.groups[:, own.live] if ports.any()]

    def _members(self, axis: int, device: int) -> np.ndarray:
        return (self.data.users[self.rows] == device) | (axis == BS)

    def with_delays(self, hardware: Hardware) -> Hardware:
        def lag_spectra(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> tuple:
            """Of each antenna's profile against the middle one's."""
            outputs = system.observe(y).values
            aligned = system.measurement.delayed(outputs, manifolds, users, True, SINGLE)
            taps = self._taps(self._scaled(aligned, variances)[0])
            powers = taps.real**2 + taps.imag**2
            spectra = (fft.rfft(powers.sum(axis=other)) for other in (2, 1))
            bs, ms = (s * s[:, s.shape[1] // 2, None].conj() for s in spectra)
            return bs.sum(axis=0), ms, users

        system, values = self.data.system, hardware.blocks
        if not any("delays" in each for each in values):
            return hardware
        manifolds = system.manifolds(values, observed_only=True)
        totals: dict[int, dict[int, Any]] = {BS: defaultdict(complex), MS: defaultdict(complex)}
        for bs, ms, users in self.data.map(lag_spectra, self.rows):
            totals[BS][0] += bs.astype(complex)
            for user, spectra in zip(users, ms, strict=True):
                totals[MS][user] += spectra.astype(complex)
        for axis, spectra_of in totals.items():
            if "delays" in values[axis]:
                delays = values[axis]["delays"] = values[axis]["delays"].copy()
                for device in set(spectra_of) & set(self.fresh[axis]):
                    lags = 1e9 * _lags(spectra_of[device]) / system.pilot_spacing_hz
                    delays[device, system.live[axis]] += lags
        return Hardware.of(values)

    def arrivals(self, hardware: Hardware) -> tuple[Arrivals, Arrivals]:
        """At the BS and at the MS, without the chains' delays that `hardware` has."""
        system = self.data.system
        manifolds = system.manifolds(hardware.blocks, observed_only=True)

        def of_batch(y: np.ndarray, variances: np.ndarray, users: np.ndarray) -> tuple:
            observed = system.observe(y)
            aligned = system.measurement.delayed(observed.values, manifolds, users, True, SINGLE)
            ends = self._steering_vectors(*self._scaled(aligned, variances))
            lost = 1 - observed.counts[:, :DELAY] / aligned.shape[1:3]
            # What a vector lacks at its own end counts against it as another path would.
            return tuple(
                end._replace(impurities=end.impurities + own[:, None])
                for end, own in zip(ends, lost.T, strict=True)
            )

        return self.data.collect(of_batch, self.rows, "Initializing")

    def phases_from(self, known: KnownDirections, hardware: Hardware) -> np.ndarray:
        """Of the BS's live chains, if its antennas stood as designed."""
        system, rows = self.data.system, np.flatnonzero(known.precisions.any(axis=1))
        vectors = replace(self, rows=rows).arrivals(hardware)[BS].vectors[:, 0]
        turns = vectors * DOUBLE.wave(-known.cosines[rows] @ system.designs[BS][system.live[BS]].T)
        return np.angle(np.linalg.svd(turns, full_matrices=False)[2][0])

    def with_gains(self, hardware: Hardware, bs_phases: np.ndarray | None = None) -> Hardware:
        system, values, found = self.data.system, hardware.blocks, self.arrivals(hardware)

        def fit(job: tuple[int, int]) -> None:
            axis, device = job
            vectors, impurities, _ = found[axis]
            members = self._members(axis, device)[:, None] & np.isfinite(impurities)
            live, ranked = system.live[axis], np.argsort(impurities[members], kind="stable")
            # The very purest may all come from a few directions.
            fewest = np.clip(members.any(axis=1).sum(), 1, _MOST_VECTORS)
            pure = max(np.sum(impurities[members] < PURE), fewest)
            own = thinned(ranked[:pure], _MOST_VECTORS)
            if min(len(live), system.extents[axis]) < 2 or not len(own):
                return
            chosen, (first, *others) = vectors[members][own].astype(complex), self._groups(axis)
            design = system.designs[axis][live]
            phases = bs_phases[first] if axis == BS and bs_phases is not None else None
            array = SteeringVectors(
                chosen[:, first], impurities[members][own], design[first], phases
            ).fit()
            fits = [(ports, _beside(array, chosen, design, first, ports)) for ports in others]
            for group, (mixing, points) in [(first, array), *fits]:
                ports = live[group]
                values[axis]["gains"][device, ports] = mixing.diagonal()
                if "crosstalk" in values[axis]:
                    np.fill_diagonal(mixing, 0)
                    values[axis]["crosstalk"][device][np.ix_(ports, ports)] = mixing
                positions = values[axis]["positions"]
                positions[device, ports] = points.reshape(positions[device, ports].shape)

        for axis in (BS, MS):
            values[axis] = {name: value.copy() for name, value in values[axis].items()}
            for name in set(values[axis]) - {"gains", "positions", "delays"}:
                values[axis][name][self.fresh[axis]] = blocks.BLOCKS[name].ideal
        jobs = [(axis, device) for axis in (BS, MS) for device in self.fresh[axis]]
        list(console.track("Initializing", parallel_map(fit, jobs), len(jobs)))
        return Hardware.of(values)


def _principal(
    matrices: np.ndarray, groups: list[np.ndarray], noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first left singular vector of each of the `groups` of rows, and the greatest impurity."""
    vectors, impurities = np.zeros(matrices.shape[:3], matrices.dtype), np.zeros(matrices.shape[:2])
    for rows in groups:
        left, sizes, _ = np.linalg.svd(matrices[:, :, rows], full_matrices=False)
        powers, vectors[..., rows] = sizes.astype(float) ** 2, left[..., 0]
        others = np.maximum(powers[..., 1:2].sum(axis=2), noise[:, None])
        own = np.divide(others, powers[..., 0], out=others * 0 + np.inf, where=powers[..., 0] > 0)
        impurities = np.maximum(impurities, own)
    return vectors, impurities


def _beside(
    array: ArrayModel, vectors: np.ndarray, design: np.ndarray, first: np.ndarray, ports: np.ndarray
) -> ArrayModel:
    """The `ports` of a second polarization, from the directions that the `first` one's `array`
    finds in `vectors`. Fitted on their own, the two would differ by a linear phase."""
    grid = layouts.direction_grid(design, 4, WIDEST_REACH)
    cosines = Match.best(array, vectors[:, first], grid).cosines
    if np.array_equal(design[ports], design[first]):
        other = array
    else:
        points = design[ports] @ layouts.slopes(design[first], array.points)
        other = ArrayModel(np.eye(len(ports), dtype=complex), points)
    responses = other.waves(cosines) @ other.mixing.T
    turns = np.linalg.svd(vectors[:, ports] * responses.conj(), full_matrices=False)[2][0]
    gains = turns / np.mean(np.abs(responses) ** 2, axis=0)
    gains /= np.sqrt(np.mean(np.abs(gains) ** 2))
    return other._replace(mixing=gains[:, None] * other.mixing)


def _lags(spectra: np.ndarray) -> np.ndarray:
    """From cross-spectra (N, lags) to delays about their mean, as shares of the range."""
    without_mean = spectra * (np.arange(spectra.shape[1]) > 0)
    correlations = fft.irfft(without_mean, _FINENESS * spectra.shape[1])
    lags = correlations.argmax(axis=1) / correlations.shape[1]
    centre = np.angle(np.exp(2j * np.pi * lags).sum()) / (2 * np.pi)
    lags = wrapped(lags - centre)
    return lags - lags.mean()

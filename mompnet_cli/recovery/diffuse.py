"""Scattering that no few paths describe, as a Gaussian process over AoA, AoD and delay.

Each cell of a grid over all three holds a wave with a random gain. The cells' powers are fitted to
an observation by sparse Bayesian learning, and give its LMMSE estimate. The labels D1 to D4 refer
to equations.md. Everything here is in units of the noise's standard deviation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.frames import Frame, analyse, combine

# Budget: rounds of learning, and the most steps of the solver in each. It usually needs three, but
# far more where a sharp edge of the delay profile stands 40 dB above the noise, or among gaps.
_ROUNDS, _MOST_STEPS = 5, 500
# Tuned: the error for each value at which the solver stops, in the last round and before it.
_LAST_TOLERANCE, _TOLERANCE = 0.001, 0.01
# Tuned: for a cell's own power, for one that all AoDs share, and for one that all directions
# share. Each starts at a share of the periodogram, and grows only where the evidence exceeds a
# penalty. A path's own delay is likelier than the grid's, and so has the last penalty.
_STARTS, _PENALTIES, _PATH_PENALTY = (0.3, 0.03, 0.09), (2.0, 1.5, 1.08), 1.6
_PATH_START, _FLOOR, _DAMPING = 2.7, 0.05, 0.85  # Tuned: with those.
# Tuned: a delay is estimated if its cells' squared excess is this many times that of noise, or if
# it pools at least this share of its power with such delays.
_RAISED, _NEAR = 4.0, 0.001
_UNSEEN = 0.012  # Tuned: the power that the other delays hold on average, for each value.
# Tuned: the posterior misses what the penalties have pruned, and what a calibration leaves.
_OVERCONFIDENCE = 1.5


class Scattering(NamedTuple):
    channel: np.ndarray  # at all antennas and subcarriers
    unsolved: np.ndarray  # what the solver has not yet assigned to any cell, at the outputs
    error: float  # the expected squared error of the channel


@dataclass(frozen=True)
class Cells:
    """The grid of one observation."""

    frames: Sequence[Frame]  # of the BS, the MS and the delays
    shares: np.ndarray  # (G_bs, G_ms, 1) how the power differs between polarizations

    def _each(self, name: str) -> list[np.ndarray]:
        return [getattr(frame, name) for frame in self.frames]

    @cached_property
    def _energies(self) -> np.ndarray:
        bs, ms, delays = self._each("energies")
        return bs[:, None, None] * ms[:, None] * delays

    def _pooled(self, values: np.ndarray) -> list[np.ndarray]:
        """Over each cell's neighbours, over all AoDs as well, and over all directions."""
        near = analyse(self._each("pooling"), values)
        across = near.mean(axis=1, keepdims=True)
        return [near, across, across.mean(axis=0, keepdims=True)]

    def estimate(self, signal: np.ndarray) -> Scattering:
        """What `signal` holds beyond its noise."""
        is_of_path = np.arange(len(self.frames[2].seen)) >= len(self.frames[2].tight)
        redundancy = np.prod([len(each) / each.shape[1] for each in self._each("tight")])
        excess = self._pooled(_power(analyse(self._each("probes"), signal)) - self._energies)
        starts = (np.where(is_of_path, _PATH_START, 1) * start / redundancy for start in _STARTS)
        parts = [
            np.maximum(e, _FLOOR) * s.astype("f4") for e, s in zip(excess, starts, strict=True)
        ]
        kept = is_of_path | self._stand_out(excess[0])
        kept |= not kept.any()  # Scattering that is faint at every delay needs them all.
        cells = Cells([*self.frames[:2], self.frames[2].only(kept)], self.shares)
        own = np.where(is_of_path[kept], _PATH_PENALTY, _PENALTIES[0]).astype("f4")
        parts = [part.compress(kept, axis=2) for part in parts]
        found = cells._learn(signal, parts, (own, *_PENALTIES[1:]))
        unseen = self._energy_of(np.broadcast_to(~kept * _UNSEEN / redundancy, excess[0].shape))
        return found._replace(error=found.error + unseen)

    def _energy_of(self, powers: np.ndarray) -> float:
        """The expected energy of a channel whose cells have these `powers`."""
        sizes = [np.vecdot(each, each).real[None] for each in self._each("whole")]
        return analyse(sizes, powers).item()

    def _stand_out(self, excess: np.ndarray) -> np.ndarray:
        """Which delays are worth the time: their cells, or those next to them, exceed the noise."""
        of_noise = np.prod([frame.scatter for frame in self.frames]) / 2
        is_raised = np.mean(np.maximum(excess, 0) ** 2, axis=(0, 1)) > _RAISED * of_noise
        is_raised[len(self.frames[2].tight) :] = False
        return self.frames[2].pooling @ is_raised > _NEAR

    def _learn(self, signal: np.ndarray, parts: list[np.ndarray], penalties: tuple) -> Scattering:
        """From a first guess at the three `parts` of the cells' powers."""
        solution, correlations = np.zeros_like(signal), np.zeros(self._energies.shape, np.complex64)
        for left in range(_ROUNDS, -1, -1):
            powers = self.shares * (parts[0] + (parts[1] + parts[2]))  # (D1)
            noise_shares = 1 / (analyse(self._each("crowding"), powers) + 1)
            unsolved = self._solve(signal, powers, noise_shares, solution, correlations, not left)
            if left:  # (D3)
                found = self._pooled(self.shares * _power(correlations))
                expected = self._pooled(self.shares * self._energies * noise_shares)
                for part, *evidence, penalty in zip(parts, found, expected, penalties, strict=True):
                    part *= (evidence[0] / (penalty * evidence[1] + 1e-30)) ** _DAMPING
                    np.clip(part, 1e-9, 1e9, out=part)
        error = _OVERCONFIDENCE * self._energy_of(powers * noise_shares)  # (D4)
        return Scattering(combine(self._each("whole"), powers * correlations), unsolved, error)

    def _solve(
        self,
        signal: np.ndarray,
        powers: np.ndarray,
        noise_shares: np.ndarray,
        solution: np.ndarray,
        correlations: np.ndarray,
        is_last: bool,
    ) -> np.ndarray:
        """Improve the `solution` of (D2), and its `correlations` with the cells, in place by
        conjugate gradients. Returns what it still leaves of the signal."""
        seen, probes, tight = self._each("seen"), self._each("probes"), self._each("tight")
        tight_probes = [each.conj() for each in tight]
        signal_shares = 1 - noise_shares[..., : len(tight[2])]
        # The powers have changed, and the last solution unscaled can be far worse than none.
        image = solution + combine(seen, powers * correlations)
        length = np.vdot(solution, signal).real / (np.vdot(solution, image).real + 1e-30)
        solution *= length
        correlations *= length
        unsolved = signal - length * image
        direction, before = np.zeros_like(signal), np.inf
        for _ in range(_MOST_STEPS):
            scaled = unsolved - combine(tight, signal_shares * analyse(tight_probes, unsolved))
            size = np.vdot(unsolved, scaled).real
            if not size > (_LAST_TOLERANCE if is_last else _TOLERANCE) * signal.size:
                break
            direction, before = scaled + np.float32(size / before) * direction, size
            along = analyse(probes, direction)
            image = direction + combine(seen, powers * along)
            length = size / np.vdot(direction, image).real
            solution += length * direction
            correlations += length * along
            unsolved -= length * image
        return unsolved


def _power(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2

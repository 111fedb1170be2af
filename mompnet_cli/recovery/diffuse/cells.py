"""Scattering that no few paths describe, as a Gaussian process over AoA, AoD and delay.

Each cell of a grid over all three holds a wave with a random gain. The cells' powers are fitted to
an observation by sparse Bayesian learning, and give its LMMSE estimate. The labels D1 to D5 refer
to equations.md. Everything here is in units of the noise's standard deviation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.recovery.diffuse.frames import Frame
from mompnet_cli.recovery.diffuse.kronecker import Product
from mompnet_cli.recovery.diffuse.sparse_bayes import Grid, excess, learn

# Tuned: the error for each value at which the solver stops, in each round of learning and after.
_TOLERANCES = np.array([0.02, 0.02, 0.02, 0.002])
# Budget: the solver's steps in a round. It usually needs five, but hundreds where a sharp edge of
# the delay profile stands 50 dB above the noise, above all among gaps.
_MOST_STEPS = 150
# Tuned: for a cell's own power, for one that all AoDs share, and for one that all directions
# share. Each starts at a share of the periodogram, and grows only where the evidence exceeds a
# penalty. A path's own delay is likelier than the grid's, and so has the last penalty.
_STARTS, _PENALTIES, _PATH_PENALTY = (0.1, 0.03, 0.07), (2.0, 1.25, 1.16), 1.4
# Tuned: how much higher the power at a path's own delay starts, and the least start of any.
_PATH_START, _FLOOR = 2.0, 0.05
# Tuned: a delay is estimated if its cells' squared excess is this many times that of noise, or if
# it pools at least this share of its power with such delays.
_RAISED, _NEAR = 8.0, 0.001
_LEFT_OUT = 0.012  # Tuned: the power that the other delays hold on average, for each value.
# Tuned: the posterior misses what the penalties have pruned, and what a calibration leaves.
_OVERCONFIDENCE = 1.5
_COMPLETE = 1e-4  # Rounding: an axis that hides less than this share has no gaps.

# The frequency responses of the paths' own delays, at all subcarriers and at the pilots.
Paths = tuple[np.ndarray, np.ndarray]


class Scattering(NamedTuple):
    channel: np.ndarray  # at all antennas and subcarriers
    unsolved: np.ndarray  # what the solver has not yet assigned to any cell, at the outputs
    error: float  # the expected squared error of the channel, if it had no gaps
    in_gaps: float  # what gaps or beams add to that

    def times(self, scale: float) -> "Scattering":
        return Scattering(
            channel=self.channel * scale,
            unsolved=self.unsolved * scale,
            error=self.error * scale**2,
            in_gaps=self.in_gaps * scale**2,
        )


@dataclass(frozen=True)
class Cells:
    """A grid over all three axes."""

    ms: Frame
    bs: Frame
    delays: Frame

    @cached_property
    def _grid(self) -> Grid:
        factors = self.ms.matrices, self.bs.matrices, self.delays.matrices, self.delays.transposes
        energies = np.outer(self.ms.energies, self.bs.energies)[..., None] * self.delays.energies
        return Grid._make([*map(Product, *factors), energies])

    def estimate(self, signal: np.ndarray, paths: Paths, shares: np.ndarray) -> Scattering | None:
        """What `signal` (bs, ms, pilot) holds beyond its noise, or None if the solver cannot find
        that. `shares` (G_ms, G_bs) says how the power differs between polarizations."""
        signal = np.ascontiguousarray(signal.swapaxes(0, 1), np.complex64).view(np.float32)
        kept = self._stand_out(excess(self._grid, signal))
        # Scattering that is faint at every delay needs them all, unless paths show where it is.
        if not kept.any():
            kept[: 1 if len(paths[0]) else None] = True  # The solver needs one in any case.
        delays = self.delays.refined(np.flatnonzero(kept), *paths)
        grid = replace(self, delays=delays)._grid
        is_of_path = np.arange(len(delays.observed)) >= len(delays.tight)
        penalties = np.array(_PENALTIES, np.float32)[:, None].repeat(len(is_of_path), axis=1)
        penalties[0, is_of_path] = _PATH_PENALTY
        starts = self._starts(excess(grid, signal), is_of_path)
        shares = shares[..., None].repeat(len(is_of_path), axis=2)
        *found, powers, noise_shares, is_solved = learn(
            grid, shares, signal, starts, penalties, _TOLERANCES, _MOST_STEPS
        )
        if not is_solved:
            return None
        sizes = np.outer(self.ms.sizes, self.bs.sizes)
        errors = _OVERCONFIDENCE * powers * noise_shares * (sizes[..., None] * delays.sizes)  # (D4)
        left_out = _LEFT_OUT / self._redundancy * sizes.sum() * (self.delays.sizes @ ~kept)
        channel, unsolved = (each.view(np.complex64).swapaxes(0, 1) for each in found)
        in_gaps = self._in_gaps(errors, noise_shares)
        return Scattering(channel, unsolved, float(errors.sum() + left_out), in_gaps)

    def _in_gaps(self, errors: np.ndarray, noise_shares: np.ndarray) -> float:
        """(D5) A gap can be filled in only as far as its axis has cells that hold little signal."""
        total = 0.0
        for axis, frame in enumerate((self.ms, self.bs, self.delays)):
            if frame.hidden > _COMPLETE:
                # Delays that were left out hold only noise.
                cells = max(len(frame.observed), errors.shape[axis])
                share = (noise_shares.sum(axis) + (cells - errors.shape[axis])) / cells
                total += frame.hidden * np.vdot(errors.sum(axis), 1 / share - 1)
        return float(total)

    @cached_property
    def _redundancy(self) -> float:
        """The number of cells for each observed value."""
        frames = self.ms, self.bs, self.delays
        return math.prod(len(frame.observed) / frame.observed.shape[1] for frame in frames)

    def _stand_out(self, excesses: np.ndarray) -> np.ndarray:
        """Which delays are worth the time: their cells, or those next to them, exceed the noise."""
        of_noise = self.bs.scatter * self.ms.scatter * self.delays.scatter / 2
        above = np.maximum(excesses, 0).reshape(-1, excesses.shape[2])
        is_raised = np.einsum("ck,ck->k", above, above) > _RAISED * of_noise * len(above)
        return self.delays.pooling @ is_raised > _NEAR

    def _starts(self, excesses: np.ndarray, is_of_path: np.ndarray) -> tuple[np.ndarray, ...]:
        """A first guess at the three parts of the powers."""
        scale = np.where(is_of_path, _PATH_START, 1).astype(np.float32) / self._redundancy
        across = excesses.mean(axis=0, keepdims=True)
        parts = zip((excesses, across, across.mean(axis=1, keepdims=True)), _STARTS, strict=True)
        return tuple(np.maximum(part, _FLOOR) * (start * scale) for part, start in parts)

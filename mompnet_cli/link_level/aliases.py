"""Tell from a slot's data symbols which paths arrive after their comb's window of delays.

On its own comb, such a path looks exactly like one that is a whole window earlier. On the other
subcarriers the two differ by a known phase, and the wrong one leaves a residual behind the
equalizer. The labels A1 and A2 refer to equations.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from mompnet_cli.recovery.diffuse.frames import Frame

# Tuned: the most rounds of equalizing and moving, and by how many windows a path may be late.
_ROUNDS, _LATEST = 8, 2
_CAUTION = 3.0  # Tuned: in noise powers. A cell with less evidence than this is hardly moved.
_MARGIN = 0.02  # Tuned: shares this near to 0 or 1 are rounded, so that they do not drift.
_SILENT = 0.3  # Derived: equalized noise has a power of at most 1/4, and data of nearly 1.
_SETTLED = 0.02  # Budget: of the noise's power. A round that changes less is the last.


class Stream(NamedTuple):
    """One stream in one slot, at the P symbols that hold its pilots."""

    channels: np.ndarray  # (P, antenna, subcarrier)
    weights: np.ndarray  # (symbol, P), which interpolate to all symbols
    errors: np.ndarray  # (symbol,) the variances, if no path is later than the comb's window
    late: float  # the power near that window's end, which grows with such paths
    turns: np.ndarray  # (P, subcarrier) the phase factor of a path that is one window later


@dataclass(frozen=True)
class Aliases:
    directions: Frame  # of the receiving array
    is_data: np.ndarray  # (symbol, subcarrier)
    places: np.ndarray  # (subcarrier,) on the FFT's grid, from 0
    scales: np.ndarray  # (antenna, 1) by which the outputs were multiplied; `directions` lack them

    def resolved(
        self, y: np.ndarray, streams: Sequence[Stream], noise: float
    ) -> tuple[list[np.ndarray], float | None]:
        """The streams' channels with their late paths moved, and the power that they still leave
        of one value of `y` (antenna, symbol, subcarrier), or None if `y` cannot show that.

        `noise` includes the errors that the channels are known to have.
        """
        channels, spare = [each.channels for each in streams], 1 - len(streams) / len(y)
        if spare <= 0 or not self.is_data.any():
            return channels, None
        received = np.ascontiguousarray(y.transpose(1, 2, 0)[self.is_data.any(axis=1)])
        cells = [self._analyse(each / self.scales) for each in channels]
        shares = [np.zeros((_LATEST, *each.shape[1:]), np.float32) for each in cells]
        for _ in range(_ROUNDS):
            symbols, residual = self._equalize(received, streams, channels, noise)
            left = np.vdot(residual, residual).real / (self.is_data.sum() * len(y) * spare)
            sending = np.sum(np.abs(symbols) ** 2, axis=(1, 2)) > _SILENT * self.is_data.sum()
            if not sending.any():
                return channels, None
            before = channels.copy()
            for n in np.flatnonzero(sending).tolist():
                channels[n] = self._move(
                    streams[n], cells[n], shares[n], symbols[n], residual, spare, left
                )
            changes = (np.mean(np.abs(a - b) ** 2) for a, b in zip(before, channels, strict=True))
            if sum(changes) < _SETTLED * noise:
                break
        return channels, float(left)

    def _equalize(
        self, y: np.ndarray, streams: Sequence[Stream], channels: list[np.ndarray], noise: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The LMMSE symbols (stream, symbol, subcarrier), and what they leave of `y`; (L1)."""
        rows = self.is_data.any(axis=1)
        pairs = zip(streams, channels, strict=True)
        h = np.stack([np.tensordot(each.weights[rows], own.mT, 1) for each, own in pairs], axis=2)
        adjoint = h.conj()
        gram = adjoint @ h.mT
        gram += (noise + 1e-6 * np.abs(gram).max() + 1e-30) * np.eye(len(streams), dtype=np.float32)
        symbols = np.linalg.solve(gram, adjoint @ y[..., None]) * self.is_data[rows, :, None, None]
        residual = (y - (symbols.mT @ h)[:, :, 0]) * self.is_data[rows, :, None]
        return np.moveaxis(symbols[..., 0], 2, 0), residual

    def _move(
        self,
        stream: Stream,
        cells: np.ndarray,
        shares: np.ndarray,
        symbols: np.ndarray,
        residual: np.ndarray,
        spare: float,
        left: float,
    ) -> np.ndarray:
        """Update the `shares` of each cell that are late, in place, and apply them; (L2)."""
        weights = stream.weights[self.is_data.any(axis=1)]
        slopes = np.tensordot(weights.conj().T, residual * symbols.conj()[..., None], 1).mT
        slopes *= self.scales
        overlaps = weights.conj().T * np.mean(np.abs(symbols) ** 2, axis=1) @ weights
        energies = np.sum(cells.conj() * np.tensordot(overlaps, cells, 1), axis=0).real
        curvature = spare * self.directions.pooling @ energies
        turns = [stream.turns[:, None] ** late for late in range(1, _LATEST + 1)]
        for share, turn in zip(shares, turns, strict=True):
            if np.abs(turn - 1).max() > 1e-3:
                slope = np.sum(cells.conj() * self._analyse(turn.conj() * slopes), axis=0).real
                evidence = curvature * share + self.directions.pooling @ slope
                best = evidence / (curvature + _CAUTION * left + 1e-30)
                share[:] = np.clip((best - _MARGIN) / (1 - 2 * _MARGIN), 0, 1)
        shares /= np.maximum(shares.sum(axis=0), 1)
        moved = (
            (turn - 1) * self._combine(share * cells)
            for share, turn in zip(shares, turns, strict=True)
        )
        return stream.channels + self.scales * sum(moved)

    def _analyse(self, values: np.ndarray) -> np.ndarray:
        """From (P, antenna, subcarrier) to (P, direction, delay), with two cells for each."""
        padded = np.zeros((*values.shape[:2], 2 * self.places.max() + 2), np.complex64)
        padded[..., self.places] = values
        return self.directions.tight.conj() @ fft.ifft(padded, norm="ortho")

    def _combine(self, cells: np.ndarray) -> np.ndarray:
        return fft.fft(self.directions.tight.T @ cells, norm="ortho")[..., self.places]

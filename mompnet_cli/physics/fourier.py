"""Correlation with evenly spaced delays by an FFT, wherever the pilots lie."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.manifold import SINGLE

# Derived: cubic interpolation between so many slots for each unit of position errs by under 1%.
_FINENESS, INTERPOLATION_ERROR = 4, 0.01


class Spreading(NamedTuple):
    """For elements at the positions P, and θ = `first` + u with u from 0 to 1,

        exp(-j2π P θ) ≈ Σ_w `weights`[w] exp(+j2π `slots`[w] u / `fineness`),

    apart from a phase that all elements share. It is exact if they are whole numbers apart.
    """

    slots: np.ndarray  # (W, N), from 0
    weights: np.ndarray  # (W, N)
    fineness: int

    @classmethod
    def of(cls, positions: np.ndarray, first: float) -> "Spreading":
        offsets = positions.max() - positions
        if np.abs(offsets - np.rint(offsets)).max() < 1e-7:
            return cls(np.rint(offsets).astype(int)[None], SINGLE.wave(offsets * first)[None], 1)
        below, f = np.divmod(_FINENESS * offsets, 1)
        slots = below.astype(int) + np.arange(4)[:, None]
        lagrange = [(2 - f) * (f - 1) * f / 6, (f - 2) * (f - 1) * (f + 1) / 2]
        lagrange += [(2 - f) * f * (f + 1) / 2, (f - 1) * f * (f + 1) / 6]
        # It is most exact in the middle of the range.
        turns = SINGLE.wave(offsets * (first + 0.5) - slots / (2 * _FINENESS))
        return cls(slots, SINGLE.working(turns * lagrange), _FINENESS)

    def spectra(self, values: np.ndarray, count: int) -> np.ndarray:
        """The correlations of `values` (rows, N) with `count` evenly spaced θ, (rows, count)."""
        from scipy import fft, sparse

        length, elements = self.fineness * count, np.indices(self.slots.shape)[1]
        entries = self.weights.ravel(), (elements.ravel(), self.slots.ravel() % length)
        spread = values @ sparse.csr_array(entries, shape=(values.shape[1], length))
        return fft.ifft(spread, norm="forward")[:, :count]

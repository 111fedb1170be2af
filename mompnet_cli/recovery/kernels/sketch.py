"""Correlation with a whole dictionary at once: coarse and fast if its atoms are a DFT's."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.fourier import INTERPOLATION_ERROR, Spreading
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.recovery.kernels.compiled import compiled
from mompnet_cli.recovery.kernels.vectors import multiply_in_place, product

_FEWEST_SLOTS = 24  # Tuned: below this, one small matrix is faster.
_LONGEST_ROW = 32  # Budget: the inputs of the matrix product. The FFT does the rest.


class Sketch(NamedTuple):
    """A linear map from a signal to its correlation with G atoms, each up to its phase.

    A DFT of length G = B·G' is taken in two steps, with the input laid out in B rows: a matrix
    product along the rows, twiddle factors, and an FFT across the rows. Any other map has B = 1.
    """

    places: np.ndarray  # (W, N) of each element in the flattened input
    weights: np.ndarray  # (W, N)
    along: np.ndarray  # (inputs in a row, G')
    twiddles: np.ndarray  # (B·G',)
    roots: np.ndarray  # (B,) of unity
    cells: np.ndarray  # (G, 2) the range of the dictionary's atoms that each value stands for
    floor: float  # No cell below this share of the highest power holds the best atom.


def dense_sketch(atoms: np.ndarray, kept: np.ndarray | None = None) -> Sketch:
    """Of `atoms` (A, N), those that are `kept` or else all."""
    kept, one = np.arange(len(atoms)) if kept is None else kept, np.ones(1, np.complex64)
    along = np.ascontiguousarray(atoms[kept].conj().T)
    return Sketch(
        places=kept[None, :0].copy(),
        weights=one[None].copy(),
        along=along,
        twiddles=one,
        roots=one,
        cells=np.column_stack([kept, kept + 1]),
        floor=1.0,
    )


def of_inputs(sketch: Sketch, kept: np.ndarray) -> Sketch:
    """The same map, for a signal that has only the `kept` elements."""
    if len(sketch.roots) == 1:
        return sketch._replace(along=sketch.along[kept])
    return sketch._replace(places=sketch.places.take(kept, 1), weights=sketch.weights.take(kept, 1))


def is_a_dft(manifold: Manifold, grid: np.ndarray) -> bool:
    """Whether a `fourier_sketch` is exact, and faster than a dense one."""
    if not manifold.is_diagonal or grid.shape[1] != 1:
        return False
    positions = manifold.positions[0, :, 0]
    return bool(
        _FEWEST_SLOTS <= np.ptp(positions) < len(grid) / 3
        and Spreading.of(positions, 0).fineness == 1
        and np.abs(np.diff(grid[:, 0]) * len(grid) - 1).max() < 1e-7
    )


def fourier_sketch(manifold: Manifold, grid: np.ndarray, oversampling: int) -> Sketch:
    """With `oversampling` values for each resolution cell, if M is diagonal and `grid` is even."""
    positions, step = manifold.positions[0, :, 0], grid[1, 0] - grid[0, 0]
    slots, weights, fineness = Spreading.of(positions, grid[0, 0])
    length = slots.max() + 1
    rows = 2 ** int(max(np.log2(length) / 2, np.ceil(np.log2(length / _LONGEST_ROW))))
    inputs = -(-length // rows)
    columns = oversampling * inputs
    size, row, column = rows * columns, np.arange(rows), np.arange(columns)
    reversal = row.reshape([2] * (rows.bit_length() - 1)).T.ravel()  # of bits, for the FFT
    stride = fineness / (size * step)  # in atoms, from one value to the next
    centres = stride * np.arange(min(np.ceil((len(grid) - 1) / stride) + 1, size))
    reach = (stride + 1) / 2
    # Bernstein's inequality bounds how far the correlation falls from a peak: to the nearest atom,
    # and to the nearest of these values.
    to_atom = min(np.pi * np.ptp(positions) * step / 2, np.pi / 2)
    fall = (stride * to_atom) ** 2 / 2 + 2 * INTERPOLATION_ERROR * (fineness > 1)
    return Sketch(
        places=reversal[slots % rows] * inputs + slots // rows,
        weights=SINGLE.working(weights * manifold.mixing[0].conj()),
        along=SINGLE.wave(np.outer(np.arange(inputs), column) / columns),
        twiddles=SINGLE.wave(np.outer(reversal, column) / size).ravel(),
        roots=SINGLE.wave(row / rows),
        cells=np.array([np.ceil(centres - reach), np.floor(centres + reach) + 1], int).T.copy(),
        floor=float(max(np.cos(to_atom) - fall, 0) ** 2),
    )


@compiled
def spectrum(sketch: Sketch, signal: np.ndarray) -> np.ndarray:
    """The G correlations with `signal` (N,)."""
    rows, places, weights = len(sketch.roots), sketch.places, sketch.weights
    if rows == 1:
        return signal @ sketch.along
    inputs = np.zeros(rows * len(sketch.along), np.complex64)
    for w in range(len(places)):
        for n in range(len(signal)):
            inputs[places[w, n]] += weights[w, n] * signal[n]
    halfway = product(inputs.reshape(rows, -1), sketch.along)
    multiply_in_place(halfway.reshape(-1), sketch.twiddles)
    _transform_across(halfway.view(np.float32), sketch.roots)
    return halfway.reshape(-1)[: len(sketch.cells)]


@compiled
def _transform_across(parts: np.ndarray, roots: np.ndarray) -> None:
    """A radix-2 FFT of each column, in place, from rows in bit-reversed order."""
    span = 1
    while span < len(parts):
        for upper in range(len(parts)):
            if not upper & span:
                lower, root = upper + span, roots[upper % span * len(parts) // (2 * span)]
                for i in range(parts.shape[1] // 2):
                    a = complex(parts[upper, 2 * i], parts[upper, 2 * i + 1])
                    b = root * complex(parts[lower, 2 * i], parts[lower, 2 * i + 1])
                    parts[upper, 2 * i], parts[upper, 2 * i + 1] = a.real + b.real, a.imag + b.imag
                    parts[lower, 2 * i], parts[lower, 2 * i + 1] = a.real - b.real, a.imag - b.imag
        span *= 2

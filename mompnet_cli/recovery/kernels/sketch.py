"""Correlation with a whole dictionary at once: coarse and fast if its atoms are a DFT's."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.recovery.kernels.compiled import compiled
from mompnet_cli.recovery.kernels.vectors import multiply_in_place, product

_FEWEST_SLOTS = 24  # Tuned: below this, one small matrix is faster.


class Sketch(NamedTuple):
    """A linear map from a signal to its correlation with G atoms, each up to its phase.

    A DFT of length G = B·G' is taken in two steps, with the input laid out in B rows: a matrix
    product along the rows, twiddle factors, and an FFT across the rows. Any other map has B = 1.
    """

    places: np.ndarray  # (N,) of each element in the flattened input
    weights: np.ndarray  # (N,)
    along: np.ndarray  # (inputs in a row, G')
    twiddles: np.ndarray  # (B·G',)
    roots: np.ndarray  # (B,) of unity
    cells: np.ndarray  # (G, 2) the range of the dictionary's atoms that each value stands for
    floor: float  # No cell below this share of the highest power holds the best atom.


def dense_sketch(atoms: np.ndarray, kept: np.ndarray | None = None) -> Sketch:
    """Of `atoms` (A, N), those that are `kept` or else all."""
    kept, one = np.arange(len(atoms)) if kept is None else kept, np.ones(1, np.complex64)
    along = np.ascontiguousarray(atoms[kept].conj().T)
    return Sketch(kept[:0], one, along, one, one, np.column_stack([kept, kept + 1]), 1.0)


def of_inputs(sketch: Sketch, kept: np.ndarray) -> Sketch:
    """The same map, for a signal that has only the `kept` elements."""
    if len(sketch.roots) == 1:
        return sketch._replace(along=sketch.along[kept])
    return sketch._replace(places=sketch.places[kept], weights=sketch.weights[kept])


def fourier_sketch(manifold: Manifold, grid: np.ndarray, oversampling: int) -> Sketch | None:
    """A DFT with `oversampling` values a slot, if `grid` covers one period of a lattice."""
    offsets = manifold.positions[0, :, 0].max() - manifold.positions[0, :, 0]
    slots, atoms = np.rint(offsets).astype(int), len(grid)
    if not (
        manifold.is_diagonal
        and _FEWEST_SLOTS <= slots.max() < atoms / 3
        and np.abs(offsets - slots).max() < 1e-7
        and np.array_equal(grid, np.linspace(0, 1, atoms, endpoint=False)[:, None])
    ):
        return None
    rows = 2 ** int(np.log2(slots.max() + 1) / 2)
    inputs = slots.max() // rows + 1
    columns = oversampling * inputs
    size, row, column = rows * columns, np.arange(rows), np.arange(columns)
    reversal = row.reshape([2] * (rows.bit_length() - 1)).T.ravel()  # of bits, for the FFT
    centres, reach = np.arange(size) * atoms / size, (atoms / size + 1) / 2
    # Bernstein's inequality bounds how far the correlation falls from a peak: to the nearest atom,
    # and to the nearest of these values.
    to_atom, to_value = (np.pi * slots.max() / (2 * count) for count in (atoms, size))
    return Sketch(
        places=reversal[slots % rows] * inputs + slots // rows,
        weights=SINGLE.working(manifold.mixing[0].conj()),
        along=SINGLE.wave(np.outer(np.arange(inputs), column) / columns),
        twiddles=SINGLE.wave(np.outer(reversal, column) / size).ravel(),
        roots=SINGLE.wave(row / rows),
        cells=np.array([np.ceil(centres - reach), np.floor(centres + reach) + 1], int).T.copy(),
        floor=float(max(np.cos(to_atom) - to_value**2 / 2, 0) ** 2),
    )


@compiled
def spectrum(sketch: Sketch, signal: np.ndarray) -> np.ndarray:
    """The G correlations with `signal` (N,)."""
    rows, places, weights = len(sketch.roots), sketch.places, sketch.weights
    if rows == 1:
        return signal @ sketch.along
    inputs = np.zeros(rows * len(sketch.along), np.complex64)
    for n in range(len(signal)):
        inputs[places[n]] = weights[n] * signal[n]
    halfway = product(inputs.reshape(rows, -1), sketch.along)
    multiply_in_place(halfway.reshape(-1), sketch.twiddles)
    _transform_across(halfway.view(np.float32), sketch.roots)
    return halfway.reshape(-1)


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

"""Responses at any coordinates, and their slopes."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.manifold import Manifold
from mompnet_cli.recovery.kernels.compiled import compiled, variable
from mompnet_cli.recovery.kernels.vectors import multiply_in_place, outer_rows

# The Taylor series of sin(πx) / x and of cos(πx) in x², highest power first.
_TERMS = np.cumprod([1, *(np.pi / np.arange(1, 14))]) * (-1) ** (np.arange(14) // 2)
_SINE, _COSINE = (tuple(map(np.float32, _TERMS[start::-2])) for start in (13, 12))


class Elements(NamedTuple):
    """One device's `Manifold`, as compiled code takes it."""

    positions: np.ndarray  # Pᵀ, (C, N)
    mixing: np.ndarray  # Mᵀ, (N, outputs); or (1, N), if it is diagonal

    @classmethod
    def of(cls, manifold: Manifold, coordinates: int) -> "Elements":
        mixing = manifold.mixing[:1] if manifold.is_diagonal else manifold.mixing[0].T
        positions = manifold.positions[0].T[:coordinates]
        return cls(np.array(positions, float, order="C"), np.array(mixing, np.complex64, order="C"))


@compiled
def _wave(cycles: float) -> tuple[np.float32, np.float32]:
    """The parts of exp(+j2π cycles). Unlike the library's sine, a polynomial vectorizes."""
    x = np.float32(cycles - np.rint(cycles))
    sine = cosine = np.float32(0)
    for term in range(len(_SINE)):
        sine, cosine = sine * x * x + _SINE[term], cosine * x * x + _COSINE[term]
    sine *= x
    return cosine * cosine - sine * sine, np.float32(2) * sine * cosine


@compiled
def responses(elements: Elements, coordinates: np.ndarray, column: int, slopes: int) -> np.ndarray:
    """K rows of a(θ), then K rows of ∂a/∂θ for each of the first `slopes` coordinates.

    This dimension's θ starts at `column` of `coordinates` (K, all).
    """
    positions, mixing = elements
    count, length = len(coordinates), positions.shape[1]
    rows, cycles = np.empty(((1 + slopes) * count, length), np.complex64), np.empty(length)
    for k in range(count):
        cycles.fill(0)
        for c in range(len(positions)):
            theta = coordinates[k, column + c]
            for n in range(length):
                cycles[n] += theta * positions[c, n]
        parts = rows[k].view(np.float32)
        for n in range(length):
            parts[2 * n], parts[2 * n + 1] = _wave(cycles[n])
        if len(mixing) == 1:
            multiply_in_place(rows[k], mixing[0])
        for c in range(slopes):
            slope = rows[(1 + c) * count + k].view(np.float32)
            for n in range(length):
                rate = np.float32(2 * np.pi * positions[c, n])
                slope[2 * n], slope[2 * n + 1] = -rate * parts[2 * n + 1], rate * parts[2 * n]
    return rows if len(mixing) == 1 else rows @ mixing


@compiled
def path_factors(manifolds: tuple, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each path's response over all dimensions but the last, and over the last."""
    leading = np.ones((len(coordinates), 1), np.complex64)
    column = no_slopes = variable(0)
    for d in range(len(manifolds) - 1):
        leading = outer_rows(leading, responses(manifolds[d], coordinates, column, no_slopes))
        column += len(manifolds[d].positions)
    return leading, responses(manifolds[-1], coordinates, column, no_slopes)

"""Responses at any coordinates, and their slopes."""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import NEAREST, Manifold
from mompnet_cli.recovery.kernels.compiled import compiled, variable
from mompnet_cli.recovery.kernels.vectors import multiply_in_place, outer_rows

# The Taylor series of sin(πx) / x and of cos(πx) in x², highest power first.
_TERMS = np.cumprod([1, *(np.pi / np.arange(1, 14))]) * (-1) ** (np.arange(14) // 2)
_SINE, _COSINE = (tuple(map(np.float32, _TERMS[start::-2])) for start in (13, 12))


class Elements(NamedTuple):
    """One device's `Manifold`, as compiled code takes it. The last four are as in `Axis`."""

    positions: np.ndarray  # Pᵀ, (C, N), and for a spherical wave one more row, of |p|²
    mixing: np.ndarray  # Mᵀ, (N, outputs); or (1, N), if it is diagonal
    taper: bool
    curvature: float = 0.0
    scales: np.ndarray = np.ones(1)
    weights: np.ndarray = np.zeros((0, 0), np.complex64)

    @classmethod
    def of(cls, manifold: Manifold, coordinates: int) -> "Elements":
        mixing = manifold.mixing[:1] if manifold.is_diagonal else manifold.mixing[0].T
        points = manifold.positions[0].T
        positions = np.vstack([points, np.sum(points**2, axis=0)])[:coordinates]
        mixing = np.array(mixing, np.complex64, order="C")
        return cls(np.array(positions, float, order="C"), mixing, bool(manifold.taper))

    def along(self, axis: Axis, terms: int) -> "Elements":
        """With the waves of that axis, whose atoms are sums of so many `terms`."""
        weights = self.weights if axis.weights is None else axis.weights[:, axis.observed]
        return self._replace(
            curvature=float(axis.curvature),
            scales=np.ones(terms) if axis.scales is None else axis.scales,
            weights=np.ascontiguousarray(weights, np.complex64),
        )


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
    """The rows of a(θ) for each term of K paths, and then as many of ∂a/∂θ for each of the first
    `slopes` coordinates.

    This dimension's θ starts at `column` of `coordinates` (K, all).
    """
    positions, mixing, taper, curvature, scales, weights = elements
    count, length = len(coordinates) * len(scales), positions.shape[1]
    rows, leads = np.empty(((1 + slopes) * count, length), np.complex64), np.empty(length)
    cosines = len(positions) - (curvature > 0)
    for k in range(count):
        path, scale = coordinates[k // len(scales)], scales[k % len(scales)]
        leads.fill(0)
        for c in range(cosines):
            theta = path[column + c]
            for n in range(length):
                leads[n] += theta * positions[c, n]
        if curvature:
            _spherical(positions, leads, path[column + cosines], scale, taper, rows[k::count])
        else:
            _plane(positions, leads, scale, rows, k, count)
    for row in range(len(rows) * (len(mixing) == 1)):
        multiply_in_place(rows[row], mixing[0])
    rows = rows if len(mixing) == 1 else rows @ mixing
    for row in range(len(rows) * (len(weights) > 0)):
        multiply_in_place(rows[row], weights[row % len(weights)])
    return rows


@compiled
def _plane(
    positions: np.ndarray, leads: np.ndarray, scale: float, rows: np.ndarray, k: int, step: int
) -> None:
    """Write a wave to row `k`, and its slopes to every `step`-th row after it."""
    parts = rows[k].view(np.float32)
    for n in range(len(leads)):
        parts[2 * n], parts[2 * n + 1] = _wave(scale * leads[n])
    for c in range(len(rows) // step - 1):
        slope = rows[(1 + c) * step + k].view(np.float32)
        for n in range(len(leads)):
            rate = np.float32(2 * np.pi * scale * positions[c, n])
            slope[2 * n], slope[2 * n + 1] = -rate * parts[2 * n + 1], rate * parts[2 * n]


@compiled
def _spherical(
    positions: np.ndarray,
    leads: np.ndarray,
    curvature: float,
    scale: float,
    taper: bool,
    rows: np.ndarray,
) -> None:
    """Write a wave and then its slopes to the `rows`, as `Manifold.with_slopes` has them."""
    for n in range(len(leads)):
        lead, square = leads[n], positions[-1, n]
        gained = 2 * lead - curvature * square
        ratio = np.sqrt(max(1 - curvature * gained, NEAREST**2))
        cycles, fall, rate = gained / (1 + ratio), taper / ratio**2, np.pi * scale / ratio
        real, imag = _wave(scale * cycles)
        rows[0, n] = wave = complex(real, imag) * (1 / ratio if taper else 1.0)
        for c in range(1, len(rows) - 1):
            rows[c, n] = wave * complex(fall * curvature, 2 * rate) * positions[c - 1, n]
        if len(rows) > 1:
            bend = complex(fall * (lead - curvature * square), rate * (cycles**2 - square))
            rows[-1, n] = wave * bend


@compiled
def path_factors(manifolds: tuple, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each path's terms over all dimensions but the last, and over the last."""
    leading = np.ones((len(coordinates) * len(manifolds[0].scales), 1), np.complex64)
    column = no_slopes = variable(0)
    for d in range(len(manifolds) - 1):
        leading = outer_rows(leading, responses(manifolds[d], coordinates, column, no_slopes))
        column += len(manifolds[d].positions)
    return leading, responses(manifolds[-1], coordinates, column, no_slopes)

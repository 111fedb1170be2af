"""Joint refinement of all paths' coordinates by damped Gauss-Newton.

The gains are linear, so they are solved for and projected out (variable projection), which
leaves C real unknowns a path. As in MOMP, all inner products come from small Gram matrices.

Each part of a measurement, such as a pair of polarizations, has gains of its own. The parts'
equations for the shared coordinates add up.
"""

from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.kernels.compiled import compiled, variable
from mompnet_cli.recovery.kernels.holes import Holes, subtract_holes
from mompnet_cli.recovery.kernels.responses import responses
from mompnet_cli.recovery.kernels.vectors import adjoint, multiply_in_place, outer_rows, power

_MAX_STEPS = 12  # Budget: the steps of refinement after each new path.
_FIRST_DAMPING = 1e-4  # Tuned: Levenberg-Marquardt's.


class Part(NamedTuple):
    """Of one observation, which has unit norm in all."""

    manifolds: tuple  # the `Elements` of each dimension
    matrix: np.ndarray  # (L, N_D)
    holes: Holes


class Linearization(NamedTuple):
    """The least-squares fit at some coordinates, and the normal equations for moving those."""

    coordinates: np.ndarray  # (K, C)
    gains: np.ndarray  # (parts, K) of responses divided by √N
    energies: np.ndarray  # (K,) what the residual would gain without each path
    gram: np.ndarray  # (parts, K, K)
    explained: float  # the energy that the fit removes
    curvature: np.ndarray  # (CK, CK), coordinate by coordinate
    descent: np.ndarray  # (CK,)
    stiffness: np.ndarray  # (CK,) what `curvature` would be for isolated paths


@compiled
def _inner_products(part: Part, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of K atoms and their K slopes along each coordinate: with each other, and with Y."""
    manifolds, matrix, holes = part
    terms = len(manifolds[0].scales)
    count, blocks = terms * len(coordinates), coordinates.shape[1] + 1
    gram = np.full((blocks * count, blocks * count), np.complex64(1 / matrix.size))
    leading, column = np.full((len(gram), 1), np.complex64(matrix.size**-0.5)), variable(0)
    correlations = np.empty(len(gram), np.complex128)
    for d in range(len(manifolds)):
        own = len(manifolds[d].positions)
        stack = responses(manifolds[d], coordinates, column, own)
        small = adjoint(stack).T @ stack.T
        # Where each block's factor starts in `stack`: a slope for this dimension's coordinates.
        starts = np.zeros(blocks, np.int64)
        for c in range(own):
            starts[1 + column + c] = (1 + c) * count
        multiply_in_place(gram.reshape(-1), _spread_square(small, starts, count).reshape(-1))
        if d < len(manifolds) - 1:
            leading = outer_rows(leading, _spread(stack, starts, count))
        else:
            partial = _spread(adjoint(stack).T @ matrix.T, starts, count)
            for row in range(len(gram)):
                correlations[row] = np.vdot(leading[row], partial[row])
            if holes.density < 1:
                subtract_holes(gram, holes, leading, _spread(stack, starts, count))
        column += own
    return (gram, correlations) if terms == 1 else _summed(gram, correlations, terms)


@compiled
def _summed(
    gram: np.ndarray, correlations: np.ndarray, terms: int
) -> tuple[np.ndarray, np.ndarray]:
    """From the inner products of terms to those of their atoms."""
    size = len(gram) // terms
    products, matched = np.zeros((size, size), np.complex128), np.zeros(size, np.complex128)
    for row in range(len(gram)):
        matched[row // terms] += correlations[row]
        for k in range(size):
            for term in range(terms):
                products[row // terms, k] += gram[row, k * terms + term]
    return products.astype(np.complex64), matched


@compiled
def _spread(stack: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    rows = np.empty((len(starts) * count, stack.shape[1]), np.complex64)
    for b in range(len(starts)):
        for k in range(count):
            for n in range(stack.shape[1]):
                rows[b * count + k, n] = stack[starts[b] + k, n]
    return rows


@compiled
def _spread_square(small: np.ndarray, starts: np.ndarray, count: int) -> np.ndarray:
    """The same along the columns too."""
    wide = np.empty((len(small), len(starts) * count), np.complex64)
    for row in range(len(small)):
        for b in range(len(starts)):
            for k in range(count):
                wide[row, b * count + k] = small[row, starts[b] + k]
    return _spread(wide, starts, count)


@compiled
def _in_double(gram: np.ndarray, start: int, stop: int, columns: int) -> np.ndarray:
    block = np.empty((stop - start, columns), np.complex128)
    for row in range(len(block)):
        for k in range(columns):
            block[row, k] = gram[start + row, k]
    return block


@compiled
def regularized_inverse(gram: np.ndarray, ridges: np.ndarray) -> np.ndarray:
    matrix = gram.copy()
    for k in range(len(matrix)):
        matrix[k, k] += ridges[k]
    return np.ascontiguousarray(np.linalg.inv(matrix))


@compiled
def linearize(parts: list, variance: float, coordinates: np.ndarray) -> Linearization:
    """Fit the gains to the `parts`, and form the coordinates' equations."""
    count, unknowns, explained = len(coordinates), coordinates.size, 0.0
    all_gains = np.empty((len(parts), count), np.complex128)
    grams, energies = np.empty((len(parts), count, count), np.complex128), np.zeros(count)
    curvature, weights = np.zeros((unknowns, unknowns)), np.empty(unknowns, np.complex128)
    descent, stiffness = np.zeros(unknowns), np.zeros(unknowns)
    for part in range(len(parts)):
        full, correlations = _inner_products(parts[part], coordinates)
        gram = _in_double(full, variable(0), count, count)
        cross = _in_double(full, count, len(full), count)
        # A prior that no path is much stronger than the whole observation. It is idle for distinct
        # paths, and keeps two that merge from growing without bound in opposite phase.
        inverse = regularized_inverse(gram, np.full(count, ROUNDING + variance))
        gains = inverse @ correlations[:count]
        fitted, shadows = cross @ gains, cross @ inverse @ np.conj(cross).T
        for k in range(count):
            all_gains[part, k] = gains[k]
            energies[k] += power(gains[k]) / inverse[k, k].real
            explained += (correlations[k].conjugate() * gains[k]).real
            for j in range(count):
                grams[part, k, j] = gram[k, j]
        for i in range(unknowns):
            weights[i] = gains[i % count]
        for i in range(unknowns):
            weight, row = weights[i].conjugate(), count + i
            descent[i] += (weight * (correlations[row] - fitted[i])).real
            stiffness[i] += power(weight) * full[row, row].real
            for j in range(unknowns):
                curvature[i, j] += (
                    weight * (full[row, count + j] - shadows[i, j]) * weights[j]
                ).real
    # Faint paths barely show their curvature, which a Gaussian prior then holds near zero.
    column = -1
    for elements in parts[0].manifolds:
        column += len(elements.positions)
        for k in range(count * (elements.curvature > 0)):
            precision, i = variance / (2 * elements.curvature**2), column * count + k
            curvature[i, i] += precision
            descent[i] -= precision * coordinates[k, column]
            explained -= precision * coordinates[k, column] ** 2
    return Linearization(
        coordinates, all_gains, energies, grams, explained, curvature, descent, stiffness
    )


@compiled
def total_size(parts: list) -> int:
    """The number of values that were observed."""
    size = 0
    for part in parts:
        size += round(part.matrix.size * part.holes.density)
    return size


@compiled
def _step(fit: Linearization, damping: float) -> tuple[np.ndarray, float]:
    """The coordinates after one damped step, and the energy that it promises to explain."""
    matrix, coordinates, promised = fit.curvature.copy(), fit.coordinates.copy(), 0.0
    for i in range(len(matrix)):
        matrix[i, i] += damping * fit.stiffness[i] + 1e-30
    step = np.linalg.solve(matrix, fit.descent)
    for i in range(len(step)):
        # Nothing else holds a path in the null of a beam.
        coordinates[i % len(coordinates), i // len(coordinates)] += min(max(step[i], -1), 1)
        promised += step[i] * fit.descent[i]
    return coordinates, promised


@compiled
def refine_jointly(
    parts: list, variance: float, coordinates: np.ndarray, slack: float
) -> Linearization:
    """Move `coordinates` (K, C) to the nearest minimum of the residual, to within `slack`."""
    best, damping = linearize(parts, variance, coordinates), _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        coordinates, promised = _step(best, damping)
        # Stop once the step promises little beside the noise and what is still to be found.
        unfound = 1 - best.explained - total_size(parts) * variance
        if not max(variance, slack, 0.01 * unfound) < promised < np.inf:
            break
        fit = linearize(parts, variance, coordinates)
        if fit.explained >= best.explained - ROUNDING:
            best, damping = fit, damping / 4
        else:
            damping = max(damping * 10, 1e-2)
    return best

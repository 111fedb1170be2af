"""Joint refinement of all paths' coordinates by damped Gauss-Newton.

The gains are linear, so they are solved for and projected out (variable projection), which
leaves D real unknowns a path. As in MOMP, all inner products come from small Gram matrices.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mompnet_cli.recovery.algebra import conj, double, gram, outer_rows, power, product, solve
from mompnet_cli.recovery.batching import Kernel, Observation
from mompnet_cli.recovery.manifold import Manifold
from mompnet_cli.recovery.planar import Planar

_MAX_STEPS = 12
_FIRST_DAMPING = 1e-4
# Gram matrices are single precision: this share of an energy or of an eigenvalue is rounding.
_ROUNDING = 1e-6


class Basis(NamedTuple):
    """K atoms, then their K derivatives along each of D dimensions: (D + 1) K rows.

    Factors are divided by √N_d, so that an atom's norm is near 1. Unused slots are zero.
    """

    stacks: list[tf.Tensor]  # D of (2K, N_d): responses, then slopes
    grams: list[tf.Tensor]  # D of ((D + 1) K, (D + 1) K), whose product is the Gram matrix

    @classmethod
    def at(cls, manifolds: Sequence[Manifold], coordinates: tf.Tensor, count: tf.Tensor) -> "Basis":
        slots, dimensions = coordinates.shape
        used = tf.cast(tf.tile(tf.range(slots) < count, [2]), tf.complex64)[:, None]
        stacks = [
            manifold.response_and_slope(coordinates[:, d]) * (used * manifold.elements**-0.5)
            for d, manifold in enumerate(manifolds)
        ]
        grams = [
            _spread(_spread(gram(stack), d, dimensions), d, dimensions, axis=1)
            for d, stack in enumerate(stacks)
        ]
        return cls(stacks, grams)

    def factor(self, dimension: int) -> tf.Tensor:
        """Every row's factor along one dimension."""
        return _spread(self.stacks[dimension], dimension, len(self.stacks))

    def correlate(self, matrix: Planar) -> tf.Tensor:
        """⟨row, y⟩ for every row."""
        last = len(self.stacks) - 1
        partial = _spread(matrix.along(self.stacks[-1]), last, last + 1)
        leading = outer_rows([self.factor(d) for d in range(last)], partial.shape[0])
        return double(tf.reduce_sum(partial * conj(leading), 1))


def _spread(stack: tf.Tensor, dimension: int, dimensions: int, axis: int = 0) -> tf.Tensor:
    """[responses, slopes] → one block for the atoms and for each derivative."""
    response, slope = tf.split(stack, 2, axis)
    return tf.concat([slope if d == dimension else response for d in range(-1, dimensions)], axis)


class Linearization(NamedTuple):
    """The least-squares gains at some coordinates, and the normal equations for moving those."""

    gains: tf.Tensor  # (K,)
    explained: tf.Tensor  # the energy that the fit removes
    atom_gram: tf.Tensor  # (K, K)
    inverse: tf.Tensor  # (K, K) of the atoms' regularized Gram matrix
    shadows: tf.Tensor  # (K, DK) each derivative's projection, as a combination of the atoms
    curvature: tf.Tensor  # real (DK, DK), dimension by dimension
    descent: tf.Tensor  # real (DK,)
    stiffness: tf.Tensor  # real (DK,) what `curvature` would be for isolated paths

    def solve(self, right: tf.Tensor, damping: tf.Tensor, count: tf.Tensor) -> tf.Tensor:
        """(curvature + damping · stiffness)⁻¹ right, for (DK, M) right-hand sides."""
        slots = self.gains.shape[0]
        dimensions = self.descent.shape[0] // slots
        # Path by path, so that the unknowns in use come first.
        order = np.arange(dimensions * slots).reshape(dimensions, slots).T.ravel()
        matrix = self.curvature + tf.linalg.diag(damping * self.stiffness + 1e-30)
        matrix = tf.gather(tf.gather(matrix, order), order, axis=1)
        return tf.gather(
            solve(matrix, tf.gather(right, order), dimensions * count), order.argsort()
        )


def linearize(basis: Basis, observation: Observation, count: tf.Tensor) -> Linearization:
    """Fit the gains and form the Gauss-Newton equations of the coordinates."""
    dimensions, slots = len(basis.stacks), basis.stacks[0].shape[0] // 2
    full = double(math.prod(basis.grams[1:], start=basis.grams[0]))
    correlations = basis.correlate(observation.matrix)
    atoms, cross, slopes = full[:slots, :slots], full[slots:, :slots], full[slots:, slots:]

    # A prior that no path is much stronger than the whole observation. It is idle for distinct
    # paths, and keeps two that merge from growing without bound in opposite phase.
    ridge = _ROUNDING + tf.math.divide_no_nan(observation.noise_variance, observation.energy)
    identity = tf.eye(slots, dtype=tf.complex128)
    inverse = solve(atoms + double(ridge) * identity, identity, count)
    gains = tf.linalg.matvec(inverse, correlations[:slots])
    shadows = product(inverse, tf.linalg.adjoint(cross))
    weights = tf.tile(gains, [dimensions])
    unexplained = correlations[slots:] - tf.linalg.matvec(cross, gains)
    return Linearization(
        gains=gains,
        explained=tf.math.real(tf.reduce_sum(conj(correlations[:slots]) * gains)),
        atom_gram=atoms,
        inverse=inverse,
        shadows=shadows,
        curvature=tf.math.real(
            conj(weights)[:, None] * (slopes - product(cross, shadows)) * weights
        ),
        descent=tf.math.real(conj(weights) * unexplained),
        stiffness=power(weights) * tf.math.real(tf.linalg.diag_part(slopes)),
    )


class Refined(NamedTuple):
    coordinates: tf.Tensor  # (K, D)
    gains: tf.Tensor  # (K,) of atoms whose factors are divided by √N_d
    energies: tf.Tensor  # (K,) what the residual would gain without each path
    gram: tf.Tensor  # (K, K)
    residual_energy: tf.Tensor


@Kernel
def refine_jointly(
    manifolds: Sequence[Manifold],
    observation: Observation,
    coordinates: tf.Tensor,
    count: tf.Tensor,
) -> Refined:
    """Move the first `count` of `coordinates` (K, D) to the nearest minimum of the residual."""
    manifolds = [manifold.of_user(observation.user) for manifold in manifolds]
    slots, dimensions = coordinates.shape
    noise_energy = observation.matrix.size * observation.noise_variance

    def attempt(steps: int, trial: tf.Tensor, damping: tf.Tensor, _: bool, best: tuple) -> tuple:
        fit = linearize(Basis.at(manifolds, trial, count), observation, count)
        better = fit.explained >= best[1].explained - _ROUNDING * observation.energy
        best = tf.nest.map_structure(
            lambda new, old: tf.where(better, new, old), (trial, fit), best
        )
        damping = tf.where(better, damping / 4, tf.maximum(damping * 10, 1e-2))
        step = best[1].solve(best[1].descent[:, None], damping, count)[:, 0]
        # Stop once the step promises little beside the noise and what is still to be found.
        unfound = observation.energy - best[1].explained - noise_energy
        enough = tf.maximum(observation.noise_variance, 0.01 * unfound)
        worthwhile = tf.reduce_sum(step * best[1].descent) > enough
        trial = best[0] + tf.transpose(tf.reshape(step, (dimensions, slots)))
        return steps + 1, trial, damping, worthwhile & (steps < _MAX_STEPS), best

    damping = tf.constant(4 * _FIRST_DAMPING, tf.float64)
    start = (0, coordinates, damping, True, (coordinates, _unfitted(slots, dimensions)))
    coordinates, fit = tf.while_loop(lambda *state: state[3], attempt, start)[4]
    energies = power(fit.gains) / tf.math.real(tf.linalg.diag_part(fit.inverse))
    return Refined(
        coordinates, fit.gains, energies, fit.atom_gram, observation.energy - fit.explained
    )


def _unfitted(slots: int, dimensions: int) -> Linearization:
    """A fit that any real one beats."""
    square, unknowns = tf.eye(slots, dtype=tf.complex128), dimensions * slots
    zeros = tf.zeros(unknowns, tf.float64)
    shadows = tf.zeros((slots, unknowns), tf.complex128)
    worst = tf.constant(-np.inf, tf.float64)
    return Linearization(
        0 * square[0], worst, square, square, shadows, tf.linalg.diag(zeros), zeros, zeros
    )

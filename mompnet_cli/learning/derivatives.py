"""How one observation's residual ‖y - ĥ‖² depends on the hardware.

The choice of atoms has no gradient, and at the least-squares optimum the residual is stationary
in the gains (and, off the grid, in the coordinates). So differentiating one synthesis with those
held fixed gives the exact gradient of the whole unfolded network.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from mompnet_cli.recovery.algebra import (
    conj,
    contract_except,
    double,
    outer_rows,
    product,
    single,
)
from mompnet_cli.recovery.batching import Kernel, Observation
from mompnet_cli.recovery.manifold import Manifold, neighbours, turning
from mompnet_cli.recovery.newton import Basis, Linearization, linearize
from mompnet_cli.recovery.planar import Planar

# How firmly a path's coordinates are held while the hardware moves, relative to their curvature.
_LOOSE, _PINNED = 1e-3, 1e6


def _residual(matrix: Planar, factors: Sequence[tf.Tensor], gains: tf.Tensor) -> Planar:
    columns = single(gains)[:, None] * outer_rows(factors[:-1], gains.shape[0])
    return matrix.minus_outer(columns, factors[-1])


@Kernel
def gradients(
    manifolds: Sequence[Manifold],
    observation: Observation,
    coordinates: tf.Tensor,
    gains: tf.Tensor,
) -> list[tf.Tensor]:
    """The gradient of ‖y - ĥ‖² in each manifold's vector, for the observation's own user."""
    own = [manifold.of_user(observation.user) for manifold in manifolds]
    with tf.GradientTape() as tape:
        tape.watch(own)
        factors = [manifold.response(coordinates[:, d]) for d, manifold in enumerate(own)]
        cost = tf.reduce_sum(tf.square(_residual(observation.matrix, factors, gains).parts))
    return tape.gradient(cost, [manifold.vector for manifold in own])


class NormalEquations(NamedTuple):
    """curvature · step = descent, for one manifold's vector."""

    curvature: tf.Tensor  # Re JᴴJ, (P, P)
    descent: tf.Tensor  # Re Jᴴr, (P,)


@Kernel
def normal_equations(
    shared: tuple[Sequence[Manifold], tuple[int, ...]],
    observation: Observation,
    coordinates: tf.Tensor,
    count: tf.Tensor,
    pinned: tf.Tensor,
) -> list[NormalEquations]:
    """The Gauss-Newton equations of the wanted dimensions, with the paths free to follow.

    Gains and coordinates are eliminated by Schur complements, except the `pinned` (K, D)
    coordinates. What then couples two dimensions is of second order, and is left out.
    """
    manifolds = [manifold.of_user(observation.user) for manifold in shared[0]]
    slots = coordinates.shape[0]
    basis = Basis.at(manifolds, coordinates, count)
    fit = linearize(basis, observation, count)
    factors = [stack[:slots] for stack in basis.stacks]
    residual = _residual(observation.matrix, factors, fit.gains)
    damping = tf.where(tf.reshape(tf.transpose(pinned), (-1,)), _PINNED, _LOOSE)

    equations = []
    for d in shared[1]:
        slopes = _Slopes.of(manifolds[d], coordinates[:, d], single(fit.gains))
        others = math.prod(
            (g[:, :slots] for e, g in enumerate(basis.grams) if e != d),
            start=tf.ones_like(basis.grams[d][:, :slots]),
        )
        own = NormalEquations(
            slopes.curvature(others[:slots]), slopes.descent(_along_others(residual, factors, d))
        )
        overlaps = slopes.overlaps(basis.factor(d), others)
        equations.append(_eliminate_paths(own, overlaps, fit, tf.cast(damping, tf.float64), count))
    return equations


def _along_others(residual: Planar, factors: Sequence[tf.Tensor], kept: int) -> tf.Tensor:
    """The residual correlated with each path along every dimension but one, (K, N)."""
    if kept < len(factors) - 1:
        return contract_except(residual.along(factors[-1]), factors[:-1], kept)
    return product(conj(outer_rows(factors[:-1], factors[-1].shape[0])), residual.complex())


class _Slopes(NamedTuple):
    """The Jacobian in factored form: column p is Σ_k features[k, p] mixing[:, p] ⊗ (others)_k.

    There are 5N columns: Re g, Im g, p, and Re c and Im c once for each element, which
    `_fold` sums.
    """

    features: tf.Tensor  # (K, 5N)
    mixing: tf.Tensor  # (N, 5N)

    @classmethod
    def of(cls, manifold: Manifold, coordinates: tf.Tensor, gains: tf.Tensor) -> "_Slopes":
        waves = gains[:, None] * manifold.waves(coordinates) * manifold.elements**-0.5
        signals = manifold.gains * waves
        moved, leaked = signals * turning(coordinates)[:, None], neighbours(signals)
        identity = tf.eye(manifold.elements, dtype=tf.complex64)
        return cls(
            tf.concat([waves, 1j * waves, moved, leaked, 1j * leaked], 1),
            tf.concat([manifold.couple(identity)] * 3 + [identity] * 2, 1),
        )

    def curvature(self, others: tf.Tensor) -> tf.Tensor:
        across_paths = product(tf.linalg.adjoint(self.features), product(others, self.features))
        full = tf.math.real(product(tf.linalg.adjoint(self.mixing), self.mixing) * across_paths)
        return tf.cast(_fold(tf.transpose(_fold(full))), tf.float64)

    def descent(self, residuals: tf.Tensor) -> tf.Tensor:
        terms = tf.math.real(product(conj(residuals), self.mixing) * self.features)
        return tf.cast(tf.reduce_sum(_fold(terms), 0), tf.float64)

    def overlaps(self, factor: tf.Tensor, others: tf.Tensor) -> tf.Tensor:
        """⟨row of the basis, column of the Jacobian⟩."""
        return double(_fold(product(conj(factor), self.mixing) * product(others, self.features)))


def _fold(columns: tf.Tensor) -> tf.Tensor:
    """5N columns → 3N + 2."""
    n = columns.shape[1] // 5
    coupling = tf.reduce_sum(tf.reshape(columns[:, 3 * n :], (-1, 2, n)), 2)
    return tf.concat([columns[:, : 3 * n], coupling], 1)


def _eliminate_paths(
    own: NormalEquations,
    overlaps: tf.Tensor,
    fit: Linearization,
    damping: tf.Tensor,
    count: tf.Tensor,
) -> NormalEquations:
    slots = fit.gains.shape[0]
    with_atoms, with_slopes = overlaps[:slots], overlaps[slots:]
    by_gains = product(tf.linalg.adjoint(with_atoms), product(fit.inverse, with_atoms))
    weights = conj(tf.tile(fit.gains, [with_slopes.shape[0] // slots]))[:, None]
    cross = tf.math.real(
        weights * (with_slopes - product(tf.linalg.adjoint(fit.shadows), with_atoms))
    )
    follow = fit.solve(cross, damping, count)
    return NormalEquations(
        own.curvature - tf.math.real(by_gains) - tf.matmul(cross, follow, transpose_a=True),
        own.descent - tf.linalg.matvec(follow, fit.descent, transpose_a=True),
    )

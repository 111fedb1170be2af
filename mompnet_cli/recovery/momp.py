"""Multidimensional orthogonal matching pursuit, for any number of dictionaries.

No Kronecker atom and no residual tensor is formed. Inner products of atoms are products of
their factors' inner products, and least squares grows by one Gram-Schmidt step an atom.
"""

import math
from functools import partial
from typing import NamedTuple

import tensorflow as tf

from mompnet_cli.recovery.algebra import (
    combine,
    conj,
    contract_except,
    double,
    gram,
    inner,
    outer_rows,
    power,
    product,
    set_row,
    single,
)
from mompnet_cli.recovery.batching import Kernel, Observation
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.planar import Planar
from mompnet_cli.recovery.search import Residual, atoms_at, beam_search, refine, sequential_search

# An atom with less than this energy outside the span of the chosen ones is rounding error.
_DEPENDENT = 1e-6


class Pursuit(NamedTuple):
    """What MOMP is run with."""

    dictionaries: tuple[Dictionary, ...]
    max_atoms: int = 30
    sweeps: int = 2
    exact: bool = False  # OMP's full search in place of MOMP's sequential one


class Support(NamedTuple):
    """The atoms chosen for one observation, in K slots."""

    count: tf.Tensor
    indices: tf.Tensor  # (K, D)
    gains: tf.Tensor  # (K,) least-squares coefficients of the unit-norm atoms
    projections: tf.Tensor  # (K,) ⟨atom, y⟩
    residual_energy: tf.Tensor


class _State(NamedTuple):
    support: Support
    running: tf.Tensor
    factors: tuple[Planar, ...]  # D of (K, N_d)
    leading: Planar  # (K, L) outer products of all factors but the last
    basis: tf.Tensor  # (K, K) row k combines the atoms into the k-th orthonormal vector
    rest_gram: tf.Tensor  # (K, K) the atoms' Gram matrix over all dimensions but the first
    signatures: tf.Tensor  # (K, N_1) y correlated with each atom over those dimensions


@Kernel
def momp(pursuit: Pursuit, observation: Observation) -> Support:
    """Add atoms until ‖r‖² ≤ Nσ²: at least one, and at most `max_atoms`."""
    dictionaries = [dictionary.of_user(observation.user) for dictionary in pursuit.dictionaries]
    lengths = [dictionary.atoms.shape[1] for dictionary in dictionaries]
    noise_energy = math.prod(lengths) * observation.noise_variance
    covariance = conj(gram(tf.reshape(observation.matrix.complex(), (lengths[0], -1))))

    def step(state: _State) -> tuple[_State]:
        gains = single(state.support.gains)
        residual = Residual(observation.matrix, (gains, state.leading, state.factors[-1]))
        if pursuit.exact or len(dictionaries) == 1:
            indices, sweeps = beam_search(residual.explicit(), dictionaries, width=None), 0
        else:
            left = _residual_covariance(covariance, state)
            along_first = partial(_along_first, observation.matrix, state)
            indices, sweeps = sequential_search(left, along_first, dictionaries), pursuit.sweeps
        pick = refine(residual, dictionaries, indices, sweeps)
        state = _add_atom(
            state, pick.indices, atoms_at(dictionaries, pick.indices), pick.along_last
        )
        unexplained = state.support.residual_energy > noise_energy
        has_room = state.support.count < pursuit.max_atoms
        return (state._replace(running=state.running & unexplained & has_room),)

    start = _empty_state(pursuit.max_atoms, lengths, observation.energy)
    return tf.while_loop(lambda state: state.running, step, (start,))[0].support


def _empty_state(slots: int, lengths: list[int], energy: tf.Tensor) -> _State:
    def rows(length: int) -> tf.Tensor:
        return tf.zeros((slots, length), tf.complex64)

    zeros = tf.zeros(slots, tf.complex128)
    return _State(
        Support(tf.constant(0), tf.zeros((slots, len(lengths)), tf.int32), zeros, zeros, energy),
        running=tf.constant(True),
        factors=tuple(Planar.of(rows(length)) for length in lengths),
        leading=Planar.of(rows(math.prod(lengths[:-1]))),
        basis=double(rows(slots)),
        rest_gram=rows(slots),
        signatures=rows(lengths[0]),
    )


def _residual_covariance(covariance: tf.Tensor, state: _State) -> tf.Tensor:
    """A matrix whose Hermitian part is R Rᴴ along the first dimension, from Y Yᴴ."""
    scaled = single(state.support.gains)[:, None] * state.factors[0].complex()
    partners = 2 * state.signatures - Planar.of(scaled).mix(state.rest_gram)
    return covariance - product(tf.transpose(scaled), conj(partners))


def _along_first(matrix: Planar, state: _State, atom: tf.Tensor) -> tf.Tensor:
    """The residual's correlation with an atom of the first dimension, flattened."""
    first, *middle, last = state.factors
    weights = single(state.support.gains) * first.along(atom)
    columns = weights[:, None] * outer_rows([m.complex() for m in middle], weights.shape[0])
    return matrix.combine(conj(atom)) - tf.reshape(last.mix(tf.transpose(columns)), (-1,))


def _add_atom(
    state: _State, indices: tf.Tensor, atoms: list[tf.Tensor], along_last: tf.Tensor
) -> _State:
    """Extend the least-squares fit by one atom, given the residual along its last factor."""
    support, slot = state.support, state.support.count
    leading = outer_rows(atoms[:-1], 1)[0]
    overlaps = [conj(old.along(new[0])) for old, new in zip(state.factors, atoms, strict=True)]
    rest = math.prod(overlaps[1:], start=tf.ones_like(overlaps[0]))
    overlap = double(overlaps[0] * rest)

    within = inner(state.basis, overlap)
    outside = 1 - tf.reduce_sum(power(within))
    independent = outside > _DEPENDENT
    scale = double(tf.where(independent, tf.math.rsqrt(outside), tf.zeros_like(outside)))
    this_slot = tf.range(overlap.shape[0]) == slot
    direction = (tf.cast(this_slot, tf.complex128) - combine(within, state.basis)) * scale
    correlation = double(tf.reduce_sum(conj(leading) * along_last))
    projection = correlation + tf.reduce_sum(conj(overlap) * support.gains)

    signatures = state.signatures
    if len(atoms) > 1:
        fitted = state.factors[0].combine(single(support.gains) * conj(rest))
        left = contract_except(along_last[None], atoms[:-1], 0)[0]
        signatures = set_row(signatures, slot, left + fitted)
    rest = tf.where(this_slot, tf.ones_like(rest), rest)
    return _State(
        Support(
            count=slot + tf.cast(independent, tf.int32),
            indices=set_row(support.indices, slot, indices),
            gains=support.gains + correlation * scale * direction,
            projections=tf.where(this_slot, projection, support.projections),
            residual_energy=support.residual_energy - power(correlation * scale),
        ),
        running=independent,
        factors=tuple(f.with_row(slot, a[0]) for f, a in zip(state.factors, atoms, strict=True)),
        leading=state.leading.with_row(slot, leading),
        basis=set_row(state.basis, slot, direction),
        rest_gram=tf.where(
            this_slot[:, None], conj(rest), tf.where(this_slot, rest[:, None], state.rest_gram)
        ),
        signatures=signatures,
    )

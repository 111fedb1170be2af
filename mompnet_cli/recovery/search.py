"""Ways to find the atom of a Kronecker dictionary that best matches a residual."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from mompnet_cli.recovery.algebra import (
    argmax,
    combine,
    conj,
    contract_except,
    gram,
    outer_rows,
    power,
    product,
)
from mompnet_cli.recovery.dictionary import Dictionary
from mompnet_cli.recovery.planar import Planar


class Residual(NamedTuple):
    """R = Y - Σ_k x_k leading_k last_kᵀ, kept as its terms: they are cheaper than their sum.

    Tensors are held as matrices, all dimensions but the last down the rows.
    """

    matrix: Planar  # Y (L, N_D)
    terms: tuple[tf.Tensor, Planar, Planar] | None = None  # x (K,), leading (K, L), last (K, N_D)

    def explicit(self) -> Planar:
        if self.terms is None:
            return self.matrix
        gains, leading, last = self.terms
        return self.matrix.minus_outer(gains[:, None] * leading.complex(), last.complex())

    def along_last(self, atom: tf.Tensor) -> tf.Tensor:
        """The correlation with an atom of the last dimension, (L,)."""
        result = self.matrix.along(atom)
        if self.terms is None:
            return result
        gains, leading, last = self.terms
        return result - leading.combine(gains * last.along(atom))

    def along_leading(self, atom: tf.Tensor) -> tf.Tensor:
        """The correlation with an atom (L,) of all other dimensions, (N_D,)."""
        result = self.matrix.combine(conj(atom))
        if self.terms is None:
            return result
        gains, leading, last = self.terms
        return result - last.combine(gains * leading.along(atom))


class Pick(NamedTuple):
    indices: tf.Tensor  # (D,) one atom of each dictionary
    along_last: tf.Tensor  # (L,) the residual's correlation with the last of them


def atoms_at(dictionaries: Sequence[Dictionary], indices: tf.Tensor) -> list[tf.Tensor]:
    """The atom of each dictionary, each as one row (1, N_d)."""
    return [dictionary.atom(indices[d])[None] for d, dictionary in enumerate(dictionaries)]


def sequential_search(
    covariance: tf.Tensor,
    along_first: Callable[[tf.Tensor], tf.Tensor],
    dictionaries: Sequence[Dictionary],
) -> tf.Tensor:
    """MOMP's steps: fix one dimension after another, each by the energy left along the rest.

    `covariance` is R Rᴴ of the residual unfolded along its first dimension, and `along_first`
    correlates the residual with an atom of that dimension.
    """
    indices = [dictionaries[0].best_for_covariance(covariance)]
    rest = along_first(dictionaries[0].atom(indices[0]))
    for dictionary in dictionaries[1:-1]:
        unfolded = tf.reshape(rest, (dictionary.atoms.shape[1], -1))
        indices.append(dictionary.best_for_covariance(conj(gram(unfolded))))
        rest = combine(conj(dictionary.atom(indices[-1])), unfolded)
    return tf.stack([*indices, dictionaries[-1].best_for(rest)])


def beam_search(matrix: Planar, dictionaries: Sequence[Dictionary], width: int | None) -> tf.Tensor:
    """Search from the last dimension to the first, keeping `width` candidates after each.

    Every dimension that a candidate is resolved in lifts it further out of the noise, so a weak
    path need only be among the best, not the best, until the end. With no `width` this is OMP's
    exact search of all A_1 ⋯ A_D combinations.
    """
    # (values along the dimensions still open, candidates), and each candidate's atoms so far
    table = dictionaries[-1].correlate(matrix.complex())
    kept = []
    for dictionary in dictionaries[:-1]:
        if width is not None and table.shape[1] > width:
            kept.append(tf.math.top_k(tf.reduce_sum(power(table), 0), width).indices)
            table = tf.gather(table, kept[-1], axis=1)
        else:
            kept.append(tf.range(table.shape[1]))
        unfolded = tf.reshape(table, (dictionary.atoms.shape[1], -1))
        resolved = tf.reshape(
            product(conj(dictionary.atoms), unfolded),
            (dictionary.atoms.shape[0], -1, table.shape[1]),
        )
        table = tf.reshape(tf.transpose(resolved, (1, 0, 2)), (resolved.shape[1], -1))
    best, found = argmax(power(table[0])), []
    for candidates in reversed(kept):
        found.append(best // candidates.shape[0])
        best = tf.gather(candidates, best % candidates.shape[0])
    return tf.stack([*reversed(found), best])


def refine(
    residual: Residual, dictionaries: Sequence[Dictionary], indices: tf.Tensor, sweeps: int
) -> Pick:
    """Choose each dimension's atom again with the others fixed, up to `sweeps` times over.

    The last atom is already the best for the others, so a sweep that leaves those as they are
    ends the refinement with the same result as running on.
    """
    *leading, last = dictionaries

    def propose(pick: Pick) -> tuple[Pick, tf.Tensor]:
        proposal, atoms = tf.unstack(pick.indices), atoms_at(leading, pick.indices)
        for d, dictionary in enumerate(leading):
            proposal[d] = dictionary.best_for(contract_except(pick.along_last[None], atoms, d)[0])
            atoms[d] = dictionary.atom(proposal[d])[None]
        return pick, tf.stack(proposal)

    def sweep(done: tf.Tensor, pick: Pick, proposal: tf.Tensor) -> tuple:
        index = last.best_for(residual.along_leading(outer_rows(atoms_at(leading, proposal), 1)[0]))
        along_last = tf.cond(
            index == proposal[-1],
            lambda: pick.along_last,
            lambda: residual.along_last(last.atom(index)),
        )
        return done + 1, *propose(Pick(tf.concat([proposal[:-1], [index]], 0), along_last))

    def moving(done: tf.Tensor, pick: Pick, proposal: tf.Tensor) -> tf.Tensor:
        return (done < sweeps) & tf.reduce_any(proposal != pick.indices)

    start = (0, *propose(Pick(indices, residual.along_last(last.atom(indices[-1])))))
    return tf.while_loop(moving, sweep, start)[1] if leading else start[1]

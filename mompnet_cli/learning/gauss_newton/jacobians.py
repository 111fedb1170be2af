"""How an array's response moves with its parameters, found by differentiating its blocks.

A number of an element moves one column of M and one row of P, one of a chain moves one row of M,
and one of an entry just that. So one derivative, along all of a block's numbers at once, holds each
number's own.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mompnet_cli.learning.backend import tf
from mompnet_cli.learning.backend.tensors import TENSORFLOW
from mompnet_cli.physics import blocks
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import SINGLE, Manifold, Tensor
from mompnet_cli.physics.measurement import Measurement

_SMALL = 2**16  # Tuned: entries: a matrix that multiplies faster if it is dense.


@dataclass(frozen=True)
class Tangent:
    """The change of a manifold when one part of a block, such as its real one, grows everywhere."""

    scope: str
    places: np.ndarray  # in the packed vector, of each element's, chain's or entry's number
    mixing: np.ndarray | None  # like the manifold's; None where it does not move
    positions: np.ndarray | None
    delays_ns: np.ndarray | None = None


def differentiated_blocks(
    design: np.ndarray, like: Mapping[str, np.ndarray], learned: Collection[str]
) -> Callable[[Mapping[str, np.ndarray]], list[Tangent]]:
    """A function from values such as `like` to a tangent for each part of the `learned` blocks."""
    devices, size = blocks.pack(like).shape
    numbered, parts = blocks.unpack(np.arange(size, dtype=float)[None], like), []
    for name in learned:
        sides = [numbered[name].real, numbered[name].imag][: 1 + blocks.is_complex(name)]
        scope = blocks.BLOCKS[name].scope
        count = len(design) ** (1 + (scope == "entry"))
        for side in sides:
            table = side.astype(int).reshape(1 if scope == "device" else count, -1)
            parts += [(scope, np.broadcast_to(column, count)) for column in table.T]
    # All parts at once, as so many copies of the devices.
    directions = np.zeros((len(parts), devices, size))
    for direction, (_, places) in zip(directions, parts, strict=True):
        direction[:, places] = 1
    along = tf.nest.map_structure(tf.constant, blocks.unpack(np.concatenate(directions), like))

    def forward(values: dict[str, tf.Tensor]) -> list[tf.Tensor]:
        """The derivative of the manifold: the gradient of a gradient, which is linear."""
        with tf.GradientTape() as outer:
            with tf.GradientTape() as inner:
                inner.watch(values)
                manifold = blocks.manifold(design, values, TENSORFLOW)
                # What no block moves is a constant, which all devices share.
                outputs = [
                    tf.broadcast_to(part, (len(parts) * devices, *part.shape[1:]))
                    for part in manifold[:3]
                    if part is not None
                ]
            probes = [tf.zeros_like(output) for output in outputs]
            outer.watch(probes)
            pulled = inner.gradient(outputs, values, probes)
        return outer.gradient(pulled, probes, along, unconnected_gradients="zero")

    graph = tf.function(forward, autograph=False).get_concrete_function(along)

    def tangents(values: Mapping[str, np.ndarray]) -> list[Tangent]:
        copies = {name: tf.constant(np.concatenate([v] * len(parts))) for name, v in values.items()}
        changes = (np.split(change.numpy(), len(parts)) for change in graph(copies))
        return [
            Tangent(*part, *(change if change.any() else None for change in moved))
            for part, *moved in zip(parts, *changes, strict=True)
        ]

    return tangents


def _compact(matrix: sparse.sparray) -> Tensor:
    small = np.prod(matrix.shape) < _SMALL
    return matrix.astype(np.float32).toarray() if small else matrix.astype(np.float32)


@dataclass(frozen=True)
class Jacobian:
    """∂a(θ)/∂z of one axis's devices, for the steps z of `basis`, on what is observed.

    It is a sum of terms, each a feature of θ times a column: (G4) in equations.md. Inner
    products of terms are then products of their features' and their columns'.
    """

    changes: list[Tangent]
    manifold: Manifold
    basis: sparse.csr_array
    measurement: Measurement
    index: int  # of the axis

    @property
    def _axis(self) -> Axis:
        return self.measurement.axes[self.index]

    @cached_property
    def _free(self) -> list[np.ndarray]:
        """Which of each tangent's numbers any step moves."""
        moved = np.diff(self.basis.indptr) > 0
        return [np.flatnonzero(moved[change.places]) for change in self.changes]

    @cached_property
    def _folding(self) -> Tensor:
        """From terms to steps, (Q, P)."""
        places = [
            change.places[free]
            for change, free in zip(self.changes, self._free, strict=True)
            for part in (change.mixing, change.positions)
            if part is not None
        ]
        return _compact(self.basis[np.concatenate([np.zeros(0, int), *places])])

    @cached_property
    def lags_ns(self) -> list[np.ndarray]:
        """How each step delays each chain, (outputs, P), for each tangent that does so."""
        return [self._axis.of_chains(each, 0) for each in self._along_steps("delays_ns")]

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """If M is diagonal: how each step moves it, (outputs, P)."""
        return SINGLE.working(self._axis.apply(sum(self._along_steps("mixing")), 0))

    def _along_steps(self, part: str) -> Iterator[np.ndarray]:
        """How each step changes a `part` with one value for each element, for each tangent."""
        for change in self.changes:
            if (values := getattr(change, part)) is not None:
                yield values[0, :, None] * self.basis[change.places].toarray()

    def waves(self, device: int, coordinates: np.ndarray) -> np.ndarray:
        """What the antennas receive of each atom. No coupling joins two polarizations, so an atom's
        ports can be chosen here."""
        waves = self.manifold.of_users(np.array([device])).waves(coordinates, SINGLE)
        return self.measurement.whole.in_parts(self.index, waves)

    def at(self, device: int, coordinates: np.ndarray) -> "Terms | DiagonalTerms":
        """For paths at `coordinates` (n, K, C), whose waves are w = exp(+j2π P θ)."""
        own, waves = self.manifold.of_users(np.array([device])), self.waves(device, coordinates)
        if own.is_diagonal:
            return DiagonalTerms(self._axis.apply(waves, 2), self._diagonal)
        size = waves.shape[2]
        # Blocks of `size` features and columns. The first ones are shared.
        features, columns = [waves], [np.eye(size), own.matrix[0]]
        picks = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

        def added(bank: list[np.ndarray], block: np.ndarray) -> np.ndarray:
            bank.append(block)
            return (len(bank) - 1) * size + np.arange(size)

        each, ones = np.arange(size), np.ones(size)
        for change, free in zip(self.changes, self._free, strict=True):
            if change.mixing is not None:
                moved = change.mixing[device]
                if change.scope == "entry":  # ∂M[i, j] w[j], along unit vector i
                    picks.append((free % size, free // size, moved.ravel()[free]))
                elif change.scope == "chain":  # (∂M w)[i], along unit vector i
                    picks.append((added(features, waves @ SINGLE.working(moved.T)), each, ones))
                else:  # w[j], along column j of ∂M
                    picks.append((each, added(columns, moved), ones))
            if change.positions is not None:  # j2π (∂P θ)[j] w[j], along column j of M
                cosines = coordinates[..., : own.positions.shape[2]]
                turn = SINGLE.working(2j * np.pi * (cosines @ change.positions[device].T))
                picks.append((added(features, turn * waves), size + each, ones))
        feature, column, scale = map(np.concatenate, zip(*picks, strict=True))
        return Terms(
            features=np.concatenate(features, 2),
            columns=SINGLE.working(self._axis.apply(np.hstack(columns), 0)),
            feature=feature,
            column=column,
            scale=SINGLE.working(scale),
            folding=self._folding,
        )


@dataclass(frozen=True)
class Terms:
    """Term q of path k is `features`[k, `feature`[q]] `columns`[:, `column`[q]] `scale`[q]."""

    features: np.ndarray  # (n, K, F)
    columns: np.ndarray  # (outputs, G)
    feature: np.ndarray  # (Q,)
    column: np.ndarray
    scale: np.ndarray
    folding: Tensor  # (Q, P)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Re JᴴJ, (P, P), if leftᴴ right is that of the features, for two arrays (rows, F)."""
        products = (left.conj().T @ right)[self.feature][:, self.feature]
        products *= (self.columns.conj().T @ self.columns)[self.column][:, self.column]
        products *= self.scale.conj()[:, None]
        products *= self.scale
        return (products.real @ self.folding).T @ self.folding

    def overlaps(self, probes: np.ndarray, features: np.ndarray) -> np.ndarray:
        """⟨probe, J⟩, (rows, P), for `probes` (rows, outputs) and J at `features` (rows, F)."""
        products = (probes.conj() @ self.columns).take(self.column, 1)
        products *= features.take(self.feature, 1)
        products *= self.scale
        return products @ self.folding


@dataclass(frozen=True)
class DiagonalTerms:
    """The same where each output has its own feature."""

    features: np.ndarray  # (n, K, outputs)
    moves: np.ndarray  # (outputs, P)

    def gram(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (self.moves.conj().T * np.vecdot(left.T, right.T) @ self.moves).real

    def overlaps(self, probes: np.ndarray, features: np.ndarray) -> np.ndarray:
        return probes.conj() * features @ self.moves

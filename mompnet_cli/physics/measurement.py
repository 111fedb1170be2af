"""An observation is a known linear map of a sum of paths, plus noise. This is that map.

Tensors have one dimension for each axis, after any that number the observations.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mompnet_cli.common.parallel import split_rows
from mompnet_cli.common.rows import alike
from mompnet_cli.physics import blocks, paths
from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor

_CACHED_VALUES = 2**16  # Budget: the values of the atoms' factors that are formed at once.


@dataclass(frozen=True, eq=False)
class Measurement:
    """The Kronecker product of its axes' maps, less any single outputs that are missing.

    A data set has one, and each observation with gaps has a narrower one of its own. Paths are
    fitted through it, and channels are synthesized through its `whole`.
    """

    axes: tuple[Axis, ...]
    # Like the outputs: those that are missing although their antennas and subcarrier are not.
    holes: np.ndarray | None = None

    @cached_property
    def whole(self) -> "Measurement":
        """That of the channel itself: every element, and no beams."""
        plain = (replace(each, lost=each.lost[:0], beams=None, wider=None) for each in self.axes)
        return Measurement(tuple(plain))

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of the outputs."""
        return tuple(map(len, self.axes))

    @cached_property
    def size(self) -> int:
        """N, the number of outputs that are observed."""
        return math.prod(self.shape) - (0 if self.holes is None else int(self.holes.sum()))

    @property
    def density(self) -> float:
        """The share of the outputs that are no holes."""
        return self.size / math.prod(self.shape)

    @cached_property
    def gain(self) -> float:
        """The mean power of an output, if the channel has unit power."""
        return math.prod(each.gain for each in self.axes)

    # A path's unknowns

    @cached_property
    def coordinates(self) -> list[str]:
        """The names of a path's coordinates: those of each axis in turn, and then any curvature."""
        curvatures = [f"{each.name}_curvature" for each in self.axes if each.curvature]
        return [name for each in self.axes for name in each.coordinates] + curvatures

    @cached_property
    def columns(self) -> list[slice]:
        """Which of those are each axis's own."""
        ends = itertools.accumulate((len(each.coordinates) for each in self.axes), initial=0)
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @cached_property
    def felt_columns(self) -> list[list[int]]:
        """Those that each axis's response depends on: its own, and perhaps the curvature."""
        every = list(range(len(self.coordinates)))
        pairs = zip(self.axes, self.columns, strict=True)
        return [every[own] + (every[-1:] if axis.curvature else []) for axis, own in pairs]

    def felt(self, axis: int, coordinates: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """Those of the `coordinates` (n, K, C)."""
        if not self.axes[axis].curvature:
            return coordinates[..., self.columns[axis]]
        return xp.take(coordinates, self.felt_columns[axis], 2)

    @cached_property
    def free_columns(self) -> list[int]:
        """The coordinates that the observations show, axis after axis. A single antenna shows no
        direction."""
        pairs = zip(self.axes, self.felt_columns, strict=True)
        return [column for axis, felt in pairs if axis.extent > 1 for column in felt]

    @cached_property
    def gain_shape(self) -> tuple[int, ...]:
        """Of a path's gains: it has one for each choice of a group along the axes with groups."""
        return tuple(len(each.groups) for each in self.axes if each.groups is not None)

    @cached_property
    def absorbed(self) -> float:
        """The noise that fitting a path takes up, in variances: half for each real unknown."""
        # The three cosines of an array that is not flat are two angles.
        angles = sum(min(len(each.coordinates), 2) for each in self.axes if each.extent > 1)
        return math.prod(self.gain_shape) + (angles + self.is_curved) / 2

    @property
    def is_curved(self) -> bool:
        return any(each.curvature for each in self.axes)

    @cached_property
    def terms(self) -> int:
        """R, the Kronecker products that an atom is the sum of. Only beam squint takes several."""
        return next((len(each.weights) for each in self.axes if each.weights is not None), 1)

    @cached_property
    def masks(self) -> list[np.ndarray | None]:
        """Along each axis with groups, the outputs that each of a path's gains reaches."""
        choices = iter(np.indices(self.gain_shape).reshape(-1, math.prod(self.gain_shape)))
        return [
            None if each.groups is None else each.groups[next(choices)][:, each.live]
            for each in self.axes
        ]

    @cached_property
    def parts(self) -> dict[int, "Measurement"]:
        """What is observed of each of a path's gains, by its number, unless that is nothing."""
        if not self.gain_shape:
            return {0: self}
        parts = {}
        for part in range(math.prod(self.gain_shape)):
            pairs = zip(self.masks, self.shape, strict=True)
            has = [np.ones(size, bool) if masks is None else masks[part] for masks, size in pairs]
            if all(each.any() for each in has):
                parts[part] = self.only(has, self.holes)
        return parts

    # Atoms and their sums

    def manifolds(
        self, values: Sequence[Mapping[str, Tensor]], xp: Namespace = DOUBLE
    ) -> list[Manifold]:
        """From `Hardware.blocks` to the response at each axis's outputs. It is differentiable."""
        pairs = zip(self.axes, itertools.chain(values, itertools.repeat({})), strict=False)
        return [axis.manifold(blocks.manifold(axis.design, own, xp), xp) for axis, own in pairs]

    def responses(
        self, manifolds: Sequence[Manifold], coordinates: Tensor, xp: Namespace = DOUBLE
    ) -> list[Tensor]:
        """Of paths at `coordinates` (n, K, C) along each axis, for one device or n of them. The
        antennas' are those at the carrier."""
        return [
            m.response(self.felt(axis, coordinates, xp), xp) for axis, m in enumerate(manifolds)
        ]

    def _of_terms(
        self, manifolds: Sequence[Manifold], coordinates: Tensor, xp: Namespace
    ) -> list[Tensor]:
        """The same with a row for each of a path's `terms`."""
        coordinates, factors = self.for_terms(coordinates, xp), []
        for index, (axis, manifold) in enumerate(zip(self.axes, manifolds, strict=True)):
            waves = manifold.waves(self.felt(index, coordinates, xp), xp, axis.scales)
            own = manifold.mix(waves, xp)
            if axis.weights is not None:
                own = own * xp.cycled(axis.weights[:, axis.observed], own)
            factors.append(own)
        return factors

    def for_terms(self, values: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """The `values` (n, A, ...) of each atom, once for each of its terms."""
        return values if self.terms == 1 else xp.repeat(values, self.terms, 1)

    def summed(self, products: np.ndarray) -> np.ndarray:
        """From the inner products of terms, (n, A R) or (n, A R, A R), to those of their atoms."""
        for dim in range(1, products.ndim) if self.terms > 1 else ():
            products = np.add.reduceat(products, range(0, products.shape[dim], self.terms), dim)
        return products

    def atoms(
        self, manifolds: Sequence[Manifold], coordinates: Tensor, xp: Namespace = DOUBLE
    ) -> list[Tensor]:
        """The factors (n, A R, N) of the terms of `Multipath.as_atoms`, each in its own part."""
        factors = self._of_terms(manifolds, coordinates, xp)
        return [self.in_parts(axis, factor, xp, self.terms) for axis, factor in enumerate(factors)]

    def with_slopes(
        self, axis: int, manifold: Manifold, coordinates: np.ndarray, xp: Namespace = DOUBLE
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `responses` along one `axis` of K paths, and their slopes along each coordinate in
        turn. Most are the same, so this gives the distinct ones, and each one's row among those."""
        count, felt = coordinates.shape[1], self.felt(axis, coordinates)
        stack = manifold.with_slopes(manifold.waves(felt, xp), xp, at=felt)
        places = np.zeros(1 + coordinates.shape[2], int)
        places[1:][self.felt_columns[axis]] = np.arange(1, len(stack))
        return np.concatenate(stack, 1), (count * places[:, None] + np.arange(count)).ravel()

    def in_parts(
        self, axis: int, factors: Tensor, xp: Namespace = DOUBLE, terms: int = 1
    ) -> Tensor:
        """Rows (..., A, outputs) for such atoms along one `axis`, with zeros outside their part."""
        masks = self.masks[axis]
        return factors if masks is None else factors * xp.cycled(masks.repeat(terms, 0), factors)

    def gram(self, factors: Sequence[np.ndarray]) -> np.ndarray:
        """⟨atom_k, atom_l⟩ over the outputs that are observed, (n, K, K)."""
        if self.holes is None:
            return paths.gram(factors)
        rows = paths.leading(factors)
        return sum(paths.gram([rows[..., r], factors[-1][..., c]]) for r, c in self.rectangles)

    def synthesize(
        self,
        manifolds: Sequence[Manifold],
        found: paths.Multipath,
        users: np.ndarray,
        xp: Namespace = DOUBLE,
    ) -> np.ndarray:
        """The outputs that the paths of each row give, before the chains' delays."""
        outputs: np.ndarray = np.zeros((len(users), *self.shape), xp.dtype)
        gains, reach = xp.working(found.gains.reshape(*found.present.shape, -1)), self._reach
        # Most rows leave most slots empty, so those with equally many paths go together.
        for count in np.unique(found.counts[found.counts > 0]).tolist():
            most = _CACHED_VALUES // (count * self.terms * (reach.shape[1] + self.shape[-1])) + 1
            for rows in split_rows(np.flatnonzero(found.counts == count), most):
                own = [each.of_users(users[rows]) for each in manifolds]
                factors = self._of_terms(own, found.coordinates[rows, :count], xp)
                weights = gains[rows, :count] @ reach if self.gain_shape else gains[rows, :count]
                outputs[rows] = paths.sum_of_paths(factors, self.for_terms(weights))
        return self._masked(outputs)

    @cached_property
    def _reach(self) -> np.ndarray:
        """The rows of the unfolded outputs that each of a path's gains reaches, (parts, L)."""
        ones = (np.ones((1, math.prod(self.gain_shape), n), np.complex64) for n in self.shape)
        return paths.leading(list(itertools.starmap(self.in_parts, enumerate(ones))))[0]

    def delayed(
        self,
        outputs: Tensor,
        manifolds: Sequence[Manifold],
        users: Tensor,
        undo: bool = False,
        xp: Namespace = DOUBLE,
    ) -> Tensor:
        """The `outputs` of n observations behind the chains' delays, or with those undone.

        A delay turns the phase about the middle of the band, so the noise stays white.
        """
        for axis, manifold in enumerate(manifolds):
            if manifold.delays_ns is not None:
                band = next(i for i, each in enumerate(self.axes) if "delay" in each.coordinates)
                pilots, delays_ns = self.axes[band], manifold.of_users(users, xp).delays_ns
                rates = 1e-9 / pilots.unit * (pilots.design - pilots.design.mean())[pilots.live, 0]
                turns = xp.wave(delays_ns[..., None] * (-rates if undo else rates))
                shape = [n if i in (axis, band) else 1 for i, n in enumerate(self.shape)]
                outputs = outputs * xp.reshape(turns, (-1, *shape))
        return outputs

    # The linear map

    def _along_axes(self, method: Callable[..., Tensor], tensors: Tensor, *more: object) -> Tensor:
        for dim, axis in enumerate(self.axes, start=len(tensors.shape) - len(self.axes)):
            tensors = method(axis, tensors, dim, *more)
        return tensors

    def _masked(self, outputs: Tensor) -> Tensor:
        return outputs if self.holes is None else np.where(self.holes, 0, outputs)

    def __call__(self, channels: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """The outputs that `channels` would give without noise."""
        return self._masked(self._along_axes(Axis.apply, channels, xp))

    def adjoint(self, outputs: np.ndarray) -> np.ndarray:
        return self._along_axes(Axis.adjoint, self._masked(outputs))

    def undo(self, outputs: np.ndarray) -> np.ndarray:
        """The least channel that gives these `outputs`, in their holes too."""
        return self._along_axes(Axis.undo, outputs)

    def select(self, readings: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        return self._along_axes(Axis.select, readings, xp)

    def whiten(self, selected: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """From the readings that `select` keeps to the outputs."""
        return self._masked(self._along_axes(Axis.whiten, selected, xp))

    def colour(self, outputs: np.ndarray) -> np.ndarray:
        return self._along_axes(Axis.colour, outputs)

    def narrow(self, outputs: np.ndarray) -> np.ndarray:
        """From the outputs of the data set's measurement to this one's."""
        return self._masked(self._along_axes(Axis.narrow, outputs))

    def widen(self, outputs: np.ndarray) -> np.ndarray:
        return self._along_axes(Axis.widen, outputs)

    def beamformed(self, channels: np.ndarray) -> np.ndarray:
        """All readings of `channels`, observed or not: Wᴴ H F on each subcarrier."""
        return self._along_axes(
            lambda a, h, dim: h if a.beams is None else DOUBLE.along(a.beams, h, dim), channels
        )

    # The pattern of what is observed

    def only(self, has: Sequence[np.ndarray], holes: np.ndarray | None = None) -> "Measurement":
        """For an observation that `has` some observed readings along each axis, and lacks `holes`
        among all of those."""
        own = Measurement(tuple(map(Axis.only, self.axes, has)))
        if holes is None or not (holes := holes[np.ix_(*has)]).any():
            return self if own.axes == self.axes else own
        # Beams that share their noise are whitened together, so a hole in one takes all of them.
        mixed = tuple(dim for dim, each in enumerate(own.axes) if each.mixes)
        return replace(own, holes=np.broadcast_to(holes.any(mixed, keepdims=True), own.shape))

    @property
    def product(self) -> "Measurement":
        """The same without its holes."""
        return self if self.holes is None else Measurement(self.axes)

    def filled(self, outputs: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """The data set's `outputs`, with the holes filled in from `fitted` ones.

        What those leave of the other values is divided by the density. A sum over many values then
        has the expectation that it would have without holes, and the noise of fewer values.
        """
        left = self.narrow(outputs - fitted) / (self.density or 1)
        return self.widen(self.product.narrow(fitted) + left)

    def lines(self, axis: int) -> np.ndarray:
        """What is observed along one `axis`, for each choice of an output of the others."""
        if self.holes is None:
            return np.ones((1, self.shape[axis]), bool)
        return ~np.moveaxis(self.holes, axis, -1).reshape(-1, self.shape[axis])

    @cached_property
    def rectangles(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """With the outputs unfolded into a matrix whose columns are the last axis: the rows and
        columns of rectangles that cover what is observed, the largest first."""
        if self.holes is None:
            return [(np.arange(self.size // self.shape[-1]), np.arange(self.shape[-1]))]
        lines = self.lines(len(self.axes) - 1)
        found = [(rows, np.flatnonzero(lines[rows[0]])) for rows in alike([lines])]
        found.sort(key=lambda sides: -len(sides[0]) * len(sides[1]))
        return [sides for sides in found if len(sides[1])]

    def period(self, axis: int) -> float:
        """The shift of that axis's coordinate that no line of outputs along it can tell from none.

        It counts in windows, and is 1 for elements that lie on no lattice.
        """
        lattice = self.axes[axis].lattice
        return 1.0 if lattice is None else lattice.period(self.lines(axis))

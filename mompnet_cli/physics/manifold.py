"""The one form that every response takes, for antenna arrays and for the comb of pilots."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

Tensor = Any  # a NumPy array or a TensorFlow tensor

NEAREST = 0.1  # Chosen: of its distance from an array, how near a source may be to an antenna.


@dataclass(frozen=True)
class Namespace:
    """What the equations need beyond operators and indexing. A subclass has it in TensorFlow."""

    dtype: type = np.complex128  # the working precision
    conj: ClassVar[Any] = staticmethod(np.conj)
    sum: ClassVar[Any] = staticmethod(np.sum)
    transpose: ClassVar[Any] = staticmethod(np.matrix_transpose)
    reshape: ClassVar[Any] = staticmethod(np.reshape)
    repeat: ClassVar[Any] = staticmethod(np.repeat)
    maximum: ClassVar[Any] = staticmethod(np.maximum)

    def complex(self, values: Tensor) -> Tensor:
        """`values` as complex numbers in double precision."""
        return np.asarray(values, np.complex128)

    def wave(self, cycles: Tensor) -> Tensor:
        """exp(+j2π `cycles`), in the working precision."""
        waves: np.ndarray = np.empty(cycles.shape, self.dtype)
        # Whole cycles go in double precision, so that single precision holds what is left.
        phase = (2 * np.pi * (cycles - np.rint(cycles))).astype(waves.real.dtype)
        waves.real, waves.imag = np.cos(phase), np.sin(phase)
        return waves

    def working(self, values: Tensor) -> Tensor:
        """Complex `values` in the working precision."""
        return np.asarray(values, self.dtype)

    def take(self, values: Tensor, indices: Tensor, axis: int) -> Tensor:
        return np.take(values, indices, axis)

    def along(self, matrix: np.ndarray, tensors: Tensor, axis: int) -> Tensor:
        """A constant `matrix` applied along one axis, in the precision of `tensors`."""
        matrix = matrix.astype(np.result_type(tensors, np.complex64), copy=False)
        before, after = tensors.shape[:axis], tensors.shape[axis + 1 :]
        if not after:
            return tensors @ matrix.T
        product = matrix @ tensors.reshape(*before, tensors.shape[axis], math.prod(after))
        return product.reshape(*before, len(matrix), *after)

    def cycled(self, masks: np.ndarray, like: Tensor) -> Tensor:
        """The rows of `masks` again and again, until there are as many as `like` has."""
        return masks[np.arange(like.shape[-2]) % len(masks)].astype(like.dtype)

    def flatten(self, tensors: Tensor) -> Tensor:
        """(n, K, A, B) as (n, K, A · B)."""
        return tensors.reshape(*tensors.shape[:2], tensors.shape[2] * tensors.shape[3])


DOUBLE, SINGLE = Namespace(), Namespace(np.complex64)


class Manifold(NamedTuple):
    """The response of each of U devices, or of one for all, at C coordinates θ:

        a(θ) = M exp(+j2π P θ).

    For an antenna array this is the paper's steering vector with its coupling matrix: P is in
    wavelengths, and θ holds the direction cosines of the AoA or AoD. For the pilots it is the
    frequency response vector: P is minus the offset from the carrier in pilot spacings, and θ is
    the delay times the pilot spacing. `positions` holds P, as (U, N, C), and `design` holds where
    the elements are meant to stand, as (N, C).

    If θ has one more coordinate than P, that is the curvature of a spherical wave.
    """

    mixing: Tensor  # M, complex (U, outputs, N); or (U, N), if it is diagonal
    positions: Tensor  # P, real (U, N, C)
    delays_ns: Tensor = None  # (U, outputs) of the chains, which `Measurement.delayed` applies
    design: Any = None  # (N, C) where the elements are meant to stand
    taper: bool = True  # as in `Waves`

    @property
    def is_diagonal(self) -> bool:
        return len(self.mixing.shape) == 2

    @property
    def matrix(self) -> Tensor:
        """M as a matrix, even if it is diagonal."""
        if not self.is_diagonal:
            return self.mixing
        return self.mixing[:, None, :] * np.eye(self.mixing.shape[1], dtype=complex)

    def with_element_gains(self, gains: Tensor) -> "Manifold":
        """M diag(g), for `gains` (U, N)."""
        return self._replace(mixing=self.mixing * (gains if self.is_diagonal else gains[:, None]))

    def with_chain_gains(self, gains: Tensor) -> "Manifold":
        """diag(g) M."""
        return self._replace(mixing=self.mixing * (gains if self.is_diagonal else gains[..., None]))

    def mixed(self, matrices: Tensor) -> "Manifold":
        """C M, for `matrices` (U, N, N)."""
        if self.is_diagonal:
            return self._replace(mixing=matrices * self.mixing[:, None, :])
        return self._replace(mixing=matrices @ self.mixing)

    def of_users(self, users: Tensor, xp: Namespace = DOUBLE) -> "Manifold":
        """The device of each of `users`. A single device, such as the BS, serves them all."""
        own = (x if x is None or x.shape[0] == 1 else xp.take(x, users, 0) for x in self[:3])
        return Manifold._make((*own, *self[3:]))

    def _leads(self, coordinates: Tensor) -> Tensor:
        """P θ."""
        first, *others = (
            coordinates[:, :, None, c] * self.positions[:, None, :, c]
            for c in range(self.positions.shape[2])
        )
        return sum(others, first)

    def _on_a_sphere(self, coordinates: Tensor, xp: Namespace) -> tuple[Tensor, Tensor]:
        """By how many wavelengths each element is nearer to the source than the origin is, and the
        ratio of the two distances: (W1) in equations.md."""
        curvatures, squares = coordinates[..., -1:], xp.sum(self.positions**2, 2)[:, None]
        gained = 2 * self._leads(coordinates) - curvatures * squares
        ratios = xp.maximum(1 - curvatures * gained, NEAREST**2) ** 0.5
        return gained / (1 + ratios), ratios

    def is_curved(self, coordinates: Tensor) -> bool:
        return coordinates.shape[2] > self.positions.shape[2]

    def waves(
        self, coordinates: Tensor, xp: Namespace = DOUBLE, scales: np.ndarray | None = None
    ) -> Tensor:
        """exp(+j2π P θ) for `coordinates` (U, K, C), as (U, K, N). Either U may be 1.

        The rows take turns at any `scales`, which are frequencies over the carrier's.
        """
        if self.is_curved(coordinates):
            cycles, ratios = self._on_a_sphere(coordinates, xp)
        else:
            cycles, ratios = self._leads(coordinates), None
        waves = xp.wave(cycles if scales is None else cycles * xp.cycled(scales[:, None], cycles))
        if ratios is None or not self.taper:
            return waves
        return waves * xp.working(xp.complex(1 / ratios))

    def mix(self, signals: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """M applied to each row of `signals` (U, K, N)."""
        mixing = xp.working(self.mixing)
        return signals * mixing[:, None] if self.is_diagonal else signals @ xp.transpose(mixing)

    def response(self, coordinates: Tensor, xp: Namespace = DOUBLE) -> Tensor:
        """a(θ), as (U, K, outputs)."""
        return self.mix(self.waves(coordinates, xp), xp)

    def with_slopes(
        self, waves: np.ndarray, xp: Namespace = DOUBLE, at: np.ndarray | None = None
    ) -> np.ndarray:
        """M applied to `waves` (U, K, N), and then to their slope along each coordinate. Spherical
        waves need the coordinates that they are `at`."""
        turns = 2j * np.pi * np.moveaxis(self.positions, 2, 0)[:, :, None]
        if at is not None and self.is_curved(at):
            (cycles, ratios), curvatures = self._on_a_sphere(at, DOUBLE), at[..., -1:]
            squares, tapers = np.sum(self.positions**2, 2)[:, None], self.taper / ratios**2
            bends = 1j * np.pi * (cycles**2 - squares) / ratios
            bends += tapers * (self._leads(at) - curvatures * squares)
            turns = np.array([*turns * (1 / ratios + tapers * curvatures / (2j * np.pi)), bends])
        return self.mix(np.concatenate([waves[None], xp.working(turns) * waves]), xp)

    def nearest(
        self, vectors: np.ndarray, start: np.ndarray, steps: int, longest: Tensor = np.inf
    ) -> tuple[np.ndarray, np.ndarray]:
        """The θ (U, K, C) and the gains (U, K, 1) with which a(θ) best fits each of `vectors`.

        The vectors have unit norm. Each of the Gauss-Newton `steps` from `start` moves a coordinate
        by at most `longest`.
        """
        for _ in range(steps):
            stack = self.with_slopes(self.waves(start), at=start)
            steering, slopes = stack[0], stack[1:]
            moves = (slopes - _along(steering, slopes) * steering) * _along(steering, vectors)
            step = np.vecdot(moves, vectors).real / (np.vecdot(moves, moves).real + 0.01)
            start = start + np.clip(np.moveaxis(step, 0, 2), -longest, longest)
        return start, _along(self.response(start), vectors)

    def bandwidths(self) -> np.ndarray:
        """The RMS of 2πP about its mean, weighted by power: how fast a(θ) turns with θ. (U, C)"""
        power = np.abs(self.mixing) ** 2
        power = (power if self.is_diagonal else power.sum(axis=1))[..., None]
        power = power / power.sum(axis=1, keepdims=True)
        centre = np.sum(power * self.positions, axis=1, keepdims=True)
        return 2 * np.pi * np.sqrt(np.sum(power * (self.positions - centre) ** 2, axis=1))


def _along(responses: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The factor on each response that best fits its vector, with a last axis of one."""
    return (np.vecdot(responses, vectors) / (np.vecdot(responses, responses) + 1e-60))[..., None]

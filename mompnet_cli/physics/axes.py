"""One axis of an observation: where its elements stand, and what is observed along it.

An axis has *elements*, such as antennas or subcarriers. A receiver takes one *reading* of each
element, or of each analog beam. The readings that it observes are whitened into *outputs*.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from mompnet_cli.physics import combs, layouts
from mompnet_cli.physics.beams import Whitening
from mompnet_cli.physics.manifold import DOUBLE, Manifold, Namespace, Tensor
from mompnet_cli.physics.vectors import ROUNDING

_EARLIEST = 1 / 6  # Chosen: the share of its period by which a window may begin before zero.
REACH_OF_CURVATURE = 4  # Chosen: how far a search reaches, over the paths' RMS curvature.
MOST_RINGS = 8  # Budget: the curvatures of each sign in a dictionary.


@dataclass(frozen=True, eq=False)
class Axis:
    """Elements at which a path with the coordinate θ has the phase 2π θ `design`.

    θ is sought in a window of length one, as the delay is along the subcarriers. The known linear
    map from the elements to the outputs is called T. A method's `dim` says along which dimension of
    a tensor this axis lies.
    """

    name: str  #: Such as "symbol".
    design: np.ndarray  #: (N, C) Where the elements are meant to stand.
    coordinates: tuple[str, ...]  #: The names of a path's C coordinates.
    unit: float = 1.0  #: θ = 1 in physical units, such as the seconds at which delays wrap.
    start: float = 0.0  #: Where the window begins.
    lost: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # readings not observed
    beams: np.ndarray | None = None  # (readings, N): Wᴴ or Fᵀ
    covariance: np.ndarray | None = None  # of the beams' noise, with a mean diagonal of 1
    # (G, N) Sets of elements at which each path has a gain of its own, such as polarizations.
    groups: np.ndarray | None = None
    per_user: bool = False  # whether each user has hardware of its own along it
    wider: "Axis | None" = None  # that of the data set, if this one observes less than that
    curvature: float = 0.0  # as in `Waves`, like the next
    taper: bool = True
    # With beam squint, an atom is a sum of R terms. In each, the antennas see another frequency,
    # which `scales` (R,) their phases, and the subcarriers have other `weights` (R, N).
    scales: np.ndarray | None = None
    weights: np.ndarray | None = None

    def __len__(self) -> int:
        """The number of outputs."""
        return len(self.observed if self.beams is None else self._whitening.outputs)

    @property
    def readings(self) -> int:
        return len(self.design if self.beams is None else self.beams)

    @cached_property
    def observed(self) -> np.ndarray:
        """The indices of the readings that are not lost."""
        return np.delete(np.arange(self.readings), self.lost)

    @cached_property
    def live(self) -> np.ndarray:
        """The indices of the elements that reach an output."""
        if self.beams is None:
            return self.observed
        return np.flatnonzero(self.beams[self.observed].any(axis=0))

    @cached_property
    def extent(self) -> int:
        """The number of elements, or 1 if all stand in one place and so show no coordinate."""
        return len(self.design) if np.ptp(self.design) else 1

    def only(self, has: np.ndarray) -> "Axis":
        """For an observation that `has` only some of the observed readings."""
        return self if has.all() else _narrowed(self, has.tobytes())

    # The coordinates that are searched

    def span(self, reach: float) -> float:
        """The length of each coordinate's range."""
        return 1.0

    def grid(self, oversampling: int, reach: float = 1.0) -> np.ndarray:
        """A dictionary's coordinates (A, C), with `oversampling` for each resolution cell."""
        count = oversampling * (round(np.ptp(self.design[self.observed])) + 1)
        first = np.floor(self.start * count) / count
        return first + np.linspace(0, 1, count, endpoint=False)[:, None]

    def sparse(self, grid: np.ndarray, oversampling: int, reach: float) -> np.ndarray:
        """The indices of about two points of that `grid` for each resolution cell."""
        return np.arange(0, len(grid), max(oversampling // 2, 1))

    @property
    def curvature_bandwidth(self) -> float:
        """How fast the response at broadside turns with the curvature, as `Manifold.bandwidths`."""
        return np.pi * float(np.sum(self.design[self.live] ** 2, axis=1).std())

    def with_rings(self, grid: np.ndarray, sparse: np.ndarray) -> np.ndarray:
        """A polar grid: `grid` as plane waves, and then its `sparse` points at curvatures that are
        half a cycle apart at the rim. A calibration under way may make curvatures negative."""
        if not self.curvature:
            return grid
        step = 1 / np.sum(self.design**2, axis=1).max()
        count = min(round(REACH_OF_CURVATURE * self.curvature / step), MOST_RINGS)
        rings = [(grid, 0), *((grid[sparse], step * n) for n in range(-count, count + 1) if n)]
        return np.vstack([np.insert(points, grid.shape[1], value, 1) for points, value in rings])

    def window(self, periods: Tensor) -> Tensor:
        """Where the window begins for observations in which θ has these `periods`, of at most 1."""
        return np.maximum(self.start, -_EARLIEST * periods)

    @cached_property
    def lattice(self) -> combs.Lattice | None:
        """That of the observed elements, if they lie on one."""
        if self.wider is None:
            step, slots = combs.lattice(-self.design[self.observed, 0])
            return None if slots is None else combs.Lattice(slots, round(1 / step, 6))
        whole = self.wider.lattice
        return whole and whole._replace(slots=self.narrow(whole.slots, 0))

    # From elements and readings to outputs, and back

    @cached_property
    def _whitening(self) -> Whitening:
        assert self.beams is not None
        noise = np.eye(self.readings) if self.covariance is None else self.covariance
        return Whitening.of(self.beams[self.observed], noise[np.ix_(self.observed, self.observed)])

    @property
    def hides_elements(self) -> bool:
        """Whether the beams cannot be undone, so that no output is one element's alone."""
        return self.beams is not None and not self._whitening.is_lossless

    @property
    def mixes(self) -> bool:
        """Whether a missing reading would change several outputs."""
        return self.beams is not None and self._whitening.mixes

    @cached_property
    def gain(self) -> float:
        """The mean power of an output, if each element has unit power."""
        if self.beams is None:
            return 1.0
        return float(np.linalg.norm(self._whitening.outputs) ** 2 / len(self))

    def select(self, readings: Tensor, dim: int, xp: Namespace = DOUBLE) -> Tensor:
        """The observed ones of all `readings`."""
        return xp.take(readings, self.observed, dim) if len(self.lost) else readings

    def whiten(self, selected: Tensor, dim: int, xp: Namespace = DOUBLE) -> Tensor:
        """From the observed readings to outputs."""
        return selected if self.beams is None else xp.along(self._whitening.forward, selected, dim)

    def colour(self, outputs: np.ndarray, dim: int) -> np.ndarray:
        """From outputs to the observed readings."""
        return outputs if self.beams is None else DOUBLE.along(self._whitening.back, outputs, dim)

    def apply(self, tensors: Tensor, dim: int, xp: Namespace = DOUBLE) -> Tensor:
        """T, from the elements to the outputs."""
        if self.beams is None:
            return self.select(tensors, dim, xp)
        return xp.along(self._whitening.outputs, tensors, dim)

    def adjoint(self, outputs: np.ndarray, dim: int) -> np.ndarray:
        """Tᴴ."""
        if self.beams is None:
            return _spread(outputs, self.observed, self.readings, dim)
        return DOUBLE.along(self._whitening.outputs.conj().T, outputs, dim)

    def undo(self, outputs: np.ndarray, dim: int) -> np.ndarray:
        """T⁺: the least that the elements can have received."""
        if self.beams is None:
            return self.adjoint(outputs, dim)
        return DOUBLE.along(self._inverse, outputs, dim)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return np.linalg.pinv(self._whitening.outputs, np.sqrt(ROUNDING))

    def of_chains(self, values: Tensor, dim: int, xp: Namespace = DOUBLE) -> Tensor:
        """The value of each output's chain. Behind beams, all chains are taken to be alike."""
        return xp.take(values, np.zeros(len(self), int) if self.hides_elements else self.live, dim)

    def manifold(self, whole: Manifold, xp: Namespace = DOUBLE) -> Manifold:
        """T a(θ), for the response a(θ) at the elements."""
        whole = whole._replace(taper=self.taper)
        if self.beams is None and not len(self.lost):
            return whole
        delays = None if whole.delays_ns is None else self.of_chains(whole.delays_ns, 1, xp)
        if whole.is_diagonal and self.beams is None:
            mixing, positions = (self.select(part, 1, xp) for part in whole[:2])
            return Manifold(mixing, positions, delays, taper=self.taper)
        return whole._replace(mixing=self.apply(whole.matrix, 1, xp), delays_ns=delays)

    # Between the outputs of the data set, and those of an observation that has fewer

    @cached_property
    def among_wider(self) -> np.ndarray:
        """The outputs' indices among the `wider` axis's or, if beams mix, their basis there."""
        assert self.wider is not None
        places = self.wider.observed.searchsorted(self.observed)
        if not (self.mixes or self.wider.mixes):
            return places
        return self._whitening.forward @ self.wider._whitening.back[places]

    def narrow(self, outputs: np.ndarray, dim: int) -> np.ndarray:
        """From the data set's outputs to this axis's own."""
        if self.wider is None:
            return outputs
        own = self.among_wider
        return outputs.take(own, dim) if own.ndim == 1 else DOUBLE.along(own, outputs, dim)

    def widen(self, outputs: np.ndarray, dim: int) -> np.ndarray:
        """The adjoint of that, with nothing in the gaps."""
        if self.wider is None:
            return outputs
        if (own := self.among_wider).ndim == 1:
            return _spread(outputs, own, len(self.wider), dim)
        return DOUBLE.along(own.conj().T, outputs, dim)


@dataclass(frozen=True, eq=False)
class Antennas(Axis):
    """An array, whose design is in wavelengths and whose coordinates are direction cosines."""

    spacing: float | None = None  # if it is the paper's ULA
    lattice = None

    def span(self, reach: float) -> float:
        return 2 * reach

    def grid(self, oversampling: int, reach: float = 1.0) -> np.ndarray:
        """An array that is no line has half as many points along each of its axes."""
        elements, width = self.design.shape
        if self.spacing is not None:
            return np.linspace(-reach, reach, round(reach * oversampling * elements))[:, None]
        each = oversampling if width == 1 else max(oversampling / 2, 1)
        return layouts.direction_grid(self.design, each, reach)

    def sparse(self, grid: np.ndarray, oversampling: int, reach: float) -> np.ndarray:
        if grid.shape[1] == 1:
            return super().sparse(grid, int(oversampling / (2 * (self.spacing or 0.5))), reach)
        from scipy.spatial import KDTree

        return np.unique(KDTree(grid).query(layouts.direction_grid(self.design, 2, reach))[1])


@lru_cache
def _narrowed(axis: Axis, has: bytes) -> Axis:
    """Equal gaps give the same object, and with it what has been computed for that."""
    lost = np.append(axis.lost, axis.observed[~np.frombuffer(has, bool)])
    return replace(axis, lost=lost, wider=axis if axis.wider is None else axis.wider)


def _spread(values: np.ndarray, places: np.ndarray, length: int, dim: int) -> np.ndarray:
    """At these `places` among so many along `dim`, and zero at the others."""
    if len(places) == length:
        return values
    result = np.zeros((*values.shape[:dim], length, *values.shape[dim + 1 :]), values.dtype)
    result.swapaxes(0, dim)[places] = values.swapaxes(0, dim)
    return result

"""The atoms of each dimension, and the one that best matches a signal."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mompnet_cli.physics.axes import Axis
from mompnet_cli.physics.manifold import SINGLE, Manifold
from mompnet_cli.recovery.kernels.compiled import compiled, inlined, variable
from mompnet_cli.recovery.kernels.holes import Holes
from mompnet_cli.recovery.kernels.responses import Elements, responses
from mompnet_cli.recovery.kernels.sketch import (
    Sketch,
    dense_sketch,
    fourier_sketch,
    is_a_dft,
    of_inputs,
    spectrum,
)
from mompnet_cli.recovery.kernels.vectors import (
    argmax,
    correlations,
    divide,
    outer_rows,
    power,
    powers,
)


@dataclass(frozen=True)
class Dictionary:
    """The responses of one device on a grid of A points."""

    atoms: np.ndarray  # complex64 (A, N), at unit norm; or (0, N), if `last_atom` computes them
    norms: np.ndarray  # (A,) what each response was divided by
    grid: np.ndarray  # (A, C)
    manifold: Manifold
    sparse: np.ndarray | None = None  # the indices of about two atoms for each resolution cell
    origin: "tuple[Dictionary, np.ndarray] | None" = None  # if it is some subcarriers of another

    @classmethod
    def of(
        cls,
        manifold: Manifold,
        grid: np.ndarray,
        sparse: np.ndarray | None = None,
        is_stored: bool = True,
    ) -> "Dictionary":
        """Only the dimension that is searched last can do without stored atoms."""
        if not is_stored and manifold.is_diagonal:
            nothing = np.zeros((0, manifold.mixing.shape[1]), np.complex64)
            return cls(nothing, np.full(len(grid), np.linalg.norm(manifold.mixing)), grid, manifold)
        atoms, norms = _unit_rows(manifold.response(grid[None], SINGLE)[0])
        shown = grid if len(grid) > 1 else grid[:, :0]  # One element sees no coordinate.
        return cls(atoms, norms, np.array(shown), manifold, sparse)

    def through(self, axis: Axis) -> "Dictionary":
        """For an `axis` that observes less than the one that this was made for."""
        if axis.wider is None:
            return self
        mixing, positions = axis.narrow(self.manifold.mixing, 1), self.manifold.positions
        atoms, origin = axis.narrow(self.atoms, 1), None
        if self.manifold.is_diagonal:
            # Every atom keeps the same share of its energy, and the sketches only lose inputs.
            norms = float(np.linalg.norm(mixing) / (self.norms[0] or 1))
            origin = self, axis.among_wider
            atoms.view(np.float32)[:] *= 1 / max(norms, 1e-30)
            positions = axis.narrow(positions, 1)
        else:
            atoms, norms = _unit_rows(atoms)  # type: ignore[assignment]
        manifold = Manifold(mixing, positions, taper=self.manifold.taper)
        return Dictionary(atoms, norms * self.norms, self.grid, manifold, self.sparse, origin)

    def within(self, start: float, length: float) -> "Dictionary":
        """With only the atoms in that range of the coordinate."""
        kept = (self.grid[:, 0] >= start) & (self.grid[:, 0] < start + length)
        atoms = self.atoms[kept[: len(self.atoms)]]
        return Dictionary(atoms, self.norms[kept], self.grid[kept], self.manifold)

    @cached_property
    def _is_transformed(self) -> bool:
        return not len(self.atoms) or is_a_dft(self.manifold, self.grid)

    @cached_property
    def elements(self) -> Elements:
        return Elements.of(self.manifold, self.grid.shape[1])

    @cached_property
    def sketch(self) -> Sketch:
        """To find the best atom."""
        if self.origin:
            return of_inputs(self.origin[0].sketch, self.origin[1])
        return (
            fourier_sketch(self.manifold, self.grid, 4) if self._is_transformed else self.complete
        )

    @cached_property
    def coarse(self) -> Sketch:
        """To find candidates."""
        if self.origin:
            return of_inputs(self.origin[0].coarse, self.origin[1])
        return fourier_sketch(self.manifold, self.grid, 2) if self._is_transformed else self.thinned

    @cached_property
    def thinned(self) -> Sketch:
        """The same as a plain matrix, which all dimensions but the last need."""
        return dense_sketch(self.atoms, self.sparse)

    @cached_property
    def complete(self) -> Sketch:
        """To try every atom."""
        return dense_sketch(self.atoms)


def _unit_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = np.ascontiguousarray(rows, np.complex64)
    norms = np.sqrt(np.vecdot(rows, rows).real.astype(float))
    return rows * (1 / np.maximum(norms, 1e-30)).astype(np.float32)[:, None], norms


class Task(NamedTuple):
    """One part of a measurement, as a search takes it."""

    number: int  # of its gain among a path's
    factors: Sequence[Dictionary]
    holes: Holes
    elements: tuple[Elements, ...]  # from which paths off the grid get their exact atoms

    @property
    def coarse(self) -> tuple[Sketch, ...]:
        return *(each.thinned for each in self.factors[:-1]), self.factors[-1].coarse


class Dictionaries(NamedTuple):
    """A Kronecker dictionary of D ≥ 2 factors, as compiled code takes it."""

    atoms: tuple[np.ndarray, ...]
    norms: tuple[np.ndarray, ...]
    grids: tuple[np.ndarray, ...]
    sketch: Sketch  # of the last
    elements: Elements  # of the last

    @classmethod
    def of(cls, factors: Sequence[Dictionary]) -> "Dictionaries":
        parts = (tuple(getattr(f, name) for f in factors) for name in ("atoms", "norms", "grid"))
        return cls(*parts, factors[-1].sketch, factors[-1].elements)  # type: ignore[call-arg, arg-type]


@compiled
def kronecker(atoms: tuple, indices: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The product of the chosen atoms of dimensions `start` to `stop`."""
    if start == stop:
        return np.ones(1, np.complex64)
    product = atoms[start][indices[start] : indices[start] + 1]
    for d in range(start + 1, stop):
        product = outer_rows(product, atoms[d][indices[d] : indices[d] + 1])
    return product[0]


@inlined
def last_atom(dictionaries: Dictionaries, index: int) -> np.ndarray:
    """An atom of the last dimension."""
    atoms = dictionaries.atoms[-1]
    return atoms[index] if len(atoms) else _computed_atom(dictionaries, index)


@compiled
def _computed_atom(dictionaries: Dictionaries, index: int) -> np.ndarray:
    at, zero = dictionaries.grids[-1][index : index + 1], variable(0)
    response = responses(dictionaries.elements, at, zero, zero)
    return divide(response, dictionaries.norms[-1][index], response)[0]


@compiled
def write_coordinates(grids: tuple, indices: np.ndarray, coordinates: np.ndarray) -> None:
    """Write the chosen atoms' coordinates, one dimension after another."""
    column = 0
    for d in range(len(grids)):
        for value in grids[d][indices[d]]:
            coordinates[column] = value
            column += 1


@compiled
def best_atom(atoms: np.ndarray, signal: np.ndarray) -> int:
    """The index of the atom that holds most of `signal`."""
    return argmax(powers(correlations(atoms, signal)))


@compiled
def best_last_atom(dictionaries: Dictionaries, signal: np.ndarray) -> int:
    """The same in the last dimension, trying only those that its sketch leaves in the running."""
    sketch, count = dictionaries.sketch, len(dictionaries.norms[-1])
    rough = powers(spectrum(sketch, signal))
    best = argmax(rough)
    if sketch.floor == 1:
        return best
    floor, most, tried = np.float32(sketch.floor) * rough[best], -1.0, -count
    for cell in range(len(rough)):
        if rough[cell] < floor:
            continue
        for index in range(max(sketch.cells[cell, 0], tried), sketch.cells[cell, 1]):
            held = power(np.vdot(last_atom(dictionaries, index % count), signal))
            if held > most:
                best, most = index % count, held
        tried = sketch.cells[cell, 1]
    return best


@compiled
def energies_along(atoms: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """‖aᴴ Y‖² for each atom a, as aᴴ Y Yᴴ a."""
    # The transpose of Y Yᴴ, which is Hermitian.
    covariance = np.empty((len(matrix), len(matrix)), np.complex64)
    for i in range(len(matrix)):
        for j in range(i + 1):
            covariance[i, j] = np.vdot(matrix[i], matrix[j])
            covariance[j, i] = covariance[i, j].conjugate()
    parts, images = atoms.view(np.float32), (atoms @ covariance).view(np.float32)
    energies = np.empty(len(atoms), np.float32)
    for index in range(len(atoms)):
        total = np.float32(0)
        for n in range(parts.shape[1]):
            total += parts[index, n] * images[index, n]
        energies[index] = total
    return energies

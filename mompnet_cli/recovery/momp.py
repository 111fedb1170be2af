"""The paper's Algorithm 1, compiled, for any number of dictionaries.

`reference.py` has its literal form, and this gives the same result by a faster route.
No Kronecker atom and no residual tensor is formed. Inner products of atoms are products of
their factors' inner products, and least squares grows by one Gram-Schmidt step an atom.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.kernels.compiled import borrowed, compiled, inlined, kernel, variable
from mompnet_cli.recovery.kernels.dictionary import (
    Dictionaries,
    Task,
    kronecker,
    last_atom,
    write_coordinates,
)
from mompnet_cli.recovery.kernels.first_step import (
    FirstStep,
    best_first_atom,
    correlate_into,
    start_first_step,
)
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.kernels.holes import Holes, outside, subtract_holes
from mompnet_cli.recovery.kernels.residual import Residual
from mompnet_cli.recovery.kernels.search import (
    BEAM_WIDTH,
    along_others,
    refine,
    search_from_last,
    sequential_search,
    spectra,
)
from mompnet_cli.recovery.kernels.vectors import (
    conjugate,
    copy,
    correlations,
    divide,
    multiply_in_place,
    power,
    product,
    squared_norm,
    subtract_in_place,
)

_NO_LIMIT = 2**62


class Support(NamedTuple):
    """The atoms chosen so far, with room for K."""

    first: np.ndarray  # (K, N_1)
    middle: np.ndarray  # (K, N_2 ⋯ N_{D-1})
    leading: np.ndarray  # (K, L) the product of those two
    last: np.ndarray  # (K, N_D)
    basis: np.ndarray  # (K, K) row k combines the atoms into the k-th orthonormal vector
    gains: np.ndarray  # (K,) least squares, in double precision
    rounded: np.ndarray  # (K,) the same in single


def pursue(
    tasks: Sequence[Task], rules: Rules, observations: Sequence[np.ndarray], *rest: Any
) -> None:
    """For a measurement of one part. `rest` holds the last arguments of the kernel below."""
    ((_, factors, holes, _),) = tasks
    sketches = tuple(f.complete if rules.exact else factors[-1].sketch for f in factors)
    sketches = tasks[0].coarse if holes.density < 1 and not rules.exact else sketches
    _momp_rows(Dictionaries.of(factors), sketches, holes, rules, observations[0], *rest)


@kernel
def _momp_rows(
    dictionaries: Dictionaries,
    sketches: tuple,
    holes: Holes,
    rules: Rules,
    observations: np.ndarray,
    noise_variances: np.ndarray,
    rows: np.ndarray,
    found: Found,
) -> None:
    dictionaries, sketches, holes = borrowed((dictionaries, sketches, holes))
    matrix, most = np.empty(observations.shape[1:], np.complex64), found.gains.shape[1]
    room = _empty_support(dictionaries.atoms, matrix, most)
    for row in rows:
        found.norms[row] = norm = np.sqrt(squared_norm(observations[row]))
        if 0 < norm < np.inf:
            divide(observations[row], norm, matrix)
            unit, support = borrowed((matrix, room))
            variance = noise_variances[row] / norm**2
            momp(dictionaries, sketches, holes, rules, unit, variance, support, found, row)


@inlined
def momp(
    dictionaries: Dictionaries,
    sketches: tuple,
    holes: Holes,
    rules: Rules,
    matrix: np.ndarray,
    variance: float,
    support: Support,
    found: Found,
    row: int,
) -> None:
    """Add atoms to fit `matrix`, of unit norm, until a rule stops it. The result goes to `row`."""
    atoms, most = dictionaries.atoms, found.gains.shape[1]
    support.basis.fill(0)
    support.gains.fill(0)
    first_step = start_first_step(atoms[0], matrix, most)
    observed = spectra(sketches[-1], matrix) if rules.exact and holes.density == 1 else matrix[:0]
    indices, left = np.zeros(len(atoms), np.int64), 1.0
    for k in range(most):
        residual = Residual(matrix, support.rounded[:k], support.leading[:k], support.last[:k])
        residual = outside(holes, residual)
        # Table I, left. With holes too, since each axis on its own can then have aliases.
        if rules.exact or holes.density < 1:
            width = variable(_NO_LIMIT if rules.exact else BEAM_WIDTH)
            search_from_last(dictionaries, sketches, observed, residual, width, indices)
            rest, sweeps = residual.gains[:0], variable(0 if rules.exact else max(rules.sweeps, 1))
        else:  # Table I, right: step 1, and then steps 2 and 3
            indices[0] = best_first_atom(first_step, residual.gains)
            rest = _along_first(residual, support, atoms[0][indices[0]])
            sequential_search(dictionaries, rest, indices)
            sweeps = rules.sweeps
        leading, tensor = refine(dictionaries, residual, indices, sweeps, rest)  # Step 4

        # Algorithm 1: append the atom, solve least squares, and test the stopping criterion.
        overlaps = _admit(dictionaries, indices, leading, tensor, support, first_step, k)
        energy = _without_holes(holes, support, overlaps) if holes.density < 1 else 1.0
        correlation = np.complex128(np.vdot(leading, tensor))
        projection = correlation + _inner(overlaps, support.gains)
        explained = _extend_fit(support, overlaps, energy, correlation, rules.threshold * variance)
        if not explained:
            break
        left -= explained
        _record(dictionaries, indices, projection, energy, found, row, k)
        if not rules.threshold and left <= matrix.size * holes.density * variance:
            break
    for k in range(found.counts[row]):
        found.gains[row, k, 0] *= support.gains[k]
    found.residuals[row] = left


@compiled
def _empty_support(atoms: tuple, matrix: np.ndarray, most: int) -> Support:
    first = atoms[0].shape[1]
    return Support(
        first=np.empty((most, first), np.complex64),
        middle=np.empty((most, len(matrix) // first), np.complex64),
        leading=np.empty((most, len(matrix)), np.complex64),
        last=np.empty((most, matrix.shape[1]), np.complex64),
        basis=np.empty((most, most), np.complex128),
        gains=np.empty(most, np.complex128),
        rounded=np.empty(most, np.complex64),
    )


@compiled
def _along_first(residual: Residual, support: Support, atom: np.ndarray) -> np.ndarray:
    """The residual's correlation with an atom of the first dimension, flattened."""
    count, probe = len(residual.gains), conjugate(atom)
    weights = multiply_in_place(correlations(support.first[:count], atom), residual.gains)
    columns = np.empty((support.middle.shape[1], count), np.complex64)
    for m in range(len(columns)):
        for k in range(count):
            columns[m, k] = weights[k] * support.middle[k, m]
    whole = probe @ residual.matrix.reshape(len(atom), -1)
    return subtract_in_place(whole, product(columns, residual.last).reshape(-1)) if count else whole


@compiled
def _admit(
    dictionaries: Dictionaries,
    indices: np.ndarray,
    leading: np.ndarray,
    tensor: np.ndarray,
    support: Support,
    first_step: FirstStep,
    k: int,
) -> np.ndarray:
    """Make the pick atom `k`, given the residual along its last factor. Returns ⟨atom_j, it⟩."""
    atoms = dictionaries.atoms
    first, last = atoms[0][indices[0]], last_atom(dictionaries, indices[-1])
    middle = kronecker(atoms, indices, variable(1), len(atoms) - 1)
    copy(first, support.first[k])
    copy(middle, support.middle[k])
    copy(leading, support.leading[k])
    copy(last, support.last[k])
    rest = correlations(support.middle[:k], middle)
    multiply_in_place(rest, correlations(support.last[:k], last))
    copy(rest, first_step.rest_gram[k])
    overlaps = conjugate(multiply_in_place(correlations(support.first[:k], first), rest))

    fitted = multiply_in_place(rest, support.rounded) @ support.first[:k]
    left = along_others(atoms, indices, tensor, variable(0))
    for n in range(len(fitted)):
        fitted[n] += left[n]
    correlate_into(atoms[0], fitted, first_step.signatures[k])
    correlate_into(atoms[0], first, first_step.overlaps[k])
    return overlaps


@compiled
def _without_holes(holes: Holes, support: Support, overlaps: np.ndarray) -> float:
    """Correct the newest atom's `overlaps` in place, and return the energy that it keeps."""
    k = len(overlaps)
    changes = np.zeros((k + 1, k + 1), np.complex64)
    subtract_holes(changes, holes, support.leading[: k + 1], support.last[: k + 1])
    for j in range(k):
        overlaps[j] += changes[j, k]
    return 1.0 + changes[k, k].real


@compiled
def _inner(overlaps: np.ndarray, weights: np.ndarray) -> complex:
    """⟨new atom, Σ weights_j atom_j⟩."""
    total = 0j
    for j in range(len(overlaps)):
        total += overlaps[j].conjugate() * weights[j]
    return total


@compiled
def _extend_fit(
    support: Support, overlaps: np.ndarray, energy: float, correlation: complex, least: float
) -> float:
    """One Gram-Schmidt step. Returns the energy explained, or 0 if that is not above `least`."""
    k, basis = len(overlaps), support.basis
    direction, fresh = basis[k], energy
    direction[k] = 1
    for j in range(k):
        within = _inner(overlaps[: j + 1], basis[j]).conjugate()
        fresh -= power(within)
        for i in range(j + 1):
            direction[i] -= within * basis[j, i]
    if fresh <= ROUNDING or power(correlation) <= least * fresh:
        return 0.0
    scale = 1 / np.sqrt(fresh)
    for i in range(k + 1):
        direction[i] *= scale
        support.gains[i] += correlation * scale * direction[i]
        support.rounded[i] = support.gains[i]
    return power(correlation) / fresh


@compiled
def _record(
    dictionaries: Dictionaries,
    indices: np.ndarray,
    projection: complex,
    energy: float,
    found: Found,
    row: int,
    k: int,
) -> None:
    """Note atom `k`. Until the fit is complete, its gain is only the scale of its response."""
    scale = 1.0
    for d in range(len(indices)):
        scale /= dictionaries.norms[d][indices[d]]
    write_coordinates(dictionaries.grids, indices, found.coordinates[row, k])
    found.counts[row], found.gains[row, k, 0] = k + 1, scale
    found.energies[row, k] = power(projection) / energy
    found.amplitudes[row, k] = scale * np.sqrt(power(projection)) / energy

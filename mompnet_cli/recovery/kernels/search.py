"""Ways to find the atom of a Kronecker dictionary that best matches a residual."""

import numpy as np

from mompnet_cli.recovery.kernels.compiled import compiled, inlined, variable
from mompnet_cli.recovery.kernels.dictionary import (
    Dictionaries,
    best_atom,
    best_last_atom,
    energies_along,
    kronecker,
    last_atom,
)
from mompnet_cli.recovery.kernels.residual import Residual, along_last, along_leading
from mompnet_cli.recovery.kernels.sketch import Sketch, spectrum
from mompnet_cli.recovery.kernels.vectors import (
    argmax,
    conjugate,
    copy,
    correlations,
    highest,
    outer_rows,
    subtract_in_place,
)

# Tuned: the candidates of a beam search. At the paper's size, an exhaustive search gains 0.1 dB
# for a third more time.
BEAM_WIDTH = 96


@compiled
def sequential_search(dictionaries: Dictionaries, rest: np.ndarray, indices: np.ndarray) -> None:
    """Steps 2 and 3 of Table I: fix each dimension by the energy left along those after it.

    `rest` is the residual's correlation with the first dimension's atom.
    """
    atoms = dictionaries.atoms
    for d in range(1, len(atoms) - 1):
        unfolded = rest.reshape(atoms[d].shape[1], -1)
        indices[d] = argmax(energies_along(atoms[d], unfolded))
        rest = conjugate(atoms[d][indices[d]]) @ unfolded
    indices[-1] = best_last_atom(dictionaries, rest)


@compiled
def along_others(atoms: tuple, indices: np.ndarray, tensor: np.ndarray, kept: int) -> np.ndarray:
    """A tensor over the leading dimensions, correlated with the chosen atom of all but one."""
    if kept > 0:
        before = kronecker(atoms, indices, variable(0), kept)
        tensor = conjugate(before) @ tensor.reshape(len(before), -1)
    if kept < len(atoms) - 2:
        after = kronecker(atoms, indices, kept + 1, len(atoms) - 1)
        tensor = correlations(tensor.reshape(-1, len(after)), after)
    return tensor


@compiled
def refine(
    dictionaries: Dictionaries,
    residual: Residual,
    indices: np.ndarray,
    sweeps: int,
    rest: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Step 4 of Table I: choose each atom again with the others fixed, up to `sweeps` times.

    The last atom is already the best for the others, so a sweep that leaves those as they are
    ends the refinement with the same result as running on. Returns the leading dimensions' atom,
    and the residual's correlation with the last one's. `rest`, unless it is empty, is that with the
    first one's at the start, and saves a pass over the observation while that atom stays.
    """
    atoms, first, last = dictionaries.atoms, variable(0), len(indices) - 1
    tensor, start = along_last(residual, last_atom(dictionaries, indices[-1])), indices[0]
    for _ in range(sweeps):
        moved = False
        for d in range(last):
            index = best_atom(atoms[d], along_others(atoms, indices, tensor, d))
            moved, indices[d] = moved or index != indices[d], index
        if not moved:
            break
        if len(rest) and indices[0] == start:
            middle = kronecker(atoms, indices, first + 1, last)
            signal = conjugate(middle) @ rest.reshape(len(middle), -1)
        else:
            signal = along_leading(residual, kronecker(atoms, indices, first, last))
        index = best_last_atom(dictionaries, signal)
        if index != indices[-1]:
            indices[-1], tensor = index, along_last(residual, last_atom(dictionaries, index))
    return kronecker(atoms, indices, first, last), tensor


@compiled
def spectra(sketch: Sketch, rows: np.ndarray) -> np.ndarray:
    """The `spectrum` of each row."""
    if len(sketch.roots) == 1:
        return rows @ sketch.along
    table = np.empty((len(rows), len(sketch.cells)), np.complex64)
    for row in range(len(rows)):
        copy(spectrum(sketch, rows[row]), table[row])
    return table


@compiled
def search_from_last(
    dictionaries: Dictionaries,
    sketches: tuple,
    observed: np.ndarray,
    residual: Residual,
    width: int,
    indices: np.ndarray,
) -> None:
    """`_beam_search`, and then the last atom on the full grid. `observed` holds the `spectra` of
    the residual's matrix, or is empty if that changes from one search to the next."""
    observed = observed if len(observed) else spectra(sketches[-1], residual.matrix)
    _beam_search(sketches, observed, residual, width, indices)
    atoms = dictionaries.atoms
    signal = along_leading(residual, kronecker(atoms, indices, variable(0), len(indices) - 1))
    indices[-1] = best_last_atom(dictionaries, signal)


@inlined
def _beam_search(
    sketches: tuple, observed: np.ndarray, residual: Residual, width: int, indices: np.ndarray
) -> None:
    """Resolve the last dimension and then the others, keeping `width` candidates after each.

    Every dimension that a candidate is resolved in lifts it further out of the noise, so a weak
    path need only be among the best, not the best, until the end. With no limit on the width this
    is OMP's exact search.
    """
    fitted = spectra(sketches[-1], residual.last)
    left = residual.leading.T @ outer_rows(residual.gains.reshape(-1, 1), fitted)
    subtract_in_place(left.reshape(-1), observed.reshape(-1))  # Its sign does not matter.
    # (atoms of the dimension just resolved, values along those still open, earlier candidates)
    table = left.reshape(1, len(left), -1)
    chosen = np.zeros((left.shape[1], len(indices)), np.int64)
    for cell in range(len(chosen)):
        chosen[cell, -1] = cell
    for d in range(len(indices) - 1):
        kept, chosen = _prune(table, chosen, d - 1, width)
        along = sketches[d].along
        table = (along.T @ kept.reshape(len(along), -1)).reshape(along.shape[1], -1, len(chosen))
    best = _prune(table, chosen, len(indices) - 2, variable(1))[1][0]
    for d in range(len(indices)):
        cells = sketches[d].cells
        indices[d] = (cells[best[d], 0] + cells[best[d], 1] - 1) // 2


@compiled
def _prune(
    table: np.ndarray, chosen: np.ndarray, resolved: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """The `width` strongest pairs of an atom and a candidate: their values, and their atoms."""
    atoms, length, candidates = table.shape
    parts, energies = table.view(np.float32), np.zeros((atoms, candidates), np.float32)
    for a in range(atoms):
        for i in range(length):
            for c in range(candidates):
                energies[a, c] += parts[a, i, 2 * c] ** 2 + parts[a, i, 2 * c + 1] ** 2
    best = highest(energies.reshape(-1), width)
    values = np.empty((length, len(best)), np.complex64)
    extended = np.empty((len(best), chosen.shape[1]), np.int64)
    for place in range(len(best)):
        a, c = divmod(best[place], candidates)
        for d in range(chosen.shape[1]):
            extended[place, d] = chosen[c, d]
        if resolved >= 0:
            extended[place, resolved] = a
        for i in range(length):
            values[i, place] = table[a, i, c]
    return values, extended

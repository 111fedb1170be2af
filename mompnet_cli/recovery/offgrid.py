"""MOMP off the grid: detect a path, refine all paths together, drop any that became idle."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mompnet_cli.recovery.kernels.compiled import borrowed, compiled, inlined, kernel, variable
from mompnet_cli.recovery.kernels.dictionary import (
    Dictionaries,
    Task,
    kronecker,
    last_atom,
    write_coordinates,
)
from mompnet_cli.recovery.kernels.found import Found, Rules
from mompnet_cli.recovery.kernels.holes import outside
from mompnet_cli.recovery.kernels.newton import (
    Linearization,
    Part,
    refine_jointly,
    regularized_inverse,
    total_size,
)
from mompnet_cli.recovery.kernels.residual import Residual, along_last
from mompnet_cli.recovery.kernels.responses import path_factors
from mompnet_cli.recovery.kernels.search import BEAM_WIDTH, refine, search_from_last, spectra
from mompnet_cli.recovery.kernels.vectors import copy, divide, power, squared_norm
from mompnet_cli.recovery.threshold import above_noise

# Rounding: single precision resolves nothing below this share of an observation's energy.
_PRECISION_FLOOR = 1e-9
# Derived: the pairs of two polarizations. Fewer parts are padded, so that one kernel serves all.
_PARTS = 4
_ON_TRUST = 3  # Tuned: paths that may be added before one stands out from the scattering.
# Tuned: among scattering, and from this many paths on, a step of refinement has to promise as much
# as the newest path brought. The full refinement then follows the last path.
_MANY_PATHS = 8


def pursue(
    tasks: Sequence[Task], rules: Rules, observations: Sequence[np.ndarray], *rest: Any
) -> None:
    """With the `observations` of each part. `rest` holds the last arguments of the kernel below."""
    parts = [
        (t.elements, t.holes, own, Dictionaries.of(t.factors), t.coarse)
        for t, own in zip(tasks, observations, strict=True)
    ]
    padded = tuple(zip(*parts, *[parts[0]] * (_PARTS - len(parts)), strict=True))
    _offgrid_rows(padded, np.array([task.number for task in tasks]), rules, *rest)


@kernel
def _offgrid_rows(
    padded: tuple,
    numbers: np.ndarray,
    rules: Rules,
    noise_variances: np.ndarray,
    rows: np.ndarray,
    found: Found,
) -> None:
    manifolds, holes, observations, dictionaries, coarse = borrowed(padded)
    units = [np.empty(observations[part].shape[1:], np.complex64) for part in range(len(numbers))]
    for row in rows:
        norm = 0.0
        for part in range(len(numbers)):
            norm += squared_norm(observations[part][row])
        found.norms[row] = norm = np.sqrt(norm)
        if 0 < norm < np.inf:
            parts = [
                Part(manifolds[n], borrowed(divide(observations[n][row], norm, units[n])), holes[n])
                for n in range(len(numbers))
            ]
            variance = max(noise_variances[row] / norm**2, _PRECISION_FLOOR)
            find_paths(parts, dictionaries, coarse, numbers, rules, variance, found, row)


@inlined
def find_paths(
    parts: list,
    dictionaries: tuple,
    coarse: tuple,
    numbers: np.ndarray,
    rules: Rules,
    variance: float,
    found: Found,
    row: int,
) -> None:
    """The paths in the `parts` that noise would not explain. They go to `row`, and the search
    starts from any that are there. `numbers` says which of a path's gains each part has."""
    coordinates, threshold = found.coordinates[row], rules.threshold * variance
    # The paths' real unknowns must leave half of the data over.
    most = max(min(len(coordinates), int(total_size(parts) / (2 * rules.absorbed))), 1)
    observed, antennas = [], 0
    for part in range(len(parts)):
        matrix = parts[part].matrix
        is_complete = parts[part].holes.density == 1
        observed.append(spectra(coarse[part][-1], matrix) if is_complete else matrix[:0])
        antennas += len(matrix)
    density = total_size(parts) / (antennas * parts[0].matrix.shape[1])
    gains = np.zeros((len(parts), most), np.complex64)
    indices = np.zeros(len(parts[0].manifolds), np.int64)
    state = parts, numbers, variance, rules, gains, found, row
    count, unclear = min(variable(found.counts[row]), most), variable(0)
    count, slack = _settle(state, count, count, 0.0), 0.0
    for _ in range(2 * most * (count < most)):  # Dropping paths can take more rounds than paths.
        residuals = _residuals(parts, gains, coordinates[:count])
        energy, rest = _strongest_left(dictionaries, coarse, observed, residuals, rules, indices)
        energy, rest = energy / density, rest / density
        # Paths that share a delay hide each other, so a few are taken on trust, until one is clear.
        is_clear = energy > rules.contrast * _disturbance(rest, variance, antennas)
        if energy <= threshold or (unclear == _ON_TRUST and not is_clear):
            break
        write_coordinates(dictionaries[0].grids, indices, coordinates[count])
        slack = energy if rules.contrast and count >= _MANY_PATHS else 0.0
        count = _settle(state, count + 1, count + 1, slack)
        unclear = variable(0) if is_clear else unclear + 1
        if count == most:
            break
    if unclear or slack:
        count = _settle(state, count, count - unclear, 0.0)
    found.counts[row] = count
    if not count:
        found.residuals[row] = 1
    elif rules.contrast:
        rest, main = 0.0, found.energies[row, :count].argmax()
        for part, residual in enumerate(_residuals(parts, gains, coordinates[:count])):
            terms = path_factors(parts[part].manifolds, coordinates[main : main + 1])[1]
            probe = np.ones(len(terms), np.complex64) @ terms
            left = along_last(residual, probe)
            rest += np.vdot(left, left).real / (np.vdot(probe, probe).real * antennas * density)
        found.disturbances[row] = _disturbance(rest, variance, antennas)


@compiled
def _residuals(parts: list, gains: np.ndarray, coordinates: np.ndarray) -> list:
    residuals = []
    for part in range(len(parts)):
        manifolds, matrix, holes = parts[part]
        leading, last = path_factors(manifolds, coordinates)
        own, terms = np.empty(len(last), np.complex64), len(manifolds[0].scales)
        for row in range(len(own)):
            own[row] = gains[part, row // terms]
        residual = Residual(matrix, own, leading, last)
        residuals.append(outside(holes, residual))
    return residuals


_above_noise = compiled(above_noise)


@compiled
def _disturbance(level: float, variance: float, values: int) -> float:
    """A mean power over so many `values`, or 0 if noise alone may have made it."""
    return level if _above_noise(level * values, values, variance) else 0.0


@compiled
def _settle(state: tuple, count: int, most: int, slack: float) -> int:
    """Refine `count` paths together, and drop the weakest while it is idle or one too many."""
    parts, _, variance, rules, _, found, row = state
    coordinates = found.coordinates[row]
    while count:
        fit = refine_jointly(parts, variance, coordinates[:count].copy(), slack)
        _record(fit, state)
        weakest = fit.energies.argmin()
        # Half the threshold, so that adding and dropping cannot go round in circles.
        if count <= most and not fit.energies[weakest] < rules.threshold * variance / 2:
            break
        count -= 1
        copy(coordinates[count], coordinates[weakest])
    return count


@compiled
def _strongest_left(
    dictionaries: tuple,
    coarse: tuple,
    observed: list,
    residuals: list,
    rules: Rules,
    best: np.ndarray,
) -> tuple[float, float]:
    """Find the best atom in the residuals: its energy, and the mean of the rest at its delay.

    Each part proposes one, and all of them score it.
    """
    indices, most, rest_of_most = best.copy(), -1.0, 0.0
    for part, residual in enumerate(residuals):
        own, last = dictionaries[part], len(best) - 1
        search_from_last(own, coarse[part], observed[part], residual, variable(BEAM_WIDTH), indices)
        proposed = refine(own, residual, indices, max(rules.sweeps, 1), residual.gains[:0])
        energy, total, values = 0.0, 0.0, 0
        for other in range(len(residuals)):
            leading, tensor = proposed
            if other != part:
                atoms = dictionaries[other].atoms
                leading = kronecker(atoms, indices, variable(0), last)
                tensor = along_last(residuals[other], last_atom(dictionaries[other], indices[-1]))
            energy += power(np.vdot(leading, tensor))
            total, values = total + np.vdot(tensor, tensor).real, values + len(tensor) - 1
        if energy > most:
            most, rest_of_most = energy, (total - energy) / max(values, 1)
            copy(indices, best)
    return most, rest_of_most


@compiled
def shrink(gram: np.ndarray, gains: np.ndarray, absorbed: float) -> np.ndarray:
    """Wiener gains, each path's own power being its prior and its fitted numbers its noise.

    A path has 2 + C real parameters, each of which takes up σ²/2 of noise. A lone path of energy
    E is thus scaled by E / (E + (1 + C/2) σ²), which only matters near the threshold.
    """
    ridges = np.empty(len(gains))
    for k in range(len(ridges)):
        ridges[k] = absorbed / (power(gains[k]) + 1e-30) + 1e-12
    return regularized_inverse(gram, ridges) @ (gram @ gains)


@compiled
def _record(fit: Linearization, state: tuple) -> None:
    """Keep the fit so far: its least-squares gains for the residual, and the rest as found."""
    parts, numbers, variance, rules, gains, found, row = state
    for k in range(len(fit.energies)):
        copy(fit.coordinates[k], found.coordinates[row, k])
        found.energies[row, k], found.amplitudes[row, k] = fit.energies[k], 0
    for part in range(len(parts)):
        scale = parts[part].matrix.size ** -0.5
        absorbed = rules.absorbed / found.gains.shape[2] * variance
        shrunk = shrink(fit.gram[part], fit.gains[part], absorbed)
        for k in range(len(shrunk)):
            gains[part, k] = scale * fit.gains[part, k]
            found.gains[row, k, numbers[part]] = scale * shrunk[k]
            found.amplitudes[row, k] = np.hypot(found.amplitudes[row, k], scale * abs(shrunk[k]))
    found.residuals[row] = 1 - fit.explained

"""MOMP off the grid: detect a path, refine all paths together, drop any that became idle."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mompnet_cli.recovery.fit import Found, Rules
from mompnet_cli.recovery.kernels.compiled import compiled, inlined, kernel, variable
from mompnet_cli.recovery.kernels.dictionary import (
    Dictionaries,
    Dictionary,
    best_sketched_atom,
    kronecker,
    write_coordinates,
)
from mompnet_cli.recovery.kernels.newton import (
    Linearization,
    refine_jointly,
    regularized_inverse,
    total_size,
)
from mompnet_cli.recovery.kernels.residual import Residual, along_last, along_leading
from mompnet_cli.recovery.kernels.responses import path_factors
from mompnet_cli.recovery.kernels.search import beam_search, refine, spectra
from mompnet_cli.recovery.kernels.vectors import copy, divided, power, squared_norm

# Tuned: at the paper's size, an exhaustive search gains 0.1 dB for a third more time.
_BEAM_WIDTH = 96
# Rounding: single precision resolves nothing below this share of an observation's energy.
_PRECISION_FLOOR = 1e-9
_PAIRS = 4  # Derived: of polarizations. Fewer are padded, so that one compiled kernel serves all.
_ON_TRUST = 3  # Tuned: paths that may be added before one stands out from the scattering.
# Tuned: among scattering, and from this many paths on, a step of refinement has to promise as much
# as the newest path brought. The full refinement then follows the last path.
_MANY_PATHS = 8


def pursue(
    factors: Sequence[Dictionary], rules: Rules, observations: np.ndarray, *task: Any
) -> None:
    """`task` holds the arguments of the kernel below, from `noise_variances` on."""
    pursue_jointly({0: (factors, observations)}, rules, *task)


def pursue_jointly(
    pairs: Mapping[int, tuple[Sequence[Dictionary], np.ndarray]], rules: Rules, *task: Any
) -> None:
    """For the factors and the observations of each pair of polarizations, by its number."""
    parts = [
        (
            tuple(f.elements for f in own),
            Dictionaries.of(own),
            tuple(f.coarse for f in own),
            matrices,
        )
        for own, matrices in pairs.values()
    ]
    *search, observations = zip(*parts, *[parts[0]] * (_PAIRS - len(parts)), strict=True)
    _offgrid_rows(tuple(search), np.array([*pairs]), rules, observations, *task)


@kernel
def _offgrid_rows(
    search: tuple,
    pairs: np.ndarray,
    rules: Rules,
    observations: tuple,
    noise_variances: np.ndarray,
    rows: np.ndarray,
    found: Found,
) -> None:
    for row in rows:
        norm = 0.0
        for pair in range(len(pairs)):
            norm += squared_norm(observations[pair][row])
        found.norms[row] = norm = np.sqrt(norm)
        if 0 < norm < np.inf:
            matrices = [divided(observations[pair][row], norm) for pair in range(len(pairs))]
            variance = max(noise_variances[row] / norm**2, _PRECISION_FLOOR)
            find_paths(search, pairs, rules, matrices, variance, found, row)


@inlined
def find_paths(
    search: tuple,
    pairs: np.ndarray,
    rules: Rules,
    matrices: list,
    variance: float,
    found: Found,
    row: int,
) -> None:
    """The paths of `matrices`, of unit norm in all, that noise would not explain. They go to `row`,
    and the search starts from any that are there."""
    manifolds, dictionaries, coarse = search
    coordinates, threshold = found.coordinates[row], rules.threshold * variance
    # Each gain and each coordinate is an unknown, and they must leave half the data over.
    unknowns, antennas = (
        2 * len(pairs) + coordinates.shape[1],
        total_size(matrices) // matrices[0].shape[1],
    )
    most = max(min(len(coordinates), total_size(matrices) // unknowns), 1)
    observed = [spectra(coarse[pair][-1], matrices[pair]) for pair in range(len(pairs))]
    gains, indices = (
        np.zeros((len(pairs), most), np.complex64),
        np.zeros(len(manifolds[0]), np.int64),
    )
    state = manifolds, pairs, matrices, variance, threshold, gains, found, row
    count, unclear = min(variable(found.counts[row]), most), variable(0)
    count, slack = _settle(state, count, count, 0.0), 0.0
    for _ in range(2 * most * (count < most)):  # Dropping paths can take more rounds than paths.
        residuals = _residuals(manifolds, matrices, gains, coordinates[:count])
        energy, rest = _strongest_left(dictionaries, coarse, observed, residuals, rules, indices)
        # Paths that share a delay hide each other, so a few are taken on trust, until one is clear.
        is_clear = energy > rules.contrast * _above_noise(rest, variance, antennas)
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
        rest = 0.0
        for residual in _residuals(manifolds, matrices, gains, coordinates[:count]):
            main = residual.last[found.energies[row, :count].argmax()]
            left = along_last(residual, main)
            rest += np.vdot(left, left).real / (np.vdot(main, main).real * antennas)
        found.disturbances[row] = _above_noise(rest, variance, antennas)


@compiled
def _residuals(
    manifolds: tuple, matrices: list, gains: np.ndarray, coordinates: np.ndarray
) -> list:
    residuals = []
    for pair in range(len(matrices)):
        leading, last = path_factors(manifolds[pair], coordinates)
        residuals.append(Residual(matrices[pair], gains[pair, : len(coordinates)], leading, last))
    return residuals


@compiled
def _above_noise(level: float, variance: float, values: int) -> float:
    """A mean power over so many `values`, or 0 if noise alone may have made it."""
    return level if level > variance * (1 + 3 / np.sqrt(values)) else 0.0


@compiled
def _settle(state: tuple, count: int, most: int, slack: float) -> int:
    """Refine `count` paths together, and drop the weakest while it is idle or one too many."""
    manifolds, pairs, matrices, variance, threshold, gains, found, row = state
    coordinates = found.coordinates[row]
    while count:
        fit = refine_jointly(manifolds, matrices, variance, coordinates[:count].copy(), slack)
        _record(fit, pairs, matrices, variance, gains, found, row)
        weakest = fit.energies.argmin()
        # Half the threshold, so that adding and dropping cannot go round in circles.
        if count <= most and not fit.energies[weakest] < threshold / 2:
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

    Each pair of polarizations proposes one, and all of them score it.
    """
    indices, most, rest_of_most = best.copy(), -1.0, 0.0
    for pair, residual in enumerate(residuals):
        own, last = dictionaries[pair], len(best) - 1
        beam_search(coarse[pair], observed[pair], residual, variable(_BEAM_WIDTH), indices)
        signal = along_leading(residual, kronecker(own.atoms, indices, variable(0), last))
        indices[-1] = best_sketched_atom(own.atoms[-1], own.sketch, signal)
        proposed = refine(own, residual, indices, max(rules.sweeps, 1), signal[:0])
        energy, total, values = 0.0, 0.0, 0
        for other in range(len(residuals)):
            leading, tensor = proposed
            if other != pair:
                atoms = dictionaries[other].atoms
                leading = kronecker(atoms, indices, variable(0), last)
                tensor = along_last(residuals[other], atoms[-1][indices[-1]])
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
def _record(
    fit: Linearization,
    pairs: np.ndarray,
    matrices: list,
    variance: float,
    gains: np.ndarray,
    found: Found,
    row: int,
) -> None:
    """Keep the fit so far: its least-squares `gains` for the residual, and the rest as found."""
    absorbed = (1 + fit.coordinates.shape[1] / (2 * len(pairs))) * variance
    for k in range(len(fit.energies)):
        copy(fit.coordinates[k], found.coordinates[row, k])
        found.energies[row, k], found.amplitudes[row, k] = fit.energies[k], 0
    for pair in range(len(pairs)):
        shrunk, scale = (
            shrink(fit.gram[pair], fit.gains[pair], absorbed),
            matrices[pair].size ** -0.5,
        )
        for k in range(len(shrunk)):
            gains[pair, k] = scale * fit.gains[pair, k]
            found.gains[row, k, pairs[pair]] = scale * shrunk[k]
            found.amplitudes[row, k] = np.sqrt(
                found.amplitudes[row, k] ** 2 + power(scale * shrunk[k])
            )
    found.residuals[row] = 1 - fit.explained

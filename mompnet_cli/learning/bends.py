"""Tell the curvature of the wavefronts from that of a linear array's own errors.

A quadratic phase across the gains, or a quadratic error of the positions, bends every wavefront,
and each path's free curvature takes that up. But a reflected path's radius is its length, which the
delays show: (A4) in equations.md.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mompnet_cli.calibration.fitting import fit_rows
from mompnet_cli.calibration.model import Calibration
from mompnet_cli.localization.biases import stray_variances
from mompnet_cli.physics.combs import wrapped
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.layouts import relative_phases
from mompnet_cli.physics.observations import Observations
from mompnet_cli.physics.system import System
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.recovery.fit import Fit

_PATHS, _ROUNDS = 8, 30  # Budget: of an observation, and of reweighted least squares.


def straightened(
    model: Calibration,
    data: Observations,
    rows: np.ndarray,
    synchronized: bool,
    anchored_m: Mapping[int, float] | None = None,
) -> Calibration:
    """With the bend that makes the curvatures in these `rows` agree with their paths' lengths, and
    with the error that is left in every curvature. `anchored_m` has the known ranges of any rows.

    Other arrays than lines cannot hide a bend, and so keep what they have learned.
    """
    if not model.recovery.modelled.curvature:
        return model
    system, bs, waves = model.system, model.hardware.bs, model.recovery.modelled
    bend, variances = _expected_bend(model)
    variances = variances * [name in model.learned_blocks for name in ("bs_gains", "bs_positions")]
    covariance = np.diag(variances)
    if not system.sees_elevation and variances.any():
        known_m = anchored_m or {}
        rows = np.union1d(rows, np.array([*known_m], int))
        fit = fit_rows(model.prober(_PATHS), data, rows)
        ranges_m = np.array([known_m.get(row, np.nan) for row in rows])
        lengths = _lengths(system, fit, ranges_m, synchronized)
        bend, covariance = _fitted(system, fit, *lengths, bend * (variances > 0), variances)
        squares = bs.positions**2 - np.mean(bs.positions**2)
        bs = replace(bs, positions=bs.positions - bend[1] * squares / 2)
        bs = bs.weighted(np.exp(-1j * np.pi * bend[0] * squares))
    # A direction cosine has a mean square of 1/3.
    error = float(np.sqrt(covariance.diagonal() @ [1, 1 / 3]))
    model = model.with_waves(waves._replace(curvature_error=error))
    return replace(model, hardware=replace(model.hardware, bs=bs))


def _expected_bend(model: Calibration) -> tuple[np.ndarray, np.ndarray]:
    """The bend that would leave no quadratic error in the phases and in the positions, and the
    variances of that, if the antennas' errors are independent."""
    live, bs = model.system.live[BS], model.hardware.bs
    design, gains = model.system.designs[BS][live], bs.gains[0, live]
    halves = (np.sum(design**2, axis=1) - np.mean(np.sum(design**2, axis=1))) / 2
    cycles = relative_phases(gains) / (2 * np.pi)
    size, strays = halves @ halves + ROUNDING, stray_variances(model)
    bend = np.array([cycles, (bs.points[0, live] - design)[:, 0]]) @ halves / size
    variances = np.array([strays[-1], strays[:-1].mean()]) / size
    if model.hardware_model.any_phases:  # The phases then say nothing.
        bend[0], variances[0] = 0, model.recovery.modelled.curvature**2
    return bend, variances


def _lengths(
    system: System, fit: Fit, ranges_m: np.ndarray, synchronized: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Of each path in wavelengths, (n, K), and which rows have no clock and no known range, (n, 1).
    Their lengths count from the strongest path. One that tells nothing is infinite."""
    delays = system.delays(fit.coordinates)
    is_relative = np.isnan(ranges_m[:, None]) & (not synchronized)
    if not synchronized:
        delays = wrapped(delays - system.delays(fit.strongest)[:, None], fit.periods[:, None])
        delays += np.nan_to_num(ranges_m[:, None]) / system.max_range_m
    is_telling = fit.present & (np.abs(delays) > system.delay_cell * is_relative)
    is_telling &= len(system.observed) > 1
    lengths = delays * system.max_range_m / system.wavelength_m
    return np.where(is_telling, lengths, np.inf), is_relative


def _fitted(
    system: System,
    fit: Fit,
    lengths: np.ndarray,
    is_relative: np.ndarray,
    expected: np.ndarray,
    variances: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The bend and its covariance, under a prior with that mean and those variances."""
    main = np.arange(len(fit.counts))[:, None], fit.energies.argmax(axis=1)[:, None]
    cosines = system.cosines(fit.coordinates, BS)[..., 0]
    curvatures = system.curvatures(fit.coordinates)
    sines, is_used = np.maximum(1 - cosines**2, ROUNDING), np.isfinite(lengths)
    terms, lengths = np.dstack([1 / sines, cosines / sines]), np.where(is_used, lengths, 1)
    sharpness = 2 * fit.energies * (sines * system.axes[BS].curvature_bandwidth) ** 2
    noise = fit.disturbances[:, None] / np.where(fit.present, sharpness + 1e-100, 1)
    bend = 0 * expected
    for _ in range(_ROUNDS):
        true = curvatures - terms @ bend
        shares = is_relative / (1 + true[main] * lengths)  # the main path's radius over each one's
        misses = (true - np.where(is_relative, shares * true[main], 1 / lengths))[is_used]
        slopes = (terms - shares[..., None] ** 2 * terms[main])[is_used]
        spreads = (noise + shares**4 * noise[main])[is_used]
        # Cauchy's weights, since a scattered or a wrapped path has another radius.
        excess = max(np.median(misses**2 / spreads), 1) if is_used.any() else 1
        weighted = slopes.T / (excess * spreads + misses**2)
        relative = np.eye(2) + variances[:, None] * weighted @ slopes
        covariance = np.linalg.solve(relative, np.diag(variances))
        bend = expected + covariance @ weighted @ (misses + slopes @ (bend - expected))
    return bend, covariance

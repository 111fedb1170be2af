"""Errors of learned array parameters, as the paper states them and with the ambiguities removed.

No cost on observations alone changes with a common factor on the gains, a linear phase across
them, a shift of the array or its scale.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mompnet_cli.physics import layouts
from mompnet_cli.physics.blocks import BLOCKS
from mompnet_cli.physics.hardware import Aperture


def normalized_gains(gains: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`gains` (U, N) at unit norm, turned to the common phase of `reference`."""
    turn = np.exp(1j * np.angle(np.sum(gains.conj() * reference, axis=1, keepdims=True)))
    return turn * gains / np.linalg.norm(gains, axis=1, keepdims=True)


def aligned(estimate: Aperture, truth: Aperture) -> Aperture:
    """`estimate` moved along all four ambiguities to lie closest to `truth`.

    Each polarization has them on its own.
    """
    ranks = np.zeros(1) if truth.design is None else layouts.copies(truth.design)
    if not ranks.any():
        return _aligned(estimate, truth)
    factors, positions = np.ones_like(estimate.gains), estimate.positions.copy()
    for own in (ranks == rank for rank in np.unique(ranks)):
        ours, theirs = (
            Aperture(a.gains[:, own], a.positions[:, own], a.coupling) for a in (estimate, truth)
        )
        moved = _aligned(ours, theirs)
        factors[:, own], positions[:, own] = moved.gains / ours.gains, moved.positions
    return replace(estimate.weighted(factors), positions=positions)


def _aligned(estimate: Aperture, truth: Aperture) -> Aperture:
    factors, points = [], []
    for g, p, true_g, true_p in zip(
        estimate.gains, estimate.points, truth.gains, truth.points, strict=True
    ):
        points.append((p - p.mean(axis=0)) @ layouts.slopes(p, true_p) + true_p.mean(axis=0))
        ratio, guesses = true_g * g.conj(), layouts.direction_grid(p, 8 / p.shape[1] ** 2, reach=2)
        turns = np.exp(2j * np.pi * guesses @ p.T)
        phases = turns[np.abs(turns.conj() @ ratio).argmax()]
        for _ in range(2):
            left = ratio * phases.conj()
            phases = phases * np.exp(1j * p @ layouts.slopes(p, layouts.relative_phases(left)))
        factors.append(phases * np.vdot(phases * g, true_g) / np.vdot(g, g))
    positions = np.reshape(points, estimate.positions.shape)
    return replace(estimate.weighted(np.array(factors)), positions=positions)


def parameter_errors(estimate: Aperture, truth: Aperture, wavelength_m: float) -> dict[str, float]:
    """Mean absolute errors over all elements and devices. Gains are compared at unit norm:
    as they are, which is the authors' way; at a common phase; and aligned.
    """
    true_gains = normalized_gains(truth.gains, truth.gains)

    def gain_error(aperture: Aperture, in_phase_with: Aperture = truth) -> float:
        gains = normalized_gains(aperture.gains, in_phase_with.gains)
        return float(np.abs(gains - true_gains).mean())

    def position_error(aperture: Aperture) -> float:
        return float(np.abs(aperture.positions - truth.positions).mean() * wavelength_m)

    fitted = aligned(estimate, truth)
    errors = {
        "gain_mae_unit_norm": gain_error(estimate, estimate),
        "gain_mae": gain_error(estimate),
        "gain_mae_aligned": gain_error(fitted),
        "position_mae_m": position_error(estimate),
        "position_mae_aligned_m": position_error(fitted),
        "coupling_error": float(np.abs(estimate.coupling - truth.coupling).mean()),
    }
    if "crosstalk" in (*estimate.more, *truth.more):
        pairs = layouts.neighbours(truth.manifold().design)
        gaps = np.abs(fitted.coupling_matrix() - truth.coupling_matrix())
        errors["coupling_error"] = float(gaps[:, pairs].mean()) if pairs.any() else np.nan
    if "delays" in truth.more:
        gaps = estimate.more.get("delays", 0) - truth.more["delays"]
        gaps = gaps - gaps.mean(axis=1, keepdims=True)
        errors["delay_mae_aligned_ns"] = float(np.abs(gaps).mean())
    return errors


def plugin_errors(
    estimate: Mapping[str, np.ndarray], truth: Mapping[str, np.ndarray]
) -> dict[str, float]:
    """The mean absolute error of each block of a user's own, among the blocks of one axis."""
    ideals = {name: BLOCKS[name].ideal for name in [*truth, *estimate] if BLOCKS[name].plugin}
    return {
        f"{name}_mae": float(np.abs(estimate.get(name, ideal) - truth.get(name, ideal)).mean())
        for name, ideal in ideals.items()
    }


def describe(array: Aperture, wavelength_m: float) -> dict[str, float | list[float]]:
    """One array's parameters as plain numbers."""
    coupling = array.coupling[0]
    if "crosstalk" in array.more:  # The RMS over nearest neighbours, at their mean phase.
        pairs = array.coupling_matrix()[0, layouts.neighbours(array.manifold().design)]
        coupling = np.sqrt(np.mean(np.abs(pairs) ** 2)) * np.exp(1j * np.angle(pairs.sum()))
    return {
        "gain_magnitude": np.abs(array.gains[0]).tolist(),
        "gain_phase_deg": np.angle(array.gains[0], deg=True).tolist(),
        "position_m": (array.positions[0] * wavelength_m).tolist(),
        "coupling_magnitude": float(np.abs(coupling)),
        "coupling_phase_deg": float(np.angle(coupling, deg=True)),
    }

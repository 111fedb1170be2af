"""How good positions, their uncertainties and their confidences are, given the truth."""

from typing import Any

import numpy as np

from mompnet_cli.localization.positions import CLOSE_M, TOLERANCE_M, Locations, Status
from mompnet_cli.physics.combs import wrapped


def location_errors(locations: Locations, positions_m: np.ndarray) -> np.ndarray:
    """The distance to the nearer mirror candidate, fix or no fix. (n,)"""
    return np.linalg.norm(locations.nearest - positions_m[:, None], axis=2).min(axis=1)


def score_locations(
    locations: Locations, positions_m: np.ndarray, line_of_sight: np.ndarray | None
) -> dict[str, Any]:
    """Errors for all links and, if it is known, for those with and without line of sight."""
    errors, fixed = location_errors(locations, positions_m), locations.status == Status.FIX
    groups = {"all": np.ones_like(fixed)}
    if line_of_sight is not None:
        groups |= {"los": line_of_sight, "nlos": ~line_of_sight}
    scores: dict[str, Any] = {
        name: _summary(errors[rows], fixed[rows]) for name, rows in groups.items() if rows.any()
    }
    mapped = locations.map_confidence
    direct = fixed & groups.get("los", fixed) if mapped is None else fixed
    if direct.any():
        ratios = errors[direct] / locations.uncertainty_m[direct]
        scores["uncertainty"] = {f"within_{k}": float(np.mean(ratios <= k)) for k in (1, 2, 3)}
    if line_of_sight is not None:
        scores["confidence"] = _confidence(locations.confidence, line_of_sight)
    picked = fixed & (locations.choice >= 0)
    if mapped is not None:
        stated_m = locations.uncertainty_m[fixed]
        scores["map"] = {
            "confidence": float(mapped.mean()),
            "uncertainty_m": float(np.median(stated_m)) if fixed.any() else np.nan,
            "close": float(np.mean(errors <= CLOSE_M)),
            "wrong_fixes": float(np.mean(errors[fixed] > TOLERANCE_M)) if fixed.any() else np.nan,
        }
    elif picked.any():
        misses = np.linalg.norm(locations.chosen - positions_m, axis=1)[picked]
        scores["sector"] = {"picked": float(picked.mean()), "median_m": float(np.median(misses))}
    return scores


def score_unclocked(
    found: Locations,
    cosines: np.ndarray,
    offsets_s: np.ndarray | None,
    period_s: float,
    line_of_sight: np.ndarray | None,
) -> dict[str, float]:
    """The median errors of the timing offsets and of the directions, where those are given."""
    errors = {}
    if offsets_s is not None:
        gaps = found.timing_offsets_s - offsets_s
        errors["timing_error_s"] = np.abs(wrapped(gaps, period_s))
    if found.direction_cosines is not None:
        gaps = np.linalg.norm(found.direction_cosines - cosines, axis=1)
        errors["direction_error"] = gaps if line_of_sight is None else gaps[line_of_sight]
    return {n: float(np.nanmedian(each)) for n, each in errors.items() if np.isfinite(each).any()}


def _summary(errors: np.ndarray, fixed: np.ndarray) -> dict[str, float]:
    """A link without a fix counts as infinitely far off, except where a position is forced."""
    ranked = np.where(fixed, errors, np.inf)
    return {
        "links": len(errors),
        "fix_rate": float(fixed.mean()),
        "within_1_m": float(np.mean(ranked <= 1)),
        "within_5_m": float(np.mean(ranked <= 5)),
        "median_m": float(np.quantile(ranked, 0.5, method="higher")),
        "p90_m": float(np.quantile(ranked, 0.9, method="higher")),
        "mean_m": float(errors[fixed].mean()) if fixed.any() else np.nan,
        "forced_mean_m": float(errors.mean()),
    }


def _confidence(confidence: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    yes, no = int(truth.sum()), int((~truth).sum())
    rivals = np.sort(confidence[~truth])
    wins = sum(rivals.searchsorted(confidence[truth], side).sum() for side in ("left", "right")) / 2
    return {
        "accuracy": float(np.mean((confidence > 0.5) == truth)),
        "brier": float(np.mean((confidence - truth) ** 2)),
        "auc": float(wins / (yes * no)) if yes and no else np.nan,
    }

"""How good estimated AoAs and their uncertainties are, given the true ones."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.evaluation.classical import METHODS, classical_cosines
from mompnet_cli.evaluation.inputs import Setting
from mompnet_cli.localization.aliases import lobe_shifts
from mompnet_cli.localization.positions import Locations
from mompnet_cli.physics import layouts
from mompnet_cli.physics.hardware import BS
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.physics.vectors import ROUNDING
from mompnet_cli.storage.hdf5 import Field


def nearest_lobes(cosines: np.ndarray, shifts: np.ndarray, true: np.ndarray) -> np.ndarray:
    """Of each of `cosines` (n, C), the grating lobe that is nearest to the `true` ones."""
    lobes = cosines[:, None] + shifts
    distances = np.nan_to_num(np.linalg.norm(lobes - true[:, None], axis=2))
    return lobes[np.arange(len(lobes)), distances.argmin(axis=1)]


def errors_deg(cosines: np.ndarray, true: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """The angle between two directions, each on the array's front side. For a linear array, that is
    the difference of their angles from broadside. No estimate counts as 90°."""
    ours, theirs = (layouts.front_directions(np.nan_to_num(c), axes) for c in (cosines, true))
    angles = np.degrees(2 * np.arcsin(np.minimum(np.linalg.norm(ours - theirs, axis=1) / 2, 1)))
    return np.where(np.isfinite(cosines[:, 0]), angles, 90)


@dataclass(frozen=True)
class DirectionTrial:
    """The test observations whose direction is known, and is no anchor's."""

    setting: Setting
    rows: np.ndarray  # all that are tested
    scored: np.ndarray  # which of those
    true: np.ndarray  # their cosines, (n, C)
    anchors: Anchors | None

    @classmethod
    def of(cls, setting: Setting, rows: np.ndarray, is_asked: bool) -> "DirectionTrial | None":
        """True positions give directions too, if those are asked for or all there is to find."""
        truth, system, given = setting.truth, setting.data.system, setting.model.anchoring
        if truth.directions is not None:
            directions = truth.directions[rows] @ setting.site.frame.T
        elif truth.positions_m is not None and (is_asked or len(system.observed) == 1):
            directions = setting.site.view(truth.positions_m[rows])[1]
        else:
            return None
        true, anchors = directions @ system.array_axes[BS].T, None
        scored = np.isfinite(true[:, 0]) & (system.extents[BS] > 1)
        scored &= True if truth.links is None else truth.links.line_of_sight[rows]
        if given and len(given.positions_m):
            anchors = Anchors(given.rows, given.positions_m, given.directions)
            apart = np.linalg.norm(directions[:, None] - anchors.view(setting.site)[1], axis=2)
            scored &= ~np.isin(rows, anchors.rows) & (apart.min(axis=1) > ROUNDING)
        return cls(setting, rows, scored, true[scored], anchors) if scored.any() else None

    def scores(
        self, models: Mapping[str, Calibration], found: Mapping[str, Locations]
    ) -> tuple[dict[str, Field], dict[str, dict[str, float]]]:
        """Of each of the `models` and of the classical methods: the arrays, and their summaries."""
        data, rows = self.setting.data, self.rows[self.scored]
        estimates: dict[str, tuple[Any, Any, Calibration]] = {}
        for name, model in models.items():
            own = found[name].take(self.scored)
            estimates[name] = own.direction_cosines, own.direction_uncertainty, model
        nominal = Calibration.nominal(data.system, data.labels, self.setting.model.recovery)
        for name, method in METHODS.items() if data.system.combiners is None else ():
            cosines = classical_cosines(method, data, rows, self.anchors, self.setting.site)
            estimates[name] = cosines, None, nominal

        fields = {
            "rows": Field(rows, "index", "direction"),
            "true": Field(self.true, "1", "direction array_axis"),
        }
        scores = {}
        for name, (cosines, stds, model) in estimates.items():
            cosines = nearest_lobes(cosines, lobe_shifts(model), self.true)
            errors = errors_deg(cosines, self.true, data.system.array_axes[BS])
            fields[f"{name}/cosines"] = Field(cosines, "1", "direction array_axis")
            fields[f"{name}/error"] = Field(errors, "deg", "direction")
            scores[name] = {
                "mean_deg": float(errors.mean()),
                "median_deg": float(np.median(errors)),
                "p90_deg": float(np.quantile(errors, 0.9)),
            }
            if stds is not None:
                fields[f"{name}/uncertainty"] = Field(stds, "1", "direction array_axis")
                misses = np.abs(cosines - self.true)
                scores[name] |= {f"within_{k}": float(np.mean(misses <= k * stds)) for k in (1, 2)}
        return fields, scores

"""The metrics and the arrays of results.h5."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from mompnet_cli.calibration.model import Calibration
from mompnet_cli.checks.checker import Checked
from mompnet_cli.checks.misfits import Misfits
from mompnet_cli.common import console
from mompnet_cli.common.notices import to_records
from mompnet_cli.common.plugins import Call
from mompnet_cli.common.rows import thinned
from mompnet_cli.evaluation.baselines import Baseline
from mompnet_cli.evaluation.direction_scores import DirectionTrial
from mompnet_cli.evaluation.estimators import Search
from mompnet_cli.evaluation.inputs import Setting
from mompnet_cli.evaluation.location_scores import location_errors, score_locations, score_unclocked
from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.evaluation.parameters import describe, parameter_errors, plugin_errors
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.evaluation.trial import Measured, Trial, chosen_estimators
from mompnet_cli.evaluation.withheld import (
    can_withhold,
    can_withhold_subcarriers,
    choose_withheld,
    withheld_antennas,
)
from mompnet_cli.localization.positions import Locations, Status
from mompnet_cli.physics.hardware import BS, DELAY, MS, Hardware
from mompnet_cli.physics.truth import Truth
from mompnet_cli.pipeline import Located, Pipeline
from mompnet_cli.pipeline.batches import BatchEstimator
from mompnet_cli.pipeline.calibrating import anchored_like
from mompnet_cli.storage import records
from mompnet_cli.storage.dataset import Dataset
from mompnet_cli.storage.hdf5 import Field
from mompnet_cli.storage.records import under

_MOST_ANTENNA_ROWS = 64  # Budget: the observations whose antennas are withheld.


class Scoring:
    def __init__(
        self,
        pipeline: Pipeline,
        dataset: Dataset,
        model: Calibration,
        truth: Truth,
        options: Evaluation,
        baselines: Mapping[str, Call],
        trained_here: bool,
    ):
        self._pipeline, self._baselines, self._options = pipeline, baselines, options
        self._data = dataset.data
        self._rows = dataset.test_rows
        self._model = replace(model.for_users(dataset.data.labels), system=dataset.data.system)
        self._surroundings = pipeline.surroundings
        withheld = np.zeros(0, int)
        # A narrow band has no subcarriers to spare, but its directions may still be scored.
        has_directions = truth.directions is not None or truth.positions_m is not None
        is_wide = can_withhold_subcarriers(self._data.system)
        if truth.channels is None and (is_wide or not has_directions):
            withheld = choose_withheld(self._data.system, options.withheld_share, seed=0)
        self._setting = Setting(
            data=dataset.data,
            model=self._model,
            truth=truth,
            site=self._surroundings.place.site,
            train_rows=dataset.train_rows,
            is_held_out=bool(dataset.is_test.any()),
            withheld=withheld,
            on_map=self._surroundings.uses_map,
            synchronized=self._surroundings.is_synchronized,
        )
        self._trial = Trial(self._setting, self._rows)
        self._trained_here = trained_here
        self._unseen = self._pipeline.unseen_rows(self._model)
        self._as_trained = model  # with the users that it has seen
        self._metrics: dict[str, Any] = {
            "estimator": self._model.recovery.estimator,
            "hardware": self._model.kind,
            "trained": bool(self._model.learned_blocks),
            "anchors": self._model.anchor_count,
            "observations": len(self._rows),
            "held_out": self._setting.is_held_out,
            "synchronized": self._surroundings.is_synchronized,
        }
        if finder := self._model.recovery.stored().get("finder"):
            self._metrics["finder"] = finder
        self._fields = {
            "rows": Field(self._rows, "index", "observation"),
            "noise_variance": Field(
                self._data.noise_variances[self._rows], "channel²", "observation"
            ),
            "training/loss": Field(self._model.losses, "1", "step"),
            **under("scene", records.place_fields(self._surroundings.drawn_place)),
            **under("system", records.system_fields(self._data.system)),
        }

    def run(self) -> tuple[dict[str, Field], dict[str, Any]]:
        setting, compare = self._setting, self._options.compare
        baselines = {
            name: Baseline.trained(call, setting) for name, call in self._baselines.items()
        }
        if baselines:
            self._metrics["baselines"] = {
                name: {"target": self._baselines[name].name, "supervised": each.is_supervised}
                for name, each in baselines.items()
            }
        estimators = chosen_estimators(setting, compare) | baselines
        models = {n: e.estimator.model for n, e in estimators.items() if isinstance(e, Search)}
        models |= self._calibrations_of(baselines)
        if setting.truth.channels is None:
            self._fields["withheld"] = Field(setting.withheld, "index", "withheld")
            measured = self._trial.against_withheld(estimators)
            if len(setting.withheld):
                self._add_errors("withheld_db", measured)
            measured.paths.clear()  # They lack the withheld subcarriers.
        else:
            measured = self._trial.against_truth(estimators)
            self._add_errors("nmse_db", measured)
            stated = self._data.error_variances(measured.stated_errors["learned"])
            stated *= np.prod(self._data.system.shape)
            self._metrics["stated_nmse_db"] = nmse_db(stated, measured.energies)
            self._add_curve()
        checked = self._checked(self._as_trained, measured.misfits["learned"])
        self._metrics["notices"] = to_records(checked.notices)
        self._add_antennas(
            {n: models[n] for n in ("nominal", "learned", *baselines) if n in models}
        )
        self._add_parameters({n: models[n].hardware for n in baselines if n in models})

        @cache
        def located(name: str) -> Located:
            model, paths = models[name], measured.paths.get(name)
            own = checked if name == "learned" else self._checked(model, measured.misfits[name])
            return self._pipeline.locate(model, self._rows, own, paths)

        self._add_locations(models, located)
        self._add_directions(models, located)
        return self._fields, self._metrics

    def _calibrations_of(self, baselines: Mapping[str, Baseline]) -> dict[str, Calibration]:
        """Of those that have learned the hardware. They get the anchors that the model had."""
        models = {}
        for name, baseline in baselines.items():
            if own := baseline.own_calibration():
                own = replace(own.for_data(self._data), anchoring=None, told=self._model.told)
                models[name], notices = anchored_like(self._pipeline, own, self._model)
                for notice in notices:
                    console.notice(f"For {name}: {notice}")
        return models

    def _checked(self, model: Calibration, misfits: Misfits | None) -> Checked:
        return self._pipeline.checker(model).check(self._rows, misfits)

    def _add_errors(self, title: str, measured: Measured) -> None:
        figures = {name: nmse_db(own, measured.energies) for name, own in measured.errors.items()}
        if "faint_paths" in figures:
            faint = figures.pop("faint_paths")["pooled"]
            has_any = measured.errors["faint_paths"].any()
            self._metrics["faint_paths_db"] = faint if has_any else None
        self._metrics[title] = figures
        self._metrics["atoms"] = {name: float(n.mean()) for name, n in measured.atoms.items()}
        if self._model.recovery.diffuse:
            shares = measured.diffuse_shares["learned"]
            weights = measured.energies + 1e-300
            self._metrics["diffuse_share"] = float(np.average(shares, weights=weights))
            self._metrics["wiener_filtered"] = int(measured.wiener_filtered["learned"].sum())
            self._fields["diffuse_share"] = Field(shares, "1", "observation")
        self._fields["energy"] = Field(measured.energies, "channel²", "observation")
        for name, errors in measured.errors.items():
            self._fields[f"squared_error/{name}"] = Field(errors, "channel²", "observation")
        for name, counts in measured.atoms.items():
            self._fields[f"atoms/{name}"] = Field(counts, "1", "observation")

    def _add_antennas(self, models: dict[str, Calibration]) -> None:
        if not can_withhold(self._data):
            return
        rows = self._unseen if len(self._unseen) else self._rows
        rows = thinned(rows, _MOST_ANTENNA_ROWS)
        errors = {}
        for name, model in models.items():
            scores = withheld_antennas(model, self._data, rows)
            errors[name] = scores.errors
        errors["noise_floor"] = scores.values * self._data.noise_variances[rows]
        if scores.energies.any():
            figures = {name: nmse_db(own, scores.energies) for name, own in errors.items()}
            is_unseen = bool(len(self._unseen)) or not self._trained_here
            self._metrics["withheld_antennas_db"] = figures
            self._metrics["withheld_antennas"] = {"observations": len(rows), "unseen": is_unseen}

    def _add_curve(self) -> None:
        model, points, stored = self._model, self._options.curve_points, list(self._model.snapshots)
        if not points or not stored:
            return
        # Closer together at the start, where the error falls fastest.
        places = np.linspace(0, 1, points) ** 1.6 * (len(stored) - 1)
        steps = sorted({stored[round(place)] for place in places})
        model = replace(model, recovery=replace(model.recovery, withhold=False))
        states = {str(step): replace(model, hardware=model.snapshots[step]) for step in steps}
        searches = {name: Search(BatchEstimator(each)) for name, each in states.items()}
        measured = self._trial.against_truth(searches)
        curve = [nmse_db(measured.errors[str(step)], measured.energies) for step in steps]
        self._fields["curve/step"] = Field(steps, "1", "point")
        for name in curve[0]:
            self._fields[f"curve/{name}"] = Field([point[name] for point in curve], "dB", "point")

    def _add_parameters(self, of_baselines: dict[str, Hardware]) -> None:
        system, truth = self._data.system, self._setting.truth.hardware
        truth = truth and system.placed(truth)
        nominal = system.nominal(len(self._data.labels))
        states = {"nominal": nominal, "learned": self._model.hardware, **of_baselines}
        for name, hardware in (states | ({"ideal": truth} if truth else {})).items():
            self._fields |= under(f"hardware/{name}", records.hardware_fields(hardware))
        self._metrics["learned_bs"] = describe(self._model.hardware.bs, system.wavelength_m)
        for title, end, axes in [("parameters", "bs", (BS, DELAY)), ("ms_parameters", "ms", (MS,))]:
            if truth and (true := getattr(truth, end)).elements > 1:
                errors = self._metrics[title] = {}
                for name, own in states.items():
                    errors[name] = parameter_errors(getattr(own, end), true, system.wavelength_m)
                    for axis in axes:
                        errors[name] |= plugin_errors(own.blocks[axis], truth.blocks[axis])

    def _add_findings(self, located: Located) -> None:
        self._metrics["no_fix"] = located.locations.reasons()
        self._metrics["notices"] = to_records(located.notices)
        if located.findings is not None:
            fixes = float(np.mean(located.locations.status == Status.FIX))
            scene = self._surroundings.map_source.file.stem
            self._metrics["map"] = {"scene": scene, "fix_rate": fixes} | located.findings

    def _add_locations(
        self, models: dict[str, Calibration], locate: Callable[[str], Located]
    ) -> None:
        """Anchors are left out: their positions were given."""
        truth, anchoring = self._setting.truth, self._model.anchoring
        if truth.positions_m is None:
            if self._surroundings.uses_map:
                self._add_findings(locate("learned"))
            return
        scored = np.isfinite(truth.positions_m[self._rows]).all(axis=1)
        known = np.flatnonzero(scored & ~np.isin(self._rows, anchoring.rows if anchoring else []))
        if not len(known):
            return
        rows = self._rows[known]
        positions = truth.positions_m[rows]
        sight = None if truth.links is None else truth.links.line_of_sight[rows]
        fields = {
            "rows": Field(rows, "index", "located"),
            "positions": Field(positions, "m", "located xyz"),
        }
        if sight is not None:
            fields["line_of_sight"] = Field(sight, "1", "located")
        scores = self._metrics["localization"] = {}
        for name in models:
            located = locate(name)
            found = located.locations.take(known)
            scores[name] = score_locations(found, positions, sight)
            if found.timing_offsets_s is not None:
                scores[name] |= self._unclocked_scores(found, rows, sight)
            fields[f"{name}/error"] = Field(location_errors(found, positions), "m", "located")
            fields[f"{name}/fix"] = Field(found.status == Status.FIX, "1", "located")
            fields[f"{name}/uncertainty"] = Field(found.uncertainty_m, "m", "located")
            fields[f"{name}/los_confidence"] = Field(found.confidence, "1", "located")
            if found.map_confidence is not None:
                fields[f"{name}/confidence"] = Field(found.map_confidence, "1", "located")
            if name == "learned":
                self._add_findings(located._replace(locations=found))
        self._fields |= under("localization", fields)

    def _add_directions(
        self, models: dict[str, Calibration], locate: Callable[[str], Located]
    ) -> None:
        is_asked = "directions" in self._options.compare
        if trial := DirectionTrial.of(self._setting, self._rows, is_asked):
            found = {name: locate(name).locations for name in models}
            fields, self._metrics["directions"] = trial.scores(models, found)
            self._fields |= under("directions", fields)

    def _unclocked_scores(
        self, found: Locations, rows: np.ndarray, sight: np.ndarray | None
    ) -> dict[str, float]:
        truth, system = self._setting.truth, self._setting.data.system
        assert truth.positions_m is not None
        cosines = self._setting.site.view(truth.positions_m[rows])[1] @ system.array_axes[BS].T
        offsets_s = None if truth.timing_offsets_s is None else truth.timing_offsets_s[rows]
        return score_unclocked(found, cosines, offsets_s, 1 / system.pilot_spacing_hz, sight)

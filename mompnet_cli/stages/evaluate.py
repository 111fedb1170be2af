"""`mompnet evaluate`: how well a model does, by whatever the data set allows."""

from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mompnet_cli import console
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.localization import Status, locate
from mompnet_cli.evaluation.location_scores import location_errors, score_locations
from mompnet_cli.evaluation.nmse import nmse_db
from mompnet_cli.evaluation.parameters import describe, parameter_errors
from mompnet_cli.evaluation.trial import Measured, Trial
from mompnet_cli.evaluation.withheld import choose_withheld
from mompnet_cli.learning.model import Anchoring, Model
from mompnet_cli.recovery.direct import DirectPaths
from mompnet_cli.stages.common import (
    PLACE_KEYS,
    dataset_identity,
    load_model,
    placed,
    prior,
    reusable,
)
from mompnet_cli.stages.summary import print_metrics
from mompnet_cli.storage import atomic, hdf5, records
from mompnet_cli.storage.dataset import open_dataset, open_truth
from mompnet_cli.storage.hdf5 import Field
from mompnet_cli.storage.records import Place, under
from mompnet_cli.storage.results import read_results, write_results


@dataclass(frozen=True)
class _Findings:
    metrics: dict[str, Any]
    fields: dict[str, Field] = field(default_factory=dict)


def run(config: Config, quiet: bool = False) -> None:
    source, path = config.folder / "dataset.h5", config.folder / "results.h5"
    with open_dataset(source) as dataset, open_truth(source) as truth:
        model, identity = load_model(config, dataset.data, config.model)
        origin = hdf5.Provenance(
            config.select("evaluate", "localization", *PLACE_KEYS)
            | {"recovery": asdict(model.recovery)},
            {"dataset": dataset_identity(config), "model": identity},
        )
        if not reusable(config, path, "results", origin):
            trial = Trial(
                dataset.data,
                truth,
                dataset.place.site,
                dataset.train_rows,
                dataset.test_rows,
                config.memory_mb,
                partial(console.track, "Evaluating"),
            )
            model = replace(model.for_users(dataset.data.labels), system=dataset.data.system)
            findings = _evaluate(config, trial, model, placed(config, dataset.place))
            write_results(path, findings.fields, findings.metrics, origin)

    results = read_results(path)
    atomic.write_json(config.folder / "metrics.json", results.metrics)
    if config.evaluate.figures:
        from mompnet_cli.plots.run import draw_run

        draw_run(results, config.folder / "figures")
    if not quiet:
        print_metrics(results.metrics)
        console.say(f"\nWrote {path}, metrics.json{' and figures/' * config.evaluate.figures}.")


def _evaluate(config: Config, trial: Trial, model: Model, place: Place) -> _Findings:
    data, truth, compare = trial.data, trial.truth, config.evaluate.compare
    models = {"nominal": Model.nominal(data.system, data.labels, model.recovery), "learned": model}
    if truth.hardware is not None:
        models["ideal"] = replace(
            model, hardware=truth.hardware, anchoring=Anchoring(0, np.zeros((2, 2)))
        )
    compared = {name: m for name, m in models.items() if name in ("learned", *compare)}
    findings = _Findings(
        {
            "estimator": model.recovery.estimator,
            "anchors": model.anchor_count,
            "observations": len(trial.test_rows),
            "held_out": len(trial.train_rows) < len(data),
        },
        {
            "rows": Field(trial.test_rows, "index", "observation"),
            "noise_variance": Field(
                data.noise_variances[trial.test_rows], "channel²", "observation"
            ),
            "training/loss": Field(model.losses, "1", "step"),
            **under("scene", records.place_fields(place)),
        },
    )
    if truth.channels is not None:
        measured = trial.against_truth(compared, compare)
        _add_errors(findings, "nmse_db", measured)
        _add_curve(findings, trial, model, config.evaluate.curve_points)
        direct = measured.direct
    else:
        withheld = choose_withheld(data.system, config.evaluate.withheld_share, seed=0)
        _add_errors(findings, "withheld_db", trial.against_withheld(compared, withheld))
        findings.fields["withheld"] = Field(withheld, "index", "withheld")
        direct = {} if truth.positions_m is None else trial.direct_paths(compared)
    _add_parameters(findings, models, data.system.wavelength_m)
    if truth.positions_m is not None:
        _add_locations(findings, config, trial, place, models, direct)
    return findings


def _add_errors(findings: _Findings, title: str, measured: Measured) -> None:
    figures = {name: nmse_db(errors, measured.energies) for name, errors in measured.errors.items()}
    if "faint_paths" in figures:
        faint = figures.pop("faint_paths")["pooled"]
        findings.metrics["faint_paths_db"] = faint if measured.errors["faint_paths"].any() else None
    findings.metrics[title] = figures
    findings.metrics["atoms"] = {
        name: float(counts.mean()) for name, counts in measured.atoms.items()
    }
    findings.fields["energy"] = Field(measured.energies, "channel²", "observation")
    for name, errors in measured.errors.items():
        findings.fields[f"squared_error/{name}"] = Field(errors, "channel²", "observation")
    for name, counts in measured.atoms.items():
        findings.fields[f"atoms/{name}"] = Field(counts, "1", "observation")


def _add_curve(findings: _Findings, trial: Trial, model: Model, points: int) -> None:
    stored = list(model.snapshots)
    if not points or not stored:
        return
    # Closer together at the start, where the error falls fastest.
    steps = sorted({stored[round(x)] for x in np.linspace(0, 1, points) ** 1.6 * (len(stored) - 1)})
    measured = trial.against_truth(
        {str(s): replace(model, hardware=model.snapshots[s]) for s in steps}
    )
    curve = [nmse_db(measured.errors[str(step)], measured.energies) for step in steps]
    findings.fields["curve/step"] = Field(steps, "1", "point")
    for name in curve[0]:
        findings.fields[f"curve/{name}"] = Field([point[name] for point in curve], "dB", "point")


def _add_parameters(findings: _Findings, models: dict[str, Model], wavelength_m: float) -> None:
    for name, model in models.items():
        findings.fields.update(under(f"hardware/{name}", records.hardware_fields(model.hardware)))
    findings.metrics["learned_bs"] = describe(models["learned"].hardware.bs, wavelength_m)
    if "ideal" not in models:
        return
    for title, end in [("parameters", "bs"), ("ms_parameters", "ms")]:
        arrays = {name: getattr(model.hardware, end) for name, model in models.items()}
        if arrays["ideal"].elements > 1:
            findings.metrics[title] = {
                name: parameter_errors(arrays[name], arrays["ideal"], wavelength_m)
                for name in ("nominal", "learned")
            }


def _add_locations(
    findings: _Findings,
    config: Config,
    trial: Trial,
    place: Place,
    models: dict[str, Model],
    direct: dict[str, DirectPaths],
) -> None:
    assert trial.truth.positions_m is not None
    known = np.flatnonzero(np.isfinite(trial.truth.positions_m[trial.test_rows]).all(axis=1))
    if not len(known):
        return
    rows, links = trial.test_rows[known], trial.truth.links
    positions, sight = (
        trial.truth.positions_m[rows],
        None if links is None else links.line_of_sight[rows],
    )
    fields = {
        "rows": Field(rows, "index", "located"),
        "positions": Field(positions, "m", "located xyz"),
    }
    if sight is not None:
        fields["line_of_sight"] = Field(sight, "1", "located")
    scores = findings.metrics["localization"] = {}
    for name, paths in direct.items():
        found = locate(paths, models[name], place.site, prior(config, place)).take(known)
        scores[name] = score_locations(found, positions, sight)
        fields[f"{name}/error"] = Field(location_errors(found, positions), "m", "located")
        fields[f"{name}/fix"] = Field(found.status == Status.FIX, "1", "located")
        fields[f"{name}/uncertainty"] = Field(found.uncertainty_m, "m", "located")
        fields[f"{name}/los_confidence"] = Field(found.confidence, "1", "located")
    findings.fields.update(under("localization", fields))

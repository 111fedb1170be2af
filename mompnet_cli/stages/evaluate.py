"""`mompnet evaluate`: how well a model does, by whatever the data set allows."""

from dataclasses import replace

from mompnet_cli.common import console
from mompnet_cli.common.notices import from_records
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.plugins import Plugin
from mompnet_cli.evaluation.scoring import Scoring
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.physics.truth import Truth
from mompnet_cli.stages.common import Inputs, open_inputs, report
from mompnet_cli.stages.folder import OF_RESULTS, reusable, set_aside
from mompnet_cli.stages.summary import print_metrics
from mompnet_cli.storage import atomic, hdf5
from mompnet_cli.storage.dataset import open_truth
from mompnet_cli.storage.results import Study, read_results, write_results


def run(config: Config, quiet: bool = False) -> None:
    path = config.folder / "results.h5"
    plugins = {
        name: Plugin.load(name, target) for name, target in config.evaluate.baselines.items()
    }
    with (
        open_inputs(config, config.model) as inputs,
        open_truth(config.folder / "dataset.h5") as truth,
    ):
        origin = inputs.provenance(
            "evaluate", "evaluate", with_map=inputs.pipeline.surroundings.uses_map
        )
        sources = {f"baseline {n}": hdf5.file_digest(p.file) for n, p in plugins.items() if p.file}
        del origin.config["evaluate"]["details"]  # It changes only what is printed.
        origin = replace(origin, inputs=origin.inputs | sources)
        if not reusable(config, path, "results", origin):
            fields, metrics = score(inputs, truth, plugins)
            set_aside(config.folder, *OF_RESULTS)
            write_results(path, fields, metrics, origin)

    results = read_results(path)
    atomic.write_json(config.folder / "metrics.json", results.metrics)
    if config.evaluate.figures:
        from mompnet_cli.plots.run import draw_run

        draw_run(results, config.folder / "figures")
    if not quiet:
        print_metrics(results.metrics, config.evaluate.details)
        console.say("")
    report(inputs.pipeline.surroundings.worth_telling(from_records(results.metrics["notices"])))
    if not quiet:
        console.say(f"Wrote {path}, metrics.json{' and figures/' * config.evaluate.figures}.")


def score(inputs: Inputs, truth: Truth, plugins: dict[str, Plugin]) -> Study:
    options = inputs.config.evaluate
    if inputs.model.recovery.diffuse and options.compare == Evaluation().compare:
        options = replace(options, compare=[*options.compare, "wiener"])
    if (system := inputs.dataset.data.system).has_beams:
        plugins = {name: replace(each, shape=system.shape) for name, each in plugins.items()}
    return Scoring(
        inputs.pipeline, inputs.dataset, inputs.model, truth, options, plugins, inputs.trained_here
    ).run()

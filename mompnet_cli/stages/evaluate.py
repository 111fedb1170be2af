"""`mompnet evaluate`: how well a model does, by whatever the data set allows."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mompnet_cli.common import console
from mompnet_cli.common.notices import from_records
from mompnet_cli.common.plugins import Call
from mompnet_cli.config import targets
from mompnet_cli.config.schema import Config
from mompnet_cli.evaluation.estimators import require_new_name
from mompnet_cli.evaluation.scoring import Scoring
from mompnet_cli.evaluation.settings import Evaluation
from mompnet_cli.physics.truth import Truth
from mompnet_cli.stages.common import Inputs, code_digests, open_inputs, report
from mompnet_cli.stages.folder import OF_RESULTS, reusable, set_aside
from mompnet_cli.stages.summary import print_metrics
from mompnet_cli.storage import atomic
from mompnet_cli.storage.dataset import open_truth
from mompnet_cli.storage.results import Study, read_results, write_results


def run(config: Config, quiet: bool = False) -> None:
    path = config.folder / "results.h5"
    baselines = baselines_of(config)
    with (
        open_inputs(config, config.model) as inputs,
        open_truth(config.folder / "dataset.h5") as truth,
    ):
        origin = inputs.provenance(
            "evaluate", "evaluate", with_map=inputs.pipeline.surroundings.uses_map
        )
        del origin.config["evaluate"]["details"]  # It changes only what is printed.
        origin = replace(origin, inputs=origin.inputs | code_digests(config, *baselines.values()))
        if not reusable(config, path, "results", origin):
            fields, metrics = score(inputs, truth, baselines)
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
        figures = " and figures/" if config.evaluate.figures else ""
        console.say(f"Wrote {path}, metrics.json{figures}.")


def baselines_of(config: Config) -> dict[str, Call]:
    """One that is written `NAME=module.function` takes two inputs, whatever it calls them."""
    nodes = config.evaluate.baselines
    for name in nodes:
        require_new_name(name)
    plain = {name: {"_target_": nodes[name]} for name in nodes if not isinstance(nodes[name], dict)}
    calls = targets.calls_of("evaluate.baselines", nodes | plain)
    for name in plain.keys() & calls.keys():
        calls[name] = replace(calls[name], function=partial(_in_order, calls[name].function))
    return calls


def _in_order(function: Callable, observations: np.ndarray, noise_variance: np.ndarray) -> object:
    return function(observations, noise_variance)


def score(inputs: Inputs, truth: Truth, baselines: dict[str, Call]) -> Study:
    options, states = inputs.config.evaluate, inputs.pipeline.states
    if states is not None and truth.channels is not None:  # That changes no error.
        truth = replace(truth, channels=states.taken_out(truth.channels, inputs.dataset.data))
    if inputs.model.recovery.diffuse and options.compare == Evaluation().compare:
        options = replace(options, compare=[*options.compare, "wiener"])
    return Scoring(
        pipeline=inputs.pipeline,
        dataset=inputs.dataset,
        model=inputs.model,
        truth=truth,
        options=options,
        baselines=baselines,
        trained_here=inputs.trained_here,
    ).run()

"""Channel estimation error."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.evaluation import estimators
from mompnet_cli.evaluation.nmse import decibels
from mompnet_cli.plots.style import WIDTH, series, shared_legend
from mompnet_cli.storage.results import Results

_KINDS = {"mean": "Mean NMSE (dB)", "pooled": "Pooled NMSE (dB)"}


def along_training(runs: Mapping[Any, Results], kinds: Sequence[str] = tuple(_KINDS)) -> Figure:
    """A column for each run, by its SNR if that is known."""
    figure = Figure(figsize=(WIDTH, 1 + 1.6 * len(kinds)))
    grid = figure.subplots(len(kinds), len(runs), sharex=True, sharey="row", squeeze=False)
    for column, (snr_db, results) in zip(grid.T, runs.items(), strict=True):
        for axes, kind in zip(column, kinds, strict=True):
            scored = results.metrics["nmse_db"]
            steps = results["curve/step"]
            for name in [name for name in ("nominal", "ideal", "learned") if name in scored]:
                own = estimators.identity(name, results.metrics)
                level = np.full(len(steps), scored[name][kind])
                errors = results[f"curve/{kind}"] if name == "learned" else level
                axes.plot(steps, errors, label=estimators.label(own), **series(own))
        column[0].set_title("" if snr_db is None else f"SNR {snr_db:g} dB")
        column[-1].set_xlabel("Mini-batches")
    for axes, kind in zip(grid[:, 0], kinds, strict=True):
        axes.set_ylabel(_KINDS[kind])
    shared_legend(figure, grid[0, 0])
    return figure


def against_snr(
    paper: Mapping[float, Sequence[Results]], offgrid: Mapping[float, Sequence[Results]]
) -> Figure:
    """Every estimator and bound, as the median over the impairment draws."""
    figure = Figure(figsize=(WIDTH, 3.9))
    panels = figure.subplots(1, 2, sharey=True)
    shown = "ls nominal lmmse wiener learned ideal false_alarm offgrid crb genie"
    for axes, (kind, label) in zip(panels, _KINDS.items(), strict=True):
        for own in shown.split():
            runs, name = (offgrid, "learned") if own == "offgrid" else (paper, own)
            medians = [
                np.median([r.metrics["nmse_db"].get(name, {}).get(kind, np.nan) for r in draws])
                for draws in runs.values()
            ]
            axes.plot(list(runs), medians, label=estimators.label(own), **series(own))
        axes.set(xlabel="Mean SNR (dB)", ylabel=label, xticks=list(paper))
    figure.suptitle("Beyond the paper")
    shared_legend(figure, panels[0], columns=3)
    return figure


def of_one_run(results: Results) -> Figure:
    """How the error is distributed over the links, and the residual along training."""
    figure = Figure(figsize=(WIDTH, 3.3))
    left, right = figure.subplots(1, 2)
    withheld, nonzero = "withheld_db" in results.metrics, results["energy"] > 0
    scored = results.metrics["withheld_db" if withheld else "nmse_db"]
    for name, own in estimators.identities(results.metrics, scored).items():
        errors = decibels(results[f"squared_error/{name}"][nonzero] / results["energy"][nonzero])
        left.ecdf(errors, label=estimators.label(own), **series(own, dense=True))
    left.set(
        xlabel=f"{'Error on withheld subcarriers' if withheld else 'NMSE'} (dB)",
        ylabel="Share of links",
    )
    losses = results["training/loss"]
    look = series(estimators.identity("learned", results.metrics), dense=True)
    right.plot(np.arange(1, len(losses) + 1), 100 * losses, **look)
    right.set(xlabel="Mini-batches", ylabel="Training residual above the noise (%)")
    right.set_visible(len(losses) > 0)
    shared_legend(figure, left)
    return figure

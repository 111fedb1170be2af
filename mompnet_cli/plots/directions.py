"""The error of the AoA, by the true direction and as a distribution."""

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.evaluation import estimators
from mompnet_cli.plots.style import WIDTH, series, shared_legend
from mompnet_cli.storage.results import Results


def errors(results: Results) -> Figure:
    figure = Figure(figsize=(WIDTH, 3))
    by_angle, distribution = figure.subplots(1, 2)
    angles = np.degrees(np.arcsin(results["directions/true"][:, 0].clip(-1, 1)))
    shown = estimators.identities(results.metrics, results.metrics["directions"])
    # A few gross errors would otherwise squeeze all the rest into a corner.
    most = 1.5 * max(results.metrics["directions"][name]["p90_deg"] for name in shown) + 1e-3
    for name, own in shown.items():
        values = results[f"directions/{name}/error"]
        by_angle.plot(angles, values, **series(own) | {"linestyle": "none", "markersize": 2.5})
        shares = np.arange(1, len(values) + 1) / len(values)
        look = series(own, dense=True)
        distribution.plot(np.sort(values), shares, label=estimators.label(own), **look)
    by_angle.set(xlabel="True angle from broadside (°)", ylabel="AoA error (°)", ylim=(0, most))
    distribution.set(xlabel="AoA error (°)", ylabel="Share of the observations", xlim=(0, most))
    shared_legend(figure, distribution)
    return figure

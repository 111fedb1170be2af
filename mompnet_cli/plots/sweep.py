"""A sweep's figure, at the size at which it is printed."""

import math
import textwrap
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from mompnet_cli.evaluation.sweeps import as_number
from mompnet_cli.plots.curves import Chart, Panel
from mompnet_cli.plots.style import plain_log, series

# Standard: IEEE asks for Times at 8 points or more. STIX is its look-alike in Matplotlib.
IN_PRINT = {"font.family": "STIXGeneral", "font.size": 8, "lines.linewidth": 1, "savefig.dpi": 300}
# Chosen: in inches, a panel's height, a line of the legend, and an average letter.
_PANEL, _LINE, _LETTER = 1.9, 0.16, 0.052
_MOST_TICKS = 8  # Chosen: up to so many values of x get a tick each.


def figure_of(chart: Chart, width_in: float) -> Figure:
    """Panels stand side by side where the width holds several columns of a journal."""
    columns = max(min(int(width_in // 3), len(chart.panels)), 1)
    rows = math.ceil(len(chart.panels) / columns)
    curves = [curve for panel in chart.panels for curve in panel.curves]
    labels = {curve.label for curve in curves}
    entry_in = _LETTER * max(map(len, labels)) + 3 * _LINE
    legend_columns = max(min(int(width_in / entry_in), len(labels)), 1)
    legend_in = _LINE * math.ceil(len(labels) / legend_columns)
    figure = Figure(figsize=(width_in, _PANEL * rows + legend_in + 2 * _LINE))
    variants = defaultdict(list)
    for own, setting in dict.fromkeys((c.estimator, c.setting) for c in curves):
        variants[own].append(setting)
    handles: dict[str, Line2D] = {}
    for index, panel in enumerate(chart.panels):
        axes = figure.add_subplot(rows, columns, index + 1)
        handles |= _draw(axes, panel, chart.xs, variants)
        axes.set_ylabel(textwrap.fill(panel.label, int(_PANEL / _LETTER) - 4))
        if index >= len(chart.panels) - columns:
            axes.set_xlabel(chart.x_label)
    figure.align_ylabels()
    figure.legend(
        handles=list(handles.values()),
        labels=list(handles),
        loc="outside lower center",
        ncols=legend_columns,
        columnspacing=1,
        labelspacing=0.35,
    )
    return figure


def _draw(axes: Axes, panel: Panel, xs: list[str], variants: dict[str, list]) -> dict[str, Line2D]:
    numbers = [as_number(x) for x in xs]
    is_numeric, handles = all(isinstance(x, float) for x in numbers), {}
    places = np.array(numbers if is_numeric else range(len(xs)), float)
    for index, curve in enumerate(panel.curves):
        variant = variants[curve.estimator].index(curve.setting)
        look, is_there = series(curve.estimator, variant=variant), np.isfinite(curve.means)
        at = places
        if not is_numeric:  # Nothing lies between two words, and marks must not hide each other.
            look["linestyle"] = "none"
            at = places + 0.6 * ((index + 0.5) / len(panel.curves) - 0.5)
        means, margins = curve.means[is_there], curve.margins[is_there]
        bars = axes.errorbar(at[is_there], means, margins, capsize=2, elinewidth=0.6, **look)
        handles[curve.label] = bars.lines[0]
    if is_numeric and _suits_a_log_scale(places):
        axes.set_xscale("log")
        plain_log(axes.xaxis)
    if len(xs) <= _MOST_TICKS or not is_numeric:
        axes.set_xticks(places, [f"{x:g}".replace("-", "−") for x in places] if is_numeric else xs)
    means = np.ravel([curve.means for curve in panel.curves])
    means = means[np.isfinite(means)]
    if panel.label.endswith("(m)") and len(means) and means.max() > 10 * means.min() > 0:
        axes.set_yscale("log")
        plain_log(axes.yaxis)
    return handles


def _suits_a_log_scale(values: np.ndarray) -> bool:
    """Whether they are more evenly spaced on one, as 8, 16, 32 and 64 are."""
    if len(values) < 3 or values.min() <= 0:
        return False
    linear, logarithmic = np.diff(values), np.diff(np.log(values))
    return logarithmic.std() / logarithmic.mean() < linear.std() / linear.mean()

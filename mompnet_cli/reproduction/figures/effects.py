"""The effects of a real radio, one by one."""

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.plots.style import WIDTH, absent, series, shared_legend
from mompnet_cli.storage.results import Results

_MARKS = [
    ("paper", "Off-grid MOMPnet, hardware=paper", series("offgrid", variant=1)),
    ("full", "Off-grid MOMPnet, hardware=full", series("offgrid")),
    ("ideal", "Off-grid, true parameters", series("offgrid_ideal")),
]


def won_back(study: Results) -> Figure:
    if not study.arrays:
        return absent("Left out, with reproduce.effect_links=0.")
    figure = Figure(figsize=(WIDTH, 3.3))
    axes, rows = figure.subplots(), np.arange(len(study["effects"]))
    axes.hlines(rows, study["full"], study["paper"], color="#b0b0b0", zorder=1)
    for name, label, look in _MARKS:
        axes.plot(study[name], rows, label=label, **look | {"linestyle": "none"})
    axes.set_yticks(rows, study["effects"])
    axes.invert_yaxis()
    axes.set(
        title=f"Beyond the paper: {study.metrics['setting']}",
        xlabel="Pooled NMSE off the grid, self-calibrated (dB)",
    )
    shared_legend(figure, axes)
    return figure

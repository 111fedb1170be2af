"""The localization gain of training, draw by draw."""

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.plots.style import WIDTH, absent, series, shared_legend
from mompnet_cli.reproduction.claims import STRENGTHS, localization_gains
from mompnet_cli.storage.results import Results

# A label, a protocol, an estimator, and the variant of its look.
_LINES = [
    ("MOMPnet, authors' protocol", "authors", "learned", 0),
    ("MOMP, true parameters, authors' protocol", "authors", "ideal", 0),
    ("MOMPnet, our protocol", "ours", "learned", 1),
]


def localization_gain(study: Results) -> Figure:
    if not study.arrays:
        return absent("These paths come without user positions.")
    figure = Figure(figsize=(WIDTH, 3.2))
    panels = figure.subplots(1, len(STRENGTHS), sharey=True)
    for axes, (strength, title) in zip(panels, STRENGTHS.items(), strict=True):
        for label, protocol, state, variant in _LINES:
            gains = np.sort(localization_gains(study.arrays, strength, protocol, state))
            axes.ecdf(gains, label=label, **series(state, dense=True, variant=variant))
        axes.axvline(9, label="The paper's 9 m", color="black", lw=0.6)
        axes.set(
            title=f"With {title.strip('`')}, {len(gains)} draws",
            xlabel="Fall of the mean error from nominal hardware (m)",
        )
    panels[0].set_ylabel("Share of draws")
    shared_legend(figure, panels[0], columns=2)
    return figure

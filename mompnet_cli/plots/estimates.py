"""One observation's paths, and the positions of many."""

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.localization.positions import Locations
from mompnet_cli.physics.channels import PathTable, energy
from mompnet_cli.physics.links import Place
from mompnet_cli.plots.localization import draw_place
from mompnet_cli.plots.style import WIDTH, shared_legend

_DEPTH_DB = 40  # Chosen: the range of the colours.


def paths(table: PathTable, row: int) -> Figure:
    figure, count = Figure(figsize=(WIDTH, 3.2)), table.counts[row]
    sizes = np.sqrt(energy(table.gains[row, :count]))
    levels_db = 20 * np.log10(np.maximum(sizes / sizes.max(initial=1e-300), 1e-9))
    panels, names = figure.subplots(1, 2, sharey=True), ("AoA at the BS", "AoD at the MS")
    for axes, cosines, name in zip(panels, table[3:], names, strict=True):
        dots = axes.scatter(
            cosines[row, :count],
            1e9 * table.delays_s[row, :count],
            s=20 + 4 * np.maximum(levels_db + _DEPTH_DB, 0),
            c=levels_db,
            vmin=-_DEPTH_DB,
            vmax=0,
            cmap="viridis_r",
            edgecolors="white",
            alpha=0.85,
        )
        axes.set(xlabel=f"Direction cosine of the {name}", xlim=(-1.1, 1.1), ymargin=0.1)
    panels[0].set_ylabel("Delay (ns)")
    figure.colorbar(dots, ax=panels, label="Power (dB from the strongest)", pad=0.02)
    figure.suptitle(f"Observation {row}: {count} paths")
    return figure


def positions(found: Locations, place: Place, truth: np.ndarray | None) -> Figure:
    figure = Figure(figsize=(0.8 * WIDTH, 5.6))
    axes, is_fix = figure.subplots(), np.isfinite(found.candidates[:, 0, 0])
    is_one = np.isfinite(found.chosen[:, 0])
    layers = [
        ("Estimate", found.chosen[is_one], ".", "#0072b2"),
        ("One of two mirror positions", found.candidates[is_fix & ~is_one], ".", "#56b4e9"),
    ]
    if truth is not None:
        layers.append(("True position", truth[is_fix], "o", "#009e73"))
        layers.append(("No position", truth[~is_fix], "x", "#c00000"))
    for label, points, marker, colour in layers:
        if points.size:
            x, y, _ = points.reshape(-1, 3).T
            fill = "none" if marker == "o" else colour
            axes.plot(x, y, marker, label=label, color=colour, mew=0.7, ms=5, mfc=fill)
    draw_place(axes, place)
    axes.set(title=f"{is_fix.sum()} of {len(is_fix)} observations located", ylabel="y (m)")
    shared_legend(figure, axes, columns=3)
    return figure

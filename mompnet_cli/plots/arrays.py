"""Nominal, learned and true hardware."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from mompnet_cli.evaluation.parameters import aligned, normalized_gains
from mompnet_cli.physics.hardware import Aperture
from mompnet_cli.plots.calibration import calibration
from mompnet_cli.plots.style import WIDTH, series, shared_legend
from mompnet_cli.storage.results import Results

_MOST_ANTENNAS, _MOST_USERS = 32, 10  # Chosen: as many as stay legible.


def parameters(results: Results) -> Figure:
    """Above, the BS: a circle for each gain and a segment for the coupling. Below, MS positions."""
    hardware = results.hardware
    nominal, learned, truth = hardware["nominal"], hardware["learned"], hardware.get("ideal")
    # Circles on a line show the paper's blocks, and no more.
    if results.system and any(
        h.more or h.bs.more or h.bs.positions.ndim > 2 or h.ms.positions.ndim > 2
        for h in hardware.values()
    ):
        return calibration(results.system, learned, truth)
    reference = (truth or nominal).bs
    # A common factor on the gains belongs to the paths, so it is fitted out before drawing.
    gains = normalized_gains(learned.bs.gains, reference.gains) * np.linalg.norm(reference.gains)
    rows = [
        ("Nominal", "nominal", nominal.bs),
        ("Learned", "learned", Aperture(gains, learned.bs.positions, learned.bs.coupling)),
    ]
    if truth is not None and reference.elements > 1:
        rows += [
            ("Learned,\naligned", "learned", aligned(learned.bs, truth.bs)),
            ("True", "ideal", truth.bs),
        ]

    with_ms = nominal.ms.elements > 1
    figure = Figure(figsize=(WIDTH, 3.0 + 2.7 * with_ms))
    panels = figure.subplots(1 + with_ms, squeeze=False)[:, 0]
    _draw_bs(panels[0], rows)
    if with_ms:
        _draw_ms(panels[1], nominal.ms, learned.ms, truth.ms if truth else None)
        shared_legend(figure, panels[1])
    return figure


def _draw_bs(axes: Axes, rows: list[tuple[str, str, Aperture]]) -> None:
    nominal = rows[0][2].positions[0]
    spacing = nominal[1] - nominal[0] if len(nominal) > 1 else 0.5
    radius, pitch = 0.36 * spacing, 1.45 * spacing
    for index, (_, style, array) in enumerate(rows):
        colour, height = series(style)["color"], -index * pitch
        centres = array.positions[0, :_MOST_ANTENNAS] + 1j * height
        for centre, gain in zip(centres, array.gains[0], strict=False):
            axes.add_patch(
                Circle((centre.real, height), radius * abs(gain), fill=False, color=colour, lw=1.1)
            )
            _segment(axes, centre, centre + radius * gain, colour)
        for middle in (centres[1:] + centres[:-1]) / 2 - 0.55j * spacing:
            half = 1.2 * spacing * array.coupling[0]
            _segment(axes, middle - half, middle + half, "black")
    axes.set_yticks(-pitch * np.arange(len(rows)), [name for name, _, _ in rows])
    shown = f", first {_MOST_ANTENNAS} antennas" if len(nominal) > _MOST_ANTENNAS else ""
    axes.set(
        title=f"Base station{shown}: gains as circles with their phase, coupling as segments",
        xlabel="Position (wavelengths)",
        ylim=(-pitch * (len(rows) - 0.35), 0.5 * pitch),
        aspect="equal",
    )
    axes.grid(False)
    axes.spines["left"].set_visible(False)
    axes.tick_params(left=False)


def _segment(axes: Axes, start: complex, end: complex, colour: str) -> None:
    ends = np.array([start, end])
    axes.plot(ends.real, ends.imag, color=colour, lw=1.1, solid_capstyle="butt")


def _draw_ms(axes: Axes, nominal: Aperture, learned: Aperture, truth: Aperture | None) -> None:
    users = min(nominal.devices, _MOST_USERS)
    heights = np.repeat(np.arange(users), nominal.elements)
    layers = [("Nominal", nominal, "nominal", "|", 9), ("Learned", learned, "learned", "o", 5.5)]
    if truth is not None:
        layers += [
            ("Learned, aligned", aligned(learned, truth), "offgrid", "+", 6),
            ("True", truth, "ideal", "^", 6.5),
        ]
    for label, array, style, marker, size in layers:
        look = {"color": series(style)["color"], "mfc": "none", "ms": size, "mew": 0.9}
        axes.plot(array.positions[:users].ravel(), heights, marker, label=label, **look)
    axes.set(
        title="Mobile stations",
        xlabel="Position (wavelengths)",
        ylabel="User (index)",
        yticks=range(users),
        ylim=(users - 0.5, -0.5),
    )

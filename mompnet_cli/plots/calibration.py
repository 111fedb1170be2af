"""A base station's hardware on one page."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mompnet_cli.evaluation.parameters import aligned
from mompnet_cli.physics.hardware import BS, DELAY, Aperture, Hardware
from mompnet_cli.physics.system import System
from mompnet_cli.plots.style import WIDTH, series, shared_legend

_DEPTH_DB = 50  # Chosen: the range of the colours.
_LOOKS: dict[str, dict] = {
    "learned": {"label": "Learned", "markersize": 3.5},
    "ideal": {"label": "True"},
}


def calibration(system: System, learned: Hardware, truth: Hardware | None = None) -> Figure:
    """Beside the `truth`, what no observation reveals is fitted to it first."""
    is_full = any("delays" in each.bs.more or each.more for each in (learned, truth or learned))
    figure = Figure(figsize=(WIDTH, 7.4 if is_full else 5))
    lower = "delay position, size coupling, turn coupling" if is_full else "position coupling"
    rows: list = [row.split() for row in f"gain phase, {lower}".split(",")]
    panels = figure.subplot_mosaic(rows, height_ratios=[1, 1, 0.75, 0.75][: len(rows)])
    given = {"learned": learned, "ideal": truth}
    states = {name: system.placed(hardware) for name, hardware in given.items() if hardware}
    arrays = {name: hardware.bs for name, hardware in states.items()}
    if truth and system.bs_antennas > 1:
        arrays["learned"] = aligned(arrays["learned"], arrays["ideal"])
    for name, array in arrays.items():
        look = series(name) | _LOOKS[name] | {"linestyle": "none"}
        _draw_chains(panels, array, system, look, relative=truth is not None)
        if is_full:
            _draw_response(panels, states[name], system, series(name, dense=True))
    _draw_coupling(figure, panels["coupling"], arrays["learned"])
    figure.suptitle("Base station, aligned to the truth" if truth else "Base station")
    if truth:
        shared_legend(figure, panels["gain"])
    return figure


def _draw_chains(
    panels: dict[str, Axes], array: Aperture, system: System, look: dict, relative: bool
) -> None:
    delays = array.more.get("delays", np.zeros((1, array.elements)))[0]
    errors_mm = 1e3 * system.wavelength_m * (array.points[0] - system.designs[BS])
    for key, values, label in [
        ("gain", 20 * np.log10(np.abs(array.gains[0])), "Gain (dB)"),
        ("phase", np.angle(array.gains[0], deg=True), "Phase at mid-band (°)"),
        ("delay", delays - relative * delays.mean(), "Delay (ns)"),
        ("position", errors_mm, "Position error (mm)"),
    ]:
        if key not in panels:
            continue
        panels[key].plot(values, **look)
        panels[key].set(xlabel="Antenna", ylabel=label)
        panels[key].xaxis.set_major_locator(MaxNLocator(integer=True))


def _draw_response(panels: dict[str, Axes], hardware: Hardware, system: System, look: dict) -> None:
    order = system.observed[np.argsort(system.offsets_hz[system.observed])]
    offsets = system.offsets_hz[order] / 1e6
    response = system.manifolds(hardware.blocks)[DELAY].mixing[0, order]
    phases = np.degrees(np.unwrap(np.angle(response)))
    if len(order) > 1:
        phases -= np.polyval(np.polyfit(offsets, phases, 1), offsets)
    power = np.abs(response) ** 2
    panels["size"].plot(offsets, 10 * np.log10(power / power.mean()), **look)
    panels["turn"].plot(offsets, phases, **look)
    panels["size"].set(title="Shared frequency response", ylabel="Gain (dB)", xticklabels=[])
    panels["turn"].set(xlabel="Offset from the carrier (MHz)", ylabel="Phase less\nits slope (°)")


def _draw_coupling(figure: Figure, axes: Axes, array: Aperture) -> None:
    sizes = 20 * np.log10(np.maximum(np.abs(array.coupling_matrix()[0]), 1e-9))
    image = axes.imshow(sizes, cmap="Blues", vmin=-_DEPTH_DB, vmax=0)
    axes.set(title="Learned coupling", xlabel="From antenna", ylabel="Into chain")
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(image, ax=axes, label="dB", shrink=0.8)

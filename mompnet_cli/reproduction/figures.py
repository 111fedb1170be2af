"""The figures of the studies."""

import numpy as np
from matplotlib.figure import Figure

from mompnet_cli.plots.style import WIDTH, absent, plain_log, series, shared_legend
from mompnet_cli.reproduction.claims import STRENGTHS, localization_gains
from mompnet_cli.storage.results import Results

_PANELS = {
    "unimpaired": "Ideal hardware",
    "nominal": "Unaccounted impairments",
    "learned": "After calibration",
}
_DEPTH_DB = 25  # Chosen: the range of the colours.
_MAP = {"origin": "lower", "aspect": "auto", "cmap": "Blues", "vmin": -_DEPTH_DB, "vmax": 0}
_TRUE = {"mfc": "white", "mec": "black", "ms": 4}
_PICK = {"mfc": "none", "mec": "#d55e00", "mew": 1.6, "ms": 11}
# A label, a protocol, an estimator, and the variant of its look.
_LINES = [
    ("MOMPnet, authors' protocol", "authors", "learned", 0),
    ("MOMP, true parameters, authors' protocol", "authors", "ideal", 0),
    ("MOMPnet, our protocol", "ours", "learned", 1),
]
_DATA = {"synthetic": "Sparse vectors", "snapshots": "Ray-traced BS snapshots"}
_METHODS = [
    ("ls", "Least squares", "ls"),
    ("nominal", "OMP, nominal", "nominal"),
    ("ideal", "OMP, true dictionary", "ideal"),
    ("mod", "MOD", "mod"),
    ("ompnet", "OMPnet", "learned"),
]
_MARKS = [
    ("paper", "Off-grid MOMPnet, hardware=paper", series("offgrid", variant=1)),
    ("full", "Off-grid MOMPnet, hardware=full", series("offgrid")),
    ("ideal", "Off-grid, true parameters", series("offgrid_ideal")),
]


def angle_delay(study: Results) -> Figure:
    """Angle-delay maps of one channel."""
    figure = Figure(figsize=(WIDTH, 3.0))
    panels, farthest = figure.subplots(1, 3, sharey=True), study["ranges"][-1]
    amplitudes = study["paths/amplitude"]
    strong = study["paths/range"][amplitudes > 0.3 * amplitudes.max()]
    shown = np.append(strong, [study[f"{name}/pick"][1] for name in _PANELS])
    view = np.clip([shown.min() - 0.06 * farthest, shown.max() + 0.06 * farthest], 0, farthest)
    for axes, (name, title) in zip(panels, _PANELS.items(), strict=True):
        image = axes.imshow(study[f"{name}/map"].T, extent=(-1, 1, 0, farthest), **_MAP)
        axes.plot(study["paths/cosine"], study["paths/range"], "o", label="True paths", **_TRUE)
        axes.plot(*study[f"{name}/pick"], "s", label="First pick", clip_on=False, **_PICK)
        axes.set(title=title, xlabel="BS direction cosine", xlim=(-1, 1))
        axes.grid(False)
    panels[0].set(ylabel="Delay as a range (m)", ylim=view)
    figure.colorbar(image, ax=panels, label="Energy (dB from the peak)", pad=0.02)
    shared_legend(figure, panels[0])
    return figure


def localization_gain(study: Results) -> Figure:
    """What training gains, draw by draw."""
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


def mod_against_size(study: Results) -> Figure:
    figure = against_mod(study, "size", "Training vectors")
    for axes in figure.axes:
        axes.set_xscale("log")
        plain_log(axes.xaxis)
        axes.axvline(study["atoms"], color="black", lw=0.6)
        along_x = axes.get_xaxis_transform()
        axes.text(study["atoms"], 0.2, f" {study['atoms']} atoms", transform=along_x, fontsize=7.5)
    return figure


def against_mod(study: Results, sweep: str, label: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.1))
    panels = figure.subplots(1, 2)
    snr, size = f"SNR {study['size_snr']:g} dB", f"{study['sizes'].max():,} for training"
    fixed = snr if sweep == "size" else size
    for axes, (data, title) in zip(panels, _DATA.items(), strict=True):
        for key, name, style in _METHODS:
            errors = study[f"{data}/{sweep}/{key}"]
            axes.plot(study[f"{sweep}s"], errors, label=name, **series(style))
        axes.set(title=f"{title}, {fixed}", xlabel=label, ylabel="Mean NMSE (dB)")
    shared_legend(figure, panels[0], columns=5)
    return figure


def won_back(study: Results) -> Figure:
    """The effects of a real radio, one by one."""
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

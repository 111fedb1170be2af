"""OMPnet against MOD."""

from matplotlib.figure import Figure

from mompnet_cli.plots.style import WIDTH, plain_log, series, shared_legend
from mompnet_cli.storage.results import Results

_DATA = {"synthetic": "Sparse vectors", "snapshots": "Ray-traced BS snapshots"}
_METHODS = [
    ("ls", "Least squares", "ls"),
    ("nominal", "OMP, nominal", "nominal"),
    ("ideal", "OMP, true dictionary", "ideal"),
    ("mod", "MOD", "mod"),
    ("ompnet", "OMPnet", "learned"),
]


def against_size(study: Results) -> Figure:
    figure = _panels(study, "size", "Training vectors")
    for axes in figure.axes:
        axes.set_xscale("log")
        plain_log(axes.xaxis)
        axes.axvline(study["atoms"], color="black", lw=0.6)
        axes.annotate(
            f"{study['atoms']} atoms",
            (study["atoms"], 0.2),
            (3, 0),
            ("data", "axes fraction"),
            "offset points",
            fontsize=7.5,
        )
    return figure


def against_snr(study: Results) -> Figure:
    return _panels(study, "snr", "SNR (dB)")


def _panels(study: Results, sweep: str, label: str) -> Figure:
    figure = Figure(figsize=(WIDTH, 3.1))
    panels = figure.subplots(1, 2)
    fixed = (
        f"SNR {study['size_snr']:g} dB"
        if sweep == "size"
        else f"{study['sizes'].max():,} for training"
    )
    for axes, (data, title) in zip(panels, _DATA.items(), strict=True):
        for key, name, style in _METHODS:
            axes.plot(
                study[f"{sweep}s"], study[f"{data}/{sweep}/{key}"], label=name, **series(style)
            )
        axes.set(title=f"{title}, {fixed}", xlabel=label, ylabel="Mean NMSE (dB)")
    shared_legend(figure, panels[0], columns=5)
    return figure

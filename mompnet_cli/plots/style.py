"""One look for all figures. Every series has its own line and marker, so none needs colour."""

import io
import zlib
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import NullLocator

from mompnet_cli.storage.atomic import write_bytes

WIDTH = 7.2  # inches: two columns of a journal
_FORMATS: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 2}},
    "pdf": {"metadata": {"CreationDate": None}},
}

# Each estimator's colour, line and marker. The first colours are Okabe and Ito's, which stay
# distinct with colour blindness. No two estimators share a marker or a line.
_SERIES = {
    "ls": ("#7f7f7f", (0, (1, 2)), "x"),
    "nominal": ("#d55e00", "--", "s"),
    "learned": ("#0072b2", "-", "o"),
    "ideal": ("#009e73", "-.", "^"),
    "offgrid": ("#000000", (0, (12, 1)), "D"),
    "offgrid_nominal": ("#994455", (0, (3, 2, 3, 1)), "d"),
    "offgrid_ideal": ("#117733", (0, (8, 1, 1, 1)), ">"),
    "mod": ("#cc79a7", (0, (5, 1, 1, 1, 1, 1)), "p"),
    "false_alarm": ("#aa4499", (0, (5, 1, 2, 1)), "v"),
    "lmmse": ("#e69f00", (0, (4, 3)), "P"),
    "somp": ("#8c564b", (0, (3, 1, 1, 1)), "h"),
    "wiener": ("#882255", (0, (2, 1)), "X"),
    "beamformer": ("#e69f00", (0, (4, 2)), "8"),
    "music": ("#882255", (0, (2, 1, 1, 1)), "H"),
    "crb": ("#56b4e9", (0, (6, 2)), "<"),
    "genie": ("#555555", ":", "*"),
    "genie_lmmse": ("#997700", (0, (1, 1, 1, 3)), "1"),
    "noise_floor": ("#aaaaaa", (0, (1, 4)), "+"),
}
_SPARE = [
    (colour, (0, dashes), marker)
    for colour in ["#332288", "#999933", "#44aa99", "#cc6677"]
    for marker in [(3, 1, 0), "2", (5, 2, 0), (4, 1, 0), (6, 1, 0)]
    for dashes in [(3, 1, 1, 1, 1, 1), (8, 3), (2, 2)]
]
_FILLS = ("full", "none", "left", "right", "top", "bottom")
_DASHES = ((2, 2), (7, 2, 1, 2), (1, 1), (10, 4))


def series(name: str, dense: bool = False, variant: int = 0) -> dict[str, Any]:
    """The look of an estimator. Any other name gets a spare one, the same in every figure.

    A `dense` curve has a marker only here and there. A `variant` above 0 stands for the same
    estimator in another setting, so it keeps the colour and the marker's shape.
    """
    colour, line, marker = _SERIES.get(name) or _SPARE[zlib.crc32(name.encode()) % len(_SPARE)]
    look: dict[str, Any] = {"color": colour, "linestyle": line, "marker": marker}
    if name.endswith("ideal"):  # Large and open, since a calibration that works lies right on it.
        look |= {"fillstyle": "none", "markersize": 8}
    if variant:
        look["linestyle"] = 0, _DASHES[(variant - 1) % len(_DASHES)]
        fills = [fill for fill in _FILLS if fill != look.get("fillstyle", "full")]
        look["fillstyle"] = fills[(variant - 1) % len(fills)]
    return look | ({"markevery": 0.15} if dense else {})


def styled(changes: Mapping[str, Any] | None = None) -> AbstractContextManager:
    """Draw and save inside this. `changes` are more of Matplotlib's parameters."""
    parameters: Any = {
        "font.size": 8.5,
        "axes.titlesize": 9,
        "axes.grid": True,
        "axes.axisbelow": True,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "grid.color": "#e4e4e4",
        "legend.frameon": False,
        "legend.handlelength": 3,
        "lines.linewidth": 1.3,
        "lines.markersize": 4,
        "figure.constrained_layout.use": True,
        "text.usetex": False,  # Whatever matplotlibrc says: LaTeX would read labels as code.
        "text.parse_math": False,  # A user's label is text, dollar signs and all.
        "pdf.fonttype": 42,
        "savefig.dpi": 200,
    }
    return mpl.rc_context(parameters | dict(changes or {}))


def for_notebook(draw: Callable[..., Figure], *arguments: Any) -> Figure:
    """A figure that Jupyter shows, whether or not pyplot has been imported."""
    with styled():
        figure = draw(*arguments)
        figure.draw_without_rendering()  # Ticks take their style when they are first drawn.
    figure._repr_png_ = partial(_as_png, figure)  # type: ignore[attr-defined]
    return figure


def _as_png(figure: Figure) -> bytes:
    figure.savefig(image := io.BytesIO(), format="png", dpi=110)
    return image.getvalue()


def absent(reason: str) -> Figure:
    """In place of a figure that the data does not allow."""
    figure = Figure(figsize=(WIDTH, 1))
    figure.text(0.5, 0.5, reason, ha="center")
    return figure


def shared_legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    """Below the figure, in as many of the `columns` as its width holds."""
    for count in range(columns, 0, -1):
        legend = figure.legend(
            *axes.get_legend_handles_labels(), loc="outside lower center", ncols=count
        )
        if count == 1 or legend.get_window_extent().width <= figure.bbox.width:
            return
        legend.remove()


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_locator(NullLocator())


def save(figure: Figure, stem: Path) -> None:
    figure.set_dpi(mpl.rcParams["savefig.dpi"])
    # Laid out once here, since a figure with a layout engine is drawn twice for each file.
    if figure.axes:
        ConstrainedLayoutEngine().execute(figure)
    with mpl.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
    for kind, options in _FORMATS.items():
        image = io.BytesIO()
        figure.savefig(image, format=kind, **options)
        write_bytes(stem.with_name(f"{stem.name}.{kind}"), image.getvalue())

"""One look for all figures. Every series has its own line and marker, so none needs colour."""

import io
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mompnet_cli.storage.atomic import write_bytes

WIDTH = 7.2  # inches: two columns of a journal

# Okabe and Ito's colours, which stay distinct with colour blindness.
_SERIES = {
    "ls": ("#7f7f7f", (0, (1, 2)), "x"),
    "nominal": ("#d55e00", "--", "s"),
    "learned": ("#0072b2", "-", "o"),
    "ideal": ("#009e73", "-.", "^"),
    "offgrid": ("#000000", "-", "D"),
    "mod": ("#cc79a7", (0, (5, 1, 1, 1, 1, 1)), "v"),
    "lmmse": ("#e69f00", (0, (4, 3)), "P"),
    "crb": ("#56b4e9", (0, (6, 2)), "<"),
    "genie": ("#555555", ":", "*"),
    "noise_floor": ("#555555", ":", "*"),
}


def series(name: str, marked: bool = True) -> dict[str, Any]:
    colour, line, marker = _SERIES[name]
    return {"color": colour, "linestyle": line, "marker": marker if marked else None}


def nth_series(index: int) -> dict[str, Any]:
    names = ["learned", "nominal", "ideal", "offgrid", "mod", "lmmse", "crb", "genie", "ls"]
    return series(names[index % len(names)])


def styled() -> AbstractContextManager:
    """Draw and save inside this."""
    return mpl.rc_context(
        {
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
            "text.parse_math": False,  # A user's label is text, dollar signs and all.
            "pdf.fonttype": 42,
            "savefig.dpi": 200,
        }
    )


def shared_legend(figure: Figure, axes: Axes, columns: int = 4) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def plain_log(axis: Any) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    axis.set_major_formatter(lambda value, _: f"{value:g}")
    axis.set_minor_formatter("")


def save(figure: Figure, stem: Path) -> None:
    for kind in ("png", "pdf"):
        image = io.BytesIO()
        figure.savefig(
            image, format=kind, metadata={"CreationDate" if kind == "pdf" else "Software": None}
        )
        write_bytes(stem.with_name(f"{stem.name}.{kind}"), image.getvalue())

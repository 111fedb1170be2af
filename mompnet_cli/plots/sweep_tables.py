"""The numbers of a sweep's figure, for the terminal, for pgfplots and for LaTeX."""

import math
import re

import numpy as np

from mompnet_cli.plots.curves import Chart, Curve, Panel

_LATEX = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # At the start of a row, these two would be options of the line break before.
    "*": "{*}",
}


def rows_of(panel: Panel) -> list[list[str]]:
    """A label and a "mean ± margin" at each x, to three digits of a typical value."""
    sizes = np.abs([mean for curve in panel.curves for mean in curve.means if np.isfinite(mean)])
    digits = max(2 - math.floor(np.log10(np.median(sizes) or 1)), 0)

    def cell(mean: float, margin: float) -> str:
        interval = f" ± {margin:.{digits}f}" if np.isfinite(margin) else ""
        return f"{mean:z.{digits}f}{interval}" if np.isfinite(mean) else ""

    return [[curve.label, *map(cell, curve.means, curve.margins)] for curve in panel.curves]


def for_pgfplots(chart: Chart, caption: str) -> str:
    """A column for each curve, and one with half its interval, whose name ends in _ci."""
    columns, comments = dict[str, np.ndarray](), [caption, f"x: {chart.x_label}"]
    for panel in chart.panels:
        for curve in panel.curves:
            name = _column(curve, panel.quantity if len(chart.panels) > 1 else "")
            while name in columns:
                name += "_"
            columns |= {name: curve.means, f"{name}_ci": curve.margins}
            comments.append(f"{name}: {panel.label} of {curve.label}")
    rows = [["x", *columns]]
    for index, x in enumerate(chart.xs):
        word = re.sub(r"[^\w.+-]+", "_", x) or "0"
        rows.append([word, *(f"{values[index]:.6g}" for values in columns.values())])
    return "".join(f"# {_one_line(line)}\n" for line in comments) + "".join(
        " ".join(row) + "\n" for row in rows
    )


def _column(curve: Curve, quantity: str) -> str:
    words = [quantity, curve.estimator, *curve.setting]
    return re.sub(r"[^A-Za-z0-9-]+", "_", "_".join(filter(None, words)))


def for_latex(chart: Chart, caption: str) -> str:
    """A `tabular` that needs no package."""
    count = len(chart.xs)
    lines = [
        f"% {_one_line(caption)}",
        r"{\setlength{\tabcolsep}{3pt}\renewcommand{\arraystretch}{1.15}%",
        rf"\begin{{tabular}}{{l{'r' * count}}}",
        r"\hline",
        " & ".join(map(_text, [chart.x_label, *chart.xs])) + r" \\",
    ]
    for panel in chart.panels:
        lines += [
            r"\hline",
            rf"\multicolumn{{{count + 1}}}{{l}}{{\emph{{{_text(panel.label)}}}}} \\",
        ]
        for label, *cells in rows_of(panel):
            numbers = [
                "$" + cell.replace(" ± ", r"{\pm}") + "$" if cell else "--" for cell in cells
            ]
            lines.append(" & ".join([_text(label), *numbers]) + r" \\")
    return "\n".join([*lines, r"\hline", r"\end{tabular}}", ""])


def _text(text: str) -> str:
    return "".join(_LATEX.get(sign, sign) for sign in _one_line(text))


def _one_line(text: str) -> str:
    return " ".join(text.split())

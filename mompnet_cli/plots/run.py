"""The figures of one `evaluate`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from mompnet_cli.common.parallel import meanwhile
from mompnet_cli.plots import arrays, localization, nmse
from mompnet_cli.plots.style import save, styled
from mompnet_cli.storage.results import Results


def draw_run(results: Results, folder: Path) -> None:
    located = localization.before_and_after if "localization" in results.metrics else None
    with meanwhile(partial(_draw, arrays.parameters, results, folder / "parameters")):
        _draw(nmse.of_one_run, results, folder / "errors")
        _draw(located, results, folder / "localization")
        _draw(_curve if "curve/step" in results else None, results, folder / "nmse")


def _curve(results: Results) -> Figure:
    return nmse.along_training({None: results})


def _draw(figure: Callable[[Results], Figure] | None, results: Results, stem: Path) -> None:
    if figure is not None:
        with styled():
            save(figure(results), stem)

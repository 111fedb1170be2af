"""The figures of one `evaluate`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from matplotlib.figure import Figure

from mompnet_cli.common.parallel import meanwhile
from mompnet_cli.plots import arrays, directions, localization, nmse
from mompnet_cli.plots.style import save, styled
from mompnet_cli.storage.results import Results


def draw_run(results: Results, folder: Path) -> None:
    with meanwhile(partial(_draw, arrays.parameters, results, folder / "parameters")):
        if "energy" in results:
            _draw(nmse.of_one_run, results, folder / "errors")
        if "localization" in results.metrics:
            _draw(localization.before_and_after, results, folder / "localization")
        if "directions" in results.metrics:
            _draw(directions.errors, results, folder / "directions")
        if "curve/step" in results:
            _draw(lambda one: nmse.along_training({None: one}), results, folder / "nmse")


def _draw(figure: Callable[[Results], Figure], results: Results, stem: Path) -> None:
    with styled():
        save(figure(results), stem)

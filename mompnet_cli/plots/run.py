"""The figures of one `evaluate`."""

from pathlib import Path

from mompnet_cli.plots import arrays, localization, nmse
from mompnet_cli.plots.style import save, styled
from mompnet_cli.storage.results import Results


def draw_run(results: Results, folder: Path) -> None:
    with styled():
        figures = {
            "errors": nmse.of_one_run(results),
            "parameters": arrays.parameters(results),
            "nmse": nmse.along_training({None: results}) if "curve/step" in results else None,
            "localization": localization.before_and_after(results)
            if "localization" in results.metrics
            else None,
        }
        for name, figure in figures.items():
            if figure is not None:
                save(figure, folder / name)
                continue
            for kind in ("png", "pdf"):  # An earlier model's figure would pass for this one's.
                (folder / f"{name}.{kind}").unlink(missing_ok=True)

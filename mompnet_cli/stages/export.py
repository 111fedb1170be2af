"""`mompnet export`: a calibration for spreadsheets and MATLAB."""

from pathlib import Path

from mompnet_cli import console
from mompnet_cli.config.schema import Config
from mompnet_cli.errors import require
from mompnet_cli.learning.model import Model
from mompnet_cli.stages.common import model_path
from mompnet_cli.storage.model import read_model
from mompnet_cli.storage.tables import write_calibration_csv, write_calibration_mat


def run(config: Config) -> None:
    require(
        config.model != "nominal", "Nominal hardware has no calibration to export. Name a model.h5."
    )
    write(config.folder, read_model(model_path(config, config.model)))


def write(folder: Path, model: Model) -> None:
    write_calibration_csv(folder / "calibration.csv", model)
    write_calibration_mat(folder / "calibration.mat", model)
    console.say(f"Wrote {folder / 'calibration.csv'} and calibration.mat.")

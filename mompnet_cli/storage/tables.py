"""Tables for spreadsheets and MATLAB."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from mompnet_cli.learning.model import Model
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.storage.atomic import write_bytes


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """UTF-8 with the mark that Excel needs, and no text that a spreadsheet would run."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in [header, *rows])
    write_bytes(path, text.getvalue().encode("utf-8-sig"))


def write_anchors(path: Path, anchors: Anchors) -> None:
    rows = zip(anchors.rows.tolist(), *anchors.positions_m.T.tolist(), strict=True)
    write_csv(path, ["observation", "x", "y", "z"], rows)


def write_calibration_csv(path: Path, model: Model) -> None:
    """One row for each antenna. A label follows "MS ", which keeps 007 or 1-2 as it is."""
    hardware, wavelength_m = model.hardware, model.system.wavelength_m
    arrays = [("BS", hardware.bs, 0)]
    arrays += [(f"MS {label}", hardware.ms, user) for user, label in enumerate(model.labels)]
    header = "array antenna gain_magnitude gain_phase_deg position_wavelengths position_m "
    header += "coupling_magnitude coupling_phase_deg clock_offset_ppm"
    rows = [
        [name, antenna, *_polar(gain), position, position * wavelength_m,
         *_polar(array.coupling[device]), hardware.clock_offset_ppm]
        for name, array, device in arrays
        for antenna, (gain, position) in enumerate(
            zip(array.gains[device], array.positions[device].tolist(), strict=True)
        )
    ]  # fmt: skip
    write_csv(path, header.split(), rows)


def _polar(value: complex) -> tuple[float, float]:
    return float(abs(value)), float(np.angle(value, deg=True))


def write_calibration_mat(path: Path, model: Model) -> None:
    from scipy.io import savemat

    hardware, image = model.hardware, io.BytesIO()
    variables: dict[str, object] = {
        "users": np.array(model.labels, dtype=object)[:, None],
        "carrier_hz": float(model.system.carrier_hz),
        "clock_offset_ppm": hardware.clock_offset_ppm,
        "anchors": float(model.anchor_count),
    }
    for name, array in [("bs", hardware.bs), ("ms", hardware.ms)]:
        variables[f"{name}_gains"] = array.gains
        variables[f"{name}_positions_m"] = array.positions * model.system.wavelength_m
        variables[f"{name}_coupling"] = array.coupling[:, None]
    savemat(image, variables)
    write_bytes(path, image.getvalue())

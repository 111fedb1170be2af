"""The CSV file of observations at known positions, or in known directions."""

from pathlib import Path

import numpy as np

from mompnet_cli.common.errors import require
from mompnet_cli.physics.links import direction
from mompnet_cli.physics.observations import Anchors
from mompnet_cli.sources.spreadsheet import read_sheet

_POSITION, _ANGLES = ("x", "y", "z"), ("azimuth_deg", "zenith_deg")


def read_anchors(path: Path, observations: int) -> Anchors:
    sheet = read_sheet(path, ["observation"], [*_POSITION, *_ANGLES])
    names = [name for own in (_POSITION, _ANGLES) if {*own} <= {*sheet.columns} for name in own]
    lacking = ", ".join(name for name in _POSITION if name not in sheet.columns)
    require(
        names,
        f"{path.name} has no column {lacking}. It must be a CSV table with the header "
        "observation,x,y,z or observation,azimuth_deg,zenith_deg.",
    )
    values = sheet.numbers(*names, blank_allowed=len(names) > len(_POSITION))
    table = np.column_stack([sheet.numbers("observation"), values])
    return checked_anchors(table, observations, path.name)


def checked_anchors(table: np.ndarray, observations: int, name: str) -> Anchors:
    """From rows of an observation and x, y and z; or its azimuth and zenith in degrees; or all
    five, with NaN for what is not known."""
    wanted = (
        f"{name} must be rows of finite numbers: observation, x, y, z; or observation, "
        "azimuth_deg, zenith_deg."
    )
    require(
        table.dtype.kind in "fiu" and table.shape[1:] in [(3,), (4,), (6,)] and len(table), wanted
    )
    unknown = np.full((len(table), 3), np.nan)
    positions = unknown if table.shape[1] == 3 else table[:, 1:4].astype(float)
    angles = unknown[:, :2] if table.shape[1] == 4 else table[:, -2:].astype(float)
    is_ranged = np.isfinite(positions).all(axis=1)
    require(
        (is_ranged | np.isfinite(angles).all(axis=1)).all() and np.isfinite(table[:, 0]).all(),
        wanted,
    )
    for row in table[:, 0]:
        require(
            row == int(row) and 0 <= row < observations,
            f"{name} lists observation {row:g}, and the data set's rows are 0 to "
            f"{observations - 1}. Count them from 0.",
        )
    rows, first, counts = np.unique(table[:, 0].astype(int), return_index=True, return_counts=True)
    require(counts.max() == 1, f"{name} lists observation {rows[counts.argmax()]} twice. Keep one.")
    directions = checked_directions(np.where(is_ranged[:, None], np.nan, angles), name)[first]
    positions = np.where(is_ranged[:, None], positions, np.nan)[first]
    return Anchors(rows, positions, None if is_ranged.all() else directions)


def checked_directions(angles_deg: np.ndarray, name: str) -> np.ndarray:
    """Unit vectors (n, 3) for azimuths and zeniths (n, 2), which may be NaN."""
    require(
        not (np.abs(angles_deg[:, 1] - 90) > 90).any(),
        f"In {name}, zenith_deg must be from 0, straight up, to 180. It is 90 minus the elevation.",
    )
    return direction(
        np.radians(np.where(np.isfinite(angles_deg).all(axis=1)[:, None], angles_deg, np.nan))
    )

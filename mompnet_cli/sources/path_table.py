"""Another ray tracer's paths, from a CSV table with a row for each."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from mompnet_cli import limits
from mompnet_cli.errors import require
from mompnet_cli.physics.links import Links, direction
from mompnet_cli.physics.system import SPEED_OF_LIGHT
from mompnet_cli.sources.spreadsheet import read_sheet

# Each column of numbers, with the values that it may take.
COLUMNS = {
    "power_db": (-500, 500),
    "phase_deg": (-np.inf, np.inf),
    "delay_s": (0, 0.1),
    "bs_azimuth_deg": (-360, 360),
    "bs_zenith_deg": (0, 180),
    "ms_azimuth_deg": (-360, 360),
    "ms_zenith_deg": (0, 180),
}
_SIGHT_TOLERANCE_M = 0.25  # An array's panels may stand this far from its stated position.


@dataclass(frozen=True)
class Imported:
    """Links, and whatever their source says about the base station."""

    links: Links
    bs_position_m: np.ndarray | None = None
    carrier_hz: float | None = None


def links_from_rows(link: np.ndarray, values: np.ndarray, positions_m: np.ndarray) -> Links:
    """From each path's link number and `COLUMNS`, and each link's position."""
    counts = np.bincount(link)
    require(
        counts.max() <= limits.MAX_PATHS_PER_LINK,
        f"A link has {counts.max():,} paths, and the limit is {limits.MAX_PATHS_PER_LINK:,}. "
        "Keep its strongest ones.",
    )
    values = values[np.lexsort((values[:, 2], -values[:, 0], link))]
    return Links(
        path_counts=counts,
        positions_m=positions_m,
        yaws_rad=np.zeros(len(counts)),
        line_of_sight=np.zeros(len(counts), bool),
        gains=10 ** (values[:, 0] / 20) * np.exp(1j * np.radians(values[:, 1])),
        delays_s=values[:, 2],
        bs_angles_rad=np.radians(values[:, 3:5]),
        ms_angles_rad=np.radians(values[:, 5:7]),
    )


def read_path_table(path: Path, bs_position_m: np.ndarray | None) -> Imported:
    """Links in the order of their first rows. The BS is located from them if it is not given."""
    sheet = read_sheet(path, ["link", *COLUMNS], optional="xyz")
    values = sheet.numbers(*COLUMNS)
    for column, (name, (low, high)) in zip(values.T, COLUMNS.items(), strict=True):
        outside = (column < low) | (column > high)
        require(
            not outside.any(),
            f"{path.name}, line {sheet.lines[outside.argmax()]}: "
            f"{name} is {column[outside.argmax()]:g}, "
            f"outside {low:g} to {high:g}. Check its unit (seconds; "
            "zenith in degrees from straight up).",
        )
    numbers: dict[str, int] = {}
    for label, line in zip(sheet.columns["link"], sheet.lines, strict=True):
        require(label, f"{path.name}, line {line}: link is empty. Name it on every row.")
    link = np.array([numbers.setdefault(label, len(numbers)) for label in sheet.columns["link"]])

    positions = np.full((len(numbers), 3), np.nan)
    given = [name for name in "xyz" if name in sheet.columns]
    require(
        len(given) in (0, 3), f"{path.name} has only {', '.join(given)} of x, y, z. Give all three."
    )
    if given:
        points = sheet.numbers(*"xyz", blank_allowed=True)
        stated = ~np.isnan(points).any(axis=1)
        positions[link[stated]] = points[stated]
        moved = stated & (np.abs(positions[link] - points).max(axis=1) > 1e-3)
        require(
            not moved.any(),
            f"{path.name}, line {sheet.lines[moved.argmax()]}: "
            "this link has more than one position. "
            "Give each position a link of its own.",
        )
    links = links_from_rows(link, values, positions)
    starts = _starts(links)
    if bs_position_m is None:
        bs_position_m = _locate_bs(starts)
    if bs_position_m is not None:
        misses = np.linalg.norm(starts - bs_position_m, axis=1)
        links = replace(links, line_of_sight=misses < _SIGHT_TOLERANCE_M)
    return Imported(links, bs_position_m)


def _starts(links: Links) -> np.ndarray:
    """Where each link's earliest path would start if it were straight, (n, 3)."""
    owner = np.repeat(np.arange(len(links)), links.path_counts)
    first = np.lexsort((links.delays_s, owner))[np.cumsum(links.path_counts) - links.path_counts]
    lengths = SPEED_OF_LIGHT * links.delays_s[first, None]
    return links.positions_m - lengths * direction(links.bs_angles_rad[first])


def _locate_bs(starts: np.ndarray) -> np.ndarray | None:
    """The point on which direct paths agree, and reflections do not; None if there is none."""
    starts = starts[np.isfinite(starts).all(axis=1)][:1000]
    near = np.linalg.norm(starts - starts[:, None], axis=2) < _SIGHT_TOLERANCE_M
    votes = near.sum(axis=1)
    if votes.max(initial=0) < max(2, len(starts) / 10):
        return None
    return starts[near[votes.argmax()]].mean(axis=0)

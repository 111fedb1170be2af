"""Tables for spreadsheets."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from mompnet_cli.physics.observations import Anchors
from mompnet_cli.storage import own_files
from mompnet_cli.storage.atomic import write_bytes


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_bytes(path, _csv(header, rows))


def _csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> bytes:
    """UTF-8 with the mark that Excel needs, and no text that a spreadsheet would run."""

    def inert(cell: object) -> object:
        is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if is_formula else cell

    text = io.StringIO()
    csv.writer(text).writerows([inert(cell) for cell in row] for row in [header, *rows])
    return text.getvalue().encode("utf-8-sig")


def write_anchors(path: Path, anchors: Anchors) -> None:
    rows = zip(anchors.rows.tolist(), *anchors.positions_m.T.tolist(), strict=True)
    own_files.write(path, _csv(["observation", "x", "y", "z"], rows))


def has_anchors(path: Path) -> bool:
    """Whether a file from `write_anchors` lists any."""
    return len(path.read_bytes().splitlines()) > 1

"""Numeric CSV files as spreadsheets save them."""

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mompnet_cli.common import limits
from mompnet_cli.common.errors import InputError, require

_HEADER_WITHIN = 50  # Chosen: the lines at the top of a file that may hold its header.
_WITH_UNIT = re.compile(r"([xyz])[\s_/\[(]+(?:in )?([cmk]?m|met(?:er|re)s?|ft|feet)\s*[\])]?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a decimal, or a thousand


@dataclass(frozen=True)
class Sheet:
    """The wanted columns of a table, as text."""

    name: str
    lines: list[int]  # where in the file each row stands
    columns: dict[str, list[str]]
    delimiter: str

    def take(self, rows: np.ndarray) -> "Sheet":
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return Sheet(self.name, [self.lines[row] for row in rows], columns, self.delimiter)

    def numbers(self, *names: str, blank_allowed: bool = False) -> np.ndarray:
        """The columns as (rows, len(names)), with NaN for a blank cell where that is allowed."""
        return np.array(
            [
                [
                    self._number(cell, name, line, blank_allowed)
                    for cell, line in zip(self.columns[name], self.lines, strict=True)
                ]
                for name in names
            ]
        ).T

    def _number(self, cell: str, column: str, line: int, blank_allowed: bool) -> float:
        if blank_allowed and cell.lower() in ("", "nan", "na", "n/a", "#n/a"):
            return math.nan
        if blank_allowed and cell.lower() in ("-inf", "-infinity"):
            return -math.inf
        try:
            value = math.nan if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise InputError(
                f"{self.name}, line {line}: {column} is {cell[:40]!r}. It must be a plain number, "
                "with no unit and no thousands separator."
            )
        return value

    def check_decimal_marks(self, names: Sequence[str]) -> None:
        """Refuse a number such as 1,234 unless the file shows that its mark is the decimal one."""
        cells = [
            pair for name in names for pair in zip(self.lines, self.columns[name], strict=True)
        ]
        for mark, other in (",.", ".,"):
            marked = [(line, cell) for line, cell in cells if mark in cell]
            if not marked or not all(_GROUPED.fullmatch(cell) for _, cell in marked):
                continue
            usual = mark == ("," if self.delimiter == ";" else ".")
            rivalled = any(other in cell and not _GROUPED.fullmatch(cell) for _, cell in cells)
            require(
                usual and not rivalled,
                f"{self.name}, line {marked[0][0]}: {marked[0][1]} could be a decimal or a "
                "thousand. Save the file with one decimal mark and no thousands separator.",
            )


def read_sheet(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Sheet:
    """Find the header, in any encoding, delimiter and letter case, and read the rows below it."""
    require(path.is_file(), f"There is no file {path}. Check the path.")
    limits.check_memory(30 * path.stat().st_size, f"Reading {path.name}", "Split the table.")
    text = _decode(path.read_bytes())
    nearest = list(required)
    try:
        for delimiter in ",;\t|":
            rows = _rows(text, delimiter)
            for line, cells in rows:
                header = [_column_name(path.name, cell) for cell in cells]
                lacking = [name for name in required if name not in header]
                if not lacking:
                    names = [name for name in (*required, *optional) if name in header]
                    return _body(path.name, header, names, rows, delimiter)
                nearest = min(nearest, lacking, key=len)
                if line > _HEADER_WITHIN:
                    break
    except csv.Error as error:
        raise InputError(f"{path.name} is not a CSV table ({error}). Save it as CSV.") from error
    raise InputError(
        f"{path.name} has no column {', '.join(nearest)}. It must be a CSV table with the header "
        f"{','.join(required)}."
    )


def _column_name(file: str, cell: str) -> str:
    """In lower case. A coordinate may carry its unit, as in `x [m]`, `x (m)` or `x_m`."""
    if coordinate := _WITH_UNIT.fullmatch(cell.lower()):
        require(
            coordinate[2] in ("m", "meter", "meters", "metre", "metres"),
            f"{file} has the column {cell}. Give positions in metres.",
        )
        return coordinate[1]
    return re.sub(r"[\s-]+", "_", cell.lower())


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:200]:  # UTF-16 without its mark
        little = content[1:200:2].count(0) > content[:200:2].count(0)
        return content.decode("utf-16-le" if little else "utf-16-be", "replace")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:  # Numbers and headers are the same in every code page.
        return content.decode("latin-1")


def _rows(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    lines = io.StringIO(text.rstrip("\x1a"), newline=None)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            yield reader.line_num, cells


def _body(
    file: str,
    header: list[str],
    names: list[str],
    rows: Iterator[tuple[int, list[str]]],
    delimiter: str,
) -> Sheet:
    for name in names:
        require(header.count(name) == 1, f"{file} has the column {name} twice. Remove one.")
    sheet = Sheet(file, [], {name: [] for name in names}, delimiter)
    places = {name: header.index(name) for name in names}
    for line, cells in rows:
        if cells[0].lower() == header[0] and [_column_name(file, c) for c in cells] == header:
            continue  # Joined files repeat the header.
        require(
            not any(cells[len(header) :]),
            f"{file}, line {line}: there are more cells than the header's {len(header)}. With "
            "decimal commas, separate the cells by semicolons.",
        )
        cells += [""] * (len(header) - len(cells))
        sheet.lines.append(line)
        for name, place in places.items():
            sheet.columns[name].append(cells[place])
    require(sheet.lines, f"{file} has a header and no rows. Add the data.")
    sheet.check_decimal_marks([name for name in names if name != "link"])
    return sheet

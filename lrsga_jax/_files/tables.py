"""Starts from a `.npy` or CSV file. The number of columns is known, which settles most ambiguities."""

import csv
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lrsga_jax._files.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#[A-Z/0]+[!?]?|[-?]", re.IGNORECASE)
_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average):?", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_starts(path: Path, columns: int, names: Sequence[str] = ()) -> np.ndarray:
    """Rows of flat coordinates. Columns go by position, unless a header has all of `names` or of w_0, w_1, …"""
    if path.suffix.lower() != ".npy":
        return _read_csv(path, columns, names)
    try:
        array = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(f"Cannot read {path} as an array of numbers ({error}). Write it with numpy.save.") from error
    if (
        not isinstance(array, np.ndarray)
        or array.dtype.kind not in "fiu"
        or np.atleast_2d(array).shape[1:] != (columns,)
    ):
        found = f"{array.dtype} of shape {array.shape}" if isinstance(array, np.ndarray) else "an archive"
        raise ValueError(f"{path} must hold real numbers of shape (starts, {columns}), but it holds {found}.")
    return np.atleast_2d(array)


def _split(lines: list[tuple[int, str]], delimiter: str) -> list[_Row]:
    rows = []
    for number, line in lines:
        text = " ".join(line.split()) if delimiter == " " else line
        cells = [
            cell.strip().replace("−", "-")
            for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        ]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(_Row(number, cells))
    return rows


def _count_numbers(row: _Row) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells)


def _is_heading(row: _Row, columns: int) -> bool:
    """A title or a header. A damaged first row of numbers must not pass for one."""
    cells = [cell for cell in row.cells if cell]
    if _NUMBER.fullmatch(cells[0]) or all(_MISSING.fullmatch(cell) for cell in cells):
        return False
    if not any(character.isalpha() for character in cells[0]) and any(map(str.isdigit, cells[0])):
        return False
    numbers = _count_numbers(row)
    return numbers == 0 or (numbers == 1 and len(cells) < columns)


def _read_csv(path: Path, columns: int, names: Sequence[str]) -> np.ndarray:
    lines = [
        (number, line)
        for number, line in enumerate(read_text(path).split("\n"), 1)
        if not line.lstrip().startswith("#") or re.match(r"\s*#(N/A|[A-Z/0]+[!?])", line)
    ]

    def fit(delimiter: str) -> tuple[int, int]:
        rows = _split(lines[:200], delimiter)
        whole = sum(len(row.cells) > 1 and _count_numbers(row) == len(list(filter(None, row.cells))) for row in rows)
        return whole, sum(map(_count_numbers, rows))

    try:
        delimiter = max(";\t,| ", key=fit)
        rows = _split(lines, delimiter)
    except csv.Error as error:
        raise ValueError(f"Cannot read {path} as CSV: {error}.") from error
    rows, places = _without_headings(path, rows, columns, names)
    if not rows:
        raise ValueError(f"{path} holds no starts. Give one row of {columns} numbers for each.")
    for line, cells in rows:
        for place, cell in zip(places, cells, strict=False):
            if not _NUMBER.fullmatch(cell) or not math.isfinite(float(cell.replace(",", "."))):
                raise ValueError(
                    f"{path}, line {line}, column {place + 1}: {cell!r} is not a finite number. "
                    "Write plain numbers, without units or thousands separators. To keep other columns in the file, "
                    "name the variables' columns w_0, w_1, …"
                )
        if len(cells) != columns:
            raise ValueError(
                f"{path}, line {line}: found {len(cells)} numbers, but the game has {columns} variables. "
                "Give one column for each, and use semicolons between numbers with decimal commas."
            )
    _check_commas(path, rows, delimiter)
    return np.array([[float(cell.replace(",", ".")) for cell in row.cells] for row in rows])


def _without_headings(path: Path, rows: list[_Row], columns: int, names: Sequence[str]) -> tuple[list[_Row], list[int]]:
    """The rows of starts, and the file's columns that their cells come from."""
    counting = [str(column) for column in range(columns)]  # pandas' header for an unnamed table
    for index, row in enumerate(rows[:10]):
        header = [cell.casefold() for cell in row.cells]
        for wanted in ([name.casefold() for name in names], [f"w_{column}" for column in counting]):
            if (
                wanted
                and not _count_numbers(row)
                and all(header.count(name) == 1 for name in set(wanted))
                and len(set(wanted)) == columns
            ):
                places = [header.index(name) for name in wanted]
                return _by_name(path, rows[index + 1 :], len(header), places), places
    first = 0
    while first < len(rows) and (_is_heading(rows[first], columns) or rows[first].cells == ["", *counting]):
        first += 1
    header, rows = rows[first - 1].cells if first else [], rows[first:]
    if rows and not header and rows[0].cells == counting:
        raise ValueError(
            f"{path}, line {rows[0].line}: {', '.join(counting)} may be a header or a start. "
            "Delete the line if it is a header, or write 0.0 for 0 if it is a start."
        )
    used = {column for row in rows for column, cell in enumerate(row.cells) if cell}
    if len(header) == columns + 1 and not header[0]:  # the unnamed index column of pandas and R
        used.discard(0)
    places = sorted(used)
    return [_Row(line, [cells[place] for place in places if place < len(cells)]) for line, cells in rows], places


def _by_name(path: Path, rows: list[_Row], width: int, places: list[int]) -> list[_Row]:
    for line, cells in rows:
        if len(cells) > width:
            raise ValueError(
                f"{path}, line {line}: found {len(cells)} cells under a header of {width}. "
                "Use semicolons between numbers with decimal commas."
            )
    if len(rows) > 1 and (label := next(filter(_SUMMARY.fullmatch, rows[-1].cells), None)):
        raise ValueError(
            f"{path}, line {rows[-1].line}: the row {label!r} may be a summary and not a start. Delete or rename it."
        )
    return [_Row(line, [cells[place] if place < len(cells) else "" for place in places]) for line, cells in rows]


def _check_commas(path: Path, rows: list[_Row], delimiter: str) -> None:
    with_comma = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    if not with_comma:
        return
    mixed = any("." in cell for row in rows for cell in row.cells)
    if mixed or (delimiter != ";" and all(_MAYBE_THOUSANDS.fullmatch(cell) for _, cell in with_comma)):
        line, cell = with_comma[0]
        raise ValueError(
            f"{path}, line {line}: the comma in {cell!r} may mark decimals or thousands. "
            "Use decimal points throughout, and no thousands separators."
        )

"""Starts from a `.npy` or CSV file. The number of columns is known, which settles most ambiguities."""

import csv
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lrsga_jax._cli._files.coordinates import Name, label
from lrsga_jax._cli._files.headings import count_headings
from lrsga_jax._cli._files.layout import Layout, Table, columns_of
from lrsga_jax._cli._files.limits import check_starts
from lrsga_jax._cli._files.numbers import Numbers
from lrsga_jax._cli._files.rows import Row, delimiter_of, has_single_spaces, rows_of, sample_of
from lrsga_jax._cli._files.text import read_text

_SUMMARY = re.compile(r"((grand )?totals?|sum|mean|average|median|summe|gesamt|mittelwert):?", re.IGNORECASE)
_FEWER = "Split the starts over several sweeps, or use fewer."
_MOST_COMMENTS = 50  # next to the starts, that are searched for a header


def read_starts(
    path: Path, columns: int, names: Sequence[Name] = (), say: Callable[[str], object] | None = None
) -> np.ndarray:
    """Rows of flat coordinates. `names` has one for each, and `say` is told which column went to which."""
    names = names or [(index,) for index in range(columns)]
    try:
        starts, reading = _read_npy(path, names) if path.suffix.lower() == ".npy" else _read_csv(path, names)
    except csv.Error as error:
        raise ValueError(f"Cannot read {path} as CSV: {error}.") from error
    if say is not None:
        say(f"Read {len(starts):,} start{'s' * (len(starts) != 1)} from {path}, {reading}.")
    return starts


def _read_npy(path: Path, names: Sequence[Name]) -> tuple[np.ndarray, str]:
    columns, formats = len(names), np.lib.format
    unreadable = f"Cannot read {path} as an array of numbers ({{}}). Write it with numpy.save."
    try:
        with path.open("rb") as file:  # the header alone, so that the size is known before anything is loaded
            is_first = formats.read_magic(file) == (1, 0)
            shape, _, dtype = (formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(file)
    except Exception as error:  # a damaged header fails in Python's parser, in many ways
        raise ValueError(unreadable.replace("{}", str(error))) from error
    if dtype.kind not in "fiu" or len(shape) > 2 or (shape or (1,))[-1] != columns or 0 in shape:
        raise ValueError(
            f"{path} must hold real numbers of shape (starts, {columns}), but it holds {dtype} of shape {shape}."
        )
    check_starts(str(path), shape[0] if len(shape) == 2 else 1, columns, _FEWER)
    try:
        array = np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise ValueError(unreadable.replace("{}", str(error))) from error
    listed = ", ".join(map(label, names[:12])) + ", …" * (columns > 12)
    return np.atleast_2d(array), f"by position: the columns are {listed}"


def _read_csv(path: Path, names: Sequence[Name]) -> tuple[np.ndarray, str]:
    text, columns = read_text(path, f"Save the starts with numpy.save. {_FEWER}"), len(names)
    check_starts(str(path), min(text.count("\n") + 1, len(text) // (2 * columns) + 1), columns, _FEWER)
    delimiter = delimiter_of(text, columns)
    if delimiter == " " and has_single_spaces(sample_of(text, delimiter)):
        text, delimiter = text.replace(" ", "\t"), "\t"
    sample = sample_of(text, delimiter)
    sample = sample[count_headings(path, sample, [label(name) for name in names]) :]
    if not sample:
        raise ValueError(f"{path} holds no starts. Give one row of {columns} numbers for each.")
    table, first = Table(path, sample, delimiter, names), sample[0].line
    above = list(itertools.takewhile(lambda row: row.line < first, rows_of(text, delimiter)))
    layout = table.layout(above[:_MOST_COMMENTS] + above[_MOST_COMMENTS:][-_MOST_COMMENTS:])

    numbers, comments, last = Numbers(path, delimiter), set(), sample[0]
    known = {*layout.places, *layout.ignored}
    for row in itertools.islice(rows_of(text, delimiter), len(above), None):
        if row.is_comment:
            if row.text not in comments and not row.numbers:
                comments.add(row.text)
                table.check_comment(row, layout)
            continue
        if layout.by_name:
            _check_width(path, row, layout, delimiter)
        for column in layout.places:
            if layout.by_name or column < len(row.cells):
                numbers.add(row.line, column, row.cell(column))
        if not layout.by_name:
            found = sum(bool(cell) and column not in layout.ignored for column, cell in enumerate(row.cells))
            if found != columns or any(cell and column not in known for column, cell in enumerate(row.cells)):
                raise ValueError(
                    f"{path}, line {row.line}: found {found} numbers, but the game has {columns} variables. "
                    "Give one column for each, and use semicolons between numbers with decimal commas."
                )
        last = row
    if last.line > first and (word := next(filter(_SUMMARY.fullmatch, last.cells), None)):
        raise ValueError(
            f"{path}, line {last.line}: the row {word!r} may be a summary and not a start. Delete or rename it."
        )
    reading = f"by {'name' if layout.by_name else 'position'}: {table.describe(columns_of(layout), layout.header)}"
    if layout.ignored:
        reading += ". Left out: " + ", ".join(table.column(column, layout.header) for column in layout.ignored[:12])
    return numbers.values().reshape(-1, columns), reading


def _check_width(path: Path, row: Row, layout: Layout, delimiter: str) -> None:
    # Between spaces, an empty cell leaves no trace and moves the cells after it.
    is_short = delimiter == " " and len(row.cells) < len(layout.header) and row.numbers != len(layout.places)
    if len(row.cells) > len(layout.header) or is_short:
        raise ValueError(
            f"{path}, line {row.line}: found {len(row.cells)} cells under a header of {len(layout.header)}. "
            "Give every column a heading, an index too, and use semicolons between numbers with decimal commas."
        )

"""Columns that label the rows of a table."""

import re
from collections.abc import Sequence

from lrsga_jax._cli._files.matching import words
from lrsga_jax._cli._files.numbers import MISSING, WHOLE, is_number
from lrsga_jax._cli._files.rows import Row

_DATE = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{2,4}([ T][\d:.+Z-]+)?")
_INDEX_WORDS = {"index", "idx", "id", "unnamed", "row", "rowname", "rownames", "trial", "run", "no", "nr", "obs"}
# These also name quantities, so they count only where there is a column too many.
_LIKELY_WORDS = {"start", "seed", "case", "sample", "scenario", "point", "number", "name", "label", "level", "i", "n"}


def is_index_title(cell: str) -> bool:
    return cell.casefold() in _INDEX_WORDS | _LIKELY_WORDS


def holds_text(rows: Sequence[Row], column: int) -> bool:
    """Names, notes or dates, and not numbers that were written badly."""
    cells = [cell for row in rows if (cell := row.cell(column)) and not MISSING.fullmatch(cell)]
    named = [cell for cell in cells if _DATE.fullmatch(cell) or cell[0].isalpha() or cell[0] == "\ufffd"]
    return bool(named) and not any(map(is_number, cells)) and 2 * len(named) >= len(cells)


def counts(rows: Sequence[Row], column: int) -> bool:
    """0, 1, 2, … or 1, 2, 3, …, also as floats, which is how NumPy writes a column stacked beside the starts."""
    try:
        values = [float(row.cell(column)) for row in rows]
    except ValueError:
        return False
    return values[0] in (0, 1) and values == [values[0] + step for step in range(len(rows))]


def may_be_cut(rows: Sequence[Row], column: int, delimiter: str) -> bool:
    """Whether this column and the next may be the halves of a number such as 1,5 or 1 250."""
    rest = {",": r"\d+|\d{3}\.\d+", " ": r"\d{3}([.,]\d+)?"}.get(delimiter)
    return rest is not None and all(
        WHOLE.fullmatch(row.cell(column)) and re.fullmatch(rest, row.cell(column + 1)) and row.cell(column) != "0"
        for row in rows
    )


def has_row_names(rows: Sequence[Row], delimiter: str) -> bool:
    """Whether the first column is an index, to judge by its cells alone."""
    if holds_text(rows, 0) or all(row.quotes_only_the_first for row in rows):
        return True
    return counts(rows, 0) and not may_be_cut(rows, 0, delimiter)


def is_index(rows: Sequence[Row], column: int, header: Sequence[str], delimiter: str, is_spare: bool) -> bool:
    """For a column on the left. `is_spare` says that enough columns remain without it."""
    if holds_text(rows, column):
        return is_spare
    if column == 0 and all(row.quotes_only_the_first for row in rows) and not any("," in row.cells[0] for row in rows):
        return is_spare or all(WHOLE.fullmatch(row.cells[0]) for row in rows)
    are_whole = all(WHOLE.fullmatch(row.cell(column)) for row in rows) or counts(rows, column)
    if not header:
        return is_spare and len(rows) > 1 and counts(rows, column) and not may_be_cut(rows, column, delimiter)
    if not header[column]:
        return is_spare or are_whole
    title = set(words(header[column]))
    stem = words(header[column])[0]
    if sum(words(cell)[0] == stem for cell in header) > 1 and stem not in ("unnamed", "level"):
        return False  # one of x1, x2, x3
    if are_whole and (title <= _INDEX_WORDS | {"#"} or stem == "unnamed"):
        return is_spare or len({row.cell(column) for row in rows}) == len(rows)
    # R calls an index X when it reads its own file back.
    is_likely = (are_whole and (bool(title & (_INDEX_WORDS | _LIKELY_WORDS)) or header[column] == "X")) or (
        len(rows) > 2 and len(stem) > 1 and counts(rows, column)
    )
    return is_spare and is_likely

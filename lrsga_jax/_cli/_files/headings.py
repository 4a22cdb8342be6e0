"""Where the rows of starts begin, and what the lines above them may say."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from lrsga_jax._cli._files.indices import is_index_title
from lrsga_jax._cli._files.numbers import MISSING, WHOLE, is_number
from lrsga_jax._cli._files.rows import DELIMITERS, Row, split

_MOST_TITLES = 30
_YEAR_LIKE = 100  # a start is not, by chance, a list of keys this large
_WITH_UNIT = re.compile(r"[+-]?\d+([.,]\d+\s*|\s+)\S{1,4}")
_BRACKETED = re.compile(r"[\[(].*[\])]")
_DECORATED = re.compile(r".*\d[.,]\d.*|(?![\[(]1[\])]$)\W*\d[^/^]{0,4}")  # as $5 or (1.5), unlike [1] or 1/s
_PROSE = {"and", "or", "for", "of", "then", "before", "after", "vs", "to", "&"}


def is_text(row: Row, columns: int) -> bool:
    """A title, a header or units. A damaged first row of numbers must not pass for one."""
    cells = [cell for cell in row.cells if cell]
    if is_number(cells[0]) or all(MISSING.fullmatch(cell) for cell in cells):
        return False
    if len(cells) >= columns and all(_WITH_UNIT.fullmatch(cell) for cell in cells):
        return False
    if not any(map(str.isalpha, cells[0])) and any(map(str.isdigit, cells[0])) and cells[0] not in ("[1]", "(1)"):
        return False
    return row.numbers == 0 or (row.numbers == 1 and len(cells) < columns)


def count_headings(path: Path, rows: Sequence[Row], keys: Sequence[str]) -> int:
    """How many rows come before the first start. `keys` names each coordinate."""
    columns, first = len(keys), 0
    for index, row in enumerate(rows[:_MOST_TITLES]):  # above a header, a title may be a date or a number
        if row.numbers >= columns:
            break
        if sum(map(bool, row.cells)) >= columns and is_text(row, columns):
            first = index
            break
    while first < len(rows):
        row, has_header = rows[first], first > 0 and len(rows[first - 1].cells) >= columns
        is_units = has_header and _is_units(row)
        if not (is_text(row, columns) or is_units or _is_header_of_numbers(path, rows, first, keys)):
            break
        first += 1
    return first


def _is_units(row: Row) -> bool:
    cells = [cell for cell in row.cells[row.cells[0] in ("0", "1") and len(row.cells) > 2 :] if cell]  # after an index
    return all(
        cell == "-" or not (is_number(cell) or MISSING.fullmatch(cell) or _DECORATED.fullmatch(cell)) for cell in cells
    )


def _is_header_of_numbers(path: Path, rows: Sequence[Row], index: int, keys: Sequence[str]) -> bool:
    """Such as pandas' 0, 1, …, or the keys of players that are numbers. Refuses what may also be a start."""
    row, above, below = rows[index], rows[:index], rows[index + 1 :]
    lead = next((column for column, cell in enumerate(row.cells) if is_number(cell)), 0)
    cells, numeric = [cell for cell in row.cells[lead:] if cell], {key for key in keys if is_number(key)}
    header = next((one for one in reversed(above) if len(one.cells) >= len(keys)), None)
    if header is not None and set(keys) <= set(header.cells):
        return False
    if numeric and not row.numbers and numeric <= {cell.split()[0] for cell in cells}:
        return True  # keys with units
    are_keys = bool(numeric) and set(keys) <= set(row.cells)
    large = {key for key in numeric if WHOLE.fullmatch(key) and int(key) >= _YEAR_LIKE}
    if are_keys and (large == numeric or len(numeric) < len(keys)):
        return True
    from_zero, from_one = (sorted(cells) == sorted(map(str, range(first, len(cells) + first))) for first in (0, 1))
    are_whole = all(map(WHOLE.fullmatch, cells))
    if below and are_whole:
        follower = below[0]
        has_corner = lead > 0 and bool(follower.cell(0)) and not row.cells[0]
        names_index = lead > 0 and bool(row.cells[0]) and (is_number(follower.cell(0)) or is_index_title(row.cells[0]))
        is_short = all(len(one.cells) > len(row.cells) and is_number(one.cells[-1]) for one in below)
        is_quoted = row.text.count('"') >= 2 * len(cells) and follower.text.count('"') <= 2 * (len(cells) > 1)
        if has_corner and header is not None and len(set(header.cells)) < len(header.cells):
            return True  # the second level of pandas' columns
        if (are_keys or from_zero or from_one) and (has_corner or names_index or is_short or is_quoted):
            return True
    if header is not None and not are_keys:
        named = [cell for cell in header.cells if cell]
        is_spread = len(set(named)) < len(named) or len(named) < len(cells)
        is_doubtful = is_spread and are_whole and {"1"} < set(cells) and max(map(int, cells)) <= len(cells)
        is_doubtful = is_doubtful and any(key.startswith(f"{cell}[") for cell in named for key in keys)
    else:
        # What writes 3.0 for a value does not write 1.
        rest = [cell for one in below for cell in one.cells[lead:] if cell]
        stands_out = not any(map(WHOLE.fullmatch, rest)) and any(cell.endswith((".0", ",0")) for cell in rest)
        counts = cells == list(map(str, range(len(keys))))
        has_key = any(cell.removesuffix(".0") in large for cell in cells)
        is_doubtful = are_keys or has_key or counts or ((from_zero or from_one) and stands_out)
    if is_doubtful:
        raise ValueError(
            f"{path}, line {row.line}: {', '.join(cells[:8])} may be a header or a start. If it is a start, put a "
            "header of w_0, w_1, … above it. If it is a header, replace it with those names or the players', "
            "or put # before it."
        )
    return False


def as_headers(row: Row, delimiter: str, widths: Sequence[int]) -> Iterator[list[str]]:
    """A line's cells. People type a comment with any delimiter, so there only a fitting width makes a header."""
    if not row.is_comment and delimiter != " ":
        yield row.cells
        if len(row.cells) > 1:
            return
    elif not row.is_comment and _PROSE.isdisjoint(row.cells) and not row.cells[0].endswith(":"):
        yield _with_units(row.cells)
    for text in dict.fromkeys([row.text, row.text.partition(":")[2], row.text.partition("=")[2]][::-1]):
        for other in dict.fromkeys(delimiter + DELIMITERS):
            cells = _with_units(split(text, other)) if other == " " else split(text, other)
            if len(cells) in widths and (other != " " or _PROSE.isdisjoint(cells)):
                yield cells


def stacked(upper: Row, lower: Row) -> list[str]:
    """Two rows as one header, where a player's name stands over the names of their variables."""
    cells, over = [], ""
    for column, under in enumerate(lower.cells):
        over = upper.cell(column) or over  # a merged cell is written once
        cells.append(f"{over} {under}".strip() if under or upper.cell(column) else "")
    return cells


def _with_units(cells: list[str]) -> list[str]:
    """Joins what a space has cut, as in `north [MW]`."""
    joined: list[str] = []
    for cell in cells:
        if joined and _BRACKETED.fullmatch(cell) and not _BRACKETED.fullmatch(joined[-1]):
            joined[-1] += f" {cell}"
        else:
            joined.append(cell)
    return joined

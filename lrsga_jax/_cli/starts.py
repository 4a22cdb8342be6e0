"""Starts from a `.npy` or CSV file, as an array with one row of flat coordinates for each.

pandas parses a CSV file, and this module decides what to tell pandas. The last line shows the delimiter. The first rows
show the rest: where the starts begin, which mark their decimals have, and which column is which coordinate. A header
that names every coordinate decides the columns, and otherwise they go by position. Whatever could be read in two ways
is refused, since a sweep from the wrong starts looks just like a right one.

Starts are held in memory, so their number is checked before they are loaded.
"""

import collections
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import jax
import numpy as np

from lrsga_jax._cli.text import is_number, read_text
from lrsga_jax._common.checks import gigabytes, host_memory
from lrsga_jax._game.players import PyTree

Row: TypeAlias = Sequence[str]  # its cells

_MOST_NUMBERS = 10**8  # starts × variables
_BYTES_A_NUMBER = 48  # for six copies of the starts, on their way through the sweep and its figure
_SAMPLE = 200  # lines that decide the layout
_COMMENT = r'\n[ \t]*"?#(?!N/A|[A-Z/0]+[!?])(.*)'  # a spreadsheet's #N/A or #DIV/0! is a damaged start, and no comment
_is_value = re.compile(r"(?i)\W*\d.*|#?n/?a|nan|-?inf|null|none|#.*[!?]").fullmatch  # a number, or a damaged one
_heads_index = re.compile(r"(?i)(index|id|no|nr|row|run|trial|start|case|unnamed: 0)?\.?").fullmatch
_is_position = re.compile(r"(?i)w[\W_\d]+").fullmatch  # such as w_0 or w[0][1]


def read_file(path: Path, w0: PyTree, say: Callable[[str], object]) -> np.ndarray:
    """The starts of a `.npy` or CSV file."""
    names = [*_names(w0, 0)]
    if path.suffix.lower() == ".npy":
        starts = _read_npy(path, len(names))
        columns = tuple(range(len(names)))
    else:
        content = read_text(path, can_check=True)
        check_size(min(content.count("\n"), len(content) // (2 * len(names))), len(names))
        flat = [f"w_{index}" for index in range(len(names) + 1)]
        try:
            starts, columns = _read_csv(content, [names, [*_names(w0, 1)], flat[:-1], flat[1:]])
        except (ValueError, csv.Error) as error:
            raise ValueError(f"{path}: {error}") from error
    reading = ", ".join(f"column {column + 1} is {name}" for column, name in zip(columns[:12], names, strict=False))
    say(f"Read {len(starts):,} start{'s' * (len(starts) > 1)} from {path}: {reading}{', …' * (len(names) > 12)}.")
    return starts


def _names(w0: PyTree, first: int) -> Iterator[str]:
    """Of the flat coordinates, such as `north`, `x[1]` or `w[0][1]`, where positions count from `first`."""
    for path, leaf in jax.tree.leaves_with_path(w0):
        keys = [getattr(key, "idx", jax.tree_util.keystr((key,), simple=True)) for key in path]
        for index in np.ndindex(np.squeeze(leaf).shape):
            name = "".join(f".{key}" if isinstance(key, str) else f"[{key + first}]" for key in [*keys, *index] or [0])
            yield name[1:] if name[0] == "." else f"w{name}"


def _read_npy(path: Path, size: int) -> np.ndarray:
    try:
        starts = np.atleast_2d(np.load(path, mmap_mode="r"))  # mapped, so that nothing is loaded before the checks
    except Exception as error:  # a damaged header fails in Python's parser, in many ways
        raise ValueError(f"Cannot read {path} as an array of numbers ({error}). Write it with numpy.save.") from error
    if starts.dtype.kind not in "fiu" or starts.shape[1:] != (size,) or not len(starts):
        raise ValueError(f"{path} must hold real numbers of shape (starts, {size}), not {starts.dtype}{starts.shape}.")
    check_size(*starts.shape)
    return np.array(starts)


def check_size(count: int, size: int) -> None:
    memory = host_memory()
    if count * size > (limit := min(_MOST_NUMBERS, memory // _BYTES_A_NUMBER)):
        raise ValueError(
            f"{count:,} starts of {size:,} variables are too many: with {gigabytes(memory)} of memory, the limit is "
            f"{limit:,} numbers. Use fewer, or split them over several sweeps."
        )


def _read_csv(text: str, spellings: list[Row]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The starts, and the column of each coordinate. Each of `spellings` is one way to name all the coordinates."""
    import pandas as pd

    # numpy.savetxt writes the header as a comment, in which people use any delimiter.
    comments = re.findall(_COMMENT, "\n" + text)[:_SAMPLE]
    headings: list[Row] = [_cells(comment, _delimiter(comment)) for comment in comments]
    text = re.sub(_COMMENT, "\n", "\n" + text)[1:]
    last_line = text.rstrip(",;|\t \n").rpartition("\n")[2]
    if re.search(r"(?i)\b(totals?|sum|mean|average|median|summe|gesamt|mittelwert)\b", last_line):
        raise ValueError(f"the last row, {last_line!r}, may be a summary and not a start. Delete or rename it.")
    delimiter = _delimiter(last_line)

    lines = text.split("\n", _SAMPLE)
    rows = [_cells(line, delimiter) for line in lines[:_SAMPLE]]
    first = _first_start(rows, spellings[0])
    headings += filter(any, rows[:first])
    sample = [*filter(any, rows[first:])]
    columns = _columns(headings, sample, delimiter, spellings)
    decimal = _decimal_mark([cell for row in sample for column in columns for cell in row[column:][:1]], delimiter)

    lines[:first] = [""] * first  # blank lines stay, so that the table's index counts the lines of the file
    table = pd.read_csv(
        io.BytesIO("\n".join(lines).encode()),
        sep=r"\s+" if delimiter == " " else delimiter,
        decimal=decimal,
        names=range(max(map(len, rows[first:]))),
        skipinitialspace=True,
        skip_blank_lines=False,
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
        # Older versions round the last digit wrongly without this, and newer ones warn of it.
        **({"float_precision": "round_trip"} if pd.__version__ < "3.1" else {}),
    ).dropna(how="all")
    if delimiter == " " and table.isna().any(axis=None):  # an empty cell leaves no trace, and moves those after it
        raise ValueError("its rows differ in length. Fill every cell, or put commas between them.")
    return np.column_stack([_numbers(table[column], decimal) for column in columns]), columns


def _delimiter(line: str) -> str:
    return next((mark for mark in "\t;|," if mark in line), " ")


def _cells(line: str, delimiter: str) -> Row:
    return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))]


def _first_start(rows: list[Row], names: Row) -> int:
    """Its place among the rows. A damaged start counts too, since it must not be passed over as a heading."""
    size = len(names)
    first = None
    has_header = False
    for place, row in enumerate(rows):
        if any(map(_is_value, row)):
            first = place if first is None else first
            if sum(map(is_number, row)) >= size:
                break
        elif any(row):
            first = None
            has_header = len([*filter(None, row)]) >= size
    if first is None:
        raise ValueError(
            f"it holds no starts in its first {_SAMPLE} lines, or ends with a line of other text. "
            f"Give one row of {size} numbers for each start, and nothing below them."
        )

    # A header may be all numbers: pandas heads its columns `0,1`, and players may have numbers for names.
    row, *below = filter(any, rows[first:])
    numbering = [*map(str, range(size))]
    may_be_header = set(row[-size:]) == set(numbering) or set(filter(is_number, names)) & set(row)
    if has_header or not may_be_header:
        return first
    if row[-size:] == numbering and _is_from_pandas(row, below, size):
        return first + 1
    raise ValueError(f"line {first + 1} may be a header or a start. Replace it by w_0,w_1,…, or put that above it.")


def _is_from_pandas(row: Row, below: list[Row], size: int) -> bool:
    """Whether the row heads an index, or the numbers below are written as by pandas, whose start would be `0.0,1.0`."""
    cells = [cell.replace(",", ".") for start in below for cell in start[-size:]]
    has_index = len(row) > size and _heads_index(row[0]) and cells and all(start[0] for start in below)
    is_shortest = all(is_number(cell) and cell.count(".") < 2 and cell == repr(float(cell)) for cell in cells)
    is_not_typed = re.search(r"\.0\b|[1-9](\.?\d){15}", " ".join(cells))
    return bool(has_index or (is_shortest and is_not_typed))


def _columns(headings: list[Row], sample: list[Row], delimiter: str, spellings: list[Row]) -> tuple[int, ...]:
    """`headings` are the comments and the rows above the starts, any of which may be the header."""
    names = spellings[0]
    remedy = f"Give it one header that names every coordinate, as in {','.join(names[:3])},… or w_0,w_1,…."
    by_column = [*itertools.zip_longest(*sample, fillvalue="")]
    if _named(by_column[0], spellings) and not is_number(by_column[0][0]):
        raise ValueError("its rows are named after the coordinates. Transpose it, so that each row is a start.")
    if delimiter in " \t" and not re.search(r"\d[.,]\d", " ".join(by_column[0])):  # R gives row names no heading
        headings = [["", *row] if len(row) == len(by_column) - 1 else row for row in headings]

    headers = {columns: row for row in headings for columns in _named(row, spellings)}
    if len(headers) > 1:
        raise ValueError(f"its columns are named in two ways. {remedy}")
    for columns, header in headers.items():
        if any(len(row) < len(header) or any(row[len(header) :]) for row in sample):
            raise ValueError("its rows differ in length from its header. With decimal commas, use semicolons.")
        return columns

    for row in headings:
        if _suggests_an_order(row, names):
            raise ValueError(f"{' '.join(row)!r} may mean another order than that of the columns. {remedy}")
    index = [*itertools.takewhile(_heads_index, headings[-1] if headings else [])]
    columns = tuple(column for column in range(len(index), len(by_column)) if any(map(is_number, by_column[column])))
    if len(columns) != len(names):
        raise ValueError(
            f"it has {len(columns)} columns of numbers besides any index, but the game has {len(names)} variables. "
            f"{remedy} With decimal commas, use semicolons, and write no marks for thousands."
        )
    return columns


def _named(row: Row, spellings: list[Row]) -> set[Any]:
    """The columns of the coordinates, for each way in which the row names every one of them once."""
    keys = [*map(_letters, row)]
    counts = collections.Counter(keys)
    places = {key: column for column, key in enumerate(keys) if counts[key] == 1}
    symbols = {""} | {cell[0] for cell in row if cell[1:2] == "_"}  # as in q_north
    ways = {tuple(places.get(_letters(symbol + name)) for name in names) for names in spellings for symbol in symbols}
    return {columns for columns in ways if len(set(columns) - {None}) == len(columns)}


def _letters(heading: str) -> tuple[str, ...]:
    """Its letters and numbers, without case, accents, punctuation, or a unit in brackets."""
    name = re.sub(r"(?<=.)[\[(](?!\d+[\])]).*", "", unicodedata.normalize("NFKD", heading).casefold())
    return tuple(re.findall(r"[^\W\d_]|\d+", name)) or (heading,)


def _suggests_an_order(row: Row, names: Row) -> bool:
    """For a row that fails to name every coordinate, such as `south,nroth`, `w_1,cost` or `V2,V1`."""
    words = [cell for cell in row if not is_number(cell) and not _heads_index(cell)]
    numbered = [(re.sub(r"\d", "", word), [*map(int, re.findall(r"\d+", word))]) for word in words]
    is_out_of_order = sorted(numbered) != sorted(numbered, key=lambda word: word[0])
    return bool(words) and (is_out_of_order or any(map(_is_position, words)) or not all(map(_is_position, names)))


def _decimal_mark(cells: Row, delimiter: str) -> str:
    """The mark of a number that shows it, and otherwise the usual one for the delimiter."""
    usual = "," if delimiter == ";" else "."
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    for cell in marked:
        if not re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):  # such as 1.250, which shows nothing
            return max(".,", key=cell.rfind)
    for cell in marked:
        # Spreadsheets of all countries write tabs, and they give the numbers below 1000 no mark for thousands.
        if usual not in cell or (delimiter == "\t" and marked != cells):
            raise ValueError(f"the mark in {cell!r} may be for decimals or thousands. Write as in 1250 or 1.2500.")
    return usual


def _numbers(column: Any, decimal: str) -> np.ndarray:
    """A column of pandas as floats. It is text if one cell is no number, and then the error names that cell."""
    import pandas as pd

    values = column
    if column.dtype.kind not in "fiu":
        swapped = str.maketrans(decimal + ".", "." + decimal)
        values = pd.to_numeric(column.astype(str).str.translate(swapped), errors="coerce")
    for index, cell in column[~np.isfinite(values)].items():
        raise ValueError(
            f"line {index + 1}, column {column.name + 1}: {cell!r} is not a finite number. Fill every cell, without "
            f"units or marks for thousands, and with {decimal!r} for all decimals."
        )
    return values.to_numpy(float)

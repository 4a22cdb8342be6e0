"""From the text of a table to rows of cells."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lrsga_jax._cli._files.numbers import is_number

DELIMITERS = ";\t,| "
_SAMPLE_ROWS, _SAMPLE_TEXT = 200, 10**5  # what decides the layout
_COMMENT = re.compile(r'\s*(#(?!N/A|[A-Z/0]+[!?])|"#[^"]*"[,;\t]*$)')  # not a spreadsheet's error value
_OPENS = re.compile(r'^(?!#)(.*[,;\t])?"[^"]*$')
_CLOSES = re.compile(r'(\n[^"\n]*){1,5}"(?=[,;\t]|$)', re.MULTILINE)
_REMARK = re.compile(r"(?<=\d)\s+#\s[^,;\t]*$")


class Row(NamedTuple):
    line: int
    text: str
    cells: list[str]
    is_comment: bool = False

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def numbers(self) -> int:
        return sum(map(is_number, self.cells))

    @property
    def quotes_only_the_first(self) -> bool:
        """As R writes a row's name."""
        return self.text.lstrip().startswith('"') and self.text.count('"') == 2 and len(self.cells) > 1


def split(text: str, delimiter: str) -> list[str]:
    text = " ".join(text.split()) if delimiter == " " else text
    parts = (
        next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) if '"' in text else text.split(delimiter)
    )
    cells = [part.strip().replace("−", "-") for part in parts]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Lines, joined where a spreadsheet's cell holds a line break."""
    lines = enumerate(re.finditer(r"^.*", text, re.MULTILINE), 1)
    for number, found in lines:
        line = found[0]
        while line.count('"') % 2 and _OPENS.search(line) and (rest := _CLOSES.match(text, found.end())):
            for _ in range(rest[0].count("\n")):
                _, found = next(lines)
                line += f" {found[0]}"
        yield number, line


def rows_of(text: str, delimiter: str) -> Iterator[Row]:
    """Without blank ones."""
    for number, line in _records(text):
        is_comment = False
        if "#" in line:
            is_comment = bool(_COMMENT.match(line))
            if is_comment:
                line = line.strip(' ",;\t') if line.lstrip().startswith('"') else line
                line = line.lstrip().lstrip("# ")
            else:
                line = _REMARK.sub("", line)
        if cells := split(line, delimiter):
            yield Row(number, line, cells, is_comment)


def sample_of(text: str, delimiter: str) -> list[Row]:
    sample: list[Row] = []
    length = 0
    for row in rows_of(text, delimiter):
        if len(sample) == _SAMPLE_ROWS or (length > _SAMPLE_TEXT and len(sample) > 10):
            break
        if not row.is_comment:
            sample.append(row)
            length += len(row.text)
    return sample


def delimiter_of(text: str, columns: int) -> str:
    """The one that gives most rows of numbers, or a comma if the table has one column."""

    def fit(delimiter: str) -> tuple[int, ...]:
        try:
            counts = [(row.numbers, sum(map(bool, row.cells))) for row in sample_of(text, delimiter)]
        except csv.Error:  # a wide row is one huge cell under the wrong delimiter
            return (-1,)
        whole = [numbers for numbers, filled in counts if numbers == filled > 1]
        found = [numbers for numbers, _ in counts]
        several = sum(numbers for numbers in found if numbers > 1)
        return whole.count(columns), len(whole), several, 0 if several else sum(found)

    best = max((delimiter for delimiter in DELIMITERS if delimiter in text or delimiter == " "), key=fit)
    return best if best != " " or any(len(row.cells) > 1 for row in sample_of(text, " ")) else ","


def has_single_spaces(rows: Sequence[Row]) -> bool:
    """As pandas writes with `sep=" "`: a space opens the header, and two in a row are an empty cell."""
    if len(rows) < 2 or not re.match(r" +[^ ]", rows[0].text) or (rows[0].numbers and "." in rows[0].text):
        return False
    spaces = rows[0].text.count(" ")
    return all(row.text.count(" ") == spaces and re.match(r"\w\S* \S", row.text) for row in rows[1:])

"""Which column of a table holds which coordinate."""

import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from lrsga_jax._cli._files import indices
from lrsga_jax._cli._files.coordinates import Name, label, spellings
from lrsga_jax._cli._files.headings import as_headers, stacked
from lrsga_jax._cli._files.matching import Match, match, order_of_mention, sure_matches
from lrsga_jax._cli._files.rows import Row
from lrsga_jax._cli._files.text import UNKNOWN

_MOST_SHOWN = 12
_COLUMN = re.compile(r"\bcol(?:umn)?\W*(\d{1,9})", re.IGNORECASE)


class Layout(NamedTuple):
    places: list[int]  # the column of each coordinate
    header: list[str]
    by_name: bool
    ignored: list[int]


class Table:
    """The first rows of starts, and the game that they are for."""

    def __init__(self, path: Path, rows: Sequence[Row], delimiter: str, names: Sequence[Name]) -> None:
        self.path, self.rows, self.delimiter = path, rows, delimiter
        self.labels, self.ways = [label(name) for name in names], spellings(names)
        self.has_levels = any(len(name) > 1 for name in names)
        self.used = sorted({column for row in rows for column, cell in enumerate(row.cells) if cell})
        self.width, self.size = self.used[-1] + 1, len(names)

    def layout(self, above: Sequence[Row]) -> Layout:
        self._check_direction()
        lines = [row for row in above if not row.is_comment and len(row.cells) > 1]
        pairs = [(lower, stacked(upper, lower)) for upper, lower in itertools.pairwise(lines) if self.has_levels]
        headers = [(row, cells) for row in above for cells in self._headers(row)]
        named = self._naming(pairs) or self._naming(headers)
        if named:
            named = [(row, found) for row, found in named if not row.is_comment] or named
            for row, other in named[1:]:
                self._check_same(row, named[0][1], other)
            return named[0][1]
        full = [(row, cells) for row, cells in headers if self.width <= len(cells)]
        # A comment with the right number of words may be no header at all.
        written = [cells for row, cells in full if not row.is_comment]
        written += [cells for row, cells in full[::-1] if self.delimiter in row.text and not row.numbers]
        layout = self._by_position(written[0] if written else [])
        if len(layout.places) != self.size:
            return layout
        # A lone cell is a title, and a short row is a header whose last cells are empty.
        for row, cells in headers:
            is_title = len(cells) == 1 and not (self.delimiter in row.text and sure_matches(cells, self.ways[0]))
            if not is_title and (found := self._by_near_names(row, cells + [""] * self.width, layout)):
                return found
        for row in above:
            self._check_prose(row, layout)
        if len(above) > 1:  # a list with a line for each column
            listed = sorted(above, key=lambda row: [int(number) for number in _COLUMN.findall(row.text)])
            self._check_prose(above[0]._replace(text=" ".join(row.text for row in listed)), layout)
        return layout

    def check_comment(self, row: Row, layout: Layout) -> None:
        """For a comment below the first start, as when NumPy has appended a second table."""
        for cells in self._headers(row):
            if other := self._by_name(cells):
                self._check_same(row, layout, other)

    def describe(self, columns: Mapping[int, int], header: Sequence[str] = ()) -> str:
        """Of a map from columns to coordinates."""
        shown = [f"{self.column(at, header)} is {self.labels[columns[at]]}" for at in sorted(columns)[:_MOST_SHOWN]]
        return ", ".join(shown) + f", and {len(columns) - len(shown):,} more" * (len(columns) > len(shown))

    @staticmethod
    def column(at: int, header: Sequence[str]) -> str:
        return f"column {at + 1}" + (f" ({header[at]!r})" if at < len(header) and header[at] else "")

    def _headers(self, row: Row) -> Iterable[list[str]]:
        has_names = indices.has_row_names(self.rows, self.delimiter)
        for cells in as_headers(row, self.delimiter, [self.width, len(self.used)] + [self.width - 1] * has_names):
            if len(cells) == self.width - 1 and has_names and cells[0] and self._is_shifted(cells):
                yield ["", *cells]
            elif len(cells) == len(self.used) < self.width and all(cells) and row.is_comment:
                titles = dict(zip(self.used, cells, strict=True))
                yield [titles.get(column, "") for column in range(self.width)]
            else:
                yield cells

    def _is_shifted(self, cells: list[str]) -> bool:
        """R gives the row names no heading. The other possibility is a last column without one."""
        if any(len(row.cells) != self.width for row in self.rows):
            return False
        if indices.holds_text(self.rows, 0) or self.rows[0].quotes_only_the_first:
            return len(cells) >= self.size or self.rows[0].quotes_only_the_first
        is_plain = all(row.cells[0].isdigit() for row in self.rows) and not indices.holds_text(
            self.rows, self.width - 1
        )
        return is_plain and len(cells) >= self.size and (len(self.rows) > 1 or self.delimiter == " ")

    def _naming(self, headers: Sequence[tuple[Row, list[str]]]) -> list[tuple[Row, Layout]]:
        return [(row, found) for row, cells in headers if (found := self._by_name(cells))]

    def _by_name(self, cells: list[str]) -> Layout | None:
        for names in self.ways if len(cells) >= self.size else ():
            if len(sure := sure_matches(cells, names)) == self.size:
                ignored = [column for column in self.used if column not in sure]
                return Layout(sorted(sure, key=sure.__getitem__), cells, True, ignored)
        return None

    def _by_position(self, header: list[str]) -> Layout:
        places = list(self.used)
        while len(places) > 1 and indices.is_index(
            self.rows, places[0], header, self.delimiter, len(places) > self.size
        ):
            places.pop(0)
        numeric = [column for column in places if not indices.holds_text(self.rows, column)]
        # Beside notes, a column that counts may be an index that only makes up the number.
        if len(numeric) == self.size and (len(self.rows) == 1 or not indices.counts(self.rows, numeric[0])):
            places = numeric
        ignored = [column for column in self.used if column not in places]
        if ignored and len(places) < self.size:
            raise ValueError(
                f"{self.path}, line {self.rows[0].line}: {self.column(ignored[0], header)} looks like an index, which "
                f"leaves {len(places)} of the game's {self.size} variables. Add what is missing or, if that column is "
                f"a variable, head the columns {self._wanted()}."
            )
        if len(places) == self.size + 1 and all(row.cell(places[0]).isdigit() for row in self.rows):
            raise ValueError(
                f"{self.path}, line {self.rows[0].line}: found {len(places)} numbers, but the game has {self.size} "
                f"variables. {self.column(places[0], header).capitalize()} may be an index, or a variable with a "
                f"column too many after it. Head the variables' columns {self._wanted()}, and use semicolons between "
                "numbers that hold commas."
            )
        if len(places) > self.size and header and all(header[column] for column in places):
            raise ValueError(
                f"{self.path}: found {len(places)} columns ({', '.join(header[at] for at in places[:_MOST_SHOWN])}), "
                f"but the game has {self.size} variables. Head theirs exactly {self._wanted()}, and the others "
                "are left out."
            )
        return Layout(places, header, False, ignored)

    def _by_near_names(self, row: Row, cells: list[str], layout: Layout) -> Layout | None:
        """A header that nearly names the coordinates must agree with their positions, or name each beyond doubt."""
        titles = [cells[column] for column in layout.places]

        def agrees(found: Match) -> bool:
            return all(at == own for at, own in found.sure.items()) and all(at in own for at, own in found.near.items())

        matches = [match(titles, names) for names in self.ways]
        found = max(matches, key=lambda one: (len(one.sure) + len(one.near), len(one.sure), agrees(one)))
        meant = found.sure | {at: at if at in own else min(own) for at, own in found.near.items()}
        if not meant and any(UNKNOWN in title for title in titles) and not "".join(self.labels).isascii():
            raise ValueError(f"{self.path}, line {row.line}: the header's encoding is unknown. Save the file as UTF-8.")
        others = [column for column, cell in enumerate(cells) if cell and column not in layout.places]
        if meant and others:  # a variable's own column may be empty, or hold text, and another stand in for it
            stray = match([cells[column] for column in others], self.ways[matches.index(found)])
            for at, own in (stray.sure | {at: min(own) for at, own in stray.near.items()}).items():
                if own not in meant.values():
                    raise self._two_readings(row, {others[at]: own}, cells, layout)
        if agrees(found):
            meant = _numbered(titles, self.labels) if not found.sure else {}
            if all(at == own for at, own in meant.items()):
                return None
        elif len(set(meant.values())) == self.size and all(
            at in found.inside and len(own) == 1 for at, own in found.near.items()
        ):
            return Layout(
                [layout.places[at] for at in sorted(meant, key=meant.__getitem__)], cells, True, layout.ignored
            )
        raise self._two_readings(row, {layout.places[at]: own for at, own in meant.items()}, cells, layout)

    def _check_prose(self, row: Row, layout: Layout) -> None:
        """A title or a comment that mentions every coordinate, in another order."""
        for names in self.ways:
            if order := order_of_mention(row.text, names):
                if order != sorted(order):
                    raise self._two_readings(row, dict(zip(layout.places, order, strict=True)), [], layout)
                return

    def _check_same(self, row: Row, layout: Layout, other: Layout) -> None:
        if other.places != layout.places:
            raise self._two_readings(row, columns_of(other), other.header, layout)

    def _check_direction(self) -> None:
        titles = [row.cell(self.used[0]) for row in self.rows]
        if self.size > 1 and indices.holds_text(self.rows, self.used[0]) and len(titles) == self.size:
            matches = (match(titles, names) for names in self.ways)
            if any(one.sure and len(one.sure) + len(one.near) == self.size for one in matches):
                raise ValueError(
                    f"{self.path}, line {self.rows[0].line}: the rows are named after the players, so a start may be "
                    "a column or a row. Transpose the table to have one row a start, or delete the rows' names."
                )

    def _two_readings(self, row: Row, meant: Mapping[int, int], header: Sequence[str], layout: Layout) -> ValueError:
        encoding = " Save the file as UTF-8." * (UNKNOWN in row.text)
        return ValueError(
            f"{self.path}, line {row.line}: the columns can be read in two ways. By this line, "
            f"{self.describe(meant, header)}. By {'the first header' if layout.by_name else 'position'}, "
            f"{self.describe(columns_of(layout))}. Give one header with exactly the names {self._wanted()}, "
            f"in the columns' order.{encoding}"
        )

    def _wanted(self) -> str:
        return ", ".join(self.ways[0][:_MOST_SHOWN]) + ", …" * (self.size > _MOST_SHOWN)


def columns_of(layout: Layout) -> dict[int, int]:
    return {column: coordinate for coordinate, column in enumerate(layout.places)}


def _numbered(titles: Sequence[str], labels: Sequence[str]) -> dict[int, int]:
    """The order that titles such as p2, p1 suggest, where they name nothing."""
    stems = {re.sub(r"\d+", "", title) for title in titles}
    numbers, own = ([tuple(map(int, re.findall(r"\d{1,9}", text))) for text in texts] for texts in (titles, labels))
    if len(stems) > 1 or len(set(numbers)) < len(numbers):
        return {}
    if sorted(own) != sorted(numbers):
        own = sorted(numbers)
        if all(own != [(first + step,) for step in range(len(own))] for first in (0, 1)):
            return {}
    coordinates = {number: index for index, number in enumerate(own)}
    return {at: coordinates[number] for at, number in enumerate(numbers)}

"""Numbers in a table. The whole file is read with a decimal point and with a decimal comma, and one must win."""

import array
import math
import re
from pathlib import Path

import numpy as np

MISSING = re.compile(r"[+-]?(nan|inf|infinity)|<?n/?a>?|null|none|#[A-Z/0]+[!?]?|[-?]", re.IGNORECASE)
WHOLE = re.compile(r"[0-9]+")
_GAPS = " \xa0\u202f\u2009'’"


class _Notation:
    def __init__(self, name: str, decimal: str, thousands: str) -> None:
        self.decimal = decimal
        self.plain = re.compile(rf"[+-]?(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][+-]?\d+)?", re.ASCII)
        self.grouped = re.compile(
            rf"[+-]?[1-9]\d?\d?(?P<{name}>[{thousands}{_GAPS}])\d{{3}}((?P={name})\d{{3}})*([{decimal}]\d+)?", re.ASCII
        )

    def value(self, cell: str) -> float | None:
        if not self.plain.fullmatch(cell):
            if not (found := self.grouped.fullmatch(cell)):
                return None
            cell = cell.replace(found[1], "")
        value = float(cell.replace(self.decimal, "."))
        return value if math.isfinite(value) else None


_POINT, _COMMA = _Notation("point", ".", ","), _Notation("comma", ",", ".")
_ANY = re.compile("|".join(form.pattern for one in (_POINT, _COMMA) for form in (one.plain, one.grouped)), re.ASCII)


def is_number(cell: str) -> bool:
    return _ANY.fullmatch(cell) is not None


class Numbers:
    """Collects cells, and gives their values once the last one has had its say."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path, self._delimiter = path, delimiter
        self._readings = {_POINT: array.array("d"), _COMMA: array.array("d")}
        self._doubtful: dict[str, tuple[int, str]] = {}  # for each mark, the first cell such as 1.250
        self._shows_thousands = self._has_whole = self._has_padded = False

    def add(self, line: int, column: int, cell: str) -> None:
        point, comma = _POINT.value(cell), _COMMA.value(cell)
        if point is None and comma is None:
            raise ValueError(
                f"{self._path}, line {line}, column {column + 1}: {cell!r} is not a finite number. "
                "Write plain numbers, without units. To keep other columns in the file, "
                "name the variables' columns after the players, or w_0, w_1, …"
            )
        if point is None or comma is None:
            self._shows_thousands |= cell.count(".") + cell.count(",") > 1
        elif point == comma:
            self._has_whole = True
        else:
            self._doubtful.setdefault(cell[-4], (line, cell))
            self._has_padded |= cell.endswith("0")
        for notation, value in (_POINT, point), (_COMMA, comma):
            if value is None:
                self._readings.pop(notation, None)
            elif notation in self._readings:
                self._readings[notation].append(value)
        if not self._readings:
            raise ValueError(
                f"{self._path}, line {line}: {cell!r} and the numbers before it differ in whether a comma marks "
                "decimals or thousands. Use decimal points throughout, and no thousands separators."
            )

    def values(self) -> np.ndarray:
        return np.frombuffer(self._readings[self._notation()])

    def _notation(self) -> _Notation:
        notation = next(iter(self._readings))
        if not self._doubtful or self._shows_thousands:
            return notation
        if len(self._readings) == 1:
            # Thousands are believed only where they are the custom: a lone 1.234 among commas may be a slip.
            if set(self._doubtful) == {notation.decimal} or (notation is _POINT and self._delimiter == ","):
                return notation
            mark = "," if notation is _POINT else "."
        else:
            mark = "," if "," in self._doubtful else "."
            if len(self._doubtful) == 1 and self._marks_decimals(mark):
                return _POINT if mark == "." else _COMMA
        line, cell = self._doubtful[mark]
        raise ValueError(
            f"{self._path}, line {line}: the {'point' if mark == '.' else 'comma'} in {cell!r} may mark decimals or "
            f"thousands, which gives {float(cell.replace(mark, '.')):g} or {cell.replace(mark, '')}. "
            "Write it without the separator if it marks thousands, or with a fourth decimal if it marks decimals."
        )

    def _marks_decimals(self, mark: str) -> bool:
        """By the delimiter, where no cell tells."""
        # A program writes 1.250 beside 750.000, or 1.25 beside 750. A spreadsheet's thousands mix the two.
        if self._delimiter in ";\t" and self._has_whole and self._has_padded:
            return False
        return (self._delimiter == ";") == (mark == ",")

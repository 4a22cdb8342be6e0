"""Which coordinate a header's cell names, surely or nearly."""

import contextlib
import difflib
import functools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from lrsga_jax._cli._files.numbers import is_number

_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_UNIT = re.compile(r"(?<=\S)\s*[\[({](?![\d, ]+[\])}])[^\[\]{}]*[\])}]$")
_MOST_PAIRS = 40_000  # of cells and names that are compared for typos
_TYPO = 0.7  # north and south are 0.6 alike


class Match(NamedTuple):
    sure: dict[int, int]  # from a column to its coordinate
    near: dict[int, set[int]]  # from a column to the coordinates that it is most like
    inside: set[int]  # near columns that hold a whole name among other words


@functools.lru_cache(2**16)
def words(text: str, fold: bool = True) -> tuple[str, ...]:
    """Runs of letters and of digits. `fold` drops case and accents."""
    if fold:
        text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
        text = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    found = re.findall(r"\d+|(?:[^\W\d_]|\ufffd)+", unicodedata.normalize("NFC", text))
    return tuple(word.lstrip("0") or "0" for word in found) or (text,)


def _bare(text: str) -> str:
    return _UNIT.sub("", text)


def _garbled(name: str) -> set[str]:
    """How a name looks here if a code page wrote it, or read its UTF-8."""
    forms = {name, name.encode("utf-8", "replace").decode("cp1252", "replace")}
    for page in () if name.isascii() else _CODE_PAGES:
        for form in name, name.upper(), name.lower(), name.title():
            with contextlib.suppress(UnicodeError):
                forms.add(form.encode(page).decode("utf-8", "replace"))
    return forms


# Each is tried on what those before it left, so keys that differ only by case stay apart.
_SAMENESS: tuple[Callable[[str], Hashable], ...] = (
    str,
    _bare,
    str.casefold,
    lambda text: words(text, fold=False),
    words,
    lambda text: words(_bare(text), fold=False),
    lambda text: words(_bare(text)),
)


def sure_matches(cells: Sequence[str], names: Sequence[str]) -> dict[int, int]:
    sure: dict[int, int] = {}
    is_ascii = "".join(names).isascii()
    for forms in (lambda name: {name}, _garbled)[: 1 if is_ascii else 2]:
        for key in _SAMENESS:
            columns, coordinates, taken = defaultdict(list), defaultdict(list), set(sure.values())
            if len(taken) == len(names):
                return sure
            for column, cell in enumerate(cells):
                if cell and column not in sure:
                    columns[key(cell)].append(column)
            for coordinate, name in enumerate(names):
                for form in () if coordinate in taken else set(map(key, forms(name))):
                    coordinates[form].append(coordinate)
            for form, found in columns.items():
                own = coordinates[form]
                if len(own) == len(found) and len({names[index] for index in own}) == 1 and taken.isdisjoint(own):
                    sure |= zip(found, own, strict=True)
                    taken.update(own)
    return sure


def match(cells: Sequence[str], names: Sequence[str]) -> Match:
    found = Match(sure_matches(cells, names), {}, set())
    left = [column for column, cell in enumerate(cells) if cell and column not in found.sure]
    if len(left) * len(names) > _MOST_PAIRS:
        return found
    taken = set(found.sure.values())
    for column in left:
        # A name that another column has counts only if it is there in full, as in a repeated column.
        scores = [_likeness(cells[column], name) for name in names]
        scores = [0 if index in taken and score <= 1 else score for index, score in enumerate(scores)]
        if best := max(scores):
            found.near[column] = {index for index, score in enumerate(scores) if score == best}
            found.inside.update([column] * (best > 1))
    return found


def _place_in(text: Sequence[str], name: Sequence[str]) -> int | None:
    return next((at for at in range(len(text)) if text[at : at + len(name)] == name), None)


def _likeness(cell: str, name: str) -> float:
    """Above 1 if the cell holds the name, and between 0 and 1 for a typo or an abbreviation."""
    if is_number(cell):  # 2.5 does not hold the key 2
        return 2 * (cell.removesuffix(".0") == name)
    if _place_in(words(cell), words(name)) is not None:
        return 1 + len(name) + 0.5 * (_place_in(words(cell, fold=False), words(name, fold=False)) is not None)
    written, meant = words(_bare(cell)), words(name)
    digits = [word for word in meant if word.isdigit()]
    if digits and digits != [word for word in written if word.isdigit()]:
        return 0
    letters, wanted = ([word for word in text if not word.isdigit()] for text in (written, meant))
    target, best = "".join(wanted), 0.0
    for text in {"".join(letters), *(word for word in letters if len(word) > 2)} if target else ():
        if text and (target.startswith(text) or (len(target) > 2 and target in text)):
            best = max(best, _TYPO)
        matcher = difflib.SequenceMatcher(None, text, target)
        if len(target) > 2 and (matcher.ratio() >= _TYPO or sorted(text) == sorted(target)):
            best = max(best, matcher.ratio(), _TYPO)
        if len(target) == len(text) > 2 and sum(a != b for a, b in zip(text, target, strict=True)) == 1:
            best = max(best, _TYPO)
    return best


def order_of_mention(text: str, names: Sequence[str]) -> list[int] | None:
    """The coordinates in the order that free text mentions them, if it mentions all."""
    written = words(text)
    if not len(names) <= len(written) <= 200 or not any(map(str.isalpha, text)):
        return None
    places = []
    for name in names:
        if len(name) == 1 and len(written) > 2 * len(names) + 1:
            return None  # in a sentence, "a" is a word
        typos = (at for at, word in enumerate(written) if len(word) > 3 and _likeness(word, name) > _TYPO)
        place = _place_in(written, words(name))
        if place is None and (place := next(typos, None)) is None:
            return None
        places.append(place)
    return sorted(range(len(names)), key=places.__getitem__) if len(set(places)) == len(names) else None

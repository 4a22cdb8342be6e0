"""What the readers of users' files share: decoding text, and checking the keys and values of a TOML table.

A table is checked against a dict from each key that it may have to a *reader*, which is a function that checks the
value and converts it. Readers of inner tables call `read_keys` in turn. An error collects the keys that it passes
through on its way out, so that the message can name the place of the mistake.
"""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import charset_normalizer

from lrsga_jax._common.checks import suggestion, whole_number

MOST_TEXT = 200 * 10**6  # bytes
UNKNOWN = "\ufffd"
# A short file says too little to choose among all the code pages.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, can_check: bool = False) -> str:
    """The text of a file, with Unix line ends, and with the spaces and minus signs of word processors made plain.

    A file that is not Unicode does not say its code page. Its letters beyond ASCII are taken as Western ones only if
    the caller `can_check` that guess, as against the names of the players. Otherwise each becomes `UNKNOWN`.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MOST_TEXT + 1)
    except OSError as error:
        raise ValueError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(data) > MOST_TEXT:
        raise ValueError(f"{path} is too large: the limit for text is 200 MB. Save starts with numpy.save.")
    # The usual threshold expects prose, and would turn down a table of numbers.
    decodings = charset_normalizer.from_bytes(data, cp_isolation=_ENCODINGS, threshold=1)
    # Few other files are valid UTF-8 by chance, so that outranks the library's statistics.
    best = max(decodings, key=lambda one: "utf_8" in one.could_be_from_charset, default=None)
    if best is None or "\0" in (decoded := str(best)):
        raise ValueError(f"{path} is no text in a known encoding. Save it as plain text, such as CSV, in UTF-8.")
    for typed, plain in ("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\xa0", " "), ("−", "-"):
        decoded = decoded.replace(typed, plain)
    if best.could_be_from_charset == ["cp1252"] and not can_check:
        decoded = re.sub(r"[^\0-\x7f]", UNKNOWN, decoded)
    return decoded.rstrip("\x1a")  # DOS ends a file with this


def is_number(word: str) -> bool:
    """Whether it is written as a number, with a decimal point or a decimal comma."""
    return bool(re.fullmatch(r"(?i)\s*[-+]?[.,]?\d[\d.,]*(e[-+]?\d+)?\s*", word))


class MistakeError(ValueError):
    """A mistake in a TOML file. `keys` leads to it from the top."""

    keys: tuple[str, ...] = ()


@contextlib.contextmanager
def at_key(key: str) -> Iterator[None]:
    """Blames errors on this key."""
    try:
        yield
    except (ValueError, TypeError) as error:
        mistake = MistakeError(error)
        mistake.keys = (key, *getattr(error, "keys", ()))
        raise mistake from error


def as_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"this must be a table of keys and values, but got {value!r}.")
    return value


def read_keys(table: Any, readers: Mapping[str, Callable[..., Any]], *needed: str) -> dict[str, Any]:
    """Each value of a table, as its reader gives it."""
    values = {}
    for key in dict.fromkeys([*as_table(table), *needed]):
        with at_key(key):
            if key not in readers:
                raise ValueError(f"unknown key. {suggestion(key, readers)}")
            if key not in table:
                raise ValueError("this key is missing.")
            values[key] = readers[key](table[key])
    return values


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"this must be text in quotes, but got {value!r}.")
    return value


def number(value: Any) -> float:
    """It may be in quotes."""
    with contextlib.suppress(ValueError):
        if math.isfinite(found := float(str(value))):
            return found
    raise ValueError(f"this must be a finite number, but got {value!r}.")


def whole(value: Any, least: int = 0) -> int:
    """Also as `1e4`, which is a float in TOML, and a natural way to write a count."""
    if isinstance(value, str) and re.search(r"\.\d{3}\s*$", value):
        raise ValueError(f"the mark in {value!r} may be for decimals or thousands. Write the digits alone.")
    return whole_number(number(value), "this", least)


def listed(value: Any) -> list[Any]:
    """One value stands for a list of one."""
    return value if isinstance(value, list) else [value]

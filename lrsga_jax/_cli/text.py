"""Text on its way in and out of a command: decoding users' files, and printing so that their text stays text."""

import re
import sys
from collections.abc import Iterable
from pathlib import Path

import charset_normalizer
import tabulate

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


def say(text: object = "", *, error: bool = False) -> None:
    """Print it, and spell out what could steer the terminal, or what its encoding cannot show."""
    stream = sys.stderr if error else sys.stdout
    escaped = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))
    encoding = stream.encoding or "utf-8"
    print(escaped.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def show_table(header: Iterable[str], rows: Iterable[Iterable[str]]) -> None:
    say(tabulate.tabulate(rows, list(header), disable_numparse=True))

"""What we write for users: tables, figures and text in their folders, and a progress bar.

Writing never destroys a user's own work. A hidden ledger in the folder holds a digest of each file that we wrote. A
file is replaced only if the ledger has its digest, which shows that we made it and that nobody has edited it since.
Each file is written as a draft that then takes its place, so a kill leaves the old file or the new one.

Users' text stays text: a spreadsheet does not run it as a formula, and LaTeX sets its very characters.
"""

from __future__ import annotations

import contextlib
import errno
import hashlib
import json
import os
import re
import sys
import unicodedata
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm import tqdm

if TYPE_CHECKING:
    import pandas as pd

_DPI = 200  # unless a style sets it
_NO_DATE = {".pdf": {"CreationDate": None}, ".svg": {"Date": None}}
_LEDGER = ".lrsga-files.json"
_URL = r"[A-Za-z][A-Za-z0-9+.-]+:(/|:)"  # `Path` keeps one of the two slashes. A single letter is a drive.

# LaTeX has Greek letters only as mathematics, and no name for those that look like Latin ones.
_GREEK = {
    letter: unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
    for letter in "αβγδεζηθικλμνξπρστυφχψω"
}
_GREEK |= {letter: _GREEK[letter.lower()].title() for letter in "ΓΔΘΛΞΠΣΥΦΨΩ"}
_SYMBOLS = _GREEK | {"‖": "Vert", "≈": "approx", "≥": "geq", "×": "times"}
_ESCAPES = {
    **{symbol: rf"\ensuremath{{\{name}}}" for symbol, name in _SYMBOLS.items()},
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    '"': r"\texttt{\char34}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    "–": r"\textendash{}",
    # At the start of a table's row, these two would be read as options of the line break before it.
    "[": "{[}",
    "*": "{*}",
}
_ACCENTED = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"  # which pdfLaTeX sets with no package


class Output:
    """A folder that is about to get the files `names`. If one of them is taken, it refuses before any work is done."""

    def __init__(self, folder: Path, names: Iterable[str]) -> None:
        local_path(folder)
        self.folder = folder
        self.written: list[Path] = []
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file. Name a folder for the output.")
        for name in names:
            self._check(name)

    def _ledger(self) -> dict[str, list[str]]:
        """Read afresh, since other commands may write into the folder while this one computes."""
        try:
            return dict(json.loads((self.folder / _LEDGER).read_text("utf-8")))
        except (OSError, ValueError, TypeError):
            return {}

    def _check(self, name: str) -> None:
        path = self.folder / name
        is_ours = path.is_file() and _digest(path) in self._ledger().get(name, [])
        if path.is_symlink() or (path.exists() and not is_ours):
            raise ValueError(f"{path} was not made by lrsga, or has been changed since. Move it, or write elsewhere.")

    @contextlib.contextmanager
    def file(self, name: str) -> Iterator[Path]:
        """Gives a draft to write, which then becomes the file of that name."""
        self._check(name)
        self.folder.mkdir(parents=True, exist_ok=True)
        with written_atomically(self.folder / name) as draft:
            yield draft
            # The ledger goes first and keeps the old digests, so a kill in between disowns no file.
            ledger = self._ledger()
            ledger[name] = [*ledger.get(name, [])[-3:], _digest(draft)]
            with written_atomically(self.folder / _LEDGER) as path:
                path.write_text(json.dumps(ledger), "utf-8")
        self.written.append(self.folder / name)

    def text(self, name: str, text: str) -> None:
        with self.file(name) as path:
            path.write_text(text, "utf-8")

    def figure(self, stem: str, figure: Any) -> None:
        for name in figure_files(stem):
            with self.file(name) as path:
                save_figure(figure, path)

    def table(self, name: str, frames: Iterable[pd.DataFrame], missing: str = "") -> None:
        """A CSV file of the frames' rows, without their index. A table too large for memory comes as many frames."""
        with self.file(name) as path, path.open("w", newline="", encoding="utf-8") as file:
            for frame in frames:
                safe = frame.rename(columns=_as_text)
                for column in safe.select_dtypes(exclude="number"):
                    safe[column] = np.frompyfunc(_as_text, 1, 1)(safe[column].to_numpy(object))  # `map` makes 1 a 1.0
                safe.to_csv(file, header=file.tell() == 0, index=False, na_rep=missing, lineterminator="\r\n")


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts with one of these signs as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell


def figure_files(*stems: str) -> list[str]:
    return [f"{stem}.{kind}" for stem in stems for kind in ("png", "pdf")]


def save_figure(figure: Any, path: Path) -> None:
    import matplotlib

    # Journals refuse Type 3 fonts. A date, or random ids in an SVG, would make equal figures differ.
    with matplotlib.rc_context({"pdf.fonttype": 42, "svg.hashsalt": "lrsga"}):
        figure.savefig(
            path,
            dpi=_DPI if matplotlib.rcParams["savefig.dpi"] == "figure" else None,
            metadata=_NO_DATE.get(path.suffix.lower()),
        )


def as_json(value: Any) -> str:
    """Strict JSON, with `null` for what is not finite."""
    text = json.dumps(value, default=lambda array: array.tolist())
    return json.dumps(json.loads(text, parse_constant=lambda word: None), indent=2)  # the words NaN and Infinity


def local_path(given: str | os.PathLike[str]) -> Path:
    if re.match(_URL, os.fspath(given)):
        raise ValueError(
            f"{given} looks like a URL, but results need a local or mounted folder, with locks and renames. Use such "
            "a folder, and copy it to or from object storage. A local folder of that name needs its absolute path."
        )
    return Path(given).expanduser()


def draft_beside(path: Path) -> Path:
    """The suffix stays, since Matplotlib takes the format from it."""
    return path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix}")


@contextlib.contextmanager
def written_atomically(path: Path) -> Iterator[Path]:
    """Gives a draft to write, which then takes the file's place."""
    draft = draft_beside(path)
    try:
        yield draft
        draft.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(draft)):  # a failed write names no file by itself
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        draft.unlink(missing_ok=True)


def disk_remedy(error: OSError) -> str | None:
    """If the disk or a limit on it has run out."""
    if error.errno == errno.EFBIG:
        return "Raise the limit on file sizes (ulimit -f) or use another disk"
    return "Free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else None


def latex_text(text: str) -> str:
    """A character that pdfLaTeX lacks appears as its code, such as `[U+4E2D]`, where it would stop the compiler."""

    def escaped(character: str) -> str:
        is_known = character.isascii() or character in _ACCENTED
        return _ESCAPES.get(character, character if is_known else f"{{[}}U+{ord(character):04X}]")

    return re.sub("-(?=-)", "-{}", "".join(map(escaped, text)))  # two hyphens would join into a dash


def is_watched() -> bool:
    """Whether a person sees that stream, on a terminal or in a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(total: int, shown: bool | None) -> tqdm:
    """Over runs. With `shown=None` it shows only where it is watched, and goes when they are done."""
    return tqdm(total=total, unit=" runs", disable=not (is_watched() if shown is None else shown), leave=bool(shown))

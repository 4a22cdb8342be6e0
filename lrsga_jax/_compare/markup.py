"""A table as text, as Markdown and as LaTeX. Whatever a name holds, it stays text."""

import re
import string
from collections.abc import Sequence
from typing import NamedTuple

from lrsga_jax._common.latex import LATEX_ESCAPES

_TEXT_COLUMNS = 2
_LATEX = {
    **LATEX_ESCAPES,
    # After \\ these would be read as its options.
    "[": "{[}",
    "*": "{*}",
    "–": "--",
    "≈": r"$\approx$",
    "≥": r"$\geq$",
    "×": r"$\times$",
    **{
        letter: f"$\\{name}$"
        for letter, name in zip("αβγηλμτ", ["alpha", "beta", "gamma", "eta", "lambda", "mu", "tau"], strict=True)
    },
}
_ACCENTED = "ÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝßàáâãäåæçèéêëìíîïñòóôõöøùúûüýÿ"  # that pdflatex sets with no package


class Table(NamedTuple):
    header: Sequence[str]
    rows: list[list[str]]
    marks: list[str]  # the letter of each row's note, or nothing
    notes: dict[str, str]
    caption: str
    key: int  # the column that a reader compares, where the marks go
    brief: dict[int, str]  # the columns that fit a terminal, with short titles

    @classmethod
    def of(
        cls,
        header: Sequence[str],
        rows: list[list[str]],
        cautions: list[list[str]],
        caption: str,
        key: int,
        brief: dict[int, str],
    ) -> "Table":
        marks, letters = [], dict[str, str]()
        for note in map(" ".join, cautions):
            if note:
                turns, place = divmod(len(letters), 26)
                letters.setdefault(note, string.ascii_lowercase[place] * (turns + 1))
            marks.append(letters.get(note, ""))
        return cls(header, rows, marks, {letter: note for note, letter in letters.items()}, caption, key, brief)

    def marked(self, row: list[str], mark: str) -> list[str]:
        return [cell + mark * (column == self.key) for column, cell in enumerate(row)]

    @property
    def plain_rows(self) -> list[list[str]]:
        return [self.marked(row, f" ({mark})" * bool(mark)) for row, mark in zip(self.rows, self.marks, strict=True)]


def _one_line(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in re.sub(r"\s*\n\s*", " ", text))


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&$~#]", r"\\\g<0>", _one_line(text))


def latex_text(text: str) -> str:
    def escaped(c: str) -> str:
        return _LATEX.get(c) or (c if c.isascii() or c in _ACCENTED else f"{{[}}U+{ord(c):04X}]")

    return "".join(map(escaped, re.sub(r"-(?=-)", "-\0", _one_line(text)))).replace("\0", "{}")  # no dashes from --


def aligned(table: Table) -> str:
    """As plain text."""
    rows = [[*map(_one_line, row)] for row in (table.header, *table.plain_rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    notes = (f"({mark}) {note}" for mark, note in table.notes.items())
    return "\n".join([*lines, "", *map(_one_line, (table.caption, *notes))])


def markdown(table: Table) -> str:
    rows = [list(table.header), ["---"] * _TEXT_COLUMNS + ["---:"] * (len(table.header) - _TEXT_COLUMNS)]
    for row, mark in zip(table.rows, table.marks, strict=True):
        rows.append(table.marked([markdown_text(cell) for cell in row], f" ({mark})" * bool(mark)))
    notes = [f"({mark}) {markdown_text(note)}" for mark, note in table.notes.items()]
    body = "\n".join("| " + " | ".join(row) + " |" for row in rows)
    return "\n\n".join([body, markdown_text(table.caption), *notes]) + "\n"


def latex(table: Table) -> str:
    """A float that is as wide as the page. Its headings take two lines."""

    def line(cells: list[str]) -> str:
        return " & ".join(cells) + r" \\"

    halves = [title.replace("of F", "of~$F$").replace("%", r"\%").rpartition(" ") for title in table.header]
    headings = [[top for top, _, _ in halves], [bottom for _, _, bottom in halves]]
    body = []
    for row, mark in zip(table.rows, table.marks, strict=True):
        cells = [latex_text(cell) for cell in row]
        cells[1] = re.sub(r"\blearning\\_rate=", r"$\\eta$=", cells[1])
        cells[1] = re.sub(r"(^| )(tau|gamma|beta|alpha)=", r"\1$\\\2$=", cells[1])
        body.append(line(table.marked(cells, rf"\rlap{{\textsuperscript{{{mark}}}}}" * bool(mark))))
    caption = latex_text(table.caption) + r" $\eta$ is the learning rate." * any(r"\eta$=" in row for row in body)
    lines = [
        r"% Needs \usepackage{booktabs,graphicx}.",
        r"\begin{table*}",
        r"\centering\small",
        rf"\caption{{{caption}}}",
        r"\smallskip",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * _TEXT_COLUMNS}{'r' * (len(table.header) - _TEXT_COLUMNS)}}}",
        r"\toprule",
        *map(line, headings),
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\par\smallskip\raggedright\footnotesize",
        *(rf"\textsuperscript{{{mark}}}\,{latex_text(note)}\par" for mark, note in table.notes.items()),
        r"\end{table*}",
    ]
    return "\n".join(lines) + "\n"

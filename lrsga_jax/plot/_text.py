"""The words in a figure.

Our own symbols are mathematics between dollar signs, which both Matplotlib and LaTeX can set in any font. A user's
text goes through `plain`, so that neither reads it as markup.
"""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path

import matplotlib
from matplotlib import font_manager

from lrsga_jax._common.latex import latex_text

_AXES = {"learning_rate": r"learning rate $\eta$", "tau": r"correction $\tau$"}
_SYMBOLS = {"learning_rate": r"$\eta$", "tau": r"$\tau$"}

# Matplotlib's Computer Modern fonts have other glyphs in these places, such as a dot for the underscore.
_FOR_COMPUTER_MODERN = {
    "$": r"\$",
    "\\": r"$\backslash$",
    **{character: f"$\\{character}$" for character in "_{}"},
    **{character: f"${{{character}}}$" for character in "<>|"},
}


def plain(text: object) -> str:
    """A user's text. Control characters are spelled out, since a warning of a missing glyph would quote them raw."""
    shown = "".join(
        character
        if character.isprintable() or character == "\n" or unicodedata.category(character) == "Zs"
        else repr(character)[1:-1]
        for character in str(text)
    )
    if matplotlib.rcParams["text.usetex"]:
        return latex_text(shown)
    if Path(font_manager.findfont(font_manager.FontProperties())).name.startswith(("cmr", "cmb", "cmss")):
        # Those fonts end with ASCII, but mathematics borrows what it lacks from others.
        return "".join(_FOR_COMPUTER_MODERN.get(c, c) if c.isascii() else rf"$\mathrm{{{c}}}$" for c in shown)
    return shown.replace("$", r"\$")


def printed_length(text: str) -> int:
    """About how many letters show of a text with markup."""
    text = re.sub(r"\\(ensuremath|mathrm|texttt)|(?<!\\)[${}]", "", text)
    return len(re.sub(r"\\([A-Za-z]+|.)", "x", text))


def number(value: float, digits: int = 3) -> str:
    """With a minus sign that every font has."""
    return ("$-$" if value < 0 else "") + f"{abs(value):.{digits}g}"


def axis_label(name: str) -> str:
    return _AXES.get(name, plain(name))


def setting_label(values: Mapping[str, object]) -> str:
    """A point of a grid. A method's name stands alone."""
    parts = []
    for name, value in values.items():
        shown = number(value) if isinstance(value, float) else plain(value)
        parts.append(shown if name == "optimizer" else f"{_SYMBOLS.get(name, plain(name))} = {shown}")
    return ", ".join(parts)

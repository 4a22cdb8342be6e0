"""The words in a figure.

Our own symbols are mathematics between dollar signs, which both Matplotlib and LaTeX can set in any font. A user's
text goes through `plain`, so that neither reads it as markup.
"""

import unicodedata
from collections.abc import Mapping
from pathlib import Path

from matplotlib import font_manager, rcParams

from lrsga_jax._common.output import latex_text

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
        character if character == "\n" or unicodedata.category(character)[0] != "C" else repr(character)[1:-1]
        for character in str(text)
    )
    if rcParams["text.usetex"]:
        return latex_text(shown)
    if Path(font_manager.findfont(font_manager.FontProperties())).name.startswith(("cmr", "cmb", "cmss")):
        # Those fonts end with ASCII, but mathematics borrows what it lacks from others.
        return "".join(_FOR_COMPUTER_MODERN.get(c, c) if c.isascii() else rf"$\mathrm{{{c}}}$" for c in shown)
    return shown.replace("$", r"\$")


def number(value: float) -> str:
    """With a minus sign that every font has."""
    return ("$-$" if value < 0 else "") + f"{abs(value):.3g}"


def setting_label(values: Mapping[str, object]) -> str:
    """A point of a grid. A method's name stands alone."""
    parts = []
    for name, value in values.items():
        shown = number(value) if isinstance(value, float) else plain(value)
        parts.append(shown if name == "optimizer" else f"{_SYMBOLS.get(name, plain(name))} = {shown}")
    return ", ".join(parts)


def told_apart(labels: list[str]) -> list[str]:
    """Number the labels that repeat. Different values may be alike in the digits that are shown."""
    return [text if labels.count(text) == 1 else f"{text}, no. {index + 1}" for index, text in enumerate(labels)]

"""Users' text as LaTeX that sets that very text, for figures and tables alike."""

import re
import unicodedata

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


def latex_text(text: str) -> str:
    """A character that pdfLaTeX lacks appears as its code, such as `[U+4E2D]`, where it would stop the compiler."""

    def escaped(character: str) -> str:
        is_known = character.isascii() or character in _ACCENTED
        return _ESCAPES.get(character, character if is_known else f"{{[}}U+{ord(character):04X}]")

    return re.sub("-(?=-)", "-{}", "".join(map(escaped, text)))  # two hyphens would join into a dash

"""The commands' `--style` and `--size`.

Matplotlib passes over a line of a style file that it cannot read, and reads only plain UTF-8. Here such a line is an
error, since a figure in the wrong font is easily overlooked.
"""

import difflib
import re
from pathlib import Path
from typing import TypeAlias

from lrsga_jax._cli._files.text import UNKNOWN, read_text

Style: TypeAlias = str | dict[str, object]
_SMALLEST, _LARGEST = 1, 30  # inches: labels alone fill a smaller figure, and a larger number is in other units
_BEFORE_COMMENT = re.compile(r'(?:"[^"]*"|[^#])*')


def read_style(given: str | None) -> Style:
    """The name of one of Matplotlib's styles, or the rcParams of a file."""
    if given is None:
        return {}
    import matplotlib
    import matplotlib.style

    if given == "default" or given in matplotlib.style.library:
        return given
    if not Path(given).exists():
        names = ", ".join(["default", *matplotlib.style.available])
        raise ValueError(f"--style {given!r} is no file, and none of Matplotlib's styles. Those are: {names}.")
    return _read_file(Path(given))


def _read_file(path: Path) -> dict[str, object]:
    import matplotlib

    settings = matplotlib.RcParams()
    for number, line in enumerate(read_text(path).split("\n"), 1):
        if not (content := _BEFORE_COMMENT.findall(line)[0].strip()):
            continue
        place = f"{path}, line {number}"
        key, colon, value = (part.strip() for part in content.partition(":"))
        if UNKNOWN in content:
            raise ValueError(f"{place} is not in UTF-8. Save the file in that encoding.")
        if not colon:
            raise ValueError(f"{place}: {content!r} has no colon. Write one setting a line, as in font.size: 8.")
        if key not in matplotlib.rcParams:
            close = difflib.get_close_matches(key, list(matplotlib.rcParams), 1)
            remedy = f"Did you mean {close[0]!r}?" if close else "Remove the line."
            raise ValueError(f"{place}: Matplotlib has no setting {key!r}. {remedy}")
        try:
            settings[key] = value[1:-1] if value.startswith('"') and value.endswith('"') else value
        except (ValueError, TypeError) as error:
            remedy = 'A # starts a comment, so put a colour in double quotes, as in "#0072B2".' if "#" in line else ""
            raise ValueError(f"{place}: {error}. {remedy or 'Correct the value.'}") from None
    if not settings:
        raise ValueError(f"{path} has no settings. Write one a line, as in font.size: 8.")
    return {str(key): value for key, value in settings.items()}


def read_size(given: str | None) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        width, height = map(float, re.split(r"\s*[xX×,]\s*|\s+", given.strip()))
    except ValueError:
        raise ValueError(f"--size takes a width and a height in inches, as in --size 3.4x2.6, not {given!r}.") from None
    if not all(_SMALLEST <= side <= _LARGEST for side in (width, height)):
        raise ValueError(f"--size is in inches, each from {_SMALLEST} to {_LARGEST}, as in 3.4x2.6, not {given!r}.")
    return width, height

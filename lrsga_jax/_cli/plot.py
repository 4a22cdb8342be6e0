"""`lrsga plot`, and the figures and flags that `lrsga sweep` shares with it."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from lrsga_jax._cli.output import say, write_runs
from lrsga_jax._cli.reading import read_text
from lrsga_jax._common.output import Output, figure_files
from lrsga_jax._sweep.sweep import load_sweep

STORE = "results.zarr"
Csv = Annotated[bool, typer.Option("--csv", help="Also write results.csv, with one row a run.")]
Style = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="A Matplotlib style for the figures, such as ggplot.")
]
Size = Annotated[
    str | None, typer.Option(metavar="WxH", help="The width and height of each figure in inches, such as 3.4x2.6.")
]


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out folder of a sweep.")],
    value: Annotated[
        str,
        typer.Option(
            help="What the region shows: steps, evaluations, converged, rate, late_rate, a metric or a tracked value."
        ),
    ] = "steps",
    x: Annotated[str | None, typer.Option(help="The grid's name to put across, or evaluations for the curves.")] = None,
    y: Annotated[str | None, typer.Option(help="The grid's name to put upwards.")] = None,
    csv: Csv = False,
    style: Style = None,
    size: Size = None,
) -> None:
    """Draw a stored sweep again, without computing."""
    store = folder if (folder / "zarr.json").exists() else folder / STORE
    runs = load_sweep(store)
    SweepFiles(store.parent, "curve" in runs, csv, style, size).write(runs, value, x, y)


class SweepFiles:
    """The figures and the table of a sweep. Bad flags and taken names are refused here, before the sweep runs."""

    def __init__(self, folder: Path, has_curves: bool, csv: bool, style: Style, size: Size) -> None:
        self.style = read_style(style) if style else {}
        self.size = read_size(size) if size else None
        self.csv = csv
        self.output = Output(folder, figure_files("region", "basins", *["curves"] * has_curves) + ["results.csv"] * csv)

    def write(self, runs: Any, value: str = "steps", x: str | None = None, y: str | None = None) -> None:
        from lrsga_jax.plot._pages import sweep_pages
        from lrsga_jax.plot._style import page_style

        if self.csv:
            write_runs(self.output, "results.csv", runs)
        with page_style(self.style):
            for stem, figure in sweep_pages(runs, value, x, y, self.size).items():
                self.output.figure(stem, figure)
        for path in self.output.written:
            say(f"Wrote {path}")


def read_style(given: str) -> Any:
    """What `matplotlib.style.context` takes: the name of a style, or the settings of a file.

    Matplotlib would pass over a line that it cannot read. Here that is an error, since a wrong font is easily missed.
    """
    import matplotlib.style

    names = ["default", *matplotlib.style.available]
    if given in names:
        return given
    if not Path(given).exists():
        raise ValueError(f"--style {given!r} is no file, and none of Matplotlib's styles: {', '.join(names)}.")
    settings: Any = matplotlib.RcParams()
    for number, line in enumerate(read_text(Path(given)).split("\n"), 1):
        key, _, value = re.findall(r'(?:"[^"]*"|[^#])*', line)[0].strip().partition(":")
        try:
            if key:
                settings[key.strip()] = re.sub(r'^"(.*)"$', r"\1", value.strip())
        except (KeyError, ValueError, TypeError) as error:
            raise ValueError(
                f"{given}, line {number}: {error.args[0]}. Write one setting a line, as in font.size: 8. "
                'A # starts a comment, so put a colour in double quotes, as in "#0072B2".'
            ) from None
    return settings


def read_size(given: str) -> Any:
    """Labels alone would fill a figure below 1 inch, and a number above 30 is in other units."""
    found = re.fullmatch(r"\s*(\d+\.?\d*)[\sxX×,]+(\d+\.?\d*)\s*", given)
    if not found or not all(1 <= float(side) <= 30 for side in found.groups()):
        raise ValueError(f"--size is a width and a height in inches, from 1 to 30, as in 3.4x2.6, not {given!r}.")
    return float(found[1]), float(found[2])

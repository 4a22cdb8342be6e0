"""`lrsga plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lrsga_jax._cli._files.style import Style, read_size, read_style
from lrsga_jax._cli.common import say, write_runs
from lrsga_jax._common.output import Output, figure_files
from lrsga_jax._sweep.run import load_sweep

if TYPE_CHECKING:
    import xarray as xr

STORE = "results.zarr"
CsvOption = Annotated[bool, typer.Option("--csv", help="Also write results.csv, with one row a run.")]
StyleOption = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="A Matplotlib style for the figures, such as ggplot.")
]
SizeOption = Annotated[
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
    csv: CsvOption = False,
    style: StyleOption = None,
    size: SizeOption = None,
) -> None:
    """Draw a stored sweep again, without computing."""
    settings, inches = read_style(style), read_size(size)
    store = folder if (folder / "zarr.json").exists() else folder / STORE
    runs = load_sweep(store)
    draw(runs, output_for(store.parent, csv, "curve" in runs.data_vars), csv, settings, inches, value=value, x=x, y=y)


def output_for(folder: Path, csv: bool, curves: bool) -> Output:
    return Output(folder, figure_files("region", "basins", *["curves"] * curves) + ["results.csv"] * csv)


def draw(
    runs: "xr.Dataset",
    output: Output,
    csv: bool,
    style: Style,
    size: tuple[float, float] | None,
    *,
    value: str = "steps",
    x: str | None = None,
    y: str | None = None,
) -> None:
    from lrsga_jax.plot._pages import sweep_pages
    from lrsga_jax.plot._style import page_style

    if csv:
        write_runs(output, "results.csv", runs)
    with page_style(style):
        for stem, figure in sweep_pages(runs, value, x, y, size).items():
            output.figure(stem, figure)
    for path in output.written:
        say(f"Wrote {path}")

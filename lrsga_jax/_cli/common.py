"""What the commands share: the precision flag and printing."""

import enum
import re
import sys
from collections.abc import Iterable, Iterator
from typing import Annotated, Any

import jax
import numpy as np
import rich.box
import rich.console
import rich.table
import rich.text
import typer

from lrsga_jax._common.checks import has_float64
from lrsga_jax._common.output import Output
from lrsga_jax._solve.result import Status


class Precision(enum.StrEnum):
    float32 = "float32"
    float64 = "float64"


PrecisionOption = Annotated[
    Precision | None, typer.Option(help="By default float64, where the device has it.", show_default=False)
]


def use_precision(precision: Precision | None) -> None:
    if precision is Precision.float64 and not has_float64():
        raise ValueError(f"This device ({jax.default_backend()}) has no float64. Use --precision float32.")
    jax.config.update("jax_enable_x64", has_float64() and precision is not Precision.float32)


def _harmless(text: object) -> str:
    """Text that cannot steer the terminal, and that its encoding can show."""
    escaped = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))
    encoding = sys.stdout.encoding or "utf-8"
    return escaped.encode(encoding, "backslashreplace").decode(encoding)


def say(text: object = "", *, error: bool = False) -> None:
    print(_harmless(text), file=sys.stderr if error else sys.stdout, flush=True)


def show_table(header: Iterable[str], rows: Iterable[Iterable[object]], *, lines: bool = False) -> None:
    table = rich.table.Table(
        box=rich.box.HORIZONTALS if lines else rich.box.SIMPLE_HEAD, show_lines=lines, show_edge=False
    )
    for title in header:
        table.add_column(rich.text.Text(_harmless(title)), overflow="fold")
    for row in rows:
        table.add_row(*(rich.text.Text(_harmless(cell)) for cell in row))
    rich.console.Console().print(table)


def write_runs(output: Output, name: str, runs: Any) -> None:
    """A sweep as a CSV file with one row a run. It is read block by block, so that a large store fits in memory."""
    import pandas as pd

    from lrsga_jax._sweep.store.layout import Chunks

    dims = runs.status.dims
    # A variable with an axis of its own, such as w, takes a column for each entry. Those come last.
    variables = sorted(runs.drop_vars("status").data_vars, key=lambda key: runs[key].ndim)
    width = sum(runs[key].size for key in variables) // runs.status.size
    blocks = Chunks.of_about(2**18 // width, runs.status.shape)

    def frames() -> Iterator[pd.DataFrame]:
        for block in range(len(blocks)):
            part = runs.isel(dict(zip(dims, blocks.region(block), strict=True)))
            labels = np.meshgrid(*(part[dim].values for dim in dims), indexing="ij")
            columns = {dim: values.ravel() for dim, values in zip(dims, labels, strict=True)}
            columns["status"] = np.array([status.name for status in Status])[part.status.values.ravel()]
            tables = [pd.DataFrame(columns)]
            for key in variables:
                variable = part[key]
                header = [key] if variable.dims == dims else [f"{key}_{j}" for j in part[variable.dims[-1]].values]
                tables.append(pd.DataFrame(variable.values.reshape(-1, len(header)), columns=header))
            yield pd.concat(tables, axis=1)

    output.table(name, frames(), missing="nan")

"""What the commands print, and the CSV file of a sweep's runs. Users' text stays text in both."""

import re
import sys
from collections.abc import Iterable
from typing import Any

import rich.box
import rich.console
import rich.table

from lrsga_jax._common.output import Output
from lrsga_jax._solve.result import Status


def _harmless(text: object) -> str:
    """Text that cannot steer the terminal, and that its encoding can show."""
    escaped = re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], str(text))
    encoding = sys.stdout.encoding or "utf-8"
    return escaped.encode(encoding, "backslashreplace").decode(encoding)


def say(text: object = "", *, error: bool = False) -> None:
    print(_harmless(text), file=sys.stderr if error else sys.stdout, flush=True)


def show_table(header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    columns = (rich.table.Column(_harmless(title), overflow="fold") for title in header)
    table = rich.table.Table(*columns, box=rich.box.SIMPLE_HEAD, show_edge=False)
    for row in rows:
        table.add_row(*map(_harmless, row))
    rich.console.Console(markup=False, emoji=False).print(table)


def write_runs(output: Output, name: str, runs: Any) -> None:
    """A sweep as a CSV file with one row a run. It is read block by block, so that a large store fits in memory."""
    import pandas as pd

    from lrsga_jax._sweep.store.layout import Chunks

    dims = runs.status.dims

    def frame(block: int) -> pd.DataFrame:
        part = runs.isel(dict(zip(dims, blocks.region(block), strict=True)))
        tables = [part.status.to_series().map(lambda code: Status(code).name).reset_index()]
        # A variable with an axis of its own, such as w, takes a column for each entry. Those come last.
        for key, values in sorted(part.drop_vars("status").items(), key=lambda item: item[1].ndim):
            header = [key] if values.dims == dims else [f"{key}_{j}" for j in part[values.dims[-1]].values]
            # As Python's numbers, so that a float32 reads back as the value that it has.
            tables.append(pd.DataFrame(values.values.reshape(-1, len(header)).tolist(), columns=header))
        return pd.concat(tables, axis=1)

    blocks = Chunks.of_about(2**21 * runs.status.size // runs.nbytes, runs.status.shape)
    output.table(name, map(frame, range(len(blocks))), missing="nan")

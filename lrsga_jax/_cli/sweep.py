"""`lrsga sweep`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from lrsga_jax._cli._files.style import read_size, read_style
from lrsga_jax._cli.cluster import take_place
from lrsga_jax._cli.common import PrecisionOption, say, use_precision
from lrsga_jax._cli.plot import STORE, CsvOption, SizeOption, StyleOption, draw, output_for
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep import run


def sweep(
    file: Annotated[Path, typer.Argument(help="The sweep file (TOML). It may name Python files, which are run.")],
    out: Annotated[Path, typer.Option(help="The folder for results.zarr and the figures.")],
    csv: CsvOption = False,
    precision: PrecisionOption = None,
    distributed: Annotated[
        bool, typer.Option("--distributed", help="Join the processes of a SLURM, MPI or TPU launch.")
    ] = False,
    coordinator: Annotated[str | None, typer.Option(help="HOST:PORT of process 0, to join processes by hand.")] = None,
    processes: Annotated[int | None, typer.Option(min=1, help="With --coordinator: how many there are.")] = None,
    process_id: Annotated[int | None, typer.Option(min=0, help="With --coordinator: this one, from 0.")] = None,
    extend: Annotated[
        bool, typer.Option("--extend", help="Let the stored sweep grow to more grid values or starts.")
    ] = False,
    assume_unchanged: Annotated[
        bool,
        typer.Option(
            "--assume-unchanged",
            help="Vouch that code which the store cannot check, such as a host callback, is as it was.",
        ),
    ] = False,
    style: StyleOption = None,
    size: SizeOption = None,
) -> None:
    """Run a sweep file. The same command resumes an interrupted sweep."""
    settings, inches = read_style(style), read_size(size)
    take_place(distributed, coordinator, processes, process_id)
    use_precision(precision)
    leads = jax.process_index() == 0
    arguments = load_sweep_file(file, say=say if leads else lambda text: None)
    output = output_for(out, csv, arguments["record"] is not None)
    try:
        runs = run.sweep(
            **arguments,
            store=out / STORE,
            extend=extend,
            assume_unchanged=assume_unchanged,
            progress=None if leads else False,
        )
    except KeyboardInterrupt:
        say("Interrupted. Finished chunks are kept: run the same command to resume.", error=True)
        raise typer.Exit(130) from None
    if leads:
        counts = {status: np.count_nonzero(runs.status.values == status) for status in Status}
        say(f"{runs.status.size:,} runs: " + ", ".join(f"{n:,} {status}" for status, n in counts.items() if n))
        say(f"Results are in {out / STORE}")
        draw(runs, output, csv, settings, inches)

"""`lrsga sweep`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from lrsga_jax._cli.common import PrecisionOption, say, use_precision
from lrsga_jax._cli.plot import STORE, CsvOption, draw, output_for
from lrsga_jax._files.load import load_sweep_file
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
) -> None:
    """Run a sweep file. The same command resumes an interrupted sweep."""
    _join(distributed, coordinator, processes, process_id)
    use_precision(precision)
    arguments, output, leads = load_sweep_file(file), output_for(out, csv), jax.process_index() == 0
    try:
        runs = run.sweep(**arguments, store=out / STORE, extend=extend, progress=None if leads else False)
    except KeyboardInterrupt:
        say("Interrupted. Finished chunks are kept: run the same command to resume.", error=True)
        raise typer.Exit(130) from None
    if leads:
        counts = {status: np.count_nonzero(runs.status.values == status) for status in Status}
        say(f"{runs.status.size:,} runs: " + ", ".join(f"{n:,} {status}" for status, n in counts.items() if n))
        say(f"Results are in {out / STORE}")
        draw(runs, output, csv)


def _join(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    by_hand = [value is not None for value in (coordinator, processes, process_id)]
    if not detect and not any(by_hand):
        return
    if not detect and not all(by_hand):
        raise ValueError(
            "Give --coordinator, --processes and --process-id together, or use --distributed on a cluster."
        )
    if processes is not None and process_id is not None and process_id >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {processes}.")
    host, _, port = (coordinator or "").rpartition(":")
    if coordinator is not None and not (host and port.isdigit()):
        raise ValueError(f"--coordinator must be HOST:PORT, such as node1:7000, but got {coordinator!r}.")
    # The processes share only the store, so they need no sockets for collectives.
    jax.config.update("jax_cpu_collectives_implementation", None)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method=None if detect else "deactivate",
            # JAX would listen on every interface.
            coordinator_bind_address=coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None,
        )
    except ValueError as error:
        raise ValueError(
            f"No cluster was found ({error}). Give --coordinator, --processes and --process-id."
        ) from error

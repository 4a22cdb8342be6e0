"""`lrsga sweep`, alone or as one process of a launch."""

import os
import re
import signal
from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from lrsga_jax._cli.output import say
from lrsga_jax._cli.plot import STORE, Csv, Size, Style, SweepFiles
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._solve.result import Status
from lrsga_jax._sweep.store.writers import VISIBILITY, Writers
from lrsga_jax._sweep.sweep import sweep as run_sweep


def sweep(
    file: Annotated[Path, typer.Argument(help="The sweep file (TOML). It may name Python files, which are run.")],
    out: Annotated[Path, typer.Option(help="The folder for results.zarr and the figures.")],
    csv: Csv = False,
    precision: Precision = None,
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
    style: Style = None,
    size: Size = None,
) -> None:
    """Run a sweep file. The same command resumes an interrupted sweep."""
    if distributed or (coordinator, processes, process_id) != (None,) * 3:
        take_place(distributed, coordinator, processes, process_id)
    use_precision(precision)
    leads = jax.process_index() == 0
    arguments = load_sweep_file(file, say) if leads else load_sweep_file(file)
    files = SweepFiles(out, "record" in arguments, csv, style, size)
    try:
        runs = run_sweep(
            **arguments,
            store=out / STORE,
            extend=extend,
            assume_unchanged=assume_unchanged,
            progress=None if leads else False,
        )
    except KeyboardInterrupt:
        say("Interrupted. Finished chunks are kept: run the same command to resume.", error=True)
        raise
    if leads:
        counts = enumerate(np.bincount(runs.status.values.ravel()))
        say(f"{runs.status.size:,} runs: " + ", ".join(f"{count:,} {Status(code)}" for code, count in counts if count))
        say(f"Results are in {out / STORE}")
        files.write(runs)


def take_place(detect: bool, coordinator: str | None, processes: int | None, process_id: int | None) -> None:
    """Learn this process's index, their count and its devices from the cluster.

    The processes share only the store, so each leaves the cluster as soon as it knows its place.
    """
    remedy = "Give --coordinator, --processes and --process-id together"
    if not detect and None in (coordinator, processes, process_id):
        raise ValueError(f"{remedy}, or use --distributed on a cluster.")
    if processes and (process_id or 0) >= processes:
        raise ValueError(f"--process-id counts from 0, so it must be below {processes}.")
    if coordinator is not None and not re.fullmatch(r".+:\d+", coordinator):
        raise ValueError(f"--coordinator must be HOST:PORT, such as node1:7000, but got {coordinator!r}.")
    # No sockets for collectives, and no service that would swallow SIGTERM.
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)
    on_loopback = str(coordinator).startswith(("localhost:", "127.0.0.1:", "[::1]:"))
    # JAX waits for the other processes in native code, where Python would not see Ctrl-C for minutes.
    handler = signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            cluster_detection_method=None if detect else "deactivate",
            coordinator_bind_address=coordinator if on_loopback else None,  # JAX would listen on every interface
        )
        try:
            jax.devices()  # the backends keep the index and the count
        except Exception as error:
            say(f"Error: JAX could not start this process's devices: {error}", error=True)
            os._exit(2)  # an ordinary exit would wait for the others, which wait for these devices
        # A member waits 300 s for the others when it exits, and is aborted when one of them dies.
        jax.distributed.shutdown()
    except ValueError as error:
        raise ValueError(f"No cluster was found ({error}). {remedy}.") from error
    finally:
        signal.signal(signal.SIGINT, handler)
    Writers.patience = VISIBILITY  # all go on from here together, so none is minutes late

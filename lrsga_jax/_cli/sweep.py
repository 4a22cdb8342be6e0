"""`lrsga sweep` runs a sweep file, alone or as one process of a launch. `lrsga plot` draws its store again.

Both end by writing the same figures and table, through `SweepFiles`.
"""

import functools
import os
import re
import signal
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from lrsga_jax._analysis.diagnose import Diagnosis, diagnose
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.sweep_file import load_sweep_file
from lrsga_jax._cli.text import read_text, say
from lrsga_jax._common.output import Output, figure_files
from lrsga_jax._solve import solve
from lrsga_jax._solve.solution import Status
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.plan import chunk_shape, regions
from lrsga_jax._sweep.request import Request, checked_axes, default
from lrsga_jax._sweep.sweep import load_sweep
from lrsga_jax._sweep.sweep import sweep as run_sweep

STORE = "results.zarr"
_COUNTS = "steps", "evaluations", "trend"
Csv = Annotated[bool, typer.Option("--csv", help="Also write results.csv, with one row a run.")]
Style = Annotated[
    str | None, typer.Option(metavar="NAME|FILE", help="A Matplotlib style for the figures, such as ggplot.")
]
Size = Annotated[
    str | None, typer.Option(metavar="WxH", help="The width and height of each figure in inches, such as 3.4x2.6.")
]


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
    has_theory = arguments.pop("theory", False)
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
        counts = {status: int((runs.status == status).sum()) for status in Status}
        total = f"{sum(counts.values()):,}" + f" of {runs.status.size:,}" * ("refined" in runs.attrs)
        say(f"{total} runs: " + ", ".join(f"{count:,} {status}" for status, count in counts.items() if count))
        say(f"Results are in {out / STORE}")
        files.write(runs, theory_at=functools.partial(_theory_at, arguments) if has_theory else None)


def _theory_at(arguments: dict[str, Any], runs: Any) -> Diagnosis:
    """Of the game that a panel's runs played, at the equilibrium that `solve` finds."""
    point = {
        axis.name: axis.values.item(np.argmax(axis.labels == runs[axis.name].values.item(0)))
        for axis in checked_axes(arguments["grid"])
    }
    game = Request(arguments["game"], default, [], Limits(None, 0), args=arguments.get("args")).game_at(point)
    solution = solve(game, seed=None)
    if solution.status != Status.CONVERGED:
        raise ValueError(f"theory = true needs an equilibrium, and solve found none. {solution.message}")
    return diagnose(game, solution.w)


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
    col: Annotated[str | None, typer.Option(help="The grid's name that gets a panel for each value.")] = None,
    forecast: Annotated[
        bool, typer.Option("--forecast", help="Show which unfinished runs are forecast to converge.")
    ] = False,
    csv: Csv = False,
    style: Style = None,
    size: Size = None,
) -> None:
    """Draw a stored sweep again, without computing."""
    store = folder if (folder / "zarr.json").exists() else folder / STORE
    runs = load_sweep(store)
    SweepFiles(store.parent, "curve" in runs, csv, style, size).write(
        runs, value=value, x=x, y=y, col=col, forecast=forecast
    )


class SweepFiles:
    """The figures and the table of a sweep. Bad flags and taken names are refused here, before the sweep runs."""

    def __init__(self, folder: Path, has_curves: bool, csv: bool, style: Style, size: Size) -> None:
        self.style = style and read_style(style)
        self.size = size and read_size(size)
        self.csv = csv
        self.output = Output(folder, figure_files("region", "basins", *["curves"] * has_curves) + ["results.csv"] * csv)

    def write(self, runs: Any, **choices: Any) -> None:
        from lrsga_jax.plot._pages import sweep_pages
        from lrsga_jax.plot._style import page_style

        if self.csv:
            write_runs(self.output, "results.csv", runs)
        with page_style(self.style, self.size):
            for stem, figure in sweep_pages(runs, **choices).items():
                self.output.figure(stem, figure)
        for path in self.output.written:
            say(f"Wrote {path}")


def write_runs(output: Output, name: str, runs: Any) -> None:
    """A sweep as a CSV file with one row a run. It is read block by block, so that a large store fits in memory."""
    import pandas as pd

    dims = runs.status.dims

    def frame(region: tuple[slice, ...]) -> pd.DataFrame:
        part = runs.isel(dict(zip(dims, region, strict=True)))
        is_run = part.status.notnull().values.ravel()
        tables = [part.status.to_series()[is_run].map({status: status.name for status in Status}).reset_index()]
        # A variable with an axis of its own, such as w, takes a column for each entry. Those come last.
        for key, values in sorted(part.drop_vars("status").items(), key=lambda item: item[1].ndim):
            header = [key] if values.dims == dims else [f"{key}_{j}" for j in part[values.dims[-1]].values]
            # In 64 bits, so that a float32 reads back as the value that it has. Refining has made the counts floats.
            is_count = values.dtype.kind == "i" or (key in _COUNTS and "refined" in runs.attrs)
            rows = values.values.reshape(-1, len(header))[is_run].astype(int if is_count else float)
            tables.append(pd.DataFrame(rows, columns=header))
        return pd.concat(tables, axis=1)

    block = chunk_shape(2**21 * runs.status.size // runs.nbytes, runs.status.shape)
    output.table(name, map(frame, regions(runs.status.shape, block)), missing="nan")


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
    from lrsga_jax._sweep.resume import VISIBILITY, Writers

    Writers.patience = VISIBILITY  # all go on from here together, so none is minutes late

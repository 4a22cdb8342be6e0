"""`sweep` and `load_sweep`. The storage libraries are imported on first use."""

from __future__ import annotations

import contextlib
import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from lrsga_jax._common.checks import explaining_exhaustion, gigabytes, host_memory, is_traced
from lrsga_jax._common.output import local_path, progress_bar
from lrsga_jax._game.game import Game, leaving_mesh, off_mesh
from lrsga_jax._game.players import PyTree
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep.dataset import coordinates, settings, variables
from lrsga_jax._sweep.engine import run_all
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.observables import Run
from lrsga_jax._sweep.refine import refined_dims, run_refined
from lrsga_jax._sweep.request import Methods, Request, checked_axes, default

if TYPE_CHECKING:
    import xarray as xr


def sweep(
    game: Game | Callable[..., Game],
    method: Methods,
    grid: Mapping[str, Any],
    *,
    starts: PyTree = None,
    tol: float | None = None,
    max_steps: int = 10_000,
    store: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    args: Callable[..., Any] | None = None,
    extend: bool = False,
    record: Iterable[int] | None = None,
    metrics: Callable[..., Mapping[str, Any]] | None = None,
    seeds: int | Iterable[int] | None = None,
    track: Callable[[Run], Mapping[str, Any]] | None = None,
    assume_unchanged: bool = False,
    refine: bool = False,
) -> xr.Dataset:
    """Solve the game at every point of a grid and from every start, on all local devices.

    Args:
        game: The game. Its `w0` sets the precision, and is the start unless `starts` is given. Or a function that
            builds it from the grid names in its signature, as `games.ring` does.
        method: Builds the optimizer as `method(**point)`: `multi_lrsga`, `optax.sgd` or your own function. Or a name,
            such as `"sga"` or `"lookahead(extragradient, steps=3)"`. `None` is the default solver, as `solve(game)`
            runs it under `jit`. A list of several, or a dict of them by label, makes a dimension `optimizer`. Each
            then gets the names of the grid that it takes.
        grid: The values of each hyperparameter; `{}` for a method that needs none. Numbers reach `method` as traced
            values. Booleans, text, `None` and whole numbers that set a size or need Python's arithmetic reach it as
            they are, at up to one compilation each.
        starts: Shaped as `w0`, with a leading batch axis.
        tol, max_steps: As in `solve`.
        store: A local folder for the results, as Zarr. The same call resumes an interrupted sweep, and mends a damaged
            one. Under `jax.distributed`, the processes share the work.
        progress: Whether to show a progress bar. By default, only on a terminal or in a notebook.
        args: Builds the game's `args` from the grid names in its signature, as in `lambda tax: (tax,)`.
        extend: Let the store grow to more values on any axis, or to more starts. Only the new runs are computed.
        record: Steps at which to keep the residual, as `curve` along a last axis `step`. It is NaN after a run's end.
        metrics: `metrics(w, *args)` gives a dict of scalars at each run's end, and each becomes a variable.
            It is written in JAX, as the losses are.
        seeds: For a game with `sample`, a count or a list. They are a dimension `seed`, by default with 0 alone.
        track: `track(run)` gives a dict of scalars at each step of `record`. Each becomes a variable along `step`, and
            `<name>_at_end` holds it at the run's last step. `run` has `.w`, `.average` (of the iterates after the
            start), `.state` (the optimizer's), `.args` and `.step`.
        assume_unchanged: Vouch that code which the store cannot check, such as a host callback, gives what it gave
            for the stored runs. Such a sweep resumes or extends only with this. Any change that shows is still refused.
        refine: Run only where the map changes, over the two longest axes of numbers or over a plane of starts. The
            other cells are NaN, and figures fill them in. The map is that of the status and the steps, so a metric
            that varies by itself is sampled coarsely. A store is written when all runs have ended.

    Returns:
        A dataset over the grid's names and `start`. `status`, `steps`, `evaluations`, `residual` and `w`
        (flat, along `coordinate`) are what `solve` gives.
        `rate` is (last residual / first residual)^(1/steps).
        `late_rate` is that factor late in the run. `trend` is −1 (falling), 0 (level) or 1 (rising); for a run that
        is out of steps, −1 forecasts that 100 times the steps would converge. The coordinate `w0` holds the starts.

    Example:
        >>> runs = lrsga.sweep(lrsga.games.bilinear(), lrsga.multi_lrsga, {"learning_rate": [0.3], "tau": [0, 1]})
        >>> (runs.status == lrsga.Status.CONVERGED).values.ravel().tolist()
        [False, True]
    """
    if is_traced((jax.tree.leaves(game), starts, tol, max_steps)):
        raise TypeError("sweep cannot run under jit, vmap or grad. Use jax.vmap over solve there.")
    if extend and store is None:
        raise ValueError("extend=True lets a stored sweep grow, so it needs store=.")
    path = None if store is None else local_path(store)
    limits = Limits.checked(tol, max_steps)
    request = Request(game, default, checked_axes(grid), limits, starts, args, seeds, record, metrics, track)
    return run_request(request.with_methods(method), path, progress, extend, assume_unchanged, refine)


def run_request(
    request: Request,
    path: Path | None,
    progress: bool | None,
    extend: bool = False,
    assume_unchanged: bool = False,
    refine: bool = False,
) -> xr.Dataset:
    """`sweep` for the library's own callers, whose limits may include a budget of evaluations."""
    advice = "Use fewer starts, a smaller game, or limited memory, such as memory=5."
    with leaving_mesh(), explaining_exhaustion(advice), contextlib.ExitStack() as stack:
        if path:
            from lrsga_jax._sweep import resume

            stack.enter_context(resume.ending_on_sigterm())
        job = build_job(request if request.builder else dataclasses.replace(request, game=off_mesh(request.game)))
        if refine:
            job = dataclasses.replace(job, refined=refined_dims(job))
        layout = variables(job)
        size = job.size * sum(variable.rows.nbytes for variable in layout.values())
        if size > host_memory() / 2 and (refine or not path):
            raise MemoryError(
                f"The results of {job.size:,} runs take {gigabytes(size)}, more than half of this machine's "
                f"{gigabytes(host_memory())}. Pass store='folder', without refine, to write them chunk by chunk."
            )
        bar = stack.enter_context(progress_bar(0 if refine else job.size, progress))
        if path:
            return resume.StoredSweep(job, path.resolve(), extend, assume_unchanged, bar).run()
        results = run_refined(job, bar) if refine else run_all(job, bar.update)

    import xarray as xr  # only now, since the engine has loaded it while XLA compiled

    data = {name: variable._replace(rows=results[name]) for name, variable in layout.items()}
    runs = xr.Dataset(data, coordinates(job), settings(job))
    return runs.where(runs.status >= 0) if refine else runs


def load_sweep(store: str | os.PathLike[str], *, partial: bool = False) -> xr.Dataset:
    """Check a stored sweep for damage, and open it lazily.

    Args:
        store: The folder given to `sweep`, `DIR/results.zarr` after `lrsga sweep`, or a result's `to_zarr`.
        partial: Open an unfinished or damaged sweep too. Its missing runs are NaN in every variable.

    Example:
        >>> _ = lrsga.sweep(lrsga.games.paper(), optax.sgd, {"learning_rate": [0.1, 0.2]}, store="runs.zarr")
        >>> lrsga.load_sweep("runs.zarr").steps.dims
        ('learning_rate', 'start')
    """
    from lrsga_jax._sweep.store import open_dataset

    return open_dataset(Path(store) if Path(store).exists() else local_path(store), partial)

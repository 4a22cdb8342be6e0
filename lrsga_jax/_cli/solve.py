"""`lrsga solve`."""

import dataclasses
import functools
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lrsga_jax._analysis.diagnosis import diagnose
from lrsga_jax._cli.common import PrecisionOption, say, show_table, use_precision
from lrsga_jax._cli.output import as_json, save_figure
from lrsga_jax._files.names import METHODS, find_function, find_game
from lrsga_jax._game.players import Players
from lrsga_jax._solve import solve as solve_game
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.rule import Limits
from lrsga_jax._sweep.job import keywords
from lrsga_jax._tune import tune_and_solve

_MOST_SHOWN = 20


def solve(
    game: Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")],
    method: Annotated[
        str | None,
        typer.Option(help="A method's name, as in a sweep file. By default implicit_lrsga, or with rates multi_lrsga."),
    ] = None,
    learning_rate: Annotated[float | None, typer.Option(help="Without it, the rates of multi_lrsga are tuned.")] = None,
    tau: Annotated[float | None, typer.Option(help="With --learning-rate; by default 1.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="The residual at which to stop. By default 1e-6, or the precision's floor.")
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most updates to make.")] = 100_000,
    json: Annotated[
        bool,
        typer.Option(
            "--json",
            help="Print the result as JSON. Without --method this tunes multi_lrsga and reports its rates, "
            "so add --method implicit_lrsga for the fast run.",
        ),
    ] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run into a .png, .pdf or .svg file.")
    ] = None,
    precision: PrecisionOption = None,
) -> None:
    """Solve a game and diagnose the result. Exits with 1 if the run did not converge."""
    if plot is not None and (plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir()):
        raise ValueError(f"--plot needs a .png, .pdf or .svg file in a folder that exists, but got {plot}.")
    limits = Limits.checked(tol, max_steps)
    use_precision(precision)
    method = method or ("multi_lrsga" if json or learning_rate is not None or tau is not None else "implicit_lrsga")
    build, found = find_function(method, Path(), "method", METHODS), find_game(game, Path())
    run_with = functools.partial(solve_game, found, tol=tol, max_steps=max_steps)

    rates: dict[str, Any] = {} if learning_rate is None else {"learning_rate": learning_rate}
    is_tuned = method == "multi_lrsga" and learning_rate is None and tau is None
    if is_tuned:
        tuning, solution = tune_and_solve(found, limits)
        optimizer = tuning.optimizer
        rates = {key: getattr(tuning, key) for key in ("learning_rate", "tau", "memory", "projection_step")}
    else:
        known, needed, takes_any = keywords(build)
        if learning_rate is None and "learning_rate" in needed:
            raise ValueError("Give --learning-rate too. Only multi_lrsga is tuned, and then both rates at once.")
        if learning_rate is not None and "learning_rate" not in known and not takes_any:
            raise ValueError(f"{method} takes no --learning-rate.")
        if tau is not None and "tau" not in known:
            raise ValueError(f"{method} takes no --tau.")
        if tau is not None or method in ("multi_lrsga", "sga"):
            rates["tau"] = 1.0 if tau is None else tau
        optimizer = None if method == "implicit_lrsga" else build(**rates)  # None picks the memory by the size
        solution = run_with(optimizer)

    theory = {key: rates[key] for key in ("learning_rate", "tau")} if method == "multi_lrsga" else {}
    diagnosis = diagnose(found, solution.w, **theory)
    players = Players.of(solution.w)
    flat = np.asarray(players.flatten(solution.w))
    point = {name: flat[rows] for name, rows in zip(players.names, players.slices, strict=True)}
    if json:
        ending = {"status": solution.status.name, "message": solution.message, "steps": solution.steps}
        ending |= {} if is_tuned else {"evaluations": solution.evaluations}
        fields = {f.name: getattr(diagnosis, f.name) for f in dataclasses.fields(diagnosis) if f.name[0] != "_"}
        run = {"game": game, "method": method, **rates, "tol": limits.tol, "precision": str(flat.dtype)}
        say(as_json(run | ending | {"residual": solution.residual, "w": point, "diagnosis": fields}))
    else:
        rows = [(name, _numbers(values)) for name, values in list(point.items())[:_MOST_SHOWN]]
        show_table(["player", "strategy"], rows + [("…", "--json gives all")] * (len(point) > _MOST_SHOWN))
        cost = f"{solution.steps} steps and {solution.evaluations} evaluations of F"
        say(f"\n{solution.status} after {cost}. {solution.message}\n\n{diagnosis}")

    if plot is not None:
        from lrsga_jax.plot._pages import run_page

        traced = run_with(optimizer, record_every=max(1, int(solution.steps) // 2000))
        save_figure(run_page(traced), plot)
        say(f"Wrote {plot}", error=json)
    if solution.status != Status.CONVERGED:
        raise typer.Exit(1)


def _numbers(values: np.ndarray) -> str:
    return "  ".join(f"{value:.6g}" for value in values[:_MOST_SHOWN]) + "  …" * (len(values) > _MOST_SHOWN)

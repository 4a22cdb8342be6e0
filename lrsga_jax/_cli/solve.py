"""`lrsga solve`."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lrsga_jax._analysis.diagnosis import diagnose
from lrsga_jax._cli.common import PrecisionOption, say, show_table, use_precision
from lrsga_jax._cli.output import as_json, save_figure
from lrsga_jax._files.names import METHODS, find_function, find_game
from lrsga_jax._game.players import Players
from lrsga_jax._solve import solve_with
from lrsga_jax._solve.result import Status
from lrsga_jax._solve.rule import Limits
from lrsga_jax._sweep.job import keywords
from lrsga_jax._tune import tune_and_solve

_MOST_SHOWN = 20


def solve(
    game: Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")],
    method: Annotated[str, typer.Option(help="A method's name, as in a sweep file.")] = "multi_lrsga",
    learning_rate: Annotated[float | None, typer.Option(help="Without it, the rates of multi_lrsga are tuned.")] = None,
    tau: Annotated[float | None, typer.Option(help="With --learning-rate; by default 1.")] = None,
    tol: Annotated[float, typer.Option(help="The residual at which to stop.")] = 1e-6,
    max_steps: Annotated[int, typer.Option(help="The most updates to make.")] = 100_000,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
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
    build, found = find_function(method, Path(), "method", METHODS), find_game(game, Path())

    rates: dict[str, Any] = {"learning_rate": learning_rate}
    if learning_rate is None:
        if method != "multi_lrsga" or tau is not None:
            raise ValueError("Give --learning-rate too. Only multi_lrsga is tuned, and then both rates at once.")
        tuning, solution = tune_and_solve(found, found.w0, limits)
        optimizer = tuning.optimizer
        rates = {key: getattr(tuning, key) for key in ("learning_rate", "tau", "memory", "projection_step")}
    else:
        if tau is not None and "tau" not in keywords(build)[0]:
            raise ValueError(f"{method} takes no --tau.")
        if tau is not None or method in ("multi_lrsga", "sga"):
            rates["tau"] = 1.0 if tau is None else tau
        optimizer = build(**rates)
        solution = solve_with(found, optimizer, found.w0, limits)

    theory = {key: rates[key] for key in ("learning_rate", "tau")} if method == "multi_lrsga" else {}
    diagnosis = diagnose(found, solution.w, **theory)
    players = Players.of(solution.w)
    flat = np.asarray(players.flatten(solution.w))
    point = {name: flat[rows] for name, rows in zip(players.names, players.slices, strict=True)}
    if json:
        ending = {"status": solution.status.name, "message": solution.message, "steps": solution.steps}
        fields = {f.name: getattr(diagnosis, f.name) for f in dataclasses.fields(diagnosis) if f.name[0] != "_"}
        run = {"game": game, "method": method, **rates, "tol": tol, "precision": str(flat.dtype)}
        say(as_json(run | ending | {"residual": solution.residual, "w": point, "diagnosis": fields}))
    else:
        rows = [(name, _numbers(values)) for name, values in list(point.items())[:_MOST_SHOWN]]
        show_table(["player", "strategy"], rows + [("…", "--json gives all")] * (len(point) > _MOST_SHOWN))
        say(f"\n{solution.status} after {solution.steps} steps. {solution.message}\n\n{diagnosis}")

    if plot is not None:
        from lrsga_jax.plot._pages import run_page

        traced = solve_with(found, optimizer, found.w0, limits, max(1, int(solution.steps) // 2000))
        save_figure(run_page(traced), plot)
        say(f"Wrote {plot}", error=json)
    if solution.status != Status.CONVERGED:
        raise typer.Exit(1)


def _numbers(values: np.ndarray) -> str:
    return "  ".join(f"{value:.6g}" for value in values[:_MOST_SHOWN]) + "  …" * (len(values) > _MOST_SHOWN)

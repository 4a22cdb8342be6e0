"""`lrsga solve`."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from lrsga_jax._analysis.diagnose import Diagnosis, diagnose
from lrsga_jax._analysis.equilibria import equilibria
from lrsga_jax._analysis.replies import best_responses
from lrsga_jax._cli.common import PrecisionOption, say, show_table, use_precision
from lrsga_jax._cli.games import find_game
from lrsga_jax._cli.streams import printing_to_stderr
from lrsga_jax._common.names import as_known
from lrsga_jax._common.output import Output, as_json, save_figure
from lrsga_jax._common.signatures import keywords
from lrsga_jax._compare.tune import tune_and_solve
from lrsga_jax._game.constraints import named_leaves
from lrsga_jax._game.game import Game, has_losses
from lrsga_jax._game.players import Players
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._optimizers.by_name import METHODS, find_method
from lrsga_jax._solve import solve as solve_game
from lrsga_jax._solve.choice import implicit_for
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.solver import Limits

_MOST_SHOWN = 20
_CHEAP_GAINS = 2500  # players × variables


def solve(
    game: Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")],
    method: Annotated[
        str | None,
        typer.Option(
            help="A method's name, as in a sweep file. By default, as solve(game) picks it, or with rates multi_lrsga."
        ),
    ] = None,
    learning_rate: Annotated[float | None, typer.Option(help="Without it, the rates of multi_lrsga are tuned.")] = None,
    tau: Annotated[float | None, typer.Option(help="With --learning-rate; by default 1.")] = None,
    tol: Annotated[
        float | None, typer.Option(help="The residual at which to stop. By default 1e-6, or all the precision allows.")
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most updates to make.")] = 100_000,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run into a .png, .pdf or .svg file.")
    ] = None,
    precision: PrecisionOption = None,
    every: Annotated[bool, typer.Option("--all", help="List every equilibrium that a search finds.")] = False,
    alpha: Annotated[
        float | None, typer.Option(help="The look-ahead of lola and sos; by default the learning rate.")
    ] = None,
) -> None:
    """Solve a game and diagnose the result. Exits with 1 if the run did not converge, or --all found none."""
    if plot is not None and (plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir()):
        raise ValueError(f"--plot needs a .png, .pdf or .svg file in a folder that exists, but got {plot}.")
    limits = Limits.checked(tol, max_steps)
    use_precision(precision)
    if every and any(value is not None for value in (method, learning_rate, tau, alpha, tol, plot)):
        raise ValueError(
            "--all runs a search of its own. Drop --method, --learning-rate, --tau, --alpha, --tol and --plot."
        )
    output = None if plot is None else Output(plot.parent, [plot.name])
    aside = printing_to_stderr if json else contextlib.nullcontext
    with aside():
        if every:
            report, succeeded = _list_equilibria(game, json)
        else:
            report, solution, run_again = _run(game, method, learning_rate, tau, alpha, tol, limits, json)
            succeeded = bool(solution.status == Status.CONVERGED)
    if report is not None:
        say(report)
    if plot is not None and output is not None:
        with aside(), output.file(plot.name) as draft:
            from lrsga_jax.plot._pages import run_page

            save_figure(run_page(run_again(record_every=max(1, int(solution.steps) // 2000))), draft)
        say(f"Wrote {plot}", error=json)
    if not succeeded:
        raise typer.Exit(1)


def _run(
    game: str,
    method: str | None,
    learning_rate: float | None,
    tau: float | None,
    alpha: float | None,
    tol: float | None,
    limits: Limits,
    json: bool,
) -> tuple[str | None, Solution, Callable[..., Solution]]:
    """Prints the result, or gives it as JSON. The function repeats the run."""
    has_rates = learning_rate is not None or tau is not None
    method = method or ("multi_lrsga" if has_rates else "default")
    method = as_known(method, {"default": None, **METHODS})
    build = (lambda: None) if method == "default" else find_method(method, Path())
    found = find_game(game, Path())
    run_with = functools.partial(solve_game, found, tol=tol, max_steps=limits.max_steps, seed=None)

    rates: dict[str, Any] = {} if learning_rate is None else {"learning_rate": learning_rate}
    known, needed, takes_any = keywords(build)
    if alpha is not None and "alpha" not in known:
        raise ValueError(f"{method} takes no --alpha. It is the look-ahead of --method lola and --method sos.")
    is_tuned = method == "multi_lrsga" and learning_rate is None and tau is None
    if is_tuned:
        tuning, solution = tune_and_solve(found, limits)
        optimizer = tuning.optimizer
        rates = {key: getattr(tuning, key) for key in ("learning_rate", "tau", "memory", "projection_step")}
    else:
        if learning_rate is None and "learning_rate" in needed:
            raise ValueError("Give --learning-rate too. Only multi_lrsga is tuned, and then both rates at once.")
        if learning_rate is not None and "learning_rate" not in known and not takes_any:
            raise ValueError(f"{method} takes no --learning-rate.")
        if tau is not None and "tau" not in known:
            raise ValueError(f"{method} takes no --tau.")
        if tau is not None or method in ("multi_lrsga", "sga"):
            rates["tau"] = 1.0 if tau is None else tau
        if alpha is not None or method in ("lola", "sos"):
            rates["alpha"] = learning_rate if alpha is None else alpha
        optimizer = implicit_for(found) if method == "implicit_lrsga" else build(**rates)
        solution = run_with(optimizer)

    theory = {key: rates[key] for key in ("learning_rate", "tau")} if method == "multi_lrsga" else {}
    try:
        diagnosis = diagnose(found, solution.w, **theory)
    except NO_DERIVATIVE:  # the answer stands without it
        diagnosis = None
    gains = _gains(found, solution)
    report = None
    if json:
        ending = {"status": str(solution.status), "message": solution.message, "steps": solution.steps}
        ending["evaluations"] = solution.evaluations
        fields = {f.name: getattr(diagnosis, f.name, None) for f in dataclasses.fields(Diagnosis) if f.name[0] != "_"}
        run = {"game": game, "method": method, **rates, "tol": limits.tol}
        run["precision"] = str(Players.of(solution.w).dtype)
        report = as_json(run | ending | _point(solution) | {"gains": gains, "diagnosis": fields})
    else:
        _show(solution, gains)
        cost = f"{solution.steps} steps and {solution.evaluations} evaluations of F"
        say(f"\n{solution.status} after {cost}. {solution.message}\n")
        say(diagnosis or f"{'diagnosis':<16}none, since JAX cannot differentiate F")
        if gains is not None:
            say(f"{'NashConv':<16}{sum(gains.values()):.3g}: the sum of the gains that best_responses found")
        elif not has_losses(found):
            say(f"{'gains':<16}none to measure, since the game has a gradient and no losses")
    return report, solution, functools.partial(run_with, optimizer)


def _list_equilibria(name: str, json: bool) -> tuple[str | None, bool]:
    """Prints them, or gives them as JSON, and tells whether there are any."""
    solutions = equilibria(find_game(name, Path()))
    if json:
        listed = [_point(one) | {"message": one.message} for one in solutions]
        return as_json({"game": name, "equilibria": listed}), bool(solutions)
    for number, solution in enumerate(solutions, 1):
        say(f"Equilibrium {number}. {solution.message}")
        _show(solution, None)
        say()
    say(f"The search found {len(solutions) or 'none'}. That is no proof that there are no more.")
    return None, bool(solutions)


def _gains(game: Game, solution: Solution) -> dict[str, float] | None:
    """Where they are cheap to find. The end of a failed run need not even be feasible."""
    players = Players.of(solution.w)
    if not has_losses(game) or solution.status != Status.CONVERGED or players.count * players.dimension > _CHEAP_GAINS:
        return None
    try:
        return dict(zip(players.names, best_responses(game, solution.w).gains.tolist(), strict=True))
    except ValueError:  # a loose tol leaves w outside the constraints
        return None


def _point(solution: Solution) -> dict[str, Any]:
    players = Players.of(solution.w)
    flat = np.asarray(players.flatten(solution.w))
    w = {name: flat[rows] for name, rows in zip(players.names, players.slices, strict=True)}
    leaves = named_leaves(solution.multipliers, solution.own_multipliers)
    multipliers = {name: np.ravel(leaf) for name, leaf in leaves.items()}
    return {"residual": solution.residual, "w": w} | ({"multipliers": multipliers} if multipliers else {})


def _show(solution: Solution, gains: dict[str, float] | None) -> None:
    point = _point(solution)
    rows = [[name, _numbers(values)] + ([f"{gains[name]:.3g}"] if gains else []) for name, values in point["w"].items()]
    show_table(["player", "strategy"] + ["could gain"] * bool(gains), _first(rows))
    if "multipliers" in point:
        say()
        show_table(
            ["constraints", "multipliers"], _first([[name, _numbers(x)] for name, x in point["multipliers"].items()])
        )


def _first(rows: list[list[str]]) -> list[list[str]]:
    return rows[:_MOST_SHOWN] + [["…", "--json gives all"]] * (len(rows) > _MOST_SHOWN)


def _numbers(values: np.ndarray) -> str:
    return "  ".join(f"{value:.6g}" for value in values[:_MOST_SHOWN]) + "  …" * (len(values) > _MOST_SHOWN)

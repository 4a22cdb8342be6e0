"""`lrsga solve`. The findings are gathered in one report, which is printed as text or as JSON."""

import contextlib
import functools
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from lrsga_jax import _solve
from lrsga_jax._analysis.best_responses import best_responses
from lrsga_jax._analysis.diagnose import Diagnosis, diagnose
from lrsga_jax._analysis.equilibria import equilibria
from lrsga_jax._cli.games import GameName, find_game
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.text import say, show_table
from lrsga_jax._common.names import as_known, keywords
from lrsga_jax._common.output import Output, as_json, save_figure
from lrsga_jax._compare.tune import tune
from lrsga_jax._game.constraints import named_leaves
from lrsga_jax._game.game import Game, has_losses
from lrsga_jax._game.players import Players
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._optimizers.by_name import METHODS, find_method
from lrsga_jax._solve.choice import implicit_for
from lrsga_jax._solve.solution import Solution, Status
from lrsga_jax._solve.solver import Limits

_MOST_SHOWN = 20  # players, and numbers of each
_CHEAP_GAINS = 2500  # players × variables


def solve(
    game: GameName,
    method: Annotated[
        str | None,
        typer.Option(
            help="A method's name, as in a sweep file. By default, as solve(game) picks it, or with rates multi_lrsga."
        ),
    ] = None,
    learning_rate: Annotated[float | None, typer.Option(help="Given neither rate, multi_lrsga is tuned.")] = None,
    tau: Annotated[
        float | None, typer.Option(help="Given one rate, multi_lrsga measures the other. For sga it is 1 by default.")
    ] = None,
    tol: Annotated[
        float | None,
        typer.Option(help="The residual at which to stop. By default none: a run ends near a stationary point."),
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most updates to make.")] = 100_000,
    json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run into a .png, .pdf or .svg file.")
    ] = None,
    precision: Precision = None,
    every: Annotated[bool, typer.Option("--all", help="List every equilibrium that a search finds.")] = False,
    alpha: Annotated[
        float | None, typer.Option(help="The look-ahead of lola and sos; by default the learning rate.")
    ] = None,
) -> None:
    """Solve a game and diagnose the result. Exits with 1 if the run did not converge, or --all found none."""
    flags = {"learning_rate": learning_rate, "tau": tau, "alpha": alpha}
    rates = {name: value for name, value in flags.items() if value is not None}
    if every and (method or rates or plot or tol is not None):
        raise ValueError(
            "--all runs a search of its own. Drop --method, --learning-rate, --tau, --alpha, --tol and --plot."
        )
    if plot:
        if plot.suffix.lower() not in (".png", ".pdf", ".svg") or not plot.parent.is_dir():
            raise ValueError(f"--plot needs a .png, .pdf or .svg file in a folder that exists, but got {plot}.")
        output = Output(plot.parent, [plot.name])
    limits = Limits.checked(tol, max_steps)
    use_precision(precision)

    # Whatever the game prints must not mix with the JSON.
    aside = contextlib.redirect_stdout(sys.stderr if json else sys.stdout)
    with aside:
        found = find_game(game)
        if every:
            points = [_point(solution) | {"message": solution.message} for solution in equilibria(found)]
            report: dict[str, Any] = {"equilibria": points}
        else:
            method = as_known(method or ("multi_lrsga" if rates else "default"), ["default", *METHODS])
            optimizer, rates, remark = _optimizer(found, method, rates, limits)
            run = functools.partial(_solve.solve, found, optimizer, tol=tol, max_steps=max_steps, seed=None)
            solution = run()
            report = {"method": method, **rates, "tol": limits.tol} | _report(found, solution, method, rates)
            report["message"] = solution.message + remark
        jax.effects_barrier()  # jax.debug.print may lag behind the result

    if json:
        say(as_json({"game": game} | report | ({} if every else {"diagnosis": _fields(report["diagnosis"])})))
    elif every:
        _show_equilibria(points)
    else:
        _show_run(report, has_losses(found))
    if plot:
        from lrsga_jax.plot._pages import run_page

        with aside, output.file(plot.name) as draft:
            save_figure(run_page(run(record_every=max(1, int(solution.steps) // 2000))), draft)
            say(f"Wrote {plot}")
    if not (points if every else solution.status == Status.CONVERGED):
        raise typer.Exit(1)


def _optimizer(game: Game, method: str, rates: dict[str, float], limits: Limits) -> tuple[Any, dict[str, float], str]:
    """The optimizer, its rates with their defaults spelled out, and a remark on where they come from."""
    if method == "multi_lrsga" and not rates:
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # the remark says the same
            tuning = tune(game, tol=limits.tol, max_steps=limits.max_steps)
        tuned = {key: getattr(tuning, key) for key in ("learning_rate", "tau", "memory", "projection_step")}
        return tuning.optimizer, tuned, f" {tuning.message}"
    build = (lambda: None) if method == "default" else find_method(method, Path())
    known, needed, takes_any = keywords(build)
    for name in rates:
        if name not in known and not takes_any:
            raise ValueError(f"{method} takes no --{name.replace('_', '-')}.")
    if "learning_rate" not in rates and "learning_rate" in needed:
        raise ValueError("Give --learning-rate too. Only multi_lrsga can do without.")
    if method == "sga":
        rates.setdefault("tau", 1.0)
    if method in ("lola", "sos"):
        rates.setdefault("alpha", rates["learning_rate"])
    return implicit_for(game) if method == "implicit_lrsga" else build(**rates), rates, ""


def _report(game: Game, solution: Solution, method: str, rates: dict[str, float]) -> dict[str, Any]:
    players = Players.of(solution.w)
    report: dict[str, Any] = {
        "precision": str(players.dtype),
        "status": str(solution.status),
        "message": solution.message,
        "steps": solution.steps,
        "evaluations": solution.evaluations,
        **_point(solution),
        "gains": None,
        "diagnosis": None,
    }
    is_the_papers = method == "multi_lrsga" and "learning_rate" in rates and "tau" in rates
    theory = {key: rates[key] for key in ("learning_rate", "tau") if is_the_papers}
    with contextlib.suppress(*NO_DERIVATIVE):  # the answer stands without it
        report["diagnosis"] = diagnose(game, solution.w, **theory)
    # The end of a failed run need not even be feasible.
    if has_losses(game) and solution.status == Status.CONVERGED and players.count * players.dimension <= _CHEAP_GAINS:
        with contextlib.suppress(ValueError):  # a loose tol leaves w outside the constraints
            report["gains"] = dict(zip(players.names, best_responses(game, solution.w).gains, strict=True))
    return report


def _point(solution: Solution) -> dict[str, Any]:
    players = Players.of(solution.w)
    flat = np.asarray(players.flatten(solution.w))
    w = {name: flat[rows] for name, rows in zip(players.names, players.slices, strict=True)}
    point = {"residual": solution.residual, "w": w}
    if leaves := named_leaves(solution.multipliers, solution.own_multipliers):
        point["multipliers"] = {name: np.ravel(leaf) for name, leaf in leaves.items()}
    return point


def _fields(diagnosis: Diagnosis | None) -> dict[str, Any]:
    return {name: getattr(diagnosis, name, None) for name in Diagnosis.__dataclass_fields__ if name[0] != "_"}


def _show_run(report: dict[str, Any], has_losses: bool) -> None:
    _show_point(report)
    say("\n{status} after {steps} steps and {evaluations} evaluations of F. {message}\n".format(**report))
    say(report["diagnosis"] or "diagnosis       none, since JAX cannot differentiate F")
    if report["gains"]:
        say(f"NashConv        {sum(report['gains'].values()):.3g}: the sum of the gains that best_responses found")
    elif not has_losses:
        say("gains           none to measure, since the game has a gradient and no losses")


def _show_equilibria(points: list[dict[str, Any]]) -> None:
    for number, point in enumerate(points, 1):
        say(f"Equilibrium {number}. {point['message']}")
        _show_point(point)
        say()
    say(f"The search found {len(points) or 'none'}. That is no proof that there are no more.")


def _show_point(point: dict[str, Any]) -> None:
    _show_numbers(["player", "strategy"], point["w"], point.get("gains"))
    if "multipliers" in point:
        say()
        _show_numbers(["constraints", "multipliers"], point["multipliers"])


def _show_numbers(header: list[str], vectors: dict[str, np.ndarray], gains: Any = None) -> None:
    rows = []
    for name, vector in [*vectors.items()][:_MOST_SHOWN]:
        numbers = "  ".join(f"{value:.6g}" for value in vector[:_MOST_SHOWN]) + "  …" * (len(vector) > _MOST_SHOWN)
        rows.append([name, textwrap.fill(numbers, 60), *([f"{gains[name]:.3g}"] if gains else [])])
    if len(vectors) > _MOST_SHOWN:
        rows.append(["…", "--json gives all"])
    show_table(header + ["could gain"] * bool(gains), rows)

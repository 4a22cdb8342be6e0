"""`lrsga reproduce`: the paper's experiment, its spread over seeds, and the convergence region around it."""

from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import optax
import typer

from lrsga_jax import games
from lrsga_jax._analysis.diagnose import diagnose
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.sweep import write_runs
from lrsga_jax._cli.text import say, show_table
from lrsga_jax._common.output import Output, as_json, figure_files
from lrsga_jax._common.provenance import provenance
from lrsga_jax._optimizers.dense import random_mixed_blocks
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve import solve
from lrsga_jax._solve.solution import Status, flat_trace
from lrsga_jax._sweep.sweep import sweep

OURS = "MultiLRSGA"
BASELINE = "gradient descent"
RATES = {"learning_rate": 1e-3, "tau": 1.0}  # the paper's
LIMITS: dict[str, Any] = {"tol": 1e-6, "max_steps": 20_000}
REGION = {"learning_rate": np.geomspace(5e-4, 4, 257), "tau": np.linspace(0, 4, 257)}
RECORD_EVERY = 10
SEED_COUNT = 20


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the figures and the numbers.")] = Path("reproduction"),
    seed: Annotated[int, typer.Option(min=0, max=2**30, help="Draws the random mixed blocks of M.")] = 0,
    precision: Precision = None,
) -> None:
    """Make the paper's figure, a map of where the method converges, and its rate beside the theorem's."""
    import pandas as pd

    from lrsga_jax.plot._pages import paper_page, rates_page, region_page
    from lrsga_jax.plot._style import page_style

    figures = figure_files("paper", "region", "rates")
    output = Output(out, [*figures, "paper.csv", "seeds.csv", "region.csv", "record.json"])
    use_precision(precision)
    out.mkdir(parents=True, exist_ok=True)
    game = games.paper()

    def method(learning_rate: Any = RATES["learning_rate"], tau: Any = RATES["tau"], seed: Any = seed) -> Any:
        return multi_lrsga(learning_rate, tau, initial_matrix=random_mixed_blocks(jax.random.key(seed), game.w0))

    optimizers = {OURS: method(), BASELINE: optax.sgd(RATES["learning_rate"])}
    runs = {name: solve(game, one, record_every=RECORD_EVERY, **LIMITS) for name, one in optimizers.items()}
    seeds = sweep(game, method, {"seed": seed + np.arange(SEED_COUNT)}, **LIMITS)
    region = sweep(game, method, REGION, refine=True, **LIMITS)
    theory = diagnose(game, optax.tree.zeros_like(game.w0))

    with page_style():
        output.figure("paper", paper_page(runs))
        output.figure("region", region_page(region, theory, RATES))
        output.figure("rates", rates_page(region, theory))
    paths = []
    for name, solution in runs.items():
        trace = flat_trace(solution)
        columns = {"method": name, "step": trace.steps, "residual": trace.residual}
        paths.append(pd.DataFrame(columns).join(pd.DataFrame(trace.w, columns=["x1", "x2", "y", "z"])))
    output.table("paper.csv", paths)
    write_runs(output, "seeds.csv", seeds)
    write_runs(output, "region.csv", region)

    results = [
        _result(BASELINE, "paper", runs[BASELINE], RATES["learning_rate"], 0.0),
        _result(OURS, f"paper, seed {seed}", runs[OURS], **RATES),
        _result(OURS, f"paper, {SEED_COUNT} seeds", seeds, **RATES),
        _best(BASELINE, region.sel(tau=[0.0])),
        _best(OURS, region),
    ]
    settings = {**RATES, **LIMITS, "record_every": RECORD_EVERY, "seed_count": SEED_COUNT}
    settings |= {"mixed_blocks": "standard normal, from jax.random.key(seed)", "region": REGION}
    record = {"seed": seed, "precision": region.precision, "settings": settings, **provenance()}
    output.text("record.json", as_json(record | {"results": results}) + "\n")
    say(f"Steps until the residual is at most {LIMITS['tol']:g} (over seeds: median and range)\n")
    show_table(["method", "setting", "eta", "tau", "steps"], (_cells(**result) for result in results))
    say(f"\nWrote to {out.resolve()}:\n  {', '.join(path.name for path in output.written)}")


def _result(method: str, setting: str, runs: Any, learning_rate: float, tau: float) -> dict[str, Any]:
    """`runs` is a solution or a sweep. The steps of a run that did not converge are `None`."""
    steps = np.where(
        np.ravel(runs.status) == Status.CONVERGED, np.ravel(runs.steps).astype(int), np.array(None)
    ).tolist()
    return {"method": method, "setting": setting, "learning_rate": learning_rate, "tau": tau, "steps": steps}


def _best(method: str, region: Any) -> dict[str, Any]:
    cell = region.isel(region.steps.where(region.status == Status.CONVERGED, np.inf).argmin(...))
    return _result(method, "best on the grid", cell, float(cell.learning_rate), float(cell.tau))


def _cells(method: str, setting: str, learning_rate: float, tau: float, steps: list[Any]) -> list[str]:
    done = [count for count in steps if count is not None]
    summary = f"{np.median(done):.0f}" if done else "did not converge"
    if done and len(steps) > 1:
        summary += f" ({min(done)} to {max(done)})" + f", {steps.count(None)} failed" * (None in steps)
    return [method, setting, f"{learning_rate:.3g}", f"{tau:.3g}", summary]

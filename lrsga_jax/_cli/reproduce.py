"""`lrsga reproduce`."""

from pathlib import Path
from typing import Annotated

import jax
import numpy as np
import typer

from lrsga_jax._cli import experiment
from lrsga_jax._cli.common import PrecisionOption, say, show_table, use_precision, write_runs
from lrsga_jax._common.output import Output, as_json, figure_files
from lrsga_jax._common.provenance import provenance
from lrsga_jax._solve.trace import flat_trace


def reproduce(
    out: Annotated[Path, typer.Option(help="The folder for the figures and the numbers.")] = Path("reproduction"),
    seed: Annotated[int, typer.Option(min=0, max=2**30, help="Draws the random mixed blocks of M.")] = 0,
    precision: PrecisionOption = None,
) -> None:
    """Make the paper's figure, a map of where the method converges, and its rate beside the theorem's."""
    import pandas as pd

    from lrsga_jax.plot._paper import paper_page, rates_page, region_page
    from lrsga_jax.plot._style import page_style

    figures = figure_files("paper", "region", "rates")
    output = Output(out, [*figures, "paper.csv", "seeds.csv", "region.csv", "record.json"])
    use_precision(precision)
    out.mkdir(parents=True, exist_ok=True)
    result = experiment.run(seed)
    summary = result.summary()

    with page_style():
        output.figure("paper", paper_page(result.runs))
        output.figure("region", region_page(result.region, result.theory, experiment.RATES))
        output.figure("rates", rates_page(result.region, result.theory))
    traces = {name: flat_trace(solution) for name, solution in result.runs.items()}
    rows = (
        [name, step, residual, *w]
        for name, trace in traces.items()
        for step, residual, w in zip(trace.steps.tolist(), trace.residual.tolist(), trace.w.tolist(), strict=True)
    )
    output.table("paper.csv", [pd.DataFrame(rows, columns=["method", "step", "residual", "x1", "x2", "y", "z"])])
    write_runs(output, "seeds.csv", result.seeds)
    write_runs(output, "region.csv", result.region)
    with output.file("record.json") as path:
        record = {"seed": seed, "precision": result.region.attrs["precision"], "settings": experiment.SETTINGS}
        path.write_text(as_json(record | provenance(jax.devices()[0]) | {"results": summary}) + "\n", "utf-8")

    say(f"Steps until the residual is at most {experiment.SETTINGS['tol']:g} (over seeds: median and range)\n")
    show_table(
        ["method", "setting", "eta", "tau", "steps"],
        (
            [row["method"], row["setting"], f"{row['learning_rate']:.3g}", f"{row['tau']:.3g}", _steps(row["steps"])]
            for row in summary
        ),
    )
    say(f"\nWrote to {out.resolve()}:\n  {', '.join(path.name for path in output.written)}")


def _steps(steps: list[int | None]) -> str:
    done = [count for count in steps if count is not None]
    if not done:
        return "did not converge"
    spread = f" ({min(done)} to {max(done)})" if len(steps) > 1 else ""
    return f"{np.median(done):.0f}{spread}" + (f", {len(steps) - len(done)} failed" if done != steps else "")

"""`compare`: several methods on one game, each tuned with the same effort and from the same starts.

`run_comparison` leads through the modules. `methods` says what is tuned, and `conditions` measures the game and judges
where runs end. `contest` tunes each method and runs its best setting again. `report` scores the results into a table,
and draws them. Those last two need pandas and Matplotlib, so they load on first use.

`tune`, the search for MultiLRSGA's rates alone, lives here too.
"""

from __future__ import annotations

import dataclasses
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrsga_jax._common.names import places_in_user_code
from lrsga_jax._common.output import Output, is_watched, local_path
from lrsga_jax._compare.conditions import Conditions, Ends, Options
from lrsga_jax._compare.methods import Method, default_names, entrant
from lrsga_jax._game.game import Game, check_game, has_samples
from lrsga_jax._game.players import PyTree
from lrsga_jax._optimizers.by_name import METHODS, Build

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from lrsga_jax._compare.report import Report


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. Printed, or in a notebook, it shows its table with the notes.

    Attributes:
        table: A row for each label, with the columns of `table.csv`.
        runs: A sweep for each label of a method that ran. With a budget it has the curves at the best setting, and
            otherwise every setting that was tried, with NaN between those of different grids.
    """

    table: pd.DataFrame
    runs: dict[str, xr.Dataset]
    _report: Report

    def __repr__(self) -> str:
        return self._report.as_text()

    def _repr_html_(self) -> str:
        return self._report.as_html()


def compare(
    game: Game,
    methods: Sequence[str | Build] | Mapping[str, str | Build] | None = None,
    *,
    budget: int | None = None,
    metric: Callable[..., Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    starts: PyTree = Options.starts,
    seed: int = Options.seed,
    seeds: int = Options.seeds,
    settings: int = Options.settings,
    tol: float | None = None,
    max_steps: int = Options.max_steps,
    progress: bool | None = None,
) -> Comparison:
    """Tune several methods on a game with the same effort and from the same starts, and compare them.

    Without a budget, by the evaluations of F that each needs to reach a Nash equilibrium. With one, by their error.

    Args:
        game: The game. With `sample` there is always a budget, by default `max_steps`.
        methods: A list, or a dict from labels. Each is a name as in a sweep file, such as `"sga"` or
            `"lookahead(extragradient, steps=3)"`, or a function from rates to an optimizer. By default, the usual ones.
        budget: The evaluations of F that a run may spend.
        metric: With a budget, `metric(run)` gives the error in place of the residual. `run` is as for `track`.
        out: A folder for the tables, the figures and the sweeps. The same call resumes.
        starts: How many: the game's own, and random ones around it. Or the starts themselves, as for `sweep`.
        seed: Draws the random starts.
        seeds: How many runs from each start, on a game with `sample`.
        settings: How many each method may try: a square number. From 36 up, they are spent on a coarse grid and then
            on three fine ones.
        tol: The residual at which a run stops. By default a run ends near a stationary point, as in `solve`, and with
            a budget it goes on.
        max_steps: The most updates in a run, without a budget.
        progress: Whether to show the progress. By default, only on a terminal or in a notebook.

    Returns:
        A result with `.table`, a pandas `DataFrame` with a row for each label, and `.runs`, a dict of sweeps. A method
        that raises an error gets a warning, and a row that says why.

    Example:
        >>> result = lrsga.compare(lrsga.games.bilinear(), {"plain": "sgd", "SGA": "sga"}, budget=100, settings=16)
        >>> list(result.table.index)
        ['SGA', 'plain']
    """
    check_game(game)
    folder = None if out is None else local_path(out)
    options = Options(starts, seed, settings, tol, max_steps, budget, seeds, metric, folder, progress)
    given: Any = default_names(game) if methods is None else methods
    if isinstance(given, str) or callable(given) or hasattr(given, "init"):  # one alone, or by mistake an optimizer
        given = [given]
    if isinstance(given, Mapping):
        entrants = [entrant(game, method, str(label)) for label, method in given.items()]
    else:
        entrants = [entrant(game, method) for method in given]
    result = run_comparison(game, entrants, options)
    for label, failure in result.table.notes.drop(result.runs).items():
        warnings.warn(f"{label} failed, and has no numbers in the comparison. {failure}", stacklevel=2)
    return result


def run_comparison(
    game: Game,
    methods: list[Method],
    options: Options,
    title: str = "the game",
    origin: Callable[..., Any] = dict,
) -> Comparison:
    """Whatever can be refused is refused before any work.

    `title` names the game in the caption. `origin` gets what is about to become record.json, and gives it back with
    whatever else it should say.
    """
    from lrsga_jax._compare.contest import Entry, finish_race, race, spend_budget
    from lrsga_jax._compare.report import Report, file_names, printable

    labels = [method.label for method in methods]
    if not labels:
        raise ValueError(f"There is no method to compare. Known: {', '.join(METHODS)}.")
    if repeated := [label for label in labels if labels.count(label) > 1]:
        raise ValueError(f"Two methods are called {repeated[0]!r}. Give each a label of its own.")
    if has_samples(game):
        options = dataclasses.replace(options, budget=options.budget or options.max_steps)
    if options.metric and not options.budget:
        raise ValueError("A metric ranks the methods after a budget of evaluations, so give that budget too.")
    output = options.out and Output(options.out, file_names(options))

    def tell(text: str) -> None:
        if is_watched() if options.progress is None else options.progress:
            print(printable(text), file=sys.stderr, flush=True)

    tell("Measuring the game's scale")
    conditions = Conditions(game, options)
    conditions.check()
    ends = None if options.budget else Ends(conditions)
    entries = [Entry(method, conditions) for method in methods]
    for number, entry in enumerate(entries, 1):
        tell(f"[{number}/{len(entries)}] {entry.method.label}")
        try:
            if ends:
                race(entry, ends)
            else:
                spend_budget(entry)
        except OSError:  # the disk's fault, and not the method's
            raise
        except Exception as error:  # one method's error costs the others nothing
            entry.failure = _explanation(error)
    if ends:
        finish_race([entry for entry in entries if not entry.failure], ends)
    else:  # by their median error, and those that failed last
        entries.sort(key=lambda entry: [1] if entry.failure else [0, entry.quartiles[1]])
    report = Report(conditions, entries, title)
    if output:
        report.write(output, origin)
    runs = {entry.method.label: entry.runs for entry in report.finished}
    return Comparison(report.table.infer_objects().set_index("label"), runs, report)


def _explanation(error: Exception) -> str:
    """One line for a table's note, with the last place in a user's file."""
    places = [f" (raised at {Path(file).name}, line {line})" for file, line in places_in_user_code(error, "__main__")]
    return "".join([f"{type(error).__name__}: ", *str(error).strip().splitlines()[:1], *places[-1:]])

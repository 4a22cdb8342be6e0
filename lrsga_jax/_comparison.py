"""`compare`: from methods as users name them to a table, runs and files. The command is a thin layer on this."""

from __future__ import annotations

import dataclasses
import html
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrsga_jax._common.files import local_path
from lrsga_jax._common.names import as_known, places_in_user_code
from lrsga_jax._common.output import Output, as_json, figure_files
from lrsga_jax._common.progress import is_watched
from lrsga_jax._compare import lineup, markup, record, report, standings
from lrsga_jax._compare.host import Host
from lrsga_jax._compare.methods import Method
from lrsga_jax._compare.options import Options
from lrsga_jax._compare.race import Race, race
from lrsga_jax._compare.ranking import Metric, Ranking, rank
from lrsga_jax._game.game import Game, check_game, has_samples
from lrsga_jax._optimizers.by_name import METHODS, Build, find_method
from lrsga_jax._sweep.point import method_name

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_STORES = "sweeps"
_TEXTS = ["table.csv", "table.md", "table.tex", "record.json"]


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The result of `compare`. Printed, or in a notebook, it shows its table with the notes.

    Attributes:
        table: A row for each label, with the columns of `table.csv`.
        runs: A sweep for each label of a method that ran. With a budget it has the curves at the best setting, and
            otherwise every setting.
    """

    table: pd.DataFrame
    runs: dict[str, xr.Dataset]
    _shown: markup.Table

    def __repr__(self) -> str:
        return markup.aligned(self._shown)

    def _repr_html_(self) -> str:
        def row(tag: str, cells: Iterable[str]) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        shown = self._shown
        rows = row("th", shown.header) + "".join(row("td", cells) for cells in shown.plain_rows)
        notes = [shown.caption, *(f"({mark}) {note}" for mark, note in shown.notes.items())]
        body = f"<table>{rows}</table>" + "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'


def compare(
    game: Game,
    methods: Sequence[str | Build] | Mapping[str, str | Build] | None = None,
    *,
    budget: int | None = None,
    metric: Metric | None = None,
    out: str | os.PathLike[str] | None = None,
    starts: int = Options.starts,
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
        starts: How many: the game's own, and random ones around it.
        seed: Draws those starts.
        seeds: How many runs from each start, on a game with `sample`.
        settings: How many each method may try: a square number.
        tol: The residual at which a run stops. By default about 1e-6, and with a budget 0.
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
    options = Options(starts, seed, settings, tol, max_steps, budget, seeds).checked()

    def tell(text: str) -> None:
        if is_watched() if progress is None else progress:
            print(text, file=sys.stderr, flush=True)

    study = Study(game, options, metric, None if out is None else local_path(out))
    result = study.run(_entrants(game, methods, tell), tell, progress, "the game")
    for label, failure in study.failures.items():
        warnings.warn(f"{label} failed, and has no numbers in the comparison. {failure}", stacklevel=2)
    return result


def _entrants(game: Game, methods: Any, tell: Callable[[str], object]) -> list[Method]:
    if methods is None:
        return default_methods(game, tell)
    methods = [methods] if isinstance(methods, str) or callable(methods) or hasattr(methods, "init") else methods
    pairs = methods.items() if isinstance(methods, Mapping) else [(None, method) for method in methods]
    return [entrant(game, method, None if label is None else str(label)) for label, method in pairs]


def default_methods(game: Game, tell: Callable[[str], object]) -> list[Method]:
    names, too_slow = lineup.default_names(game)
    for name in too_slow:
        tell(f"{name} is slow with so many players, so it runs only if it is named.")
    return [lineup.built_in(name, game) for name in names]


def entrant(game: Game, method: str | Build, label: str | None) -> Method:
    if isinstance(method, str):
        name = as_known(method, METHODS)
        return lineup.fitted(name, find_method(name, Path()), game, label)
    if known := [name for name, build in METHODS.items() if build is method]:
        return lineup.fitted(known[0], method, game, label)
    if not callable(method):
        raise TypeError(
            f"A method must be a name, or a function from rates to an optimizer, but got {type(method).__name__}. "
            "Pass multi_lrsga to have it tuned, or lambda: multi_lrsga(0.1) for fixed rates."
        )
    return Method.of(label or method_name(method), method, label)


class Study:
    """One comparison. Whatever can be refused is refused before any work."""

    def __init__(self, game: Game, options: Options, metric: Metric | None, out: Path | None) -> None:
        if options.budget is None and has_samples(game):
            options = dataclasses.replace(options, budget=options.max_steps)
        if metric is not None and options.budget is None:
            raise ValueError("A metric ranks the methods after a budget of evaluations, so give that budget too.")
        if metric is not None and not callable(metric):
            raise TypeError("metric must be a function of a run, as in lambda run: optax.tree.norm(run.w).")
        self.game, self.options, self.metric, self.failures = game, options, metric, dict[str, str]()
        stems = ["residuals", "regions"] if options.budget is None else ["errors"]
        self.output = None if out is None else Output(out, [*_TEXTS, f"{stems[0]}.csv", *figure_files(*stems)])
        if out is not None and (out / _STORES).is_file():
            raise ValueError(f"{out / _STORES} is a file, where the sweeps need a folder. Move it, or write elsewhere.")

    def run(
        self,
        methods: list[Method],
        tell: Callable[[str], object],
        progress: bool | None,
        title: str,
        origin: Callable[[Options], dict[str, Any]] = lambda options: {},
    ) -> Comparison:
        """`origin` gives what else the record should say, from the options with the tolerance that was used."""
        import pandas as pd

        labels = [method.label for method in methods]
        if not methods:
            raise ValueError(f"There is no method to compare. Known: {', '.join(METHODS)}.")
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"Two methods are called {repeated[0]!r}. Give each a label of its own.")
        host = Host(None if self.output is None else self.output.folder / _STORES, tell, _explanation, progress)
        found = self._ranked(methods, host, title) if self.options.budget else self._raced(methods, host, title)
        if self.output is not None:
            found.write(self.output, origin(found.options))
        table = pd.DataFrame(found.rows).set_index("label")
        return Comparison(table, found.runs, found.table)

    def _raced(self, methods: list[Method], host: Host, title: str) -> _Findings:
        result: Race = race(self.game, methods, self.options, host)
        conditions, runs = result.conditions, {}
        for entry in result.entries:
            if entry.error is not None:
                self.failures[entry.method.label] = entry.error
            elif entry.search is not None:
                runs[entry.method.label] = entry.search.runs
            else:
                starts = conditions.start_trees
                runs[entry.method.label], _ = host.sweep(conditions.limits, self.game, entry.method, {}, starts=starts)

        def draw(output: Output) -> None:
            from lrsga_jax._compare.figures import regions_page, residuals_page

            output.table("residuals.csv", [_frame(record.curve_rows(result), record.CURVE_HEADER)])
            output.figure("residuals", residuals_page(result))
            output.figure("regions", regions_page(result))

        rows = [*map(report.numbers, result.entries)]
        options = dataclasses.replace(self.options, tol=conditions.limits.tol)
        return _Findings(options, rows, report.table(result, title), runs, record.record(result), draw)

    def _ranked(self, methods: list[Method], host: Host, title: str) -> _Findings:
        result: Ranking = rank(self.game, methods, self.options, self.metric, host)
        self.failures = {entry.method.label: entry.failure for entry in result.entries if entry.failure is not None}
        runs = {entry.method.label: entry.runs for entry in result.entries if entry.runs is not None}

        def draw(output: Output) -> None:
            from lrsga_jax._compare.figures import errors_page

            output.table("errors.csv", [_frame(standings.curve_rows(result), standings.CURVE_HEADER)])
            output.figure("errors", errors_page(runs, result.curve))

        rows, table = standings.numbers(result), standings.table(result, title)
        return _Findings(self.options, rows, table, runs, standings.record(result), draw)


@dataclasses.dataclass(frozen=True)
class _Findings:
    options: Options
    rows: list[dict[str, Any]]
    table: markup.Table
    runs: dict[str, xr.Dataset]
    record: dict[str, Any]
    draw: Callable[[Output], None]  # the curves and the figures

    def write(self, output: Output, origin: dict[str, Any]) -> None:
        output.table("table.csv", [_frame(self.rows, list(self.rows[0]))])
        texts = {"table.md": markup.markdown(self.table), "table.tex": markup.latex(self.table)}
        for name, text in (texts | {"record.json": as_json(origin | self.record) + "\n"}).items():
            with output.file(name) as path:
                path.write_text(text, "utf-8")
        self.draw(output)


def _explanation(error: Exception) -> str:
    """One line for a table's note, with the last place in a user's file."""
    places = [f" (raised at {Path(file).name}, line {line})" for file, line in places_in_user_code(error, "__main__")]
    return "".join([f"{type(error).__name__}: ", *str(error).strip().splitlines()[:1], *places[-1:]])


def _frame(rows: Iterable[Any], header: Sequence[str]) -> pd.DataFrame:
    import pandas as pd

    return pd.DataFrame(rows, columns=header, dtype=object)

"""`lrsga compare`."""

import hashlib
import shlex
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from lrsga_jax._cli.common import PrecisionOption, say, show_table, use_precision
from lrsga_jax._cli.output import Output, as_json, figure_files
from lrsga_jax._compare import Budget, Comparison, lineup, markup, report
from lrsga_jax._compare import compare as run_comparison
from lrsga_jax._compare.methods import Method
from lrsga_jax._compare.record import CURVE_HEADER, curve_rows, record
from lrsga_jax._files.names import GAMES, USER_MODULE, as_known, find_function, find_game
from lrsga_jax._game.game import Game
from lrsga_jax._optimizers.catalogue import METHODS

_STORES = "sweeps"
_FILES = ["table.csv", "table.md", "table.tex", "residuals.csv", "record.json", *figure_files("residuals", "regions")]


def compare(
    game: Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")],
    out: Annotated[Path, typer.Option(help="The folder for the tables, the figures and the sweeps.")],
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method's name, as in a sweep file, or file.py:name. Repeat it, or separate names by commas. "
            "By default implicit_lrsga, multi_lrsga and the usual rivals."
        ),
    ] = None,
    starts: Annotated[int, typer.Option(help="The game's own start, and random ones around it.")] = Budget.starts,
    seed: Annotated[int, typer.Option(help="Draws the random starts.")] = Budget.seed,
    settings: Annotated[int, typer.Option(help="How many each method may try: a square number.")] = Budget.settings,
    tol: Annotated[
        float | None,
        typer.Option(help="The residual to reach. By default 1e-6, adapted to small losses and to the precision."),
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most updates in a run.")] = Budget.max_steps,
    precision: PrecisionOption = None,
) -> None:
    """Tune methods on a game with the same budget, and write the tables and figures that compare them.

    The same command resumes an interrupted comparison. Exits with 1 if a method raised an error.
    """
    budget = Budget(starts, seed, settings, tol, max_steps)
    use_precision(precision)
    output, game = Output(out, _FILES), as_known(game, GAMES)
    if (out / _STORES).is_file():
        raise ValueError(f"{out / _STORES} is a file, where the sweeps need a folder. Move it, or write elsewhere.")
    found = find_game(game, Path())
    names, too_slow = (_split(method), []) if method else lineup.default_names(found)
    methods = [_method(name, names, found) for name in names]
    origin = {"game": game, "files": _digests([game, *names])}
    out.mkdir(parents=True, exist_ok=True)
    for name in too_slow:
        say(f"{name} is slow with so many players, so it runs only if --method names it.", error=True)
    try:
        comparison = run_comparison(
            found, methods, budget, out / _STORES, lambda text: say(text, error=True), _explanation
        )
        table = report.table(comparison, _short(game))
        _show(comparison, table)
        _write(comparison, table, output, {"command": _command(comparison, game, out)} | origin)
    except KeyboardInterrupt:
        say("Interrupted. Finished runs are kept: run the same command to resume.", error=True)
        raise typer.Exit(130) from None
    say(f"\nWrote {', '.join(path.name for path in output.written)} in {out}")
    if any(entry.error is not None for entry in comparison.entries):
        raise typer.Exit(1)


def _file_of(reference: str) -> Path:
    return Path(reference.rpartition(":")[0]).expanduser()


def _split(given: list[str]) -> list[str]:
    """A comma separates names, unless it is in the name of a file that exists."""
    parts = (part for one in given for part in ([one] if _file_of(one).is_file() else one.split(",")))
    if not (names := list(dict.fromkeys(as_known(part, METHODS) for part in parts if part.strip()))):
        raise ValueError(f"--method is empty. Known: {', '.join(METHODS)}. Or name your own as file.py:name.")
    return names


def _short(reference: str) -> str:
    """Without its folder, which has no place in a paper."""
    return f"{_file_of(reference).name}:{reference.rpartition(':')[2]}" if ":" in reference else reference


def _method(name: str, names: list[str], game: Game) -> Method:
    if name in METHODS:
        return lineup.built_in(name, game)
    build = find_function(name, Path(), "method", METHODS)
    return Method.of(name, build, _short(name) if list(map(_short, names)).count(_short(name)) == 1 else name)


def _digests(references: list[str]) -> dict[str, str]:
    """Of the named files, and of the modules that they imported from their folders."""
    files = {str(_file_of(one)): _file_of(one).resolve() for one in references if ":" in one}
    folders = {path.parent: Path(name).parent for name, path in files.items()}
    for name, module in list(sys.modules.items()):
        path, top = Path(str(getattr(module, "__file__", ""))), name.partition(".")[0]
        for folder, given in folders.items():
            is_neighbour = path == folder / f"{top}.py" or path.is_relative_to(folder / top)
            if is_neighbour and top != "lrsga_jax" and path.is_file():
                files[str(given / path.relative_to(folder))] = path
    return {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}


def _explanation(error: Exception) -> str:
    """One line for a table's note, with the last place in a user's file."""
    places = [
        f" (raised at {Path(frame.f_code.co_filename).name}, line {line})"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith(USER_MODULE)
    ]
    return "".join([f"{type(error).__name__}: ", *str(error).strip().splitlines()[:1], *places[-1:]])


def _command(comparison: Comparison, game: str, out: Path) -> str:
    """With every default spelled out, since defaults may change."""
    budget, conditions = comparison.budget, comparison.conditions
    flags = [("method", entry.method.name) for entry in comparison.entries]
    values: dict[str, object] = {
        "starts": budget.starts,
        "seed": budget.seed,
        "settings": budget.settings,
        "tol": conditions.limits.tol,
    }
    values |= {"max-steps": budget.max_steps, "precision": "float64" if jax.config.jax_enable_x64 else "float32"}  # type: ignore[attr-defined]
    words = (word for flag, value in [("out", out), *flags, *values.items()] for word in (f"--{flag}", str(value)))
    return shlex.join(["lrsga", "compare", game, *words])


def _show(comparison: Comparison, table: report.Table) -> None:
    """The columns that fit a terminal. The files hold the rest."""
    columns = {0: "method", 2: "solved", 3: "evaluations", 5: "ms", 7: "% of grid", 8: "tuning"}
    say()
    rows = (report.marked(row, f" ({mark})" * bool(mark)) for row, mark in zip(table.rows, table.marks, strict=True))
    show_table(columns.values(), ([row[column] for column in columns] for row in rows))
    for mark, note in table.notes.items():
        say(f"({mark}) Warning: {note}")
    if any(entry.edges for entry in comparison.entries):
        say("To widen a range, name a function of your own that has `ranges`, as docs/comparing.md shows.")


def _write(comparison: Comparison, table: report.Table, output: Output, origin: dict[str, Any]) -> None:
    from lrsga_jax.plot._compare import regions_page, residuals_page

    rows = [report.numbers(entry) for entry in comparison.entries]
    output.table("table.csv", rows[0], (row.values() for row in rows))
    output.table("residuals.csv", CURVE_HEADER, curve_rows(comparison))
    texts = {"table.md": markup.markdown(table), "table.tex": markup.latex(table)}
    for name, text in (texts | {"record.json": as_json(origin | record(comparison)) + "\n"}).items():
        with output.file(name) as path:
            path.write_text(text, "utf-8")
    output.figure("residuals", residuals_page(comparison))
    output.figure("regions", regions_page(comparison))

"""`lrsga compare`."""

import dataclasses
import hashlib
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

from lrsga_jax._cli.games import GAMES, find_game
from lrsga_jax._cli.output import say, show_table
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._common.names import as_known, file_of, find_function
from lrsga_jax._compare import Comparison, run_comparison
from lrsga_jax._compare.conditions import Options
from lrsga_jax._compare.methods import Method, default_names, entrant
from lrsga_jax._game.game import Game
from lrsga_jax._optimizers.by_name import METHODS, split_at_commas


def compare(
    game: Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")],
    out: Annotated[Path, typer.Option(help="The folder for the tables, the figures and the sweeps.")],
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method's name, as in a sweep file, or file.py:name, with LABEL= in front if you like. "
            "Repeat it, or separate names by commas. "
            "By default implicit_lrsga, multi_lrsga and the usual rivals."
        ),
    ] = None,
    starts: Annotated[int, typer.Option(help="The game's own start, and random ones around it.")] = Options.starts,
    seed: Annotated[int, typer.Option(help="Draws the random starts.")] = Options.seed,
    settings: Annotated[int, typer.Option(help="How many each method may try: a square number.")] = Options.settings,
    tol: Annotated[
        float | None,
        typer.Option(help="The residual to reach. By default 1e-6, adapted to small losses and to the precision."),
    ] = None,
    max_steps: Annotated[int, typer.Option(help="The most updates in a run.")] = Options.max_steps,
    precision: Precision = None,
    budget: Annotated[
        int | None, typer.Option(help="Rank the methods by their error after so many evaluations of F.")
    ] = None,
    metric: Annotated[
        str | None, typer.Option(help="With --budget: file.py:name of a function of a run, which gives that error.")
    ] = None,
    seeds: Annotated[int, typer.Option(help="Runs from each start, on a game with noise.")] = Options.seeds,
) -> None:
    """Tune methods on a game with the same effort, and write the tables and figures that compare them.

    The same command resumes an interrupted comparison. Exits with 1 if a method raised an error.
    """
    options = Options(starts, seed, settings, tol, max_steps, budget, seeds, out=out).checked(as_flags=True)
    use_precision(precision)
    game = as_known(game, GAMES)
    found = find_game(game)
    if metric is not None:
        options = dataclasses.replace(options, metric=find_function(metric, Path(), "metric", {}))
    given = _split(method) if method else default_names(found)
    methods = [_method(one, given, found) for one in given]

    def origin(record: dict[str, Any]) -> dict[str, Any]:
        command = _command(game, out, given, record, metric)
        return {"command": command, "game": game, "files": _digests([game, metric or "", *_references(given)])} | record

    try:
        result = run_comparison(found, methods, options, _short(game), origin)
    except KeyboardInterrupt:
        say("Interrupted. Finished runs are kept: run the same command to resume.", error=True)
        raise typer.Exit(130) from None
    _show(result)
    say(f"\nWrote the tables, the figures and record.json in {out}")
    if len(result.runs) < len(methods):
        raise typer.Exit(1)


def _split(given: list[str]) -> list[str]:
    """A comma separates names, unless it is within brackets or in the name of a file that exists."""
    parts = (part for one in given for part in ([one] if file_of(one).is_file() else split_at_commas(one)))
    if not (names := list(dict.fromkeys(as_known(part, METHODS) for part in parts))):
        raise ValueError(f"--method is empty. Known: {', '.join(METHODS)}. Or name your own as file.py:name.")
    return names


def _short(reference: str) -> str:
    """Without its folder, which has no place in a paper."""
    is_file = file_of(reference).is_file()
    return f"{file_of(reference).name}:{reference.rpartition(':')[2]}" if is_file else reference


def _unlabelled(given: str) -> tuple[str | None, str]:
    """The parts of `label=method`. The sign in a setting, such as `memory=5`, stands within an open bracket."""
    found = None if file_of(given).is_file() else re.fullmatch(r"((?:[^=(]|\([^()]*\))+)=(.+)", given)
    return (None, given) if found is None else (found[1].strip(), found[2].strip())


def _method(given: str, names: list[str], game: Game) -> Method:
    label, name = _unlabelled(given)
    if label is None and _short(name) != name and list(map(_short, names)).count(_short(name)) == 1:
        label = _short(name)
    return entrant(game, name, label)


def _references(methods: list[str]) -> Iterator[str]:
    """The names of methods, and of those inside their wrappers."""
    for given in methods:
        _, name = _unlabelled(given)
        yield from [name] if file_of(name).is_file() else map(str.strip, re.split(r"[(),]", name))


def _digests(references: list[str]) -> dict[str, str]:
    """Of the named files, and of the modules that they imported from their folders."""
    files = {str(file_of(one)): file_of(one).resolve() for one in references if file_of(one).is_file()}
    folders = {path.parent: Path(name).parent for name, path in files.items()}
    for name, module in list(sys.modules.items()):
        path, top = Path(str(getattr(module, "__file__", ""))), name.partition(".")[0]
        for folder, given in folders.items():
            is_neighbour = path == folder / f"{top}.py" or path.is_relative_to(folder / top)
            if is_neighbour and top != "lrsga_jax" and path.is_file():
                files[str(given / path.relative_to(folder))] = path
    return {name: hashlib.sha256(path.read_bytes()).hexdigest() for name, path in files.items()}


def _command(game: str, out: Path, methods: list[str], record: dict[str, Any], metric: str | None) -> str:
    """With every default spelled out, since defaults may change."""
    flags: list[tuple[str, object]] = [("out", out), *(("method", method) for method in methods)]
    if record["budget"]:
        flags += [("budget", record["budget"]), ("metric", metric), ("seeds", record["seeds"])]
    record = record | {"tol": record["tol"] or None}  # the default of 0 within a budget cannot be typed
    names = ("starts", "seed", "settings", "tol", "max_steps", "precision")
    flags += [(name.replace("_", "-"), record[name]) for name in names]
    words = (word for flag, value in flags if value is not None for word in (f"--{flag}", str(value)))
    return shlex.join(["lrsga", "compare", game, *words])


def _show(result: Comparison) -> None:
    """The columns that fit a terminal. The files hold the rest."""
    report = result._report
    cells = report.cells.drop(columns=["best setting", "per step", "compile, s", "steps"], errors="ignore")
    say()
    show_table(cells.columns, cells.values)
    for note in report.notes:
        say(note.replace(")", ") Warning:", 1))
    if any("wider range" in note for note in report.notes):
        say("To widen a range, name a function of your own that has `ranges`, as docs/comparing.md shows.")

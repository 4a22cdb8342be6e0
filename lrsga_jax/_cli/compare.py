"""`lrsga compare`: `lrsga.compare` for a game and methods that are named on the command line.

The command also adds to `record.json` what it takes to repeat it: its own line, and digests of the user's files.
"""

import hashlib
import re
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from lrsga_jax._cli.games import GAMES, GameName, find_game
from lrsga_jax._cli.settings import Precision, use_precision
from lrsga_jax._cli.starts import read_file
from lrsga_jax._cli.sweep import Size, Style, read_size, read_style
from lrsga_jax._cli.text import is_number, say, show_table
from lrsga_jax._common.names import as_known, file_of, find_function
from lrsga_jax._compare import run_comparison
from lrsga_jax._compare.conditions import Options
from lrsga_jax._compare.methods import default_names, entrant
from lrsga_jax._game.players import Players
from lrsga_jax._optimizers.by_name import METHODS, split_at_commas


def compare(
    game: GameName,
    out: Annotated[Path, typer.Option(help="The folder for the tables, the figures and the sweeps.")],
    method: Annotated[
        list[str] | None,
        typer.Option(
            help="A method's name, as in a sweep file, or file.py:name, with LABEL= in front if you like. "
            "Repeat it, or separate names by commas. "
            "By default implicit_lrsga, multi_lrsga and the usual rivals."
        ),
    ] = None,
    starts: Annotated[
        str,
        typer.Option(
            metavar="COUNT|FILE", help="So many: the game's own and random ones around it. Or a table of them."
        ),
    ] = str(Options.starts),
    seed: Annotated[int, typer.Option(help="Draws the random starts.")] = Options.seed,
    settings: Annotated[int, typer.Option(help="How many each method may try: a square number.")] = Options.settings,
    tol: Annotated[
        float | None,
        typer.Option(help="The residual to reach. By default none: a run ends near a stationary point."),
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
    style: Style = None,
    size: Size = None,
) -> None:
    """Tune methods on a game with the same effort, and write the tables and figures that compare them.

    The same command resumes an interrupted comparison. Exits with 1 if a method raised an error.
    """
    use_precision(precision)
    game = as_known(game, GAMES)
    function = None if metric is None else find_function(metric, Path(), "metric", {})
    found = find_game(game)
    points = (
        float(starts) if is_number(starts) else Players.of(found.w0).unflatten(read_file(Path(starts), found.w0, say))
    )
    looks = style and read_style(style), size and read_size(size)
    options = Options(points, seed, settings, tol, max_steps, budget, seeds, function, out, None, *looks)
    given = _split(method) if method else default_names(found)
    labelled = [*map(_unlabelled, given)]
    # A file's method is labelled without its folder, unless that is all that tells it from another.
    short_names = [_short(name) for _, name in labelled]
    methods = [
        entrant(found, name, label or (short if short != name and short_names.count(short) == 1 else None))
        for (label, name), short in zip(labelled, short_names, strict=True)
    ]

    def origin(record: dict[str, Any]) -> dict[str, Any]:
        # Every default is spelled out, since defaults may change.
        names = ["budget", "seeds"] if record["budget"] else []
        names += ["seed", "settings", "tol", "max_steps", "precision"]
        flags = [("out", out), *(("method", one) for one in given), ("metric", metric), ("starts", starts)]
        flags += [("style", style), ("size", size)]
        words = ["lrsga", "compare", game]
        for name, value in flags + [(name, record[name]) for name in names]:
            if value is not None and (name, value) != ("tol", 0):  # that default of a budget cannot be typed
                words += f"--{name.replace('_', '-')}", str(value)
        files = _digests([game, metric or "", f"{starts}:", *(name for _, name in labelled)])
        return {"command": shlex.join(words), "game": game, "files": files} | record

    try:
        result = run_comparison(found, methods, options, _short(game), origin)
    except KeyboardInterrupt:
        say("Interrupted. Finished runs are kept: run the same command to resume.", error=True)
        raise
    report = result._report
    say()
    # These columns do not fit a terminal. The files hold them.
    cells = report.cells.drop(columns=["best setting", "per step", "compile, s", "steps"], errors="ignore")
    show_table(cells.columns.str.replace(" ", "\n"), cells.values)
    for note in report.notes:
        say(note.replace(")", ") Warning:", 1))
    if "wider range" in " ".join(report.notes):
        say("To widen a range, name a function of your own that has `ranges`, as docs/comparing.md shows.")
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
    return Path(reference).name if file_of(reference).is_file() else reference


def _unlabelled(given: str) -> tuple[str | None, str]:
    """The parts of `label=method`. The sign in a setting, such as `memory=5`, stands within an open bracket."""
    found = None if file_of(given).is_file() else re.fullmatch(r"((?:[^=(]|\([^()]*\))+)=(.+)", given)
    return (None, given) if found is None else (found[1].strip(), found[2].strip())


def _digests(references: list[str]) -> dict[str, str]:
    """Of the files that are named, also inside a wrapper, and of the modules that they imported from their folders."""
    parts = [part.strip() for reference in references for part in (reference, *re.split(r"[(),]", reference))]
    files = {file: file.resolve() for file in map(file_of, parts) if file.is_file()}  # by the paths that were given
    for given, folder in {file.parent: path.parent for file, path in files.items()}.items():
        for name, module in sys.modules.copy().items():
            path = Path(str(getattr(module, "__file__", "")))
            package = name.partition(".")[0]
            if package != "lrsga_jax" and (path == folder / f"{package}.py" or path.is_relative_to(folder / package)):
                files[given / path.relative_to(folder)] = path
    return {str(file): hashlib.sha256(path.read_bytes()).hexdigest() for file, path in files.items() if path.is_file()}

"""The `lrsga` command. Each of its commands parses its flags, calls the library and prints.

A command reports bad input by raising an error. `main` prints that as one message, and exits with 2.
"""

import sys
from typing import Annotated

import typer

from lrsga_jax._cli import check, compare, games, reproduce, solve, sweep
from lrsga_jax._cli.settings import use_cache
from lrsga_jax._cli.text import say
from lrsga_jax._common.checks import explaining_exhaustion
from lrsga_jax._common.names import places_in_user_code
from lrsga_jax._common.output import disk_remedy
from lrsga_jax._common.provenance import VERSION

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for _command in reproduce.reproduce, solve.solve, sweep.sweep, sweep.plot, games.games, check.check, compare.compare:
    app.command()(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        say(VERSION)
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
    no_cache: Annotated[
        bool,
        typer.Option("--no-cache", envvar="LRSGA_NO_CACHE", help="Keep no compiled code in the user's cache folder."),
    ] = False,
) -> None:
    """Find Nash equilibria of differentiable games with MultiLRSGA."""
    # One of these tests the compiler, and the other reports how long it takes.
    if not no_cache and context.invoked_subcommand not in ("check", "compare"):
        use_cache()


def main(arguments: list[str] | None = None) -> None:
    try:
        with explaining_exhaustion("Use fewer starts, a coarser grid or a smaller game."):
            app(arguments, prog_name="lrsga")
    except Exception as error:
        say(f"Error: {_message(error)}{_place_in_user_code(error)}", error=True)
        sys.exit(2)


def _message(error: Exception) -> object:
    if isinstance(error, OSError) and error.filename and (remedy := disk_remedy(error)):
        return f"Cannot write {error.filename}: {error.strerror}. {remedy}, then run the command again."
    if isinstance(error, OSError) and error.strerror and not error.filename:
        return error.strerror
    speaks_for_itself = isinstance(error, ValueError | TypeError | OSError | MemoryError | RuntimeError)
    return error if speaks_for_itself else f"{type(error).__name__}: {error}"


def _place_in_user_code(error: BaseException | None) -> str:
    if error is None:
        return ""
    places = places_in_user_code(error)
    return "\n(raised at {}, line {})".format(*places[-1]) if places else _place_in_user_code(error.__cause__)

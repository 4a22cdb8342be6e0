"""`lrsga games`, and how the other commands find the game that a user names."""

import inspect
import textwrap
from pathlib import Path
from typing import Annotated, Any

import typer

from lrsga_jax import games as catalogue
from lrsga_jax._cli.text import say
from lrsga_jax._common.names import find
from lrsga_jax._game.game import Game, has_constraints, has_sets
from lrsga_jax._game.players import Players

GAMES = {name: getattr(catalogue, name) for name in catalogue.__all__}
GameName = Annotated[str, typer.Argument(help="A name from `lrsga games`, or file.py:name, which runs that file.")]


def games() -> None:
    """List the catalogue of games, with their sources and solutions."""
    for name, build in GAMES.items():
        game = build()
        players = Players.of(game.w0)
        sets = ", strategy sets" * has_sets(game) + ", shared constraints" * has_constraints(game)
        say(f"{name}: {players.count} player{'s' * (players.count > 1)}, {players.dimension} variables{sets}")
        for index, paragraph in enumerate(inspect.cleandoc(build.__doc__).split("\n\n")):
            if index == 0 or paragraph.startswith(("Source:", "Solution:")):
                say(textwrap.indent(textwrap.fill(paragraph, 92), "    "))
        say()


def find_game(reference: str) -> Game:
    return as_game(reference, find(reference, Path(), "game", GAMES))


def as_game(reference: str, found: Any, /, **settings: Any) -> Game:
    game = found(**settings) if callable(found) else found
    if not isinstance(game, Game):
        raise ValueError(f"{reference} must be a Game, or a function that gives one, but got {type(game).__name__}.")
    return game

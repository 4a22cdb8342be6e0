"""`lrsga games`."""

import inspect
import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lrsga_jax import games as catalogue
from lrsga_jax._cli.common import say
from lrsga_jax._common.names import find
from lrsga_jax._game.game import Game, has_constraints, has_sets
from lrsga_jax._game.players import Players

GAMES = {name: getattr(catalogue, name) for name in catalogue.__all__}


def games() -> None:
    """List the catalogue of games, with their sources and solutions."""
    for name, build in GAMES.items():
        game = build()
        players = Players.of(game.w0)
        sets = ", strategy sets" if has_sets(game) else ""
        sets += ", shared constraints" if has_constraints(game) else ""
        say(f"{name}: {players.count} player{'s' * (players.count > 1)}, {players.dimension} variables{sets}")
        summary, *paragraphs = (inspect.getdoc(build) or "").split("\n\n")
        for paragraph in (summary, *(text for text in paragraphs if text.startswith(("Source:", "Solution:")))):
            say(textwrap.fill(paragraph, 96, initial_indent="    ", subsequent_indent="    "))
        say()


def find_game(reference: str, folder: Path) -> Game:
    return as_game(reference, find(reference, folder, "game", GAMES))


def as_game(reference: str, found: Game | Callable[..., Game], **settings: Any) -> Game:
    game = found(**settings) if callable(found) else found
    if not isinstance(game, Game):
        raise ValueError(f"{reference} must be a Game, or a function that gives one, but got {type(game).__name__}.")
    return game

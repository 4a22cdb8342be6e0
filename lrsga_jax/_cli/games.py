"""`lrsga games`."""

import inspect
import textwrap

from lrsga_jax._cli.common import say
from lrsga_jax._files.names import GAMES
from lrsga_jax._game.game import has_constraints, has_sets
from lrsga_jax._game.players import Players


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

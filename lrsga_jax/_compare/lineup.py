"""The library's own methods, as they enter a comparison."""

import functools

from lrsga_jax._compare.methods import Method
from lrsga_jax._game.game import Game
from lrsga_jax._game.players import Players
from lrsga_jax._optimizers.catalogue import KNOWN_METHODS
from lrsga_jax._tune.trials import LARGEST_DENSE, MEMORY


def default_names(game: Game) -> tuple[list[str], list[str]]:
    """Those that are compared, and those that would be with fewer players."""
    usual = {name: known.compared_up_to for name, known in KNOWN_METHODS.items() if known.compared_up_to}
    names = [name for name, most in usual.items() if Players.of(game.w0).count <= most]
    return names, [name for name in usual if name not in names]


def built_in(name: str, game: Game) -> Method:
    build, label, *_ = KNOWN_METHODS[name]
    if name == "multi_lrsga" and Players.of(game.w0).dimension > LARGEST_DENSE:  # as `tune` runs it
        build, label = functools.partial(build, memory=MEMORY), f"{label} (memory={MEMORY})"
    return Method.of(name, build, label)

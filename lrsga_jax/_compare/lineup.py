"""Methods by name, as they enter a comparison: each in the form that is fair to it on this game."""

import dataclasses

from lrsga_jax._common.signatures import keywords
from lrsga_jax._compare.methods import Method
from lrsga_jax._compare.tune.trials import LARGEST_DENSE, MEMORY
from lrsga_jax._game.game import Game, has_samples
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.by_name import KNOWN_METHODS, Build, fixing, known_core
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._solve.choice import implicit_memory


def default_names(game: Game) -> tuple[list[str], list[str]]:
    """Those that are compared, and those that would be with fewer players."""
    usual = {name: known.compared_up_to for name, known in KNOWN_METHODS.items() if known.compared_up_to}
    if has_samples(game):
        del usual["implicit_lrsga"]
    names = [name for name, most in usual.items() if Players.of(game.w0).count <= most]
    return names, [name for name in usual if name not in names]


def built_in(name: str, game: Game) -> Method:
    return fitted(name, KNOWN_METHODS[name].build, game)


def fitted(name: str, build: Build, game: Game, label: str | None = None) -> Method:
    """A known method at the core of `build` gets the form that its users would choose."""
    core = known_core(build)
    is_large = Players.of(game.w0).dimension > LARGEST_DENSE
    form = ""
    shown = KNOWN_METHODS[name].label if name in KNOWN_METHODS else name
    if core is not None and core.build is multi_lrsga and is_large and "memory" in keywords(build).known:
        form = f"memory={MEMORY}"  # as `tune` runs it
        build = fixing(build, {"memory": MEMORY})
        shown = f"{shown} ({form})"
    if build is implicit_lrsga and (memory := implicit_memory(Problem.of(game).players.dimension)):  # as in `solve`
        build = fixing(build, {"memory": memory})
        form = f"memory={memory}"
    return dataclasses.replace(Method.of(name, build, label or shown), form=form)

"""A catalogue of games. Each function gives a `Game` in JAX's default precision; `lrsga games` lists them."""

from lrsga_jax.games._constrained import braess, cournot, matrix_game, river_basin, rock_paper_scissors, unused_action
from lrsga_jax.games._generated import finite_sum, random_monotone, ring
from lrsga_jax.games._small import (
    bilinear,
    dirac_gan,
    false_attractor,
    forsaken,
    four_player,
    iterated_prisoners_dilemma,
    paper,
    several_equilibria,
    tandem,
)

__all__ = [
    "bilinear",
    "braess",
    "cournot",
    "dirac_gan",
    "false_attractor",
    "finite_sum",
    "forsaken",
    "four_player",
    "iterated_prisoners_dilemma",
    "matrix_game",
    "paper",
    "random_monotone",
    "ring",
    "river_basin",
    "rock_paper_scissors",
    "several_equilibria",
    "tandem",
    "unused_action",
]

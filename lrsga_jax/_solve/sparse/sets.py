"""A problem's sets for NumPy: the box, and the projections that are more than one."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._jaxpr.xla import Compiled


class Slopes(NamedTuple):
    """J, the Jacobian of the projection, which is symmetric. For a box it is a diagonal of zeros and ones."""

    matrix: sparse.sparray

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return (self.matrix @ rows.T).T

    def reaction(self, stiffness: np.ndarray) -> sparse.csr_array:
        """S (I − J), the slope of the force with which the sets push back."""
        return sparse.diags_array(stiffness) @ (sparse.eye_array(len(stiffness)) - self.matrix)


@Compiled
def _box(problem: Problem) -> tuple[jax.Array, jax.Array]:
    return problem.box


def host_sets(problem: Problem) -> Sets:
    players = problem.players
    is_mixed = problem.is_mixed
    lower, upper = np.asarray(_box.quick_to_compile()(problem), float)
    rows, columns = ties(problem).nonzero()
    # Each player has a set of their own, so one product gives the column at one place in every player's block of J.
    firsts = np.cumsum(players.sizes) - players.sizes
    places = np.where(is_mixed, np.arange(players.dimension) - firsts[players.owners], 0)
    directions = places == np.arange(places.max() + 1)[:, None]

    def in_jax(method: Callable[..., jax.Array], *arrays: np.ndarray) -> np.ndarray:
        return np.asarray(Compiled(method)(problem, *(array.astype(players.dtype) for array in arrays)), float)

    def project(x: np.ndarray) -> np.ndarray:
        clipped = np.clip(x, lower, upper)
        return np.where(is_mixed, in_jax(Problem.project_flat, x), clipped) if is_mixed.any() else clipped

    def slopes_at(x: np.ndarray, sizes: np.ndarray) -> Slopes:
        if not is_mixed.any():
            return Slopes(sparse.diags_array((x > lower) & (x < upper), dtype=float))
        products = np.nan_to_num(in_jax(Problem.projection_slopes, x, sizes, directions))
        return Slopes(sparse.csr_array((products[places[columns], rows], (rows, columns))))

    return Sets(players, project, is_mixed, slopes_at, (lower, upper), players.dimension - problem.primal.dimension)


def ties(problem: Problem) -> sparse.csr_array:
    """Where J may have entries."""
    coordinates = np.arange(problem.players.dimension)
    groups = np.where(problem.is_mixed, len(coordinates) + problem.players.owners, coordinates)
    members = sparse.csr_array((np.ones(len(groups)), (coordinates, groups)))
    return members @ members.T

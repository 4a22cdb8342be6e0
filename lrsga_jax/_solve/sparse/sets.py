"""A problem's sets for NumPy: the box, and the projections that are more than one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._jaxpr.xla import Compiled

_NOISE = 10  # times the root of ε: how far from 0 or 1 a share of a projection's Jacobian is still that number


class Slopes(NamedTuple):
    """The Jacobian of a projection, J = Q diag(`shares`) Qᵀ. For a box Q is the identity, and each share is 0 or 1."""

    shares: np.ndarray
    axes: sparse.csr_array | None = None  # Q

    def to_axes(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.axes is None else self.axes.T @ vector

    def from_axes(self, vector: np.ndarray) -> np.ndarray:
        return vector if self.axes is None else self.axes @ vector

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return self.from_axes(self.shares[:, None] * self.to_axes(rows.T)).T


@Compiled
def _box(problem: Problem) -> tuple[jax.Array, jax.Array]:
    return problem.box


@Compiled
def _columns(problem: Problem, x: jax.Array, sizes: jax.Array, places: jax.Array, wanted: jax.Array) -> jax.Array:
    """Each player has a set of their own, so one product gives a column of every player's block of J."""
    return problem.projection_slopes(x, sizes, jnp.asarray(places[None] == wanted[:, None], x.dtype))


def host_sets(problem: Problem) -> Sets:
    players = problem.players
    is_mixed = problem.is_mixed
    lower, upper = np.asarray(_box.hasty()(problem), float)
    sizes = np.array(players.sizes)
    firsts = np.cumsum(sizes) - sizes
    mixed = np.unique(players.owners[is_mixed])
    # The coordinates of the players whose sets are no boxes: a table for each size, with a row a player.
    tables = [firsts[mixed[sizes[mixed] == size], None] + np.arange(size) for size in np.unique(sizes[mixed])]
    places = np.where(is_mixed, np.arange(players.dimension) - firsts[players.owners], -1).astype(np.int32)

    def project(x: np.ndarray) -> np.ndarray:
        clipped = np.clip(x, lower, upper)
        return (
            np.where(is_mixed, Compiled(Problem.project_flat)(problem, x.astype(players.dtype)), clipped)
            if tables
            else clipped
        )

    def slopes_at(x: np.ndarray, sizes: np.ndarray) -> Slopes:
        shares = ((x > lower) & (x < upper)).astype(float)
        if not tables:
            return Slopes(shares)
        wanted = np.arange(places.max() + 1, dtype=np.int32)
        columns = np.asarray(_columns(problem, *np.asarray([x, sizes], players.dtype), places, wanted), float)
        axes = sparse.diags_array(~is_mixed * 1.0, format="csr")
        for table in tables:
            shares[table], blocks = np.linalg.eigh(np.nan_to_num(columns[: table.shape[1], table]).transpose(1, 2, 0))
            indices = np.reshape(np.broadcast_arrays(table[:, :, None], table[:, None, :]), (2, -1))
            axes += sparse.csr_array((blocks.ravel(), tuple(indices)), shape=axes.shape)
        is_whole = abs(shares - shares.round()) < _NOISE * players.epsilon**0.5
        return Slopes(np.where(is_whole, shares.round(), shares), axes)

    return Sets(players, project, is_mixed, slopes_at, (lower, upper), players.dimension - problem.choosers.dimension)


def ties(sets: Sets) -> sparse.csr_array:
    """Where the Jacobian of the projection may have entries."""
    coordinates = np.arange(sets.players.dimension)
    groups = np.where(sets.is_mixed, len(coordinates) + sets.players.owners, coordinates)
    members = sparse.csr_array((np.ones(len(groups)), (coordinates, groups)))
    return members @ members.T

"""A problem's sets for NumPy: the box, and the projections that are more than one."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.sparse.factors import Slopes

_NOISE = 10  # times the root of ε: how far from 0 or 1 a share of a projection's Jacobian is still that number


@Compiled
def _box(problem: Problem) -> tuple[jax.Array, jax.Array]:
    return problem.box


@Compiled
def _projected(problem: Problem, x: jax.Array) -> jax.Array:
    return problem.project_flat(x)


@Compiled
def _slopes(problem: Problem, x: jax.Array, sizes: jax.Array, places: jax.Array, wanted: jax.Array) -> jax.Array:
    """Each player has a set of their own, so one product gives a column of every player's block."""
    return problem.projection_slopes(x, sizes, jnp.asarray(places[None] == wanted[:, None], x.dtype))


class Sets:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.is_mixed, players = problem, problem.is_mixed, problem.players
        self.lower, self.upper = (np.asarray(end, float) for end in _box.hasty()(problem))
        self.owners, sizes = players.owners, np.array(players.sizes)
        starts, mixed = np.cumsum(sizes) - sizes, np.unique(self.owners[self.is_mixed])
        # The coordinates of the players whose sets are no boxes: a table for each size, with a row a player.
        self.tables = [starts[mixed[sizes[mixed] == size], None] + np.arange(size) for size in np.unique(sizes[mixed])]
        self.places = np.where(self.is_mixed, np.arange(players.dimension) - starts[self.owners], -1).astype(np.int32)

    @property
    def is_box(self) -> bool:
        return not self.tables

    def project(self, x: np.ndarray) -> np.ndarray:
        clipped = np.clip(x, self.lower, self.upper)
        if self.is_box:
            return clipped
        return np.where(self.is_mixed, _projected(self.problem, x.astype(self.problem.players.dtype)), clipped)

    def evened(self, values: np.ndarray) -> np.ndarray:
        """With their geometric mean over each set that is no box, since scaling its normal unevenly would turn it."""
        values = values.copy()
        for table in self.tables:
            values[table] = np.exp(np.log(values[table]).mean(1, keepdims=True))
        return values

    def slopes(self, x: np.ndarray, sizes: np.ndarray) -> Slopes:
        shares = ((x > self.lower) & (x < self.upper)).astype(float)
        if self.is_box:
            return Slopes(shares)
        players, wanted = self.problem.players, np.arange(self.places.max() + 1, dtype=np.int32)
        inputs = x.astype(players.dtype), sizes.astype(players.dtype), self.places, wanted
        columns, blocks = np.nan_to_num(np.asarray(_slopes(self.problem, *inputs), float)), []
        for table in self.tables:
            shares[table], axes = np.linalg.eigh(columns[: table.shape[1], table].transpose(1, 2, 0))
            blocks.append(axes)
        noise = _NOISE * players.epsilon**0.5
        return Slopes(np.where(shares < noise, 0, np.where(shares > 1 - noise, 1, shares)), self._diagonal(blocks))

    def ties(self) -> sparse.csr_array:
        """Where the Jacobian of the projection may have entries."""
        return self._diagonal([np.ones((*table.shape, table.shape[1])) for table in self.tables])

    def _diagonal(self, blocks: list[np.ndarray]) -> sparse.csr_array:
        """With those blocks for the tables, and 1 for the other coordinates."""
        matrix = sparse.diags_array(~self.is_mixed * 1.0, format="csr")
        for table, values in zip(self.tables, blocks, strict=True):
            rows, columns = (one.ravel() for one in np.broadcast_arrays(table[:, :, None], table[:, None, :]))
            matrix = matrix + sparse.csr_array((values.ravel(), (rows, columns)), shape=matrix.shape)
        return matrix

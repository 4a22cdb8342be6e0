"""F and its products with H and Hᵀ, for NumPy to call. Batches have one size, so a game compiles once."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import BATCH_NUMBERS
from lrsga_jax._game.linearization import flat_gradient
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.equations import largest_array, operations
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
from lrsga_jax._jaxpr.xla import Compiled

BATCH = 8  # products a call. Each call evaluates F too, and the last one of a matrix is padded.
_BRIEF = 2**18  # operations of F, up to which a run's products take less time than XLA would spend on optimising them


def _in_bounded_memory(problem: Problem, product: Callable[[jax.Array], jax.Array], vectors: jax.Array) -> jax.Array:
    is_small = largest_array(problem.game_gradient.code) <= BATCH_NUMBERS
    return jax.vmap(product)(vectors) if is_small else jax.lax.map(product, vectors)


@Compiled
def _forwards(
    problem: Problem, x: jax.Array, groups: jax.Array, weights: jax.Array, first: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """F, and H times the `weights` of each of the next groups of columns. Group −1 stands for all of them."""
    gradient, push_forward = jax.linearize(flat_gradient(problem), x)
    wanted = first + jnp.arange(BATCH, dtype=groups.dtype)[:, None]
    directions = jnp.where(wanted < 0, weights[1:], jnp.where(groups[None] == wanted, weights[:1], 0))
    return gradient, _in_bounded_memory(problem, push_forward, directions)


@Compiled
def _backwards(problem: Problem, x: jax.Array, rows: jax.Array) -> jax.Array:
    _, pull_back = jax.vjp(flat_gradient(problem), x)
    return _in_bounded_memory(problem, lambda row: pull_back(jax.nn.one_hot(row, len(x), dtype=x.dtype))[0], rows)


class Products:
    """It counts the evaluations of F, in which a product counts as one."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dtype, self.evaluations = problem, problem.players.dtype, 0
        programs = [problem.game_gradient] + ([] if problem.constraints is None else [problem.constraints.pull_back])
        is_brief = sum(operations(program.code) for program in programs) <= _BRIEF
        self._forwards = _forwards.hasty(is_brief)

    def by_group(
        self, x: np.ndarray, groups: np.ndarray, count: int, weights: np.ndarray, extra: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, int, np.ndarray]]:
        """F, the first group of a batch, and its products. That with an `extra` vector comes first, as group −1."""
        both = np.stack([weights, weights if extra is None else extra]).astype(self.dtype)
        inputs = jax.device_put((x.astype(self.dtype), groups.astype(np.int32), both))
        self.evaluations += 1 + count + (extra is not None)
        for first in range(0 if extra is None else -1, count, BATCH):
            with jax.debug_nans(False), jax.debug_infs(False):
                gradient, products = self._forwards(self.problem, *inputs, np.int32(first))
            yield np.asarray(gradient), first, np.asarray(products)[: count - first]

    def reached(self, x: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """As a `Probe`. NaN counts as an entry."""
        return np.concatenate([products != 0 for *_, products in self.by_group(x, groups, count, weights)])

    def rows(self, x: np.ndarray, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Those rows of H, a batch at a time."""
        self.evaluations += len(rows)
        for first in range(0, len(rows), BATCH):
            batch = np.resize(rows[first : first + BATCH], BATCH).astype(np.int32)
            yield np.asarray(_backwards.hasty()(self.problem, x.astype(self.dtype), batch))[: len(rows) - first]

    def has_rows(self) -> bool:
        """Whether F has a derivative in reverse mode, which a loop of unknown length lacks."""
        x = jax.ShapeDtypeStruct((self.problem.players.dimension,), self.dtype)
        try:
            jax.eval_shape(lambda x: jax.vjp(flat_gradient(self.problem), x)[1](x), x)
        except NO_DERIVATIVE:
            return False
        return True

"""A sparse H at any point, from a pattern that is searched near the start and never trusted.

Each H is held against one more product, with a random vector. Rows that differ are searched again at that point.

The search is costly, so its result is kept, as compiled code is, and its products are not counted. It is kept for the
game's code, its whole numbers and the places of its zeros, which are what a graph is stored in. A pattern that fails
its first check is replaced, and a refusal is never kept. So no solve depends on the games that came before.
"""

import functools
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from lrsga_jax._common import checks
from lrsga_jax._game.jacobian import Linearization, cleaned, exact_products, flat_gradient
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.equations import operations
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, array_digest
from lrsga_jax._jaxpr.xla import Compiled
from lrsga_jax._solve.sparse.factors import Sparse
from lrsga_jax._solve.sparse.ordering import TOO_COSTLY, Ordering
from lrsga_jax._solve.sparse.pattern import Budget, Pattern, UnaffordableError, search
from lrsga_jax._solve.sparse.sets import host_sets, ties

MOST_KEPT = 8  # patterns
_BATCH = 8  # products a call, so that a game compiles once. Each call evaluates F too.
_BRIEF = 2**18  # operations of F, up to which a run's products take less time than XLA would spend on optimising them
_DENSE = 1 / 8  # the share of a typical column from which H counts as dense
# Limited memory copes with sets, and hardly with many constraints. So with those, more is spent before turning to it.
_BUDGETS = {False: Budget(200, 2 * 10**6, 1e10), True: Budget(1500, 10**7, 1e11)}
_MEMORY_SHARE = 0.25  # for one set of factors. Two are alive at a time.
_NEARBY = 0.1  # of a variable's size: how far from the start the pattern is searched
_SURPLUS = 4  # the factor by which the entries that the code could fill may outnumber those that it does


@functools.lru_cache(MOST_KEPT)
def _kept(key: Hashable) -> list:
    """Where the pattern and the ordering of such a game are kept. It is empty at first."""
    return []


@Compiled
def _forwards(problem: Problem, x: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """F, H times each direction, and whether the losses are defined."""
    is_defined = problem.is_defined(problem.players.unflatten(x))
    return flat_gradient(problem)(x), exact_products(problem, x, directions), is_defined


@Compiled
def _row(problem: Problem, x: jax.Array, row: jax.Array) -> jax.Array:
    return jax.grad(lambda x: flat_gradient(problem)(x)[row])(x)


class Jacobians:
    """It raises `UnaffordableError` if H is too dense, or its factors too large."""

    def __init__(self, problem: Problem, start: np.ndarray) -> None:
        self.problem = problem
        self.size = len(start)
        self.dtype = problem.players.dtype
        self.budget = _BUDGETS[problem.constraints is not None]
        self.sets = host_sets(problem)
        self.evaluations = 0
        programs = [problem.game_gradient] + ([] if problem.constraints is None else [problem.constraints.pull_back])
        self._forwards = _forwards.quick_to_compile(sum(operations(program.code) for program in programs) <= _BRIEF)

        leaves, code = jax.tree.flatten(programs)
        places = (
            np.asarray(leaf) != 0 if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact) else leaf
            for leaf in leaves
            if np.ndim(leaf)
        )
        kept = _kept((code, problem.is_mixed.tobytes(), *map(array_digest, places)))
        nearby = self._near(start)
        if kept and not len(self._assembled(kept[0], nearby, abs(nearby))[-1]):
            self.pattern, self.ordering = kept
        else:
            self._adopt(self._searched(nearby), nearby)
            kept[:] = self.pattern, self.ordering
        if self.ordering.memory > _MEMORY_SHARE * checks.host_memory():
            raise UnaffordableError(TOO_COSTLY)

    def linearize(self, x: np.ndarray, sizes: np.ndarray) -> Linearization:
        """As for a dense H, an infinite curvature counts as none."""
        point = self.sets.inside(x)
        pattern = self.pattern
        gradient, is_defined, matrix, wrong = self._assembled(pattern, point, sizes)
        self.evaluations += 2 + pattern.colour_count + len(pattern.long_rows)
        if len(wrong):
            probe = functools.partial(self._reached, point, self._weights(sizes))
            mended = pattern.joined(search(probe, self.size, wrong, self.budget, self._has_rows), self.budget)
            # If those rows have no further entries, they differed by rounding.
            if (mended.entries != pattern.entries).nnz or len(mended.long_rows) != len(pattern.long_rows):
                matrix = self._adopt(mended, point)
        return cleaned(self.sets, Linearization(x, gradient, Sparse(matrix, self.ordering)), is_defined)

    def gradient_at(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        return self._evaluated(x, 0)[0]

    def _evaluated(self, x: np.ndarray, directions: ArrayLike) -> list[np.ndarray]:
        """What `_forwards` gives for one batch, to which the directions are broadcast."""
        batch = np.full((_BATCH, self.size), directions, self.dtype)
        with jax.debug_nans(False), jax.debug_infs(False):
            return [np.asarray(part, float) for part in self._forwards(self.problem, x.astype(self.dtype), batch)]

    def _products(self, x: np.ndarray, weights: ArrayLike, groups: np.ndarray, first: int) -> np.ndarray:
        """H times the `weights` of each group's columns, for the batch of groups from the `first` on."""
        return self._evaluated(x, np.where(groups == first + np.arange(_BATCH)[:, None], weights, 0))[1]

    def _reached(self, x: np.ndarray, weights: ArrayLike, groups: np.ndarray, count: int) -> np.ndarray:
        """As a `Probe`. NaN counts as an entry."""
        return np.concatenate([self._products(x, weights, groups, first) != 0 for first in range(0, count, _BATCH)])

    def _has_rows(self) -> bool:
        """Whether F has a derivative in reverse mode, which a loop of unknown length lacks."""
        try:
            jax.eval_shape(_row, self.problem, np.zeros(self.size, self.dtype), 0)
        except NO_DERIVATIVE:
            return False
        return True

    def _weights(self, sizes: np.ndarray) -> np.ndarray:
        """Random, and never zero."""
        signs = np.random.default_rng(0).uniform(-1, 1, self.size)
        return (signs + np.sign(signs)) / 2 * np.where(sizes > 0, sizes, 1)

    def _near(self, x: np.ndarray) -> np.ndarray:
        """A random point, since a start is often special: its multipliers are zero, for one."""
        lower, upper = self.sets.box
        move = _NEARBY * self._weights(abs(x))
        return self.sets.project(np.where((x + move < lower) | (x + move > upper), x - move, x + move))

    def _searched(self, x: np.ndarray) -> Pattern:
        # A product with NaN also shows the entries that are zero only here, such as those of a penalty that is idle.
        # But it takes a constant matrix for full. A few single columns tell which to use, and whether H is dense.
        by_numbers = functools.partial(self._reached, x, self._weights(np.ones(self.size)))
        by_nan = functools.partial(self._reached, x, np.nan)
        groups = np.full(self.size, -1)
        groups[np.random.default_rng(0).choice(self.size, _BATCH, replace=False)] = np.arange(_BATCH)
        filled = by_numbers(groups, _BATCH).sum(1)
        if np.median(filled) > min(_DENSE * self.size, self.budget.entries / self.size):
            raise UnaffordableError
        possible = by_nan(groups, _BATCH).sum()
        rest = self.size, np.arange(self.size), self.budget, self._has_rows
        if possible <= _SURPLUS * (filled + 1).sum():
            try:
                return search(by_nan, *rest)
            except UnaffordableError:
                if possible == filled.sum():  # then a second search would fail as the first did
                    raise
        return search(by_numbers, *rest)

    def _assembled(self, pattern: Pattern, x: np.ndarray, sizes: np.ndarray) -> tuple:
        """F, whether it is defined, H, and the rows in which H fails its check."""
        vector = self._weights(sizes).astype(self.dtype)
        gradient, (expected, *_), is_defined = self._evaluated(x, vector)
        entries = sparse.coo_array(pattern.entries, dtype=float)
        colours = pattern.colours[entries.col]
        for first in range(0, pattern.colour_count, _BATCH):
            places = np.flatnonzero(colours // _BATCH == first // _BATCH)
            products = self._products(x, 1, pattern.colours, first)
            entries.data[places] = products[colours[places] - first, entries.row[places]]
        matrix = entries.tocsr()
        errors = abs(matrix @ vector - expected)
        is_wrong = errors > self.problem.players.epsilon**0.5 * (abs(matrix) @ abs(vector))
        is_wrong[pattern.long_rows] = False
        if len(pattern.long_rows):
            rows = [_row.quick_to_compile()(self.problem, x.astype(self.dtype), row) for row in pattern.long_rows]
            matrix += sparse.eye_array(self.size, format="csr")[:, pattern.long_rows] @ sparse.csr_array(np.array(rows))
        matrix.data[~np.isfinite(matrix.data)] = 0
        matrix.eliminate_zeros()
        return gradient, bool(is_defined), matrix, np.flatnonzero(is_wrong & np.isfinite(errors))

    def _adopt(self, pattern: Pattern, x: np.ndarray) -> sparse.csr_array:
        """Go on with that pattern, in an order for it. Gives H at x, which alone shows the long rows' entries."""
        matrix = self._assembled(pattern, x, abs(x))[2]
        tied = ties(self.problem)
        entries = tied @ (pattern.entries + matrix.astype(bool) + tied) @ tied
        self.ordering = Ordering.of(entries, self.sets.is_mixed, self.budget.operations, bool(self.sets.multipliers))
        self.pattern = pattern
        return matrix

"""A sparse H at any point, from a pattern that is searched near the start and never trusted.

Each H is held against one more product, with a random vector. Rows that differ are searched again at that point.

The search is costly, so its result is kept, as compiled code is, and its products are not counted. It is kept for the
game's code, its whole numbers and the places of its zeros, which are what a graph is stored in. A pattern that fails
its first check is dropped, and a refusal is never kept. So no solve depends on the games that came before.
"""

import collections
import functools
import hashlib
import itertools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from lrsga_jax._common import checks
from lrsga_jax._common.linear import BATCH_NUMBERS
from lrsga_jax._game.jacobian import Linearization, cleaned, flat_gradient
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.equations import largest_array, operations
from lrsga_jax._jaxpr.program import NO_DERIVATIVE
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


class Structure(NamedTuple):
    pattern: Pattern
    ordering: Ordering


_kept: collections.OrderedDict[Hashable, Structure] = collections.OrderedDict()


def _in_bounded_memory(problem: Problem, product: Callable[[jax.Array], jax.Array], vectors: jax.Array) -> jax.Array:
    is_small = largest_array(problem.game_gradient.code) <= BATCH_NUMBERS
    return jax.vmap(product)(vectors) if is_small else jax.lax.map(product, vectors)


@Compiled
def _forwards(problem: Problem, x: jax.Array, directions: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """F, H times each direction, and whether the losses are defined."""
    gradient, push_forward = jax.linearize(flat_gradient(problem), x)
    return (
        gradient,
        _in_bounded_memory(problem, push_forward, directions),
        problem.is_defined(problem.players.unflatten(x)),
    )


@Compiled
def _backwards(problem: Problem, x: jax.Array, rows: jax.Array) -> jax.Array:
    _, pull_back = jax.vjp(flat_gradient(problem), x)
    return _in_bounded_memory(problem, lambda row: pull_back(jax.nn.one_hot(row, len(x), dtype=x.dtype))[0], rows)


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
        self._forwards = _forwards.hasty(sum(operations(program.code) for program in programs) <= _BRIEF)

        leaves, code = jax.tree.flatten(programs)
        places = (
            np.asarray(leaf) != 0 if jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact) else leaf
            for leaf in leaves
            if np.ndim(leaf)
        )
        key = code, problem.is_mixed.tobytes(), *(hashlib.blake2b(np.array(leaf).tobytes()).digest() for leaf in places)
        nearby = self._near(start)
        structure = _kept.pop(key, None)
        if structure is None or len(self._assembled(structure.pattern, nearby, abs(nearby))[-1]):
            structure = self._ordered(self._searched(nearby), nearby)
        self.structure = _kept[key] = structure
        if len(_kept) > MOST_KEPT:
            _kept.popitem(last=False)
        if structure.ordering.memory > _MEMORY_SHARE * checks.host_memory():
            raise UnaffordableError(TOO_COSTLY)

    def linearize(self, x: np.ndarray, sizes: np.ndarray) -> Linearization:
        """As for a dense H, an infinite curvature counts as none."""
        point = self.sets.inside(x)
        pattern = self.structure.pattern
        gradient, is_defined, matrix, wrong = self._assembled(pattern, point, sizes)
        self.evaluations += 2 + pattern.colour_count + len(pattern.long_rows)
        if len(wrong):
            found = search(
                functools.partial(self._reached, point, self._weights(sizes)),
                self.size,
                wrong,
                self.budget,
                self._has_rows,
            )
            mended = pattern.joined(found).within(self.budget)
            # If those rows have no further entries, they differed by rounding.
            if (mended.entries != pattern.entries).nnz or len(mended.long_rows) != len(pattern.long_rows):
                self.structure = self._ordered(mended, point)
                matrix = self._assembled(mended, point, sizes)[2]
        return cleaned(self.sets, Linearization(x, gradient, Sparse(matrix, self.structure.ordering)), is_defined)

    def gradient_at(self, x: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        return next(self._products(x, np.zeros(self.size), 1, 0))[0]

    def _products(
        self,
        x: np.ndarray,
        groups: np.ndarray,
        count: int,
        weights: np.ndarray | float,
        extra: np.ndarray | None = None,
    ) -> Iterator[tuple]:
        """F, whether it is defined, the first group of a batch, and H times the `weights` of each group's columns.

        The product with an `extra` vector comes first, as group −1.
        """
        for first in range(0 if extra is None else -1, count, _BATCH):
            directions = np.where(groups == first + np.arange(_BATCH)[:, None], weights, 0).astype(self.dtype)
            if first < 0:
                directions[0] = extra
            with jax.debug_nans(False), jax.debug_infs(False):
                gradient, products, is_defined = self._forwards(self.problem, x.astype(self.dtype), directions)
            yield np.asarray(gradient, float), bool(is_defined), first, np.asarray(products)[: count - first]

    def _reached(self, x: np.ndarray, weights: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
        """As a `Probe`. NaN counts as an entry."""
        return np.concatenate([products != 0 for *_, products in self._products(x, groups, count, weights)])

    def _has_rows(self) -> bool:
        """Whether F has a derivative in reverse mode, which a loop of unknown length lacks."""
        try:
            jax.eval_shape(_backwards, self.problem, np.zeros(self.size, self.dtype), np.zeros(1, np.int32))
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
        by_nan = functools.partial(self._reached, x, np.full(self.size, np.nan))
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
        entries = pattern.entries
        vector = self._weights(sizes).astype(self.dtype)
        colours = pattern.colours[pattern.columns]
        values = np.zeros(entries.nnz)
        batches = self._products(x, pattern.colours, pattern.colour_count, 1, vector)
        gradient, is_defined, _, (expected, *_) = opening = next(batches)
        for *_, first, products in itertools.chain([opening], batches):
            places = np.flatnonzero((colours >= first) & (colours < first + len(products)))
            values[places] = products[colours[places] - first, entries.indices[places]]
        matrix = sparse.csc_array((values, entries.indices, entries.indptr), shape=entries.shape).tocsr()
        errors = abs(matrix @ vector - expected)
        is_wrong = errors > self.problem.players.epsilon**0.5 * (abs(matrix) @ abs(vector))
        is_wrong[pattern.long_rows] = False
        for first in range(0, len(pattern.long_rows), _BATCH):
            batch = pattern.long_rows[first : first + _BATCH]
            rows = _backwards.hasty()(self.problem, x.astype(self.dtype), np.resize(batch, _BATCH).astype(np.int32))
            read = sparse.coo_array(np.asarray(rows)[: len(batch)])
            matrix += sparse.csr_array((read.data, (batch[read.row], read.col)), shape=entries.shape)
        matrix.data[~np.isfinite(matrix.data)] = 0
        matrix.eliminate_zeros()
        return gradient, is_defined, matrix, np.flatnonzero(is_wrong & np.isfinite(errors))

    def _ordered(self, pattern: Pattern, x: np.ndarray) -> Structure:
        """Only H itself shows the entries of the long rows."""
        entries = pattern.entries + self._assembled(pattern, x, abs(x))[2].astype(bool)
        if self.sets.is_mixed.any():
            entries = ties(self.sets) @ (entries + sparse.eye_array(self.size)) @ ties(self.sets)
        return Structure(pattern, Ordering.of(entries, self.budget.operations, bool(self.sets.multipliers)))

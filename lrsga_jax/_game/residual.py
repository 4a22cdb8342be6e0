"""The strategy sets in flat coordinates, and what they leave of F.

On a boundary F need not vanish, since the set pushes back. What counts there is the *natural residual*

    r = S (x − P(x − F/S)),

which is zero exactly at stationary points, for any positive *stiffness* S. Where no set acts, r is F itself.

All of this runs on JAX's arrays, and for a sparse H on NumPy's.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import Array, VectorFn, namespace, positive
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem


class Residual(NamedTuple):
    rows: Array  # r
    terms: Array  # the size of what each row adds up, and so of its rounding
    stiffness: Array  # S
    lifted: Array  # x − F/S


@dataclasses.dataclass(frozen=True)
class Sets:
    players: Players
    project: VectorFn
    is_mixed: np.ndarray  # for each coordinate, whether its set is more than a box, and so ties it to the others
    # From a point and the variables' sizes to J, the Jacobian of `project` there, as a function of a matrix's rows.
    # It is `None` if there are no sets.
    slopes_at: Any
    box: Any = None  # the lower and upper bounds, if they are known
    multipliers: int = 0  # how many of the last coordinates belong to constraints

    @classmethod
    def of(cls, problem: Problem) -> "Sets":
        players = problem.players
        if not problem.has_sets:
            return cls(players, lambda x: x, problem.is_mixed, None)

        def slopes_at(lifted: Array, sizes: Array) -> VectorFn:
            return functools.partial(problem.projection_slopes, lifted, sizes)

        multipliers = players.dimension - problem.primal.dimension
        return cls(players, problem.project_flat, problem.is_mixed, slopes_at, problem.box, multipliers)

    @property
    def is_multiplier(self) -> np.ndarray:
        return np.arange(self.players.dimension) >= self.players.dimension - self.multipliers

    def inside(self, x: Array) -> Array:
        """Just inside each bound that x touches, where JAX may give the slope from outside, as for `relu` at 0."""
        if self.box is None:
            return x
        xp = namespace(x)
        lower, upper = self.box
        inset = self.players.epsilon * abs(x) + self.players.epsilon**3
        return xp.clip(xp.where(x <= lower, x + inset, xp.where(x >= upper, x - inset, x)), lower, upper)

    def short_of(self, point: Array, x: Array) -> Array:
        """Most of the way from x to a point, and so off the boundary, where an entropy has an infinite slope."""
        return x + 0.99 * (point - x)

    def widest(self, sizes: Array) -> Array:
        """A mixed set has one size for all its coordinates, which is the largest."""
        if not self.is_mixed.any():
            return sizes
        return namespace(sizes).where(self.is_mixed, self.players.pooled(sizes, "max"), sizes)

    def shared(self, values: Array, x: Array) -> Array:
        """One positive value for all the coordinates of a mixed set, since scaling its normal unevenly would turn it.

        It is the geometric mean, weighted by |x|. So an unused action has no say, however huge its cost.
        """
        if not self.is_mixed.any():
            return values
        xp = namespace(x)
        weights = xp.where(values > 0, abs(x) + jnp.finfo(x.dtype).tiny ** 0.5, 0)
        total = self.players.pooled(weights, "sum")
        mean = self.players.pooled(weights / positive(total) * xp.log(positive(values)), "sum")
        return xp.where(self.is_mixed, xp.where(total > 0, xp.exp(mean), 0), values)

    def residual(self, x: Array, gradient: Array, terms: Array, sizes: Array) -> Residual:
        """With the S at which a force as large as a row's `terms` moves its variable by its size."""
        terms = self.shared(terms, x)
        stiffness = positive(terms) / sizes
        lifted = x - gradient / stiffness
        return Residual(self.rows(x, gradient, stiffness), terms, stiffness, lifted)

    def rows(self, x: Array, gradient: Array, stiffness: Array) -> Array:
        """r. Where no set acts, the formula would round a small F away, and a projection may hide NaN."""
        if self.slopes_at is None:
            return gradient
        xp = namespace(x)
        lifted = x - gradient / stiffness
        projected = self.project(lifted)
        return xp.where((projected == lifted) | xp.isnan(gradient), gradient, (x - projected) * stiffness)

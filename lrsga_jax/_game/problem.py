"""`Problem`: the one view of a game that solving, sweeping and checking share.

A `Game` holds the user's Python functions. A `Problem` holds their traces, so it is a pytree that compiled code can
take as an argument, and two problems with equal code share that compiled code.

Constraints are gone from it, since their multipliers play too. Its point x is (w, λ, μ), and its gradient is

    F̃(x) = (F(w) + Dg(w)ᵀλ + Dc(w)ᵀμ, −g(w), −c(w)),    with λ ≥ 0.

A constraint with an owner adds to that player's rows alone.

Without constraints x is w. With them, the multipliers fill further rows of a bare array, and otherwise x is a tuple
of the players and one flat array. So they always come last in flat coordinates.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import matmul, norm, positive
from lrsga_jax._game.constraints import Breach, Constraints, Multipliers, gradient_lengths
from lrsga_jax._game.game import (
    Game,
    constraint_values,
    gradient_as_written,
    has_constraints,
    is_defined,
    own_constraints,
)
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.sets import Bounds, apply_projections, checked_slopes, exact_slopes
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of, does_more_than_clip, without_stop_gradient
from lrsga_jax._jaxpr.program import IsFree, Program, every_number
from lrsga_jax._jaxpr.xla import Compiled

# A breach counts from this share of the size of w, or in float32 from ε^0.6. Both are fitted.
_NOTICEABLE_BREACH = 1e-7
_NOTICEABLE_POWER = 0.6
_INFEASIBLE_WITHIN = 30  # sizes of w, within which the constraints must be shown to fail


def free_numbers(game: Game) -> IsFree | None:
    """Which literals of the game's traces are inputs: all, if some may come from plain floats in its args."""
    leaves = (leaf for leaf in jax.tree.leaves(game.args) if isinstance(leaf, float | np.floating | np.ndarray))
    return every_number if any(np.ndim(leaf) == 0 for leaf in leaves) else None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """A traced game. Its methods take the point x, unless they name w."""

    w0: PyTree  # the strategies at the start
    game_gradient: Program  # F(w)
    losses_are_finite: Program  # of w
    bounds: Bounds | None
    projections: Program | None  # of w, onto all the sets that are not given by bounds
    constraints: Constraints | None
    primal: Players = dataclasses.field(metadata={"static": True})  # the user's players, without the multipliers

    @classmethod
    def of(cls, game: Game, w0: PyTree = None, scales: jax.Array | np.ndarray | None = None) -> "Problem":
        """In the precision of the start `w0`. The constraints' `scales` are computed, unless they are given."""
        w0 = game.w0 if w0 is None else w0
        trace: Callable[..., Program] = functools.partial(Program.trace, free=free_numbers(game))
        projections = None
        if game._projections is not None:
            projections = trace(functools.partial(apply_projections, game._projections), w0).differentiable(w0)
        problem = cls(
            w0=w0,
            game_gradient=trace(functools.partial(gradient_as_written, game), w0),
            losses_are_finite=trace(functools.partial(is_defined, game), w0),
            bounds=game._bounds,
            projections=projections,
            constraints=None,
            primal=Players.of(w0),
        )
        if not has_constraints(game):
            return problem
        constraints = Constraints.of(functools.partial(constraint_values, game), own_constraints(game), w0, trace)
        # The scales belong to the game's own start, so that all runs of a game solve the same problem.
        if scales is None:
            is_alike = problem.primal == Players.of(game.w0)
            scales = _scales(problem, constraints, game.w0) if is_alike else cls.of(game).scales
        assert scales is not None
        return dataclasses.replace(problem, constraints=dataclasses.replace(constraints, scales=scales))

    def differentiable(self) -> "Problem":
        """For compiled code that takes the derivative of F, whose identity must then cover the rules for that.

        `stop_gradient` says what a player takes as given. It has shaped F by now, and must not hide terms of H.
        """
        constraints = self.constraints
        if constraints is not None:
            pull_back = without_stop_gradient(constraints.pull_back).differentiable(self.w0, constraints.examples)
            constraints = dataclasses.replace(constraints, pull_back=pull_back)
        gradient = without_stop_gradient(self.game_gradient).differentiable(self.w0)
        return dataclasses.replace(self, game_gradient=gradient, constraints=constraints)

    @property
    def derivative(self) -> Derivative:
        """Of the gradient, once the problem is `differentiable`."""
        derivative = derivative_of(self.game_gradient)
        return derivative if self.constraints is None else min(derivative, derivative_of(self.constraints.pull_back))

    def starting_at(self, x: PyTree) -> "Problem":
        w, multipliers = self.split(x)
        constraints = self.constraints and dataclasses.replace(self.constraints, start=multipliers)
        return dataclasses.replace(self, w0=w, constraints=constraints)

    def unconstrained(self) -> "Problem":
        return dataclasses.replace(self, constraints=None)

    @property
    def scales(self) -> jax.Array | np.ndarray | None:
        return None if self.constraints is None else self.constraints.scales

    @property
    def has_sets(self) -> bool:
        """Whether x is confined. The multipliers' signs count too."""
        return not (self.bounds is None and self.projections is None and self.constraints is None)

    @functools.cached_property
    def players(self) -> Players:
        """Of x."""
        return self.primal if self.constraints is None else Players.of(jax.eval_shape(self.join, self.w0))

    def join(self, w: PyTree, multipliers: jax.typing.ArrayLike | None = None) -> PyTree:
        """x, from strategies and scaled flat multipliers, by default those of the start."""
        if self.constraints is None:
            return w
        primal = self.primal
        count = self.constraints.count
        multipliers = self.constraints.start if multipliers is None else multipliers
        multipliers = np.zeros(count, primal.dtype) if multipliers is None else multipliers
        if not primal.are_rows:
            return (*primal.split(w), jnp.asarray(multipliers, primal.dtype))
        padded = jnp.pad(jnp.asarray(multipliers, w.dtype), (0, -count % primal.sizes[0]))
        return jnp.concatenate([w, padded.reshape(-1, *w.shape[1:])])

    def split(self, x: PyTree) -> tuple[PyTree, jax.Array]:
        """Undo `join`."""
        primal = self.primal
        if self.constraints is None:
            return x, jnp.zeros(0, primal.dtype)
        if primal.are_rows:
            multipliers = x[primal.count :].ravel()[: self.constraints.count]
            return x[: primal.count], multipliers.astype(primal.dtype)
        return primal.treedef.unflatten(jax.tree.leaves(x[:-1])), x[-1]

    def to_user(self, x: PyTree) -> tuple[PyTree, Multipliers, Multipliers]:
        """The strategies, the shared multipliers, and those with an owner."""
        w, multipliers = self.split(x)
        if self.constraints is None:
            return w, Multipliers(), Multipliers()
        return w, *self.constraints.in_users_form(multipliers)

    def gradient(self, x: PyTree) -> PyTree:
        if self.constraints is None:
            return self.game_gradient(x)
        w, multipliers = self.split(x)
        values, force = self.constraints.values_and_force(w, multipliers)
        return self.join(jax.tree.map(jnp.add, self.game_gradient(w), force), -values)

    def is_defined(self, x: PyTree) -> jax.Array:
        return self.losses_are_finite(self.split(x)[0])

    def project(self, x: PyTree) -> PyTree:
        w, multipliers = self.split(x)
        # No player has both bounds and a projection, so the order does not matter.
        w = w if self.bounds is None else self.bounds.clip(w)
        w = w if self.projections is None else self.projections(w)
        if self.constraints is None:
            return w
        return self.join(w, jnp.where(self.constraints.is_inequality & (multipliers <= 0), 0, multipliers))

    @functools.cached_property
    def is_mixed(self) -> np.ndarray:
        """For each flat coordinate, whether its player's set is more than a box, and so ties it to the others."""
        primal = self.primal
        flags = np.zeros(self.players.dimension, bool)
        if self.projections is not None:
            by_leaf = np.repeat(does_more_than_clip(self.projections), [*map(math.prod, primal.shapes)])
            flags[: primal.dimension] = np.isin(primal.owners, primal.owners[by_leaf])
        return flags

    @property
    def box(self) -> tuple[jax.Array, jax.Array]:
        """The flat lower and upper bounds. They are infinite where the set is no box."""
        start = self.players.flatten(self.join(self.w0))

        def bound(infinity: float) -> jax.Array:
            far = jnp.where(self.is_mixed, start, infinity)
            return jnp.where(self.is_mixed, infinity, self.players.in_flat(self.project)(far))

        return bound(-np.inf), bound(np.inf)

    def project_flat(self, x: jax.Array) -> jax.Array:
        """`project`, in flat coordinates."""
        return self.players.in_flat(self.project)(x) if self.is_mixed.any() else jnp.clip(x, *self.box)

    def projection_slopes(self, x: jax.Array, sizes: jax.Array, rows: jax.Array) -> jax.Array:
        """The Jacobian of `project_flat` at x, times each row. For a box that is a mask."""
        lower, upper = self.box
        masked = jnp.where(((x > lower) & (x < upper))[None], rows, 0)
        if self.projections is None or not self.is_mixed.any():
            return masked
        if derivative_of(self.projections) is Derivative.CERTAIN:
            slopes = exact_slopes(self.project_flat, x, rows)
        else:
            slopes = checked_slopes(self.project_flat, x, sizes, rows)
        return jnp.where(self.is_mixed[None], slopes, masked)

    def residual(self, x: PyTree, gradient: PyTree, step: PyTree = 1.0) -> PyTree:
        """The natural residual, which without sets is the gradient itself."""
        return natural_residual(self.project, x, gradient, step) if self.has_sets else gradient

    def breach(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        """A `Breach`, and which constraints are to blame.

        Multipliers that grow for ever are Farkas's proof: their mix of the constraints is positive at its least.
        """
        constraints = self.constraints
        if constraints is None:
            return jnp.int8(Breach.NONE), jnp.zeros(0, bool)
        w, multipliers = self.split(x)
        weights = multipliers / positive(norm(multipliers))
        values, force = constraints.values_and_force(w, weights)
        size = jnp.maximum(norm(w), 1)
        noticeable = max(_NOTICEABLE_BREACH, self.primal.epsilon**_NOTICEABLE_POWER) * size

        def is_least(force: PyTree) -> jax.Array:
            slope = norm(self.unconstrained().residual(w, force))
            return matmul(weights, values) > jnp.maximum(noticeable, _INFEASIBLE_WITHIN * slope * size)

        is_violated = jnp.where(constraints.is_inequality, values, jnp.abs(values)) > noticeable
        breach = is_violated.any().astype(jnp.int8)
        if constraints.has_owners:  # what an owner cannot mend, the others' moves still may
            breach = jnp.where(is_least(force), jnp.int8(Breach.BLOCKED), breach)
            (force,) = jax.vjp(constraints.values, w)[1](weights)
        breach = jnp.where(is_least(force), jnp.int8(Breach.INFEASIBLE), breach)
        is_in_proof = _INFEASIBLE_WITHIN * jnp.abs(weights) >= jnp.abs(weights).max()
        return breach, jnp.where(breach > int(Breach.VIOLATED), is_in_proof, is_violated)


def natural_residual(project: Callable[[PyTree], PyTree], x: PyTree, gradient: PyTree, step: PyTree) -> PyTree:
    """R = (x − P(x − γF))/γ with γ = `step`, a number or a tree like x. It is zero at stationary points."""
    steps = jax.tree.broadcast(step, x)
    trial = jax.tree.map(lambda x, g, step: (x - step * g).astype(x.dtype), x, gradient, steps)

    def of_leaf(x: jax.Array, g: jax.Array, step: jax.Array, moved: jax.Array, projected: jax.Array) -> jax.Array:
        residual = ((x - projected) / step).astype(x.dtype)
        # Where no bound acts, R is F. The formula would round a small F to zero and fake convergence,
        # and so would a projection that turns NaN into its bound.
        return residual + jax.lax.stop_gradient(jnp.where((projected == moved) | jnp.isnan(g), g - residual, 0))

    return jax.tree.map(of_leaf, x, gradient, steps, trial, project(trial))


@Compiled
def _scales(plain: Problem, constraints: Constraints, w0: PyTree) -> jax.Array:
    players = plain.primal
    plain, constraints, w0 = jax.lax.stop_gradient((plain, constraints, w0))
    project = players.in_flat(plain.project)
    return gradient_lengths(lambda x: constraints.values(players.unflatten(x)), project, players.flatten(w0))

"""The game near one point, as the verdicts need to know it.

A `Point` holds F and H there. `Restricted` is H on the directions that the strategy sets leave free. `Extended` finds
multipliers for the constraints, and so turns the point into one of the game in which the multipliers play too. That
game has only sets, so the first two classes serve it as they are.

A strategy set is known only through its projection P. Its Jacobian Π at w − γF tells the rest: it is 0 on directions
that a constraint blocks, 1 on free ones, and 1/(1 + γκ) along a boundary whose curvature adds κ to the losses' own.
So, with N = I − Π, the powers Nᵏ tend to the projector onto the blocked directions, and their sum gives γκ.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.diagnose import spectra
from lrsga_jax._game.constraints import Constraints
from lrsga_jax._game.game import Game, replaced
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._solve import solve
from lrsga_jax._solve.host.flat import FlatProblem, Vector
from lrsga_jax._solve.stationarity import Stationarity

_POWERS = 32
_NEWTON_STEPS = 24  # where H is singular, each gains only a constant share
_ROUGH = 0.1  # the tolerance of a norm that only sets a scale


class Point:
    """F and H at the point of the sets that is nearest to the given one.

    In an extended game, `binding` lists the flat coordinates of the multipliers that hold the strategies in place.
    A run that was stopped early may be short of its end by the share `leeway` of its way from the game's start.
    """

    def __init__(self, flat: FlatProblem, given: Any, leeway: float = 0.0, binding: Any = ()) -> None:
        given = np.asarray(given, float)
        self.flat = flat
        self.leeway = leeway
        self.binding = binding
        self.x = x = flat.project(given)
        self.gradient = flat.gradient(x)
        self.epsilon = flat.players.epsilon
        self.reach = max(1.0, abs(x).max())  # one size for the whole point
        self.sizes = np.maximum(abs(x), flat.typical)
        # How far a point may lie from a stationary one and still count as one: as a share of the sizes, and in full.
        self.closeness = max(1e-4, self.epsilon**0.5)
        self.allowed = np.maximum(self.closeness * self.sizes, leeway * np.maximum(self.sizes, abs(x - flat.start)))
        self.is_in_sets = all(abs(given - x) <= self.allowed)
        self.is_defined = bool(np.isfinite(given).all() and flat.problem.is_defined(flat.players.unflatten(x)))
        self.linearised_at = x
        self.jacobian = flat.jacobian(x)
        if flat.problem.has_sets and not self.is_finite:
            # A loss like q^1.5 has an infinite curvature on the bound q = 0, where it does not matter.
            self.linearised_at = flat.project(x + self.inwards(self.closeness**2 * self.reach))
            self.jacobian = flat.jacobian(self.linearised_at)

    @property
    def is_finite(self) -> bool:
        """Whether the point, the losses, F and H all are."""
        values = self.gradient, self.jacobian @ spectra.probe(self.jacobian)
        return self.is_defined and bool(np.isfinite(values).all())

    def feasible(self, move: Vector) -> Vector:
        """What the sets leave of a move from the point."""
        return self.flat.project(self.x + move) - self.x

    def inwards(self, length: float) -> Vector:
        """A short move off every boundary that the point touches. Elsewhere the opposite draws cancel."""
        moves = length * np.random.RandomState(0).standard_normal((8, len(self.x)))
        return np.mean([self.feasible(move) + self.feasible(-move) for move in moves], 0) / 2

    @cached_property
    def stationarity(self) -> Stationarity:
        return self._tested(self.x)

    def _tested(self, x: Vector, damping: float = 0.0) -> Stationarity:
        """The leeway does not loosen the test, whose probes would then reach off a plateau."""
        return self.flat.stationarity(x, self.sizes, self.closeness * self.sizes, damping)

    def is_near_root(self) -> bool:
        """Whether the test passes here, or after Newton steps that stay within the allowed distance."""
        x = self.x
        test = self.stationarity
        # Zero has no size, so a tiny variable may move by all of its own if Newton's step takes it there.
        vanishes = (abs(x) <= self.closeness) & (abs(x - test.step) <= 0.01 * abs(x))
        allowed = self.allowed + 2 * vanishes * abs(x)

        def is_near(x: Vector) -> bool:
            return all(abs(x - self.x) <= allowed)

        for _ in range(_NEWTON_STEPS):
            if test.excess <= 1:
                break
            # Beside a curve of equilibria H is all but singular, and only a damped step does not slide along it.
            step = test.step if is_near(x - test.step) else self._tested(x, self.closeness).step
            if not step.any() or not is_near(x - step):
                break
            x = self.flat.project(x - step)
            test = self._tested(x)
        return bool(test.excess <= 1)

    @cached_property
    def restricted(self) -> "Restricted":
        return Restricted(self)


def _powers(problem: Problem, z: jax.Array, vector: jax.Array) -> jax.Array:
    """Rows of Nᵏ times the vector, from k = 1, where N = I − Π at z."""
    _, derivative = jax.linearize(problem.players.in_flat(problem.project), z)

    def next_power(power: jax.Array, _: None) -> tuple:
        power -= derivative(power)
        return power, power

    return jax.lax.scan(next_power, vector, length=_POWERS)[1]


def _free(problem: Problem, z: jax.Array, vector: jax.Array) -> jax.Array:
    """The vector without its blocked part."""
    return vector - _powers(problem, z, vector)[-1]


def _bending(problem: Problem, z: jax.Array, vector: jax.Array) -> jax.Array:
    """γκ times a free vector."""
    powers = _powers(problem, z, vector)
    # On a flat boundary this is rounding, which the caller's 1/γ would magnify.
    is_curved = abs(powers[0]).sum() > 64 * problem.players.epsilon * abs(vector).sum()
    return jnp.where(is_curved, powers.sum(0) - _POWERS * powers[-1], 0)


class Restricted:
    """H on the free directions, with the curvature of the boundary added.

    Attributes:
        free: The projector onto those directions.
        is_known: Whether that is orthogonal, as it must be. It is not for a projection that is found by bisection,
            whose derivative in JAX is that of the interval's ends.
        jacobian: H there, and zero on the blocked directions.
        filled: The same, with the blocked directions made harmless: they get a positive eigenvalue.
        symmetric: S, the symmetric part of `filled`.
        norm: The 2-norm of `jacobian`.
        scale: What its rounding errors are relative to.
    """

    def __init__(self, point: Point) -> None:
        flat = point.flat
        self.point = point
        self.free = identity = spectra.identity_like(point.jacobian)
        self.jacobian = point.jacobian
        probe = spectra.probe(identity)
        rounding = 1e3 * point.epsilon
        whole_norm = 0.0
        if flat.problem.has_sets:
            whole_norm = spectra.norm(point.jacobian, _ROUGH)
            step = 1 / (max(whole_norm, np.linalg.norm(point.gradient) / point.reach) or 1.0)  # γ
            for _ in range(8):
                # A constraint that pushes back no harder than the point's own error is treated as absent.
                error = step * abs(flat.residual(point.x, step)).max()
                nudge = min(30 * error, point.closeness * point.reach) + 100 * point.epsilon * point.reach
                trial = point.x - step * point.gradient + point.inwards(nudge)
                self.free = flat.operator(trial, _free)
                if np.linalg.norm(self.free @ (self.free @ probe - probe)) < rounding:
                    break
                step /= 8  # the boundary is so curved that the powers have not converged to a projector
            bending = flat.operator(trial, _bending) / step if flat.problem.is_mixed.any() else 0 * identity
            self.jacobian = self.free @ (point.jacobian + bending) @ self.free
        blocked = probe - self.free @ probe
        self.is_blocked = bool(np.linalg.norm(blocked) > rounding)
        self.is_known = abs(blocked @ (probe - blocked)) < 10 * rounding
        self.norm = spectra.norm(self.jacobian)
        # The blocked part of H leaves its rounding behind, unless it is the huge curvature on a bound.
        leaves_rounding = self.is_blocked and point.linearised_at is point.x
        self.scale = max(self.norm, leaves_rounding * whole_norm) or 1.0
        self.filled = self.jacobian + self.scale * (identity - self.free) if self.is_blocked else self.jacobian
        self.symmetric = (self.filled + self.filled.T) / 2

    @cached_property
    def lowest(self) -> tuple[float, Vector]:
        """The lowest eigenvalue of S, and its vector."""
        return spectra.lowest(self.symmetric, self.scale)

    @cached_property
    def slack(self) -> float:
        """How wrong an eigenvalue may be, from rounding and from the point being only near a stationary one."""
        point = self.point
        offset = np.clip(np.nan_to_num(point.stationarity.step), -point.allowed, point.allowed)
        root = point.flat.project(point.linearised_at - self.free @ offset)
        drift = spectra.norm(self.free @ (point.flat.jacobian(root) - point.jacobian) @ self.free, _ROUGH)
        precision = 16 * point.epsilon + (0 if spectra.is_dense(self.free) else spectra.KRYLOV_TOLERANCE)
        return precision * self.scale + 4 * np.nan_to_num(drift, posinf=0)


class Extended:
    """A point of a game with constraints, and its multipliers. `plain` is that point in the game without them.

    Attributes:
        force: The losses, divided by this, have multipliers of about the size of w.
        multipliers: Those of the losses so divided. They are zero if a constraint is broken.
    """

    def __init__(self, plain: Point, game: Game) -> None:
        self.plain = plain
        self.game = replaced(game, w0=plain.flat.problem.w0)
        self.constraints = constraints = cast(Constraints, Problem.of(self.game).constraints)
        self.w = plain.flat.players.unflatten(jnp.asarray(plain.x))
        values = np.asarray(constraints.values(self.w))
        self.allowed = plain.closeness * plain.reach
        margin = max(self.allowed, plain.leeway * plain.reach)
        self.is_broken = ~(np.where(constraints.is_inequality, values, abs(values)) <= margin)
        self.is_touched = values >= -margin
        self.force = max(spectra.norm(plain.jacobian, _ROUGH), abs(plain.gradient).max() / plain.reach) or 1.0
        self.multipliers = np.zeros(len(values))
        if self.is_touched.any() and not self.is_broken.any():
            self._fit_multipliers(jnp.asarray(np.minimum(values, 0) * constraints.is_inequality))

    def _fit_multipliers(self, levels: jax.Array) -> None:
        """Take those of the projection of a gradient step onto the constraints. At an equilibrium it leads back to w.

        The constraints are linearised, each in the variables of those whom it binds, so this is one convex problem.
        `levels` are their values at w, without the error by which w may break them.
        """
        plain = self.plain
        # JAX arrays, since a NumPy scalar would become part of the code, and each point would compile again.
        goal = plain.flat.players.unflatten(jnp.asarray(plain.x - plain.gradient / self.force))

        def linearised(which: np.ndarray, w: PyTree, *_: PyTree) -> jax.Array:
            _, slopes = jax.vjp(lambda weights: self.constraints.values_and_force(self.w, weights)[1], levels)
            return (levels + slopes(jax.tree.map(jnp.subtract, w, self.w))[0])[which]

        kinds = self.constraints.is_inequality, ~self.constraints.is_inequality
        projection = replaced(
            self.game,
            w0=self.w,
            _gradient=lambda w, *_: jax.tree.map(jnp.subtract, w, goal),
            _constraints=tuple(partial(linearised, which) if which.any() else None for which in kinds),
            _own_inequalities=None,
            _own_equalities=None,
        )
        for which, found in zip(kinds, solve(projection, max_steps=5000).multipliers, strict=True):
            self.multipliers[which] = () if found is None else found

    def point(self, unit: float) -> Point:
        """In the extended game, with the losses divided by `unit`."""
        players = self.plain.flat.players
        factor = jnp.asarray(1 / unit, players.dtype)
        scaled = replaced(self.game, _gradient=lambda w, *_: jax.tree.map(factor.__mul__, self.game.gradient(w)))
        problem = Problem.of(scaled, scales=self.constraints.scales)
        x = problem.join(self.w, self.multipliers * self.force / unit)
        binds = ~self.constraints.is_inequality | (self.multipliers > self.allowed)
        binding = players.dimension + np.flatnonzero(binds)
        return Point(FlatProblem(problem), problem.players.flatten(x), self.plain.leeway, binding)

    def separated(self) -> "Extended":
        """In the game where each player has their own copy of the shared constraints, and so their own multipliers."""
        players = self.plain.flat.players
        is_own = np.arange(players.count)[:, None] == players.owners

        def copies(function: Callable, w: PyTree, *args: PyTree) -> PyTree:
            alone = jnp.where(is_own, players.flatten(w)[None], players.flatten(self.w)[None])
            return jax.vmap(lambda x: function(players.unflatten(x), *args))(alone)

        functions = tuple(function and partial(copies, function) for function in self.game._constraints)
        return Extended(self.plain, replaced(self.game, _constraints=functions))

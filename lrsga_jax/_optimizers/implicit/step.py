"""One backward Euler step of gradient play on a linear model of F. It costs no evaluation of F.

From x, with a rate η and a diagonal metric G, the step leads to the z with

    z = P(x − η G⁻¹ (F(x) + H (z − x))).

A small η is gradient play, and a large one is Newton's method. With z = P(u), the step is the root of Robinson's normal
map, which Newton's method finds:

    N(u) = F(x) + (H + G/η)(z − x) + S (u − z).

The exact step and `implicit_lrsga` share all of this, and differ in where H comes from. A sparse H shares all but
`search`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import Array, namespace, one_norm
from lrsga_jax._game.jacobian import Jacobian, Linearization, System
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units

NEWTON_STEPS = 10  # at one η
_FULL_STEPS = 16  # in a box, before a line search takes over. Full steps mostly find all the bounds that hold at once.
_MOST_NEWTON_STEPS = 100  # in one search
_WORK = 3e10  # d³ × factorisations in one search, which bounds the wait after Ctrl-C
SHORTEST = 2.0**-8  # of a Newton step, in the line search
ARMIJO = 1e-4
_ROUNDING = 8  # spacings of its terms, within which N counts as zero
_INEXACTNESS = 100  # or when N is this far below the damping's own term
RETREAT = 3.0  # divides η when the step is not found, or leads where play would not go
# Multipliers are damped this many times less than strategies. That augments the Lagrangian, without which play circles
# where constraints are not convex. On trajectories and networks, anything from 8 to 100 did about as well.
_QUICKER = 20


class Step(NamedTuple):
    point: Array  # z
    lifted: Array  # u
    reaction: Array  # S (u − z), the force with which the sets push back at z
    rate: Array  # η
    factors: Any  # of the Jacobian of N
    is_found: Array

    @classmethod
    def blank(cls, x: Array, jacobian: Jacobian, rate: Array) -> "Step":
        zeros = namespace(x).zeros_like(x)
        return cls(x, zeros, zeros, rate, jacobian.blank_factors(), zeros.any())


class Model(NamedTuple):
    x: Array
    gradient: Array
    jacobian: Jacobian
    units: Units
    sizes: Array  # of the variables
    steepness: Array  # of H, in those units. It differs from 1 when the units are older than H.

    @property
    def local(self) -> Linearization:
        return Linearization(self.x, self.gradient, self.jacobian)

    @property
    def is_low_rank(self) -> bool:
        """Such an H can only be inverted beside an S that equals G/η."""
        return self.jacobian.spread_back is None

    def system(self, sets: Sets, rate: Array, lifted: Array) -> System:
        metric = self.units.metric
        shared = sets.shared(metric, self.x)  # a mixed set needs one S
        damping = (shared if self.is_low_rank else metric) / rate
        if sets.multipliers:
            damping *= np.where(sets.is_multiplier, 1 / _QUICKER, 1).astype(metric.dtype)
        stiffness = damping if self.is_low_rank else shared * (self.steepness + 1 / rate)
        return System(self.units, damping, stiffness, sets.slopes_at and sets.slopes_at(lifted, self.sizes))

    def normal_map(self, sets: Sets, system: System, lifted: Array) -> tuple[Array, Array]:
        """N and z."""
        point = sets.project(lifted)
        move = point - self.x
        force = self.gradient + self.jacobian.times(move) + system.damping * move
        return force + (lifted - point) * system.stiffness, point

    def size_of(self, force: Array) -> Array:
        return one_norm(force / self.units.row)

    def is_root(self, system: System, step: Step, size: Array, epsilon: float) -> Array:
        """Whether an N of that size is rounding, or too small to matter beside the damping."""
        terms = abs(self.gradient) + (abs(step.lifted) + abs(self.x)) * system.stiffness
        damped = one_norm((step.point - self.x) / self.units.variable) / step.rate
        return (size <= _ROUNDING * epsilon * self.size_of(terms)) | (size <= damped / _INEXACTNESS)

    def follows_play(self, sets: Sets, system: System, point: Array) -> Array:
        """Whether no player's move climbs their own loss. Newton's method alone would be drawn to a maximum too."""
        move = point - self.x
        if self.is_low_rank:
            return jnp.isfinite(move).all()
        force = self.jacobian.own_times(sets.players.owners, move) + system.damping * move
        return (sets.players.pooled(move / self.sizes.max() * force, "sum") >= 0).all()

    def correction(self, sets: Sets, step: Step, miss: Array) -> Array:
        """How the step's end would have moved, had the model known that F is off by `miss` there."""
        change = self.jacobian.solve(step.factors, self.system(sets, step.rate, step.lifted), miss)
        return change if sets.slopes_at is None else step.point - sets.project(step.lifted - change)


class _Searching(NamedTuple):
    step: Step
    at_this_rate: jax.Array  # Newton steps so far
    in_all: jax.Array


def search(sets: Sets, model: Model, rate: Array, reaction: Array, is_wanted: Array) -> Step:
    """The step at the given η, or at a smaller one if need be. `reaction` is a guess of the step's own."""
    blank = Step.blank(model.x, model.jacobian, rate)
    most = np.clip(int(_WORK / len(blank.factors[0]) ** 3), NEWTON_STEPS, _MOST_NEWTON_STEPS).item()
    full_steps = 0 if sets.is_mixed.any() else _FULL_STEPS

    def goes_on(now: _Searching) -> jax.Array:
        return is_wanted & ~now.step.is_found & (now.in_all < most)

    def attempt(now: _Searching) -> _Searching:
        rate = now.step.rate
        guess = model.x + reaction / model.system(sets, rate, model.x).stiffness
        lifted = jnp.where(now.at_this_rate == 0, guess, now.step.lifted)
        shortest = jnp.where(now.in_all < full_steps, 1, SHORTEST).astype(rate.dtype)
        step, is_root = newton_on_model(sets, model, rate, lifted, shortest)
        is_tired = (now.at_this_rate + 1 >= NEWTON_STEPS) & (now.in_all + 1 >= full_steps)
        retreats = ~step.is_found & (is_root | is_tired)
        step = step._replace(rate=jnp.where(retreats, rate / RETREAT, rate))
        return _Searching(step, jnp.where(retreats, 0, now.at_this_rate + 1), now.in_all + 1)

    return jax.lax.while_loop(goes_on, attempt, _Searching(blank, jnp.int32(0), jnp.int32(0))).step


class _Halving(NamedTuple):
    share: jax.Array  # of Newton's step
    size: jax.Array  # of N there
    point: jax.Array


def newton_on_model(sets: Sets, model: Model, rate: Array, lifted: Array, shortest: Array) -> tuple[Step, Array]:
    """One Newton step on N, and whether it has reached the root. A line search may cut it to the share `shortest`.

    With `None` there is no line search, and so no loop.
    """
    system = model.system(sets, rate, lifted)
    factors, is_positive = model.jacobian.factorise(system)
    if system.slopes is None:
        point = model.x - model.jacobian.solve(factors, system, model.gradient)
        step = Step(point, point, jnp.zeros_like(point), rate, factors, is_positive)
        is_root = jnp.array(True)
    else:
        value, point = model.normal_map(sets, system, lifted)
        change = model.jacobian.solve(factors, system, value)

        def halve(now: _Halving) -> _Halving:
            there, point = model.normal_map(sets, system, lifted - now.share / 2 * change)
            return _Halving(now.share / 2, model.size_of(there), point)

        def is_too_long(now: _Halving) -> jax.Array:
            return ~(now.size <= (1 - ARMIJO * now.share) * model.size_of(value)) & (now.share > shortest)

        double = _Halving(jnp.full_like(rate, 2), jnp.full_like(rate, jnp.inf), point)
        share, size, point = halve(double) if shortest is None else jax.lax.while_loop(is_too_long, halve, double)
        lifted = lifted - share * change
        step = Step(point, lifted, (lifted - point) * system.stiffness, rate, factors, is_positive)
        is_root = model.is_root(system, step, size, sets.players.epsilon)
    # With a determinant below zero, the step would lead to a root that play leaves.
    return step._replace(is_found=is_root & is_positive & model.follows_play(sets, system, point)), is_root

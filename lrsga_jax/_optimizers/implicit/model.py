"""One backward Euler step of gradient play on a linear model of F, which costs no evaluation of F.

With z = P(u), the step is the root of Robinson's normal map

    N(u) = F(w) + (M + G/η)(z − w) + (u − z)/γ.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import AnyFactors, VectorFn, norm
from lrsga_jax._game.players import Players
from lrsga_jax._game.sets import checked_slopes
from lrsga_jax._optimizers.implicit.estimates import Estimate, FullEstimate, System
from lrsga_jax._optimizers.implicit.scales import Scales, by_player

_NEWTON_STEPS = 10  # at one η
_MOST_NEWTON_STEPS = 100  # in one update
_SHORTEST, _ARMIJO = 2.0**-8, 1e-4  # of the line search
_ROUNDING = 8  # spacings of its terms, within which N counts as zero
_INEXACTNESS = 100  # or when N is this far below the damping's own term
_RETREAT = 3.0  # divides η when the step is not found, or leads where play would not go
_WORK = 3e10  # d³ × factorisations in one update, which bounds the wait after Ctrl-C


class Step(NamedTuple):
    point: jax.Array  # z
    lifted: jax.Array  # u
    stiffness: jax.Array  # 1/γ
    rate: jax.Array  # η
    factors: AnyFactors
    found: jax.Array

    @classmethod
    def blank(cls, w: jax.Array, estimate: Estimate) -> "Step":
        zeros, one = jnp.zeros_like(w), jnp.ones((), w.dtype)
        factors = estimate.blank_factors()
        return cls(point=zeros, lifted=zeros, stiffness=zeros + one, rate=one, factors=factors, found=jnp.array(False))

    @property
    def reaction(self) -> jax.Array:
        """The force with which the sets push back at z."""
        return (self.lifted - self.point) * self.stiffness


class Model(NamedTuple):
    w: jax.Array
    gradient: jax.Array
    estimate: Estimate
    scales: Scales
    sizes: jax.Array


@dataclasses.dataclass(frozen=True)
class Stepper:
    players: Players
    project: VectorFn | None

    @property
    def full_steps(self) -> int:
        """How many of a search's Newton steps go without a line search."""
        return 0

    def onto_sets(self, x: jax.Array) -> jax.Array:
        return x if self.project is None else self.project(x)

    def find(self, model: Model, rate: jax.Array, magnitude: jax.Array, reaction: jax.Array, wanted: jax.Array) -> Step:
        """The step at the given η, or at a smaller one if need be. `reaction` is a guess of the step's own."""
        inputs = model, rate, magnitude, reaction, wanted

        @jax.custom_jvp
        def search(*inputs: jax.Array) -> Step:
            return self.search(*inputs)  # type: ignore[arg-type]

        @search.defjvp
        def search_jvp(primals: tuple, tangents: tuple) -> tuple[Step, Step]:
            # Reverse mode cannot pass the loops, and one Newton step from the root has the same derivative.
            found = search(*primals)
            retreat = found.rate / primals[1]

            def polished(model: Model, rate: jax.Array, magnitude: jax.Array, *_: jax.Array) -> Step:
                return self._newton(model, rate * retreat, magnitude, found.lifted, None)[0]

            return found, jax.jvp(polished, primals, tangents)[1]

        return search(*inputs)

    def correction(self, model: Model, step: Step, miss: jax.Array) -> jax.Array:
        """How the step's end would have moved, had the model known that F is off by `miss` there."""
        system = self._system(model, step.rate, step.stiffness, step.lifted)
        change = model.estimate.solve(step.factors, system, miss)
        return change if self.project is None else step.point - self.project(step.lifted - change)

    def search(
        self, model: Model, rate: jax.Array, magnitude: jax.Array, reaction: jax.Array, wanted: jax.Array
    ) -> Step:
        """The same, where no derivative is needed."""

        def attempt(carry: tuple[Step, jax.Array, jax.Array]) -> tuple[Step, jax.Array, jax.Array]:
            step, spent, total = carry
            first = model.w + reaction / self.stiffness(model, step.rate, magnitude)
            lifted, shortest = (
                jnp.where(spent == 0, first, step.lifted),
                jnp.where(total < self.full_steps, 1, _SHORTEST),
            )
            step, solved = self._newton(model, step.rate, magnitude, lifted, shortest.astype(rate.dtype))
            retreats = ~step.found & (solved | ((spent + 1 >= _NEWTON_STEPS) & (total + 1 >= self.full_steps)))
            step = step._replace(rate=jnp.where(retreats, step.rate / _RETREAT, step.rate))
            return step, jnp.where(retreats, 0, spent + 1), total + 1

        size = len(model.estimate.blank_factors()[0])
        most, zero = min(_MOST_NEWTON_STEPS, max(_NEWTON_STEPS, int(_WORK / size**3))), jnp.zeros((), jnp.int32)
        start = Step.blank(model.w, model.estimate)._replace(rate=rate), zero, zero
        return jax.lax.while_loop(lambda c: wanted & ~c[0].found & (c[2] < most), attempt, start)[0]

    def damping(self, model: Model, rate: jax.Array) -> jax.Array:
        return model.scales.metric / rate

    def stiffness(self, model: Model, rate: jax.Array, magnitude: jax.Array) -> jax.Array:
        if not isinstance(model.estimate, FullEstimate):
            return model.scales.metric / rate
        # One γ a player, since scaling a normal of their set unevenly would turn it.
        return jnp.exp(by_player(self.players, jnp.log(model.scales.metric))) * (magnitude + 1 / rate)

    def slopes(self, lifted: jax.Array, sizes: jax.Array, rows: jax.Array) -> jax.Array:
        return checked_slopes(self.onto_sets, lifted, sizes, rows)

    def _system(self, model: Model, rate: jax.Array, stiffness: jax.Array, lifted: jax.Array) -> System:
        slopes = None if self.project is None else functools.partial(self.slopes, lifted, model.sizes)
        return System(model.scales, self.damping(model, rate), stiffness, slopes)

    def _newton(
        self, model: Model, rate: jax.Array, magnitude: jax.Array, lifted: jax.Array, shortest: jax.Array | None
    ) -> tuple[Step, jax.Array]:
        """One Newton step on N, and whether it has reached the root. A line search may cut it to `shortest`."""
        w, gradient, estimate, scales, sizes = model
        stiffness = jnp.ones_like(w) if self.project is None else self.stiffness(model, rate, magnitude)
        system = self._system(model, rate, stiffness, lifted)
        factors, has_positive_determinant = estimate.factor(system)
        if self.project is None:
            point = lifted = w - estimate.solve(factors, system, gradient)
            solved = jnp.array(True)
        else:

            def normal_map(lifted: jax.Array) -> tuple[jax.Array, jax.Array]:
                point = self.onto_sets(lifted)
                move = point - w
                return gradient + estimate.times(move) + system.damping * move + (lifted - point) * stiffness, point

            value, point = normal_map(lifted)
            change, before = estimate.solve(factors, system, value), norm(value / scales.row)

            def shorten(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
                value, point = normal_map(lifted - carry[0] / 2 * change)
                return carry[0] / 2, norm(value / scales.row), point

            def too_long(carry: tuple[jax.Array, ...]) -> jax.Array:
                assert shortest is not None
                return ~(carry[1] <= (1 - _ARMIJO * carry[0]) * before) & (carry[0] > shortest)

            start: tuple[jax.Array, ...] = jnp.full((), 2, w.dtype), jnp.full((), jnp.inf, w.dtype), point
            length, left, point = shorten(start) if shortest is None else jax.lax.while_loop(too_long, shorten, start)
            lifted = lifted - length * change
            terms = jnp.abs(gradient) + (jnp.abs(lifted) + jnp.abs(w)) * (stiffness + magnitude * scales.metric)
            rounding = _ROUNDING * self.players.epsilon * norm(terms / scales.row)
            solved = left <= jnp.maximum(rounding, norm((point - w) / scales.variable) / (_INEXACTNESS * rate))

        # With det K ≤ 0 the step climbs to a root that play leaves, and so does one up a player's own loss.
        follows_play = has_positive_determinant & jnp.isfinite(point).all()
        if isinstance(estimate, FullEstimate):
            move = point - w
            bending = move / sizes.max() * (estimate.own_times(self.players, move) + system.damping * move)
            follows_play &= (by_player(self.players, bending) >= 0).all()
        return Step(point, lifted, stiffness, rate, factors, solved & follows_play), solved

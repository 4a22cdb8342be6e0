"""How large is this variable? Every answer that a solver needs is here, so that the user's units never matter.

A variable's value tells its size, except near zero. There three other things do: what it has been in the run, where it
started, and its *natural* size, at which its terms in F would be as large as the other terms beside them.

| function | what the sizes are for |
|---|---|
| `step_sizes`, `step_units`, `balanced_units` | damping and judging a step |
| `allowed_with_rates`, `allowed_without_rates`, `without_false_zeros` | how far from its goal a run may end |

All of this runs on JAX's arrays, and for a sparse H on NumPy's.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import Array, namespace, positive, select
from lrsga_jax._game.residual import Sets

_NEAR_ZERO = 1e-3  # a variable counts as at least this share of what it has been
_EVEN = 4.0  # a game's scales are left alone while they stay within this factor of their mean
_BALANCING_ROUNDS = 3
_SHARE_OF_TRAVEL = 1e-5  # within which a run with rates has arrived
_SPACINGS_OF_TRAVEL = 300  # the least such share, which counts in float32
_SPACINGS_WITH_RATES = 64  # of a variable. A step of 1 % of this distance is lost in rounding.
_UNDER_CONSTRAINTS = 5e-10  # the share of a variable that counts as one spacing there


class Units(NamedTuple):
    """A move of `variable[j]` changes F by about `row[j]`."""

    variable: Array
    row: Array

    @property
    def metric(self) -> Array:
        """G, by which gradient play is slowed down so that every variable settles about as fast."""
        return self.row / self.variable


def _reach(jacobian: Any, terms: Array) -> Array:
    """The move of each variable that changes the rows by as much as their terms, or infinity if no row feels it.

    A row without terms has no say. Where only products with H are known, a variable weighs as much as its whole row.
    """
    xp = namespace(terms)
    weights = 1 / xp.where(terms > 0, terms, xp.inf)
    felt = jacobian.spread_back(weights) if jacobian.spread_back else jacobian.spread(xp.ones_like(terms)) * weights
    return xp.where(felt > 0, 1 / positive(felt), xp.inf)


def natural_sizes(jacobian: Any, sizes: Array, forces: Any = 0) -> Array:
    """The `_reach` of each variable when all have these sizes. It scales as the user's units do.

    This is one round of Sinkhorn's balancing of |H|. `forces` are further terms of the rows.
    """
    reach = _reach(jacobian, jacobian.spread(sizes) + forces)
    return namespace(sizes).where((reach > 0) & (reach < math.inf), reach, positive(sizes))


def step_sizes(sets: Sets, x: Array, peak: Array) -> Array:
    """`peak` is the largest that each variable has been. A size is zero if nothing is known."""
    return sets.widest(namespace(x).maximum(abs(x), _NEAR_ZERO * peak))


def step_units(jacobian: Any, gradient: Array, sizes: Array) -> Units:
    """From the variables' own sizes. A flat row is slowed down, so that at η = 1 none moves by more than that."""
    xp = namespace(sizes)
    variable = natural_sizes(jacobian, sizes, abs(gradient))
    stretch = variable / xp.where(sizes > 0, sizes, variable)
    row = positive(xp.maximum(jacobian.spread(variable), abs(gradient) * stretch))
    return Units(variable, variable * evened(Units(variable, row)).metric)


def balanced_units(sets: Sets, jacobian: Any, gradient: Array, peak: Array) -> Units:
    """For a game with whole regions at zero, such as the flows on empty roads, whose own sizes would freeze them.

    A few rounds of balancing stay near their first guess, so two are tried: the variables' sizes, and ones. The first
    is right in any units, and the second where variables are zero. The product of G's entries bounds |det H| from
    above (Hadamard), and the better balance is the one with the lower bound. It is the squares of H that are balanced:
    with |H| the units drift from round to round, which doubled the steps on trajectories and road networks.
    """
    xp = namespace(peak)

    def balanced_from(guess: Array) -> Units:
        row = positive(jacobian.spread(guess))
        squares = jacobian.squared(Units(guess, row))
        weights = xp.ones_like(guess)
        for _ in range(_BALANCING_ROUNDS):
            weights = natural_sizes(squares, weights)
        spread = squares.spread(weights)
        lengths = xp.where(spread > 0, positive(spread) ** 0.5, 0)  # a root has no derivative at zero
        units = Units(guess * weights**0.5, row * lengths)
        return cautious(units, gradient, xp.where(peak > 0, peak, guess))

    # Where F is all but flat, as on an empty road, a variable looks boundless, and that would lower the bound at will.
    first = balanced_from(xp.minimum(natural_sizes(jacobian, peak, abs(gradient)), positive(peak.max())))
    ones = xp.where(sets.is_multiplier, 0, xp.ones_like(peak))
    # Tiny losses have tiny multipliers. A large mean may only be due to one variable in small units.
    force = xp.minimum((ones * (jacobian.spread(ones) + abs(gradient))).mean(), 1)
    second = balanced_from(xp.where(sets.is_multiplier, positive(force), ones))
    is_first = xp.log(first.metric).sum() < xp.log(second.metric).sum()
    return select(is_first, first, second)


def cautious(units: Units, gradient: Array, sizes: Array) -> Units:
    """Slow down the rows that are flat, or that at η = 1 would move their variable by more than x is long."""
    xp = namespace(sizes)
    row = xp.maximum(units.row, abs(gradient) / (sizes / units.variable).mean())
    return units._replace(row=xp.where(row > 0, row, positive(row.max())))


def evened(units: Units) -> Units:
    """Equal units for a game that is about even, so that a run follows the players' own gradient play."""
    xp = namespace(units.row)
    logarithms = xp.log(xp.stack([units.variable, units.metric]))
    middle = logarithms.mean(1, keepdims=True)
    # The derivative of this maximum can be 0/0, since XLA may round its entries twice and differently.
    spread = abs(jax.lax.stop_gradient(logarithms[1] - middle[1])).max()
    strength = xp.clip(spread / math.log(_EVEN) - 1, 0, 1)
    variable, metric = xp.exp(middle + strength * (logarithms - middle))
    return Units(variable, variable * metric)


def allowed_with_rates(sets: Sets, jacobian: Any, x: Array, start: Array, is_at_floor: Array) -> Array:
    """How far each variable may be from a stationary point, after a run whose steps have a length of their own.

    The run must have gained five digits on its start, or, if its steps are lost in rounding, half of those that
    the precision offered it. A variable that has hardly moved, or is near zero, is measured by its natural size, up to
    the largest of the others.
    """

    def with_neighbours(sizes: Array) -> Array:
        return sets.widest(jnp.clip(natural_sizes(jacobian, sizes), sizes, sizes.max()))

    travel = with_neighbours(abs(x - start))
    spacing = sets.players.epsilon * with_neighbours(abs(x))
    share = max(_SHARE_OF_TRAVEL, _SPACINGS_OF_TRAVEL * sets.players.epsilon)
    limits = (
        share * travel,
        jnp.where(is_at_floor, spacing**0.5 * travel**0.5, 0),
        _SPACINGS_WITH_RATES * spacing,
    )
    return _nonzero(jnp.stack(limits).max(0))


def allowed_without_rates(
    sets: Sets, x: Array, start: Array, unit: Array, aim: Any, is_low: Any, spacings: int = 2
) -> Array:
    """The same after Newton-like steps: some `spacings` of the variable, or the share `aim` of its way if that is more.

    A variable has reached zero when it is lost in the rounding of its start, or if it started at zero, in that of its
    `unit` or the largest variable, whichever is less. None counts as more than 1, so that a far start excuses no large
    error. In a mixed set the start is that of the largest coordinate, so an unused action takes no size from others.

    Constraints hand each row's rounding on to many others, and variables that belong at zero keep stirring in it. So
    there nine digits will do once the residual `is_low`, and zero is measured against the largest variable of its kind.
    That counts as more than 1 only as far as the variables' balanced `unit` bears it out.
    """
    xp = namespace(x)
    rounding = spacings * sets.players.epsilon
    own = xp.minimum(sets.widest(abs(start)), 1)
    seen = xp.maximum(abs(x), own)
    if sets.multipliers:
        largest = xp.where(sets.is_multiplier, seen[-sets.multipliers :].max(), seen[: -sets.multipliers].max())
        # The multipliers of constraints that cannot hold grow without end, so they say nothing about the strategies.
        level = xp.where(sets.is_multiplier, (seen / unit).max(), (seen / unit)[: -sets.multipliers].max())
        zero = 2 * rounding * xp.minimum(unit * level, largest)
        rounding = xp.maximum(2 * rounding, xp.asarray(is_low, x.dtype) * (spacings * _UNDER_CONSTRAINTS))
        zero = xp.maximum(zero, rounding * xp.minimum(largest, 1))
    else:
        zero = 2 * rounding * xp.where(own == 0, xp.minimum(unit, xp.minimum(seen.max(), 1)), own)
    zero = xp.maximum(zero, _NEAR_ZERO * aim * own)
    allowed = xp.maximum(rounding * abs(x), aim * xp.minimum(abs(x - start), abs(x)))
    return _nonzero(sets.widest(xp.where(abs(x) <= zero, zero, allowed)))


def without_false_zeros(sets: Sets, local: Any, allowed: Array, share: Any) -> Array:
    """Beside its start or its neighbours, a variable in tiny units passes for zero, and may be off by all of its value.

    So it may change no row by more than a `share` of that row's terms. Only a row that would vanish with all such
    variables at zero has no say, since its terms are nothing but their errors. None has if the root is the origin.
    """
    x, gradient, jacobian = local
    xp = namespace(x)
    is_zero = sets.widest(abs(x)) <= allowed
    terms = jacobian.spread(abs(x)) + abs(gradient)

    def vanishes_without(part: Array) -> Array:
        return abs(gradient - jacobian.times(part)) <= xp.maximum(share, sets.players.epsilon**0.5) * terms

    has_no_say = vanishes_without(xp.where(is_zero, x, 0)) | vanishes_without(x).all()
    limit = sets.widest(share * xp.maximum(_reach(jacobian, xp.where(has_no_say, 0, terms)), abs(x)))
    return xp.where(is_zero, _nonzero(xp.minimum(allowed, limit)), allowed)


def _nonzero(allowed: Array) -> Array:
    """For a variable of which nothing is known. It leaves room for a square."""
    return namespace(allowed).maximum(allowed, jnp.finfo(allowed.dtype).tiny ** 0.5)

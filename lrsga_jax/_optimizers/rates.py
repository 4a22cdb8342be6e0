"""MultiLRSGA's rates, measured from its secant pairs. The rule is this library's, and not the paper's.

Both rates have the units of one over the slope of F, and each pair (s, y) measures that slope:

    L ← max(‖y‖ / ‖s‖, 0.99 L)                     τ = 1/L, and 0 until there is a pair
    z = (I − τÂ) y
    η ← min(max(⟨z, s⟩ / ⟨z, z⟩, 0.1/L), 1.5η)

(s, z) is a secant pair of the corrected field, and ⟨z, s⟩ / ⟨z, z⟩ is the second step size of Barzilai and Borwein
(1988) for it. The first step is a short *probe* along −F, which only serves to give a pair.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.linear import is_large, norm, positive
from lrsga_jax._game.game import Projection
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.problem import natural_residual
from lrsga_jax._optimizers.common import is_placeholder, rate_at
from lrsga_jax._optimizers.correction import Correction, Ends, MultiLRSGAState, corrected
from lrsga_jax._optimizers.field import explaining_masks, is_sampled
from lrsga_jax._optimizers.secant import Pair, Parts, length_of, secant_pair

_DECAY = 0.99  # of L, a pair. A shorter memory would let noise raise τ until the run diverges.
_LEAST_STEP = 0.1  # times 1/L. Under pure rotation ⟨z, s⟩ is zero until Â is known.
# Of η, a step. Where F saturates, an overshoot halves η, so a growth of 2 would cycle there for ever.
_GROWTH = 1.5
_PROBE = 1e-3  # of ‖w‖, or itself at w = 0
_PROBE_GROWTH = 10  # a step, until F has changed


class Rates(NamedTuple):
    """Each is zero until it is known."""

    slope: jax.Array  # L
    strength: jax.Array  # τ
    step_size: jax.Array | None  # η, unless that is given


class MeasuringState(NamedTuple):
    """The state where a rate is measured. Only `w`, `matrices`, `tau` and `learning_rate` are public."""

    inner: MultiLRSGAState
    rates: Rates

    @property
    def w(self) -> PyTree:
        return self.inner.w

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        return self.inner.matrices

    @property
    def tau(self) -> jax.Array:
        """That of the last update."""
        return self.rates.strength

    @property
    def learning_rate(self) -> jax.Array:
        """That of the last update."""
        if self.rates.step_size is None:
            raise AttributeError("The state holds the learning rate only where it is measured, as by multi_lrsga().")
        return self.rates.step_size


def with_measured_rates(correction: Correction, descends: bool) -> optax.GradientTransformationExtraArgs:
    """(I − τÂ)F, times a measured −η if it `descends`. τ is measured unless the correction has one."""

    def init_fn(params: PyTree) -> MeasuringState:
        inner = correction.init(params)
        dtype = None if is_placeholder(params) else Players.of(inner.w).dtype
        step_size = jnp.zeros((), dtype) if descends else None
        return MeasuringState(inner, Rates(jnp.zeros((), dtype), jnp.zeros((), dtype), step_size))

    def update_fn(
        updates: PyTree, state: MeasuringState, params: PyTree = None, **extra_args: PyTree
    ) -> tuple[PyTree, MeasuringState]:
        if descends and (correction.same_batch or is_sampled(extra_args)):
            raise ValueError(
                "On samples MultiLRSGA needs a learning rate, as in multi_lrsga(0.01): the one that it measures is "
                "for an exact F. It still measures tau. To run on the exact game, use solve(..., seed=None)."
            )
        inner, last = state
        ends = correction.ends(updates, inner, params, extra_args)
        players = ends.players
        pair = secant_pair(*ends)
        probe = _probe_size(last, ends.w, ends.gradient)
        project = extra_args.get("projection_fn")
        if project is None:
            inner, product = correction.advance(inner, params, ends, pair, ends.gradient)
            field = inner.last_gradient  # once F is read from its copy, XLA needs no second one
            estimate, owners, pair = inner.estimate.condensed(players, pair)
            slope = _measured_slope(last.slope, pair)
        else:  # the natural residual needs L first
            slope = _measured_slope(last.slope, pair)
            with explaining_masks(params, "MultiLRSGA"):
                residuals = _on_residuals(ends, inner, project, _reciprocal(slope, probe))
            field = residuals.gradient
            pair = secant_pair(*residuals)
            inner, product = correction.advance(inner, params, ends, pair, field)
            estimate, owners, pair = inner.estimate.condensed(players, pair)

        tau = correction.tau
        strength = _reciprocal(slope, 0) if tau is None else rate_at(tau, state.inner.count, players)
        strength = correction.capped(strength, product, field)
        direction = corrected(field, strength, product)
        step_size = None
        if last.step_size is not None:
            change = pair.gradient_change
            change = corrected(change, strength, estimate.skew_product(owners, change))
            step_size = jnp.where(
                slope > 0,
                _measured_step_size(last, slope, pair, change),
                probe,
            )
            # At a stationary point there is nothing to learn, and η would grow without end.
            step_size = jnp.where(length_of(field) > 0, step_size, last.step_size)
            direction = [-step_size * part for part in direction]
        return inner.estimate.join(players, direction), MeasuringState(inner, Rates(slope, strength, step_size))

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)


def _on_residuals(ends: Ends, state: MultiLRSGAState, project: Projection, step: jax.Array) -> Ends:
    """With the natural residual in place of F. Its γ = `step` follows 1/L, so both ends need it anew."""
    join = functools.partial(state.estimate.join, ends.players)

    def residual(w: Parts, gradient: Parts) -> Parts:
        return state.estimate.split(ends.players, natural_residual(project, join(w), join(gradient), step))

    return ends._replace(
        gradient=residual(ends.w, ends.gradient), last_gradient=residual(ends.last_w, ends.last_gradient)
    )


def _measured_slope(last: jax.Array, pair: Pair) -> jax.Array:
    """L after this pair."""
    seen = norm(pair.gradient_change) / jnp.sqrt(positive(_inner(pair.step, pair.step)))
    return jnp.where(pair.usable, jnp.maximum(seen, _DECAY * last), last)


def _reciprocal(slope: jax.Array, otherwise: jax.typing.ArrayLike) -> jax.Array:
    """1/L, if L is known."""
    return jnp.where(slope > 0, 1 / positive(slope), otherwise)


@functools.partial(jax.jit, inline=True)  # or else each call outside jit would compile the branches again
def _probe_size(last: Rates, w: Parts, gradient: Parts) -> jax.Array:
    """η while L is unknown. It grows until a step changes F, which a linear stretch or rounding may put off."""

    def first_size() -> jax.Array:
        return _PROBE * positive(norm(w)) / positive(norm(gradient))

    # Once L is known, nobody reads the result, which would cost four passes over memory.
    first = jax.lax.cond(last.slope > 0, lambda: last.slope, first_size) if is_large(w) else first_size()
    if last.step_size is None:
        return first
    return jnp.where(last.step_size > 0, _PROBE_GROWTH * last.step_size, first)


def _measured_step_size(last: Rates, slope: jax.Array, pair: Pair, corrected_change: Parts) -> jax.Array:
    """η once L is known. `corrected_change` is z."""
    assert last.step_size is not None
    scaled = [part * _reciprocal(slope, 0) for part in corrected_change]  # so that its square is in range in any units
    along = _inner(scaled, pair.step)
    squared = _inner(scaled, scaled)
    suggested = jnp.maximum(along / positive(squared), _LEAST_STEP) / positive(slope)
    # If F has not changed, or the step was lost in rounding, only a longer step can tell more.
    cap = _GROWTH * last.step_size
    capped = jnp.where(pair.usable & (squared > 0), jnp.minimum(suggested, cap), cap)
    return jnp.where(last.slope > 0, capped, suggested)


def _inner(first: Parts, second: Parts) -> jax.Array:
    """Unlike a dot product, this works on any sharding."""
    return jnp.asarray(sum((a * b).sum() for a, b in zip(first, second, strict=True)))

"""MultiLRSGA's rates, measured from its secant pairs. The rule is this library's, and not the paper's.

Both rates have the units of one over the slope of F, and each pair (s, y) measures that slope:

    L ← max(‖y‖ / ‖s‖, 0.99 L)                     τ = 1/L, and 0 until there is a pair
    z = (I − τÂ) y
    η ← min(max(⟨z, s⟩ / ⟨z, z⟩, 0.1/L), 1.5η)

(s, z) is a secant pair of the corrected field, and ⟨z, s⟩ / ⟨z, z⟩ is the second step size of Barzilai and Borwein
(1988) for it. The first step is a short *probe* along −F, which only serves to give a pair.
"""

import functools

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.linear import is_large, norm, positive
from lrsga_jax._optimizers.secant import Pair, Parts

_DECAY = 0.99  # of L, a pair. A shorter memory would let noise raise τ until the run diverges.
_LEAST_STEP = 0.1  # times 1/L. Under pure rotation ⟨z, s⟩ is zero until Â is known.
# Of η, a step. Where F saturates, an overshoot halves η, so a growth of 2 would cycle there for ever.
_GROWTH = 1.5
_PROBE = 1e-3  # of ‖w‖, or itself at w = 0
_PROBE_GROWTH = 10  # a step, until F has changed


def measured_slope(last: jax.Array, pair: Pair) -> jax.Array:
    """L after this pair."""
    seen = norm(pair.gradient_change) / jnp.sqrt(positive(_inner(pair.step, pair.step)))
    return jnp.where(pair.usable, jnp.maximum(seen, _DECAY * last), last)


def reciprocal(slope: jax.Array, otherwise: jax.typing.ArrayLike) -> jax.Array:
    """1/L, if L is known."""
    return jnp.where(slope > 0, 1 / positive(slope), otherwise)


@functools.partial(jax.jit, inline=True)  # or else each call outside jit would compile the branches again
def probe_size(slope: jax.Array, last: jax.Array | None, w: Parts, gradient: Parts) -> jax.Array:
    """η while L is unknown. It grows until a step changes F, which a linear stretch or rounding may put off.

    `last` is the η of the last step, if that is measured.
    """

    def first_size() -> jax.Array:
        return _PROBE * positive(norm(w)) / positive(norm(gradient))

    # Once L is known, nobody reads the result, which would cost four passes over memory.
    first = jax.lax.cond(slope > 0, lambda: slope, first_size) if is_large(w) else first_size()
    return first if last is None else jnp.where(last > 0, _PROBE_GROWTH * last, first)


def measured_step_size(last: jax.Array, is_capped: jax.Array, slope: jax.Array, pair: Pair, z: Parts) -> jax.Array:
    """η once L is known. The `last` one caps it, unless that was a probe."""
    scaled = [part * reciprocal(slope, 0) for part in z]  # so that its square is in range in any units
    along = _inner(scaled, pair.step)
    squared = _inner(scaled, scaled)
    suggested = jnp.maximum(along / positive(squared), _LEAST_STEP) / positive(slope)
    # If F has not changed, or the step was lost in rounding, only a longer step can tell more.
    cap = _GROWTH * last
    capped = jnp.where(pair.usable & (squared > 0), jnp.minimum(suggested, cap), cap)
    return jnp.where(is_capped, capped, suggested)


def _inner(first: Parts, second: Parts) -> jax.Array:
    """Unlike a dot product, this works on any sharding."""
    return optax.tree.sum(optax.tree.mul(first, second))

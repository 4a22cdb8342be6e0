"""The units in which the exact step on a dense H is damped and judged.

Without constraints they follow the variables' own sizes. A trajectory or a network has whole regions at zero, such as
the speeds of a car that stands or the flows on an empty road, and their sizes would freeze them. So with constraints
the units come from balancing H.
"""

import jax
import jax.numpy as jnp

from lrsga_jax._game.linearization import Linearization, positive
from lrsga_jax._optimizers.implicit.scales import Scales, balanced, only_if_uneven


def by_sizes(local: Linearization, sizes: jax.Array) -> Scales:
    """A row that is flat is slowed down, so that at η = 1 no variable moves by more than its size."""
    row = positive(jnp.maximum(local.row, jnp.abs(local.gradient) * (local.variable / sizes)))
    return Scales(local.variable, local.variable * only_if_uneven(Scales(local.variable, row)).metric)


def by_balancing(local: Linearization, peak: jax.Array) -> Scales:
    """A few rounds of balancing stay near their first guess, so two are tried: the variables' sizes, and ones.

    The first is right in any units, and the second where variables are zero. The product of G's entries bounds
    |det H| from above (Hadamard), and the better balance is the one with the lower bound.
    """
    assert local.jacobian is not None
    jacobian = local.jacobian

    def balanced_from(guess: jax.Array) -> Scales:
        factors, row = balanced(jacobian * guess[None])
        variable = guess * factors
        reach = (jnp.where(peak > 0, peak, guess) / variable).mean()
        row = jnp.maximum(row, jnp.abs(local.gradient) / reach)  # so no row moves its variable by more than x is long
        return Scales(variable, jnp.where(row > 0, row, positive(row.max())))

    # Where F is all but flat, as on an empty road, a variable looks boundless, and that would lower the bound at will.
    own = jnp.minimum(local.variable, positive(peak.max()))
    both = jax.vmap(balanced_from)(jnp.stack([own, jnp.ones_like(peak)]))
    first, second = jnp.log(both.metric).sum(1)
    return jax.tree.map(lambda pair: jnp.where(first < second, pair[0], pair[1]), both)

"""Following one row through a trace gives what the plain function gives, and skips the other rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lrsga_jax._jaxpr import rows

COUNT = 5
TABLE = np.random.RandomState(0).randn(COUNT, COUNT)

# All axes are equally long, so that a rule which mistakes one for another gives a wrong number.
FOLLOWED = {
    "total": lambda w: ((TABLE + w.sum(0)) * w).sum(1),
    "mean and branch": lambda w: jnp.where(w[:, 0] > 0, w.mean(), jnp.exp(w).max(1)),
    "network": lambda w: jnp.einsum("ik,ik->i", w, TABLE @ w),
    "transposed": lambda w: (w.T * TABLE).sum(0) + w @ (w.T @ TABLE[0]),
    "columns": lambda w: jnp.concatenate([w[:, 1:], w.cumsum(1)], 1).reshape(COUNT, 3, 3)[:, 1].prod(1),
}
OTHERS = {
    "neighbours": lambda w: (w * jnp.roll(w, 1, 0) + w[::-1] + w.cumsum(0)).sum(1),
    "pairs": lambda w: jnp.square(w[:, None] - w[None]).sum((1, 2)) + (w * w.T).sum(0),
    "rules and shapes": lambda w: (
        jax.nn.softplus(w).sum(0) + jnp.sort(w, 0).ravel()[3:8] + w.max(0) + w[2] + (w @ w)[1]
    ),
}


@pytest.mark.parametrize("name", FOLLOWED | OTHERS)
def test_one_row(name):
    function, random = (FOLLOWED | OTHERS)[name], np.random.RandomState(1)
    w, x, index = random.randn(COUNT, COUNT), random.randn(COUNT), np.int32(3)

    def followed(fixed, x):
        own, whole = rows.with_row(lambda w: (function(w), (w**2).sum(0)), *fixed, x)
        return own + whole @ TABLE[1]

    def plain(x):
        changed = jnp.asarray(w).at[index].set(x)
        return function(changed)[index] + (changed**2).sum(0) @ TABLE[1]

    first, second = rows.split(followed, (w, index), x)
    prepared = jax.jit(first)((w, index))
    found, wanted = jax.jit(lambda x: [jax.value_and_grad(f)(x) for f in (lambda x: second(prepared, x), plain)])(x)
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=1e-10)
    assert (max(array.size for array in prepared) < w.size) == (name in FOLLOWED)

"""A map that does not give the nearest point is refused, and a projection never is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from optax import projections

import lrsga_jax as lrsga
from lrsga_jax._game import sets


def game_of(onto, start):
    return lrsga.Game(gradient=lambda w: w, w0=(start,), projections=(onto,))


def normalised(x):
    return jax.nn.relu(x) / jax.nn.relu(x).sum()


def by_bisection(x):
    def halved(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(jax.nn.relu(x - middle).sum() > 1, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

    return jax.nn.relu(x - jax.lax.fori_loop(0, 20, halved, jnp.stack([x.min() - 1, x.max()]))[0])


def by_dykstra(x):
    def cycle(_, state):
        x, first, second = state
        inside = jnp.clip(x + first, 0, 0.6)
        below = inside + second - jax.nn.relu((inside + second).sum() - 1) / x.size
        return below, x + first - inside, inside + second - below

    return jax.lax.fori_loop(0, 50, cycle, (x, 0 * x, 0 * x))[0]


def far_ball(x):
    """Its sums round far more coarsely than the start does."""
    return 1e6 + projections.projection_l2_ball(x - 1e6, 1e6 * x.size**0.5)


TRUE = {
    "simplex": projections.projection_simplex,
    "by bisection": by_bisection,
    "by Dykstra": by_dykstra,
    "sphere": lambda x: x / jnp.linalg.norm(x),
    "one entry": lambda x: jnp.where(abs(x) == abs(x).max(), x, 0),
    "lattice": jnp.round,
    "one point": jnp.ones_like,
    "l1 ball": projections.projection_l1_ball,
    "far ball": far_ball,
}
FALSE = {
    "clip and divide": normalised,
    "softmax": jax.nn.softmax,
    "tanh": jnp.tanh,
    "mirror": jnp.abs,
    "shrink into the l1 ball": lambda x: x / jnp.maximum(abs(x).sum(), 1),
}


def in_units(onto, unit, size, dtype):
    with jax.enable_x64(dtype == "float64"):
        scale = jnp.asarray(unit, dtype)
        return game_of(lambda x: scale * onto(x / scale), jnp.full(size, unit / size, dtype))


def cases(maps, quick):
    for name in maps:
        for size, dtype in (3, "float32"), (2, "float64"), (60, "float32"):
            marks = [] if size == 3 and name in quick else [pytest.mark.slow]
            yield pytest.param(maps[name], size, dtype, id=f"{name}-{size}", marks=marks)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("onto", "size", "dtype"), [*cases(TRUE, ["by Dykstra", "sphere", "far ball"])])
def test_a_projection_is_accepted_in_any_units(onto, size, dtype):
    for unit in 1e-7, 1e-2, 1, 1e7:
        assert "strategy sets" in repr(in_units(onto, unit, size, dtype))


@pytest.mark.parametrize(
    ("onto", "size", "dtype"), [case for case in cases(FALSE, ["clip and divide", "softmax"]) if case.values[1] < 60]
)
def test_another_map_is_refused_in_any_units(onto, size, dtype):
    for unit in 1e-7, 1e-2, 1, 1e7:
        with pytest.raises(ValueError, match=r"projection of w\[0\] does not give the nearest point"):
            in_units(onto, unit, size, dtype)


@pytest.mark.parametrize("size", [2, 30, 60, 100])
def test_rounding_that_is_coarser_than_a_nudge_counts_as_noise(size):
    """In NumPy, whose rounding does not depend on a compiler."""
    for centre in np.geomspace(1e6, 1e7, 14, dtype=np.float32):

        def onto_far_ball(rows, centre=centre):
            offsets = rows.astype(np.float32) - centre
            shrinkage = np.minimum(centre * np.float32(size**0.5) / np.linalg.norm(offsets, axis=1, keepdims=True), 1)
            return (centre + shrinkage * offsets).astype(float)

        assert sets._counterexample(onto_far_ball, np.full(size, 1 / size, np.float32), 2.0**-23) is None


def test_the_verdict_does_not_depend_on_the_start():
    for start in [0, 0, 0], [1, 0, 0], [-1, -1, -1], [1e-9, 0, -1e-9], [0.3, -2, 1], [1e6, -1e6, 3e5]:
        assert "strategy sets" in repr(game_of(by_dykstra, jnp.array(start, float)))
        with pytest.raises(ValueError, match="nearest point"):
            game_of(normalised, jnp.array(start, float))


def test_rows_of_many_variables_are_tried_also_under_jit():
    def start(w0):
        return lrsga.Game(gradient=lambda w: w, w0=w0, projections=normalised).w0

    with pytest.raises(ValueError, match="each row of w does not give the nearest point"):
        jax.jit(start)(jnp.ones((2, 200)))


def test_a_set_may_depend_on_traced_values():
    def start(radius):
        return game_of(lambda x: projections.projection_l2_ball(x, radius), jnp.full(2, radius)).w0[0]

    np.testing.assert_array_equal(jax.vmap(start)(jnp.array([1.0, 2.0])), [[1, 1], [2, 2]])

"""What every optimizer promises, as one of optax's own would."""

import functools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from tests.reference import flat, is_finite, iterate


def implicit(learning_rate, memory=None):
    """It has no rate. This one only makes a standstill possible, as a rate of zero does for the others."""
    rate = learning_rate if callable(learning_rate) else lambda _: learning_rate
    return optax.chain(lrsga.implicit_lrsga(memory=memory), optax.scale_by_schedule(lambda count: rate(count) != 0))


def projected(learning_rate):
    return lrsga.projected(lrsga.extragradient(learning_rate))


def alternating(learning_rate):
    return lrsga.alternating(optax.sgd(learning_rate, momentum=0.1))


def lookahead(learning_rate, alpha, steps):
    return lrsga.lookahead(lrsga.extragradient(learning_rate), steps, alpha)


def by_player(learning_rate):
    half = (lambda count: learning_rate(count) / 2) if callable(learning_rate) else learning_rate / 2
    return lrsga.extragradient({"x": {"v": learning_rate, "frozen": None}, "y": half})


METHODS = {
    "implicit": (implicit, {}),
    "implicit, limited": (implicit, {"memory": 3}),
    "dense": (lrsga.multi_lrsga, {"tau": 0.5}),
    "limited": (lrsga.multi_lrsga, {"tau": 0.5, "memory": 3}),
    "same batch, capped": (lrsga.multi_lrsga, {"tau": 0.5, "same_batch": True, "max_correction": 0.3}),
    "sga": (lrsga.sga, {"tau": 0.5, "align": True}),
    "extragradient": (lrsga.extragradient, {}),
    "EG+": (lrsga.extragradient, {"extrapolation": 0.4}),
    "one rate a player": (by_player, {}),
    "projected": (projected, {}),
    "alternating": (alternating, {}),
    "lookahead": (lookahead, {"alpha": 0.6, "steps": 2}),
    "consensus": (lrsga.consensus, {"gamma": 0.5}),
    "competitive": (lrsga.competitive_gradient_descent, {}),
    "lola": (lrsga.lola, {"alpha": 0.2}),
    "sos": (lrsga.sos, {"alpha": 0.2}),
}
SECOND_RATES = {"tau", "gamma", "alpha", "extrapolation"}


@pytest.fixture(params=METHODS)
def method(request):
    function, settings = METHODS[request.param]
    return functools.partial(function, **settings)


def start(dtype=float, scale=1.0):
    return {
        "x": {"v": jnp.asarray(scale * jnp.array([1.0, -0.5]), dtype), "frozen": None},
        "y": jnp.asarray(scale, dtype),
    }


def gradient(w):
    v, y = w["x"]["v"], w["y"]
    return {"x": {"v": v / 2 + jnp.tanh(y), "frozen": None}, "y": y / 2 - jnp.tanh(v).sum()}


def losses(w):
    v, y = w["x"]["v"], w["y"]
    return {"x": (v**2 / 4 + v * jnp.tanh(y)).sum(), "y": y**2 / 4 - y * jnp.tanh(v).sum()}


def end(optimizer, steps=6):
    return flat(iterate(gradient, optimizer, start(), steps, losses_fn=losses)[0])


@pytest.mark.parametrize(
    ("x64", "dtype"), [(False, "float32"), (True, "float32"), (True, "float64"), (True, "bfloat16")]
)
def test_shapes_and_dtypes_never_change(method, x64, dtype):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"):
        optimizer, w = method(np.float64(0.1)), start(dtype)
        state = jax.eval_shape(optimizer.init, w)
        updates, after = jax.eval_shape(
            functools.partial(optimizer.update, gradient_fn=gradient, losses_fn=losses, unused=1), w, state, w
        )
    chex.assert_trees_all_equal_shapes_and_dtypes(updates, w)
    assert after == state
    assert dtype == "float64" or all(leaf.dtype != np.float64 for leaf in jax.tree.leaves(state))


@pytest.mark.slow_after_first
def test_schedules_and_wrappers_change_no_number(method):
    expected = end(method(0.1))
    rates = {name: optax.constant_schedule(method.keywords[name]) for name in SECOND_RATES & set(method.keywords)}
    injected = optax.inject_hyperparams(method.func)(learning_rate=0.1, **method.keywords)
    wrapped = optax.MultiSteps(
        optax.apply_if_finite(method(optax.constant_schedule(0.1), **rates), 3), 2, accumulator_dtype=float
    )
    np.testing.assert_allclose(end(wrapped, 12), expected, atol=1e-12)

    w, state = start(), injected.init(start())
    update = jax.jit(functools.partial(injected.update, gradient_fn=gradient, losses_fn=losses))
    for _ in range(6):
        updates, state = update(gradient(w), state, w)
        w = optax.apply_updates(w, updates)
    np.testing.assert_allclose(flat(w), expected, atol=1e-12)


def end_on_batches(optimizer, offsets):
    """Update k sees the game with `offsets[k]` added to F."""

    def step(carry, offset):
        w, state = carry

        def batch_gradient(w):
            return jax.tree.map(lambda g: g + offset, gradient(w))

        def batch_losses(w):
            return {name: loss + offset * optax.tree.sum(w[name]) for name, loss in losses(w).items()}

        updates, state = optimizer.update(
            batch_gradient(w), state, w, gradient_fn=batch_gradient, losses_fn=batch_losses
        )
        return (optax.apply_updates(w, updates), state), None

    return flat(jax.jit(lambda w: jax.lax.scan(step, (w, optimizer.init(w)), jnp.array(offsets))[0][0])(start()))


QUICK = ("same batch, capped", "extragradient", "alternating")
WRAPPED = [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in METHODS]


@pytest.mark.parametrize("method", WRAPPED, indirect=True)
def test_accumulated_batches_step_as_their_mean_does(method):
    batches = np.array([[3.0, -2.4], [-1.0, 1.6], [0.1, 0.5], [5.0, -4.4]])
    accumulated = end_on_batches(optax.MultiSteps(method(0.1), 2, accumulator_dtype=float), batches.ravel())
    np.testing.assert_allclose(accumulated, end_on_batches(method(0.1), batches.mean(1)), atol=1e-7)


@pytest.mark.parametrize("method", WRAPPED, indirect=True)
def test_weight_decay_and_clipping_before_the_method_hold(method):
    def pushed(w):
        return jax.tree.map(lambda g: g + 3, gradient(w))

    optimizer = optax.chain(optax.add_decayed_weights(0.5), optax.clip_by_global_norm(2.0), method(0.1))
    w, _, path = iterate(pushed, optimizer, start(), 1000, losses_fn=losses)
    assert np.linalg.norm(path[1] - path[0]) < 1.5 * 0.1 * 2.0 < 0.1 * np.linalg.norm(flat(pushed(start())))
    if method.func is not lrsga.lola:  # which need not rest where its gradient is zero
        np.testing.assert_allclose(flat(pushed(w)) + 0.5 * flat(w), 0, atol=1e-6)


@pytest.mark.slow
def test_vmap_and_grad_over_the_rates_and_the_start(method):
    def distance(point):
        learning_rate, second, scale = point
        rates = dict.fromkeys(SECOND_RATES & set(method.keywords), second)
        *_, path = iterate(gradient, method(learning_rate, **rates), start(scale=scale), 6, losses_fn=losses)
        return (path[-1] ** 2).sum()

    point, nudges = np.array([0.1, 0.5, 1.0]), 1e-6 * np.eye(3)
    # The last two stand still: one has no step, and one starts at the equilibrium.
    points = np.array([point, *(point + nudges), *(point - nudges), [0, 0.5, 1], [0.1, 0.5, 0]])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(distance)))(points)
    assert is_finite((values, slopes))
    assert values[-2:].tolist() == [2.25, 0]
    np.testing.assert_allclose(slopes[0], (values[1:4] - values[4:7]) / 2e-6, atol=1e-5)


@pytest.mark.slow_after_first
def test_converges_with_donated_buffers_and_clipping(method, x64_off):
    optimizer = optax.chain(method(0.3), optax.clip_by_global_norm(0.1))

    @functools.partial(jax.jit, donate_argnums=(0, 1))
    @chex.assert_max_traces(1)
    def step(w, state):
        updates, state = optimizer.update(gradient(w), state, w, gradient_fn=gradient, losses_fn=losses)
        return optax.apply_updates(w, updates), state

    chex.clear_trace_counter()
    w = start()
    state = optimizer.init(w)
    for _ in range(1500):
        w, state = step(w, state)
    assert is_finite(state) and np.abs(flat(w)).max() < 1e-6


def test_python_numbers_and_missing_arguments(method):
    optimizer, w = lrsga.extragradient((0.1, 0.2)) if method.func is by_player else method(0.1), (1.0, 2)
    state = optimizer.init(w)
    update = jax.jit(functools.partial(optimizer.update, gradient_fn=lambda w: w, losses_fn=lambda w: w))
    assert jax.eval_shape(update, (1.0, 2.0), state, (1.0, 2.0))[1] == jax.eval_shape(lambda: state)
    with pytest.raises(ValueError, match="needs the parameters"):
        optimizer.update(w, state)
    with pytest.raises(ValueError, match="at least two players"):
        optimizer.init({"params": w})
    with pytest.raises(TypeError, match="int"):
        optimizer.init(jnp.arange(2))
    if method.func in (lrsga.lola, lrsga.sos):
        with pytest.raises(ValueError, match="losses_fn=losses"):
            optimizer.update(w, state, w, gradient_fn=lambda w: w)
    elif method.func not in (lrsga.multi_lrsga, implicit) or "same_batch" in method.keywords:
        with pytest.raises(ValueError, match="gradient_fn=F"):
            optimizer.update(w, state, w)

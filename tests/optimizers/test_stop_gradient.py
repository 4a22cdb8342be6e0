"""`stop_gradient` shapes F, and hides nothing from H. Differences of F, taken in NumPy, tell what H is."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.lax import stop_gradient

import lrsga_jax as lrsga
from tests.reference import flat

START = np.array([0.4, -0.7, 0.9])


def differences(function, x):
    return np.stack([(function(x + move) - function(x - move)) / 2e-5 for move in 1e-5 * np.eye(len(x))], 1)


def detached(x):
    return stop_gradient(jnp.sin(x))


forward_rule = jax.custom_jvp(detached)
forward_rule.defjvp(lambda primals, tangents: jax.jvp(detached, primals, tangents))
reverse_rule = jax.custom_vjp(detached)
reverse_rule.defvjp(lambda x: (detached(x), None), lambda _, g: (0 * g,))

HIDERS = {
    "plain": detached,
    "jit": jax.jit(detached),
    "checkpoint": jax.checkpoint(detached),
    "scan": lambda x: jax.lax.scan(lambda y, _: (detached(y), None), x, length=2)[0],
    "cond": lambda x: jax.lax.cond(x[0] > 0, detached, jnp.cos, x),
    "custom_jvp": forward_rule,
    "custom_vjp": reverse_rule,
    "scale_gradient": lambda x: optax.scale_gradient(x, -0.5),
    "select": lambda x: jax.lax.select(x > 0, x, stop_gradient(x)),
    # JAX's own functions stop gradients without changing a derivative.
    "softmax": lambda x: jax.nn.softmax(x) + jax.nn.logsumexp(x) + jax.nn.log_softmax(x),
    "linear solve": lambda x: jnp.linalg.solve(jnp.eye(3) + jnp.outer(x, x), x),
    "matrix of a linear solve": lambda x: jax.lax.custom_linear_solve(
        lambda v: (2 + detached(x)) * v, x, lambda _, b: b / (2 + jnp.sin(x)), symmetric=True
    ),
    "NaN in the other branch": jax.vmap(lambda x: jax.lax.cond(x > 0, jnp.sqrt, jnp.sin, x)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", HIDERS)
def test_the_jacobian_is_that_of_the_gradient(name):
    def losses(w):
        return w**2 * jnp.roll(HIDERS[name](w), 1) + w * HIDERS[name](w)

    game = lrsga.Game(losses, START)
    as_written = jax.jit(lambda w: jnp.diagonal(jax.jacrev(losses)(w)))
    gradient, *jacobians = jax.jit(
        lambda w: (game.gradient(w), game.jacobian(w), jax.jacfwd(lrsga.game_gradient(losses))(w))
    )(START)
    np.testing.assert_allclose(gradient, as_written(START), atol=1e-12)
    np.testing.assert_allclose(jacobians, [differences(as_written, START)] * 2, atol=1e-7)


def gan_losses(w, detach=stop_gradient):
    generator, critic = w[0], w[1]
    fake = jnp.tanh(generator * generator.sum())
    return jnp.stack([jax.nn.softplus(-fake @ critic), jax.nn.softplus(detach(fake) @ critic) + critic @ critic / 9])


def by_hand(w, detach):
    return jnp.stack([jax.grad(lambda w, i=i: gan_losses(w, detach)[i])(w)[i] for i in range(2)])


METHODS = {
    "sga": lrsga.sga(0.5),
    "consensus": lrsga.consensus(0.5),
    "cgd": lrsga.competitive_gradient_descent(0.5),
    "lola": lrsga.lola(0.5, 0.5),
    "sos": lrsga.sos(0.5, 0.5),
}


# Opponent shaping takes narrow rows coordinate by coordinate, and wide ones player by player.
@pytest.mark.slow_after_first
@pytest.mark.parametrize(("name", "width"), [*((name, 2) for name in METHODS), ("lola", 1)])
def test_detaching_the_fakes_changes_no_step_of_a_users_loop(name, width):
    def step(w, detach):
        gradient_fn = functools.partial(by_hand, detach=detach)
        extras = {"gradient_fn": gradient_fn, "losses_fn": functools.partial(gan_losses, detach=detach)}
        return METHODS[name].update(gradient_fn(w), METHODS[name].init(w), w, **extras)[0]

    w = np.random.default_rng(0).normal(size=(2, width))
    np.testing.assert_allclose(*jax.jit(lambda w: (step(w, stop_gradient), step(w, lambda x: x)))(w), rtol=1e-12)


@pytest.mark.slow
def test_price_takers_have_one_jacobian_everywhere():
    game = lrsga.Game(lambda q: q**2 / 2 - stop_gradient(9 - q[0] - 3 * q[1]) * q, np.ones(2))
    jacobian = np.array([[2.0, 3], [1, 4]])
    gradient = jacobian.sum(1) - 9

    def newton(updates, state, w, gradient_fn, **_):
        return -jnp.linalg.solve(jax.jacfwd(gradient_fn)(w), updates), state

    own_method = optax.GradientTransformationExtraArgs(lambda _: (), newton)
    root = np.linalg.solve(jacobian, [9, 9])
    np.testing.assert_allclose(lrsga.solve(game, own_method, max_steps=1).w, root)
    expected = 1 - 0.1 * (np.eye(2) - (jacobian - jacobian.T) / 2) @ gradient
    for optimizer in lrsga.sga(0.1, 1.0), lrsga.multi_lrsga(0.1, 1.0, initial_matrix=game.jacobian):
        np.testing.assert_allclose(lrsga.solve(game, optimizer, max_steps=1).w, expected)
    assert lrsga.diagnose(game, root).rotation == pytest.approx(1 / (4 + 5**0.5))  # ‖A‖ = 1 and ‖S‖ = 3 + √5


def test_spectral_normalisation_in_flax():
    nn = pytest.importorskip("flax.linen")
    critic = nn.SpectralNorm(nn.Dense(2, use_bias=False, param_dtype=float))
    variables = jax.jit(functools.partial(critic.init, update_stats=False))(jax.random.key(0), np.ones(2))
    kernel, unravel = jax.flatten_util.ravel_pytree(variables["params"])

    def losses(w):
        score = jnp.tanh(critic.apply(variables | {"params": unravel(w[1])}, w[0], update_stats=False)).sum()
        return -score, score

    game, x = lrsga.Game(losses, (np.ones(2), kernel)), np.r_[1, 1, kernel]
    gradient = jax.jit(lambda x: jnp.concatenate(game.gradient((x[:2], x[2:]))))
    np.testing.assert_allclose(jax.jit(game.jacobian)(game.w0), differences(gradient, x), atol=1e-7)


@pytest.mark.slow
def test_what_has_no_derivative_is_refused_only_where_h_needs_it():
    def on_host(x):
        return jax.pure_callback(np.sin, jax.typeof(x), stop_gradient(x), vmap_method="expand_dims")

    game = lrsga.Game(lambda w: w**2 / 2 + w * (on_host(w)[::-1] / 2 - 1), np.ones(2))
    with pytest.raises(ValueError, match="stop_gradient hides"):
        game.jacobian(game.w0)
    w = flat(lrsga.solve(game).w)
    np.testing.assert_allclose(w + np.sin(w) / 2, 1, rtol=1e-6)

    logged = lrsga.game_gradient(lambda w: (w * w[::-1], {"name": "loss", "sine": on_host(w)}), has_aux=True)
    assert jax.jacfwd(lambda w: logged(w)[0])(np.ones(2)).tolist() == [[0, 1], [1, 0]]


def test_an_eager_loop_compiles_only_in_its_first_step(compilations):
    gradient_fn = lrsga.game_gradient([jax.jit(lambda w: w[0] * w[1] * stop_gradient(w[0] + w[1]))] * 2)
    adjust, w = lrsga.scale_by_sga(), (jnp.ones(()), jnp.ones(()))
    for _ in range(2):
        compilations.clear()
        adjust.update(w, adjust.init(w), w, gradient_fn=gradient_fn)
    assert not compilations


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("high", "HIGH")])
def test_the_gradient_and_the_jacobian_ask_for_full_precision(chosen, expected):
    game = lrsga.Game(gan_losses, np.ones((2, 3)))
    for function in game.gradient, game.jacobian, lrsga.game_gradient(gan_losses):
        with jax.default_matmul_precision(chosen):
            lines = jax.jit(function).trace(game.w0).lower(lowering_platforms=("cuda",)).as_text().splitlines()
        assert {f"[{expected}, {expected}]" in line for line in lines if "dot_general" in line} == {True}

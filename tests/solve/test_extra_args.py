"""What a user's own optimizer gets from the loop."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._solve import choice


def own(update):
    return optax.GradientTransformationExtraArgs(lambda _: (), update)


def gradient_only(updates, state, params, *, gradient_fn):
    return jax.tree.map(jnp.negative, gradient_fn(params)), state


def losses_only(updates, state, params, *, losses_fn):
    return losses_fn(params), state


def lenient(updates, state, params, *, gradient_fn, **extra_args):
    return gradient_only(updates, state, params, gradient_fn=gradient_fn)


def game(**settings):
    losses = {"y": lambda w: w["x"] * w["y"], "x": lambda w: 5 * w["x"] + w["y"]}
    return lrsga.Game(losses, {"y": 2.0, "x": 1.0}, **settings)


@pytest.mark.parametrize(
    ("optimizer", "end", "evaluations"),
    [
        (own(gradient_only), [-4, 1], 3),
        (optax.chain(lrsga.extragradient(1.0), own(gradient_only)), [-4, 1], 4),
        (own(jax.jit(lenient, static_argnames="gradient_fn")), [-4, 1], 3),
        (optax.chain(own(losses_only)), [8, 4], 2),
    ],
    ids=["strict", "in a chain", "jitted", "losses"],
)
def test_an_update_gets_the_functions_that_it_takes(optimizer, end, evaluations):
    solution = lrsga.solve(game(), optimizer, max_steps=1)
    np.testing.assert_array_equal([solution.w["x"], solution.w["y"]], end)
    assert solution.evaluations == evaluations


def test_a_chain_whose_parts_disagree_is_explained():
    with pytest.raises(TypeError, match=r"needs losses_fn, and another refuses it.*\*\*extra_args"):
        lrsga.solve(game(), optax.chain(lrsga.lola(0.1), own(gradient_only)))


def test_only_a_line_search_is_blamed_for_being_one():
    with pytest.raises(TypeError, match="one objective.*without a line search"):
        lrsga.solve(game(), optax.lbfgs())
    for optimizer in optax.polyak_sgd(), optax.contrib.reduce_on_plateau():
        with pytest.raises(TypeError, match="one objective.*needs only gradients"):
            lrsga.solve(game(), optimizer)
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'value'"):
        lrsga.solve(game(), own(lambda *args, **_: (lambda value: value)()))


def test_shared_constraints_have_no_losses_to_give():
    shared = game(inequalities=lambda w: w["x"])
    with pytest.raises(ValueError, match="moves the multipliers"):
        lrsga.solve(shared, own(lambda updates, state, params, losses_fn, **_: (losses_fn(params), state)))
    with pytest.raises(ValueError, match="not defined .* shared constraints"):
        lrsga.solve(shared, lrsga.sos(0.1))


def test_the_losses_are_traced_only_for_an_optimizer_that_calls_them(monkeypatch):
    calls, losses_of = [], choice.losses_of
    monkeypatch.setattr(choice, "losses_of", lambda *args: calls.append(1) or losses_of(*args))
    jax.eval_shape(lambda: lrsga.solve(game(), lrsga.extragradient(0.1)))
    assert not calls
    jax.eval_shape(lambda: lrsga.solve(game(), own(losses_only)))
    assert calls

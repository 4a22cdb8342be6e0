"""The methods that are made from others, and one rate a player, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._game.problem import Problem
from lrsga_jax._optimizers.by_name import find_method
from lrsga_jax._solve.choice import solver_for
from tests.reference import flat, iterate

RANDOM = np.random.default_rng(0)
MATRIX, SHIFT, START = RANDOM.normal(size=(6, 6)) + 2 * np.eye(6), 10 * RANDOM.normal(size=6), RANDOM.uniform(-1, 1, 6)
OWNERS, RATE, STEPS = np.repeat(np.arange(3), 2), 0.07, 7
EACH = np.array([0.02, 0.05, 0.1])[OWNERS]


def field(x):
    return MATRIX @ x + SHIFT


def clip(x):
    return np.clip(x, -1, 1)


def stepped(step):
    x = START
    for count in range(STEPS):
        x = step(x, count)
    return x


def in_turn(move):
    def step(x, count):
        for player in range(3):
            x = np.where(player == OWNERS, move(x), x)
        return x

    return stepped(step)


def looking_ahead(move, steps, alpha):
    slow = [START]

    def step(x, count):
        if (count + 1) % steps:
            return move(x)
        slow.append(slow[-1] + alpha * (move(x) - slow[-1]))
        return slow[-1]

    return stepped(step)


def korpelevich(x, rate=RATE, reach=RATE, project=clip):
    return project(x - rate * field(project(x - reach * field(x))))


def alternating_momentum():
    x, velocity = START.copy(), np.zeros(6)
    for _ in range(STEPS):
        for own in (player == OWNERS for player in range(3)):
            velocity[own] = 0.5 * velocity[own] + field(x)[own]
            x[own] -= RATE * velocity[own]
    return x


def free(x):
    return x


SGD, EXTRA, TWO = optax.sgd(RATE), lrsga.extragradient(RATE), np.where(OWNERS == 0, RATE, RATE / 4)
FREE = {
    "EG+": (lrsga.extragradient(RATE, extrapolation=0.2), stepped(lambda x, _: korpelevich(x, RATE, 0.2, free))),
    "a rate a player": (
        lrsga.extragradient([0.02, 0.05, lambda _: 0.1]),
        stepped(lambda x, _: korpelevich(x, EACH, EACH, free)),
    ),
    "an array of rates": (lrsga.multi_lrsga(EACH[::2], tau=0.0), stepped(lambda x, _: x - EACH * field(x))),
    "alternating": (lrsga.alternating(optax.sgd(RATE, 0.5)), alternating_momentum()),
    "lookahead": (lrsga.lookahead(SGD, 3, 0.4), looking_ahead(lambda x: x - RATE * field(x), 3, 0.4)),
    "projected": (lrsga.projected(EXTRA), stepped(lambda x, _: korpelevich(x, project=free))),
    "two time scales": (
        find_method("two_timescale(ratio=0.25)", None)(learning_rate=RATE),
        stepped(lambda x, _: x - TWO * field(x)),
    ),
    "the same, looking ahead": (
        find_method("two_timescale(extragradient)", None)(learning_rate=RATE, ratio=0.25),
        stepped(lambda x, _: korpelevich(x, TWO, TWO, free)),
    ),
}
BOUNDED = {
    "descent": (SGD, stepped(lambda x, _: clip(x - RATE * field(x))), 1),
    "extragradient": (EXTRA, stepped(lambda x, _: korpelevich(x)), 2),
    "projected twice": (lrsga.projected(EXTRA), stepped(lambda x, _: korpelevich(x)), 2),
    "turns": (lrsga.alternating(SGD), in_turn(lambda x: clip(x - RATE * field(x))), 3),
    "turns of extragradient": (lrsga.alternating(EXTRA), in_turn(korpelevich), 6),
    "lookahead": (lrsga.lookahead(EXTRA, 3, 0.4), looking_ahead(korpelevich, 3, 0.4), 2),
    "natural residual": (
        lrsga.alternating(lrsga.multi_lrsga(RATE, 0.0)),
        in_turn(lambda x: x - RATE * (x - clip(x - field(x)))),
        3,
    ),
    "weight decay": (
        optax.chain(optax.add_decayed_weights(0.5), EXTRA),
        stepped(lambda x, _: clip(x - RATE * (field(clip(x - RATE * (field(x) + 0.5 * x))) + 0.5 * x))),
        2,
    ),
}


def on_rows(w):
    return field(w.ravel()).reshape(3, 2)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FREE)
def test_without_sets_on_rows_and_on_leaves(name):
    (optimizer, expected), rows = FREE[name], jnp.asarray(START.reshape(3, 2))
    np.testing.assert_allclose(flat(iterate(on_rows, optimizer, rows, STEPS)[0]), expected, atol=1e-13)
    w, *_ = iterate(lambda w: tuple(on_rows(jnp.stack(w))), optimizer, tuple(rows), STEPS)
    np.testing.assert_allclose(flat(w), expected, atol=1e-13)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", BOUNDED)
def test_with_sets_in_solve_and_in_a_loop(name):
    optimizer, expected, cost = BOUNDED[name]
    game = lrsga.Game(gradient=on_rows, w0=START.reshape(3, 2), bounds=(-1, 1))
    solution = lrsga.solve(game, optimizer, max_steps=STEPS)
    np.testing.assert_allclose(flat(solution.w), expected, atol=1e-13)
    assert solution.evaluations == 1 + cost * STEPS
    in_loop = lrsga.projected(optimizer)
    w, *_ = iterate(on_rows, in_loop, game.w0, STEPS, projection_fn=lambda w: jnp.clip(w, -1, 1))
    np.testing.assert_allclose(flat(w), expected, atol=1e-13)
    assert (np.abs(expected) == 1).any() or name in ("lookahead", "natural residual")


@pytest.mark.parametrize(
    ("optimizer", "calls"),
    [
        (EXTRA, 1),
        (lrsga.extragradient(RATE, same_batch=False), 1),
        (lrsga.multi_lrsga(RATE, 1.0, same_batch=True), 1),
        (optax.apply_if_finite(lrsga.lookahead(EXTRA), 1), 1),
        (lrsga.alternating(EXTRA), 3),  # the later turns are traced once
    ],
)
def test_solve_does_not_evaluate_again_the_gradient_that_it_has(optimizer, calls):
    game = lrsga.Game(gradient=lambda w: jnp.sin(w), w0=START.reshape(3, 2))

    def sines(optimizer):
        solver = solver_for(game, Problem.of(game), optimizer)
        return str(solver.update.args[0].code.jaxpr).count(" sin ")

    assert sines(optimizer) == sines(optax.chain(optax.add_decayed_weights(0.5), optimizer)) == calls


def test_an_independent_sample_is_shifted_as_the_first_one_is():
    optimizer = optax.chain(optax.add_decayed_weights(0.5), lrsga.extragradient(RATE, same_batch=False))
    w = jnp.asarray(START)
    state = optimizer.init(w)
    updates, _ = optimizer.update(field(w), state, w, gradient_fn=field, fresh_gradient_fn=lambda x: field(x) + 1)
    ahead = START - RATE * (field(START) + 0.5 * START)
    np.testing.assert_allclose(updates, -RATE * (field(ahead) + 1 + 0.5 * START), atol=1e-13)
    with pytest.raises(ValueError, match=" gradient_fn=F"):
        optimizer.update(field(w), state, w, fresh_gradient_fn=field)


def test_extragradient_on_sets_does_not_depend_on_the_scale_of_the_payoffs():
    table = RANDOM.normal(size=(4, 4))

    def end(scale):
        simplices = (optax.projections.projection_simplex,) * 2
        gradient = lambda w, table: (table @ w[1], -table.T @ w[0])  # noqa: E731
        game = lrsga.Game(gradient=gradient, w0=(jnp.full(4, 0.25),) * 2, projections=simplices, args=scale * table)
        return lrsga.solve(game, lrsga.extragradient(0.2 / scale), tol=0, max_steps=3000).w

    x, y = end(100.0)
    assert (x @ table).max() - (table @ y).min() < 1e-6
    np.testing.assert_allclose((x, y), end(1.0), atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: lrsga.sga((0.1, 0.2, 0.3)), "Got 3 rates for 2 players.*use sweep"),
        (lambda: lrsga.sga({"x": 0.1, "y": 0.2}), "is a dict but w is not"),
        (lambda: lrsga.sga((0.1, np.nan)), r"learning_rate\[1\] must be finite"),
        (lambda: lrsga.competitive_gradient_descent((0.1, 0.2)), "must be one real number"),
        (
            lambda: find_method("two_timescale(competitive_gradient_descent)", None)(learning_rate=0.1, ratio=2.0),
            "cannot wrap competitive_gradient_descent",
        ),
        (lambda: lrsga.lookahead(SGD, steps=0), "steps must be at least 1"),
        (lambda: lrsga.alternating(lrsga.sga), "Call it with its rates"),
        (lambda: lrsga.lookahead(lrsga.implicit_lrsga()), "cannot run inside lookahead"),
    ],
)
def test_mistakes(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(build().init, (1.0, 2.0))

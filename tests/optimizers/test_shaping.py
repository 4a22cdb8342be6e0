import functools
import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status
from tests.reference import WavyGame, flat


def update(optimizer, losses, gradient, w):
    return optimizer.update(gradient, optimizer.init(w), w, losses_fn=losses)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "limit"), [("float64", 1e-12), ("float32", 2e-5)])
def test_both_match_explicit_hessians_on_every_branch_of_p(dtype, limit):
    plain, random = WavyGame(0, [2, 1, 3]), np.random.default_rng(1)
    points, alphas = random.standard_normal((200, 6)) / 2, random.uniform(0.1, 2, 200)
    lola = [plain.shaped(w, alpha) for w, alpha in zip(points, alphas, strict=True)]
    sos = [plain.shaped(w, alpha, 0.1, 0.95) for w, alpha in zip(points, alphas, strict=True)]
    branches = {(helps, first < 1, second < 1, second < first) for *_, (first, second, helps) in sos}
    assert len(branches) == 7  # all that can occur

    def steps(x, gradient, alpha):
        w, gradient = (tuple(vector[rows] for rows in plain.rows) for vector in (x, gradient))
        optimizers = lrsga.lola(0.1, alpha), lrsga.sos(0.1, alpha, a=0.1, b=0.95)
        losses = [lambda w, i=i: plain.losses(jnp.concatenate(w))[i] for i in range(3)]
        return [jnp.concatenate(update(optimizer, losses, gradient, w)) for optimizer in optimizers]

    inputs = (np.asarray(values, dtype) for values in (points, [one[0] for one in lola], alphas))
    for found, expected in zip(jax.jit(jax.vmap(steps))(*inputs), (lola, sos), strict=True):
        assert found.dtype == dtype
        np.testing.assert_allclose(found, [-0.1 * one[1] for one in expected], rtol=limit, atol=limit / 10)


# Wide rows go player by player. Narrow ones go coordinate by coordinate, here in two batches of unequal size.
@pytest.mark.slow
@pytest.mark.parametrize(("shape", "each"), [((3, 3), 2 + 2 * 3), ((19, 2), 2 + 38)], ids=str)
def test_solve_takes_the_same_steps_for_rows_and_counts_them(shape, each):
    plain = WavyGame(2, [shape[1]] * shape[0])
    w = np.random.default_rng(0).standard_normal(shape).ravel()
    game = lrsga.Game(lambda w, scale: scale * plain.losses(w.ravel()), w.reshape(shape), args=(1.0,))
    solution = lrsga.solve(game, lrsga.lola(lambda count: 0.1 / (1 + count), lambda count: 0.3 + count), max_steps=3)
    for count in range(3):
        w = w - 0.1 / (1 + count) * plain.shaped(w, 0.3 + count)[1]
    np.testing.assert_allclose(flat(solution.w), w, rtol=1e-11)
    assert solution.evaluations == 1 + 3 * each
    assert "LOLA has not reached an equilibrium" in solution.message


@pytest.mark.parametrize("shape", [(1000, 1), (2, 5000)], ids=str)
def test_no_array_is_square_and_the_code_does_not_grow_with_the_players(shape):
    def traced(shape):
        step = functools.partial(update, lrsga.sos(0.1), lambda w: jnp.sin(w * w.mean(0)).sum(1))
        return str(jax.make_jaxpr(step)(*[jax.ShapeDtypeStruct(shape, float)] * 2))

    code = traced(shape)
    sizes = [np.prod([int(n) for n in axes.split(",")]) for axes in re.findall(r"f64\[([\d,]+)\]", code)]
    assert np.prod(shape) <= max(sizes) <= 64 * np.prod(shape)
    assert code.count("sin ") + code.count("cos ") < 30


@pytest.mark.slow
def test_the_tandem_games_ends_in_a_sweep():
    def method(learning_rate, alpha, stable):
        return (lrsga.sos if stable == "yes" else lrsga.lola)(learning_rate, alpha)

    alpha = np.array([0.05, 0.1, 0.2])
    grid = {"stable": ["no", "yes"], "learning_rate": [0.1], "alpha": alpha}
    runs = lrsga.sweep(lrsga.games.tandem(), method, grid, tol=1e-9, max_steps=1000, progress=False).squeeze()
    np.testing.assert_allclose(runs.w.sum("coordinate"), [(1 - 2 * alpha) / (1 - 4 * alpha), [1] * 3], atol=1e-8)
    assert (runs.status == Status.CONVERGED).values.tolist() == [[False] * 3, [True] * 3]


@pytest.mark.slow
@pytest.mark.parametrize("are_rows", [False, True])
def test_by_default_each_player_is_foreseen_to_step_at_their_own_rate(are_rows):
    rates = np.array([0.05, 0.1, 0.3])
    plain = WavyGame(0, [2, 2, 2])
    point = np.linspace(-1, 1, 6)
    slopes, hessians = plain.derivatives(point)
    gradient = np.concatenate([slope[own] for slope, own in zip(slopes, plain.rows, strict=True)])
    direction = gradient.copy()
    for i, j in itertools.permutations(range(3), 2):
        own = plain.rows[i]
        other = plain.rows[j]
        direction[own] -= rates[j] * hessians[i][own, other] @ gradient[other]
        direction[own] -= rates[j] * hessians[j][own, other] @ slopes[i][other]

    w = jnp.asarray(point.reshape(3, 2))
    game = lrsga.Game(lambda w: tuple(plain.losses(jnp.concatenate(list(w)))), w if are_rows else tuple(w))
    solution = lrsga.solve(game, lrsga.lola(rates), max_steps=1)
    np.testing.assert_allclose(flat(solution.w), point - np.repeat(rates, 2) * direction, atol=1e-13)


def test_the_message_says_why_lola_did_not_converge():
    def run(learning_rate, alpha, steps):
        return lrsga.solve(
            lrsga.games.tandem(), lrsga.lola(jnp.array(learning_rate), jnp.array(alpha)), max_steps=steps
        )

    rests = [run(0.1, 0.1, 100), run(0.1, 0.1, 5000)]
    assert [one.status for one in rests] == [Status.MAX_STEPS, Status.STALLED]
    for solution in rests:
        assert "F is not 0" in solution.message and "settled where" in solution.message
        assert not re.search("max_steps|float64|rounding", solution.message)
    assert "Lower the learning rate or alpha" in run(0.1, 1.0, 5000).message
    assert run(0.1, 0.0, 5000).message == Status.CONVERGED.message


def test_a_global_that_only_the_shaping_term_sees_is_not_missed():
    def end():
        return flat(lrsga.solve(game, lrsga.lola(1.0, 1.0), max_steps=1).w).tolist()

    spite = 2.0
    game = lrsga.Game((lambda w: spite * w[1], lambda w: w[1] * (w[0] + 1)), (0.0, 0.0))
    assert end() == [2, -1]
    spite = 3.0
    assert end() == [3, -1]


@pytest.mark.parametrize(
    ("game", "message"),
    [
        (lrsga.games.ring, r"only a gradient. Build it as Game\(losses"),
        (lambda: lrsga.Game(lambda w: w**2, np.ones(2), bounds=(0, 1)), "not defined for a game with bounds"),
    ],
)
def test_games_that_do_not_fit_are_refused(game, message):
    game = game()
    with pytest.raises(ValueError, match=message):
        lrsga.solve(game, lrsga.lola(0.1))
    with pytest.raises(ValueError, match=message):
        lrsga.sweep(game, lrsga.sos, {"learning_rate": [0.1]})


def test_bad_settings_are_refused():
    for settings, message in ({"a": 2}, "a must be from 0 to 1"), ({"b": -1}, "b must be at least 0"):
        with pytest.raises(ValueError, match=message):
            lrsga.sos(0.1, **settings)
    with pytest.raises(ValueError, match="alpha must be finite"):
        lrsga.lola(0.1, np.nan)

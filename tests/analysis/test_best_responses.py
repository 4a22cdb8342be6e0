import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import linprog, lsq_linear

import lrsga_jax as lrsga
from tests.analysis import kinks, kuhn
from tests.reference import one_of

pytestmark = pytest.mark.filterwarnings("ignore:bounds is .lower, upper.")


def alone(loss, x, cases=None, **options):
    """The reply and the gain of a player beside one who is content."""
    traced = one_of(cases, loss) if cases else loss
    game = lrsga.Game((lambda w: traced(w[0]), lambda w: w[1] ** 2), (jnp.asarray(x), 0.0), **options)
    best = lrsga.best_responses(game, game.w0)
    assert best.gains[1] == 0 and best.nash_conv == best.gains[0]
    if np.isfinite(best.gains[0]):
        assert float(loss(game.w0[0]) - loss(best.w[0])) == pytest.approx(float(best.gains[0]), rel=1e-6)
    return np.asarray(best.w[0]), float(best.gains[0])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_finite_games_are_exact_at_any_scale(x64):
    random = np.random.default_rng(0)
    for scale in (1, 1e-9, 1e12):
        rows, columns = scale * random.standard_normal((2, 4, 70))
        x, y = random.dirichlet(np.ones(4)), random.dirichlet(np.ones(70))
        with jax.enable_x64(x64):
            best = lrsga.best_responses(lrsga.games.matrix_game(rows, columns), (x, y))
        expected = x @ rows @ y - (rows @ y).min(), x @ columns @ y - (x @ columns).min()
        np.testing.assert_allclose(best.gains, expected, rtol=1e-12 if x64 else 1e-5)
        np.testing.assert_allclose(best.w[1], np.eye(70)[(x @ columns).argmin()], atol=1e-6)


def test_an_ill_conditioned_convex_loss_is_exact():
    random = np.random.default_rng(0)
    table, target = np.geomspace(1, 1e4, 12)[:, None] * random.standard_normal((12, 12)), random.standard_normal(12)
    reply, _ = alone(lambda x: ((table @ x - target) ** 2).sum(), np.zeros(12), bounds=((-0.05, None), None))
    np.testing.assert_allclose(reply, lsq_linear(table, target, (-0.05, np.inf), "bvls").x, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("depth", [30.0, 800.0])
def test_it_sees_through_saturated_logits(depth):
    game = kuhn.game(lambda w: jax.nn.softmax(w)[..., 0], jnp.zeros((2, 2, 3, 2)))
    best = lrsga.best_responses(game, game.w0.at[..., 0].set(depth))
    np.testing.assert_allclose(best.gains, kuhn.gains(*np.ones((2, 2, 3))), atol=1e-6)


HIDDEN = [
    (lambda x: -jnp.exp(-(x**2)) - 2 * jnp.exp(-4 * (x - 12) ** 2), 0.0, None, 12, 1),  # a second peak
    (lambda x: x - x**3 / (x**3 + 0.75**3), 0.75, (0, None), 0, 0.25),  # dropping out of a contest
    (lambda x: (x - 3) ** 2 - 9 + 10 * (x > 0), 3.0, (0, 50), 0, 1),  # or saving a fixed cost
    (lambda x: x - 2 * jnp.sqrt(x), 0.0, (0, None), 1, 1),  # an infinite slope
    (lambda x: 1e-12 * (x - 1e9) ** 2, 0.0, None, 1e9, 1e6),  # far, but bounded
    (lambda x: jnp.exp(-x), 0.0, None, None, 1),
    (lambda x: -1e-9 * x, 0.0, (0, None), None, np.inf),
    (lambda x: -jnp.log(x), 1.0, None, None, np.inf),
    (lambda x: x**2 - x**3 / 100, 0.0, None, None, np.inf),
    (lambda x: (x[0] - 2 * x[1]) ** 2 - x.sum(), np.zeros(2), None, None, np.inf),
]


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "x", "bounds", "reply", "gain"), HIDDEN)
def test_losses_that_hide_their_best_reply(loss, x, bounds, reply, gain):
    scalar_cases = None if np.ndim(x) else [case for case in HIDDEN if not np.ndim(case[1])]
    sides = bounds and {"lower": (bounds[0], None), "upper": (bounds[1], None)}
    found, found_gain = alone(loss, x, scalar_cases, bounds=sides)
    assert found_gain == pytest.approx(gain) and (reply is None or found == pytest.approx(reply, rel=1e-6))


@pytest.mark.slow
def test_replies_keep_the_shared_constraints():
    game = lrsga.Game(
        {"b": lambda w: -w["b"] @ jnp.array([1.0, 2, 3]), "a": lambda w: (w["a"] - 2) ** 2},
        {"b": jnp.array([0.0, 0.0, 0.0]), "a": 0.6},
        inequalities=lambda w: 1e-7 * (w["a"] ** 2 + w["b"] @ w["b"] - 1),
        equalities=lambda w: w["b"][2],
    )
    best = lrsga.best_responses(game, game.w0)
    np.testing.assert_allclose(best.gains, [1.4**2 - 1, 0.8 * 5**0.5], rtol=1e-6)
    assert best.w["a"] <= 1 + 1e-11 and best.w["b"] @ best.w["b"] <= 0.64 + 1e-11 and abs(best.w["b"][2]) < 1e-11
    with pytest.raises(ValueError, match="breaks a shared constraint"):
        lrsga.best_responses(game, game.w0 | {"a": 2.0})


def test_bad_arguments():
    with pytest.raises(ValueError, match="no losses and no gains"):
        lrsga.best_responses(lrsga.games.ring(), jnp.zeros((6, 1)))
    game = lrsga.Game(jnp.log, jnp.ones(2), projections=optax.projections.projection_non_negative)
    for w, message in (
        ([1, -1], r"w\[1\] lies outside"),
        ([1, np.nan], r"w\[1\] is not finite"),
        ([0, 1], r"loss of w\[0\]"),
    ):
        with pytest.raises(ValueError, match=message):
            lrsga.best_responses(game, w)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda w: lrsga.best_responses(game, w))(game.w0)


def test_the_error_of_w_does_not_make_a_linear_loss_unbounded():
    game = lrsga.games.bilinear()
    assert 0 < lrsga.best_responses(game, (1e-9, -1e-8)).nash_conv < 1e-7
    assert lrsga.best_responses(game, (0.0, 1e-2)).gains.tolist() == [np.inf, 0]
    (found,) = lrsga.equilibria(game)
    np.testing.assert_allclose(found.w, 0, atol=1e-9)


@pytest.mark.slow
def test_an_overflow_is_no_gain_but_a_pole_is():
    assert alone(lambda x: jnp.where(x > 5, -jnp.inf, jnp.exp(100 * x**2)), 0.0)[1] == 0
    assert alone(jnp.log, 0.5, bounds={"lower": (0, None), "upper": (1, None)})[1] == np.inf


@pytest.mark.slow
def test_a_large_variable_excuses_no_breach_of_a_small_one(x64_off):
    def losses(w):
        return jnp.array([(w[0] / 1e6 - 1) ** 2, -w[1]])

    w = jnp.array([1e6, 0.5])
    for limit in lambda w: w[1] - 0.5, lambda w: w[0] + w[1] - 1000000.5:
        best = lrsga.best_responses(lrsga.Game(losses, w, inequalities=limit), w)
        assert best.nash_conv < 0.04 and limit(jnp.array([1e6, best.w[1]])) <= 1e-6  # 1e6 has a spacing of 1/16
    with pytest.raises(ValueError, match=r"w\[1\] lies outside"):
        lrsga.best_responses(lrsga.Game(losses, w, bounds=(0, np.array([np.inf, 0.5]))), jnp.array([1e6, 50.0]))


@pytest.mark.slow
def test_convex_losses_with_kinks():
    ramps = alone(
        lambda x: 10 * jnp.abs(jnp.diff(x)).sum() + 100 * (x.mean() - 0.6) ** 2, np.full(24, 0.5), bounds=(0, 1)
    )
    assert ramps[1] == pytest.approx(1, abs=1e-6)

    random = np.random.default_rng(0)
    table, target, ones = random.normal(size=(30, 8)), random.normal(size=30), np.ones((30, 1))
    rows, limits, start = np.block([[table, -ones], [-table, -ones]]), np.r_[target, -target], np.full(8, 1 / 8)
    on_simplex = {"A_eq": [np.r_[np.ones(8), 0]], "b_eq": [1], "bounds": (0, None)}
    for program, options in (
        ({"bounds": (None, None)}, {}),
        (on_simplex, {"projections": (optax.projections.projection_simplex, None)}),
        (on_simplex, {"bounds": (0, None), "equalities": lambda w: w[0].sum() - 1}),
    ):
        least = linprog(np.r_[np.zeros(8), 1], rows, limits, **program).fun
        gain = alone(lambda x: jnp.abs(table @ x - target).max(), start, **options)[1]
        assert gain == pytest.approx(np.abs(table @ start - target).max() - least, abs=1e-6)


@pytest.mark.slow
def test_a_small_gain_on_many_kinks_and_bounds():
    random = np.random.default_rng(1)
    table, target, slack = random.normal(size=(90, 45)), random.normal(size=90), np.eye(90)
    rows = np.block([[table, -slack], [-table, -slack]])
    least = linprog(np.r_[np.zeros(45), np.ones(90)], rows, np.r_[target, -target], bounds=(0, None))
    start = least.x[:45] + random.uniform(0, 1e-3, 45)
    gain = alone(lambda x: jnp.abs(table @ x - target).sum(), start, bounds=((0, None), None))[1]
    assert gain == pytest.approx(np.abs(table @ start - target).sum() - least.fun, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "size", "dtype"),
    [
        ("free", 1, np.float64),
        ("box", 12, np.float32),
        ("simplex", 12, np.float64),
        ("ball", 3, np.float32),
        ("linear", 50, np.float64),
        ("curved", 12, np.float64),
    ],
)
def test_planted_minima_on_kinks(kind, size, dtype):
    with jax.enable_x64(dtype is np.float64):
        found, true, terms = np.transpose([kinks.gains(kind, size, dtype, seed) for seed in range(15, 25)])
    rounding = max(50 * np.finfo(dtype).eps, 1e-11) * terms
    np.testing.assert_array_less(np.abs(found - true), 1e-6 * true + rounding)


@pytest.mark.slow
def test_an_undefined_constraint_of_another_player_does_no_harm():
    limits = lambda w: w[0] - 3, lambda w: w[1] - jnp.sqrt(w[0])
    game = lrsga.Game((lambda w: jnp.abs(w[0] + 2.345), lambda w: -w[1]), (1.0, 0.5), own_inequalities=limits)
    np.testing.assert_allclose(lrsga.best_responses(game, game.w0).gains, [3.345, 0.5], rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_reply_under_many_equalities_is_kept(dtype):
    """A plan of positions and speeds. Its best is a linear system, and it counts only if it is feasible to rounding."""
    steps = 40

    def motion(w):
        return jnp.diff(w[0][0], prepend=3.0) - w[0][1] / 10

    start = np.array([[3.0] * steps, [0.0] * steps], dtype)
    game = lrsga.Game((lambda w: (w[0] ** 2).sum(),), (start,), equalities=motion)
    sums = np.tril(np.ones((steps, steps))) / 10
    speeds = np.linalg.solve(sums.T @ sums + np.eye(steps), -3 * sums.sum(0))
    gain = 9 * steps - np.square(3 + sums @ speeds).sum() - speeds @ speeds
    np.testing.assert_allclose(lrsga.best_responses(game, (start,)).gains, [gain], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_constraints_in_float32_give_no_warning(x64_off):
    game = lrsga.Game(lambda w: (w - 1) ** 2, np.zeros(2), inequalities=lambda w: w.sum() - 0.5)
    np.testing.assert_allclose(lrsga.best_responses(game, game.w0).gains, 0.75, rtol=1e-4)

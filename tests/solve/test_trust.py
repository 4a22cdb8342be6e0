"""`CONVERGED` and derivatives that can be trusted: games on which a method that judged itself was wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import brentq

import lrsga_jax as lrsga
from lrsga_jax import Status


def from_each(game, optimizer, starts, **options):
    return jax.device_get(jax.jit(jax.vmap(lambda w0: lrsga.solve(game, optimizer, w0=w0, **options)))(starts))


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_price_with_a_kink(dtype):
    game = lrsga.Game(lambda q: (10 - jnp.maximum(100 - q.sum(), 0)) * q, jnp.ones(2, dtype), bounds=(0, jnp.inf))
    starts = np.r_[[[100, 100], [60, 60], [50, 50]], np.random.default_rng(0).uniform(50, 150, (13, 2)).round()]
    exact = from_each(game, None, starts.astype(dtype))
    assert not exact.status.any()
    np.testing.assert_allclose(exact.w, 30, atol=1e-4)

    runs = lrsga.sweep(game, lrsga.implicit_lrsga, {}, starts=starts, max_steps=3000)
    assert not runs.status.any()
    np.testing.assert_allclose(runs.w, 30, atol=1e-3)


@pytest.mark.slow
def test_a_stalled_run_names_what_is_furthest_off():
    jump = lrsga.Game(
        w0={"a": 1.0, "b": jnp.ones(2)},
        gradient=lambda w: {"a": w["a"], "b": jnp.array([w["b"][0], jnp.sign(w["b"][1] - 0.3) + 0.5])},
    )
    solution = lrsga.solve(jump)
    assert (
        solution.status == Status.STALLED and "the variable w['b'][1] of player w['b'] is furthest" in solution.message
    )

    def never_met(w):
        return {"step": jnp.where(w[1:] > 0, w[1:] + 1, w[1:] - 1)}

    game = lrsga.Game(lambda w: w**2, jnp.ones(2), equalities=never_met)
    solution = lrsga.solve(game)
    assert solution.status != Status.CONVERGED and "breaks equalities['step'][0]" in solution.message


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "units"), [("float32", [1, 1e6, 1e4, 1e-5]), ("float64", [1e6, 1e9, 1e-9, 1e12])])
def test_a_shared_constraint_in_other_units(dtype, units, method):
    costs, emissions = np.array([[10, 20, 30], [2, 1, 0.5]], dtype)

    def end(unit, weight):
        game = lrsga.Game(
            lambda q: weight * (costs + q.sum() / unit - 100) * q / unit,
            jnp.full(3, 10 * unit),
            bounds=(0, jnp.inf),
            inequalities=lambda q: emissions @ q / unit - 60,
        )
        solution = lrsga.solve(game, method)
        return solution.status == Status.CONVERGED, solution.w / unit

    converged, w = jax.jit(jax.vmap(end))(np.array(units, dtype), np.array([1, 1, 1e-3, 1], dtype))
    assert converged.all() or (method is not None and converged.any())
    np.testing.assert_allclose(w[converged], [np.array([120, 130, 100]) / 7] * int(converged.sum()), atol=1e-2)


@pytest.mark.slow
def test_scarfs_exchange_economy_is_never_cleared_falsely(x64_off, method):
    tastes = 4 * np.eye(3) + np.roll(np.eye(3), 1, 1)

    def excess_supply(others, xp):
        prices = xp.concatenate([xp.ones(1), others])
        wanted = tastes * prices**-0.2
        return (1 - (prices / (wanted @ prices)) @ wanted)[1:]

    game = lrsga.Game(gradient=lambda w: (excess_supply(w[0], jnp),), w0=(jnp.ones(2),), bounds=(1e-5, jnp.inf))
    # Play spirals away from the equilibrium at (1, 1), so from afar a run finds it only by chance.
    random = np.random.default_rng(0)
    far = np.exp(random.uniform(-1.5, 1.5, (40, 2))).round(1)
    near = 1 + random.uniform(-0.01, 0.01, (10, 2))
    found = from_each(game, method, (np.r_[far, near],))
    ends = found.w[0][found.status == Status.CONVERGED].astype(float)
    assert len(ends) >= 3
    assert max(np.abs(np.minimum(end, excess_supply(end, np))).max() for end in ends) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("sets", [{"bounds": (0, jnp.inf)}, {"projections": optax.projections.projection_non_negative}])
def test_the_slope_on_a_bound_is_taken_from_inside(sets):
    game = lrsga.Game(
        lambda q: jnp.array([0, 2]) * q + q**2 / 2 - 3 * jnp.array([jax.nn.relu(q[0]), jnp.maximum(q[1], 0)]),
        jnp.zeros(2),
        **sets,
    )
    np.testing.assert_allclose(lrsga.solve(game).w, [3, 1])
    assert lrsga.solve(game, lrsga.implicit_lrsga()).status == Status.STALLED
    assert not lrsga.diagnose(game, game.w0).is_stationary


@pytest.mark.slow
def test_float32_at_the_limit_of_its_precision_is_converged(x64_off, method):
    def end(weight, shift):
        def gradient(w):
            return weight * (jnp.tanh(w - shift + 1) - jnp.tanh(1.0) + jnp.array([0.1, -0.1]) * (w[::-1] - shift))

        solution = lrsga.solve(lrsga.Game(w0=shift + jnp.array([1.0, 0.5]), gradient=gradient), method)
        return solution.status, solution.w - shift

    status, error = jax.jit(jax.vmap(end))(jnp.array([1, 1e4, 1e-9, 1e6]), jnp.array([0, 0, 0, 3.3]))
    assert not status.any() and np.abs(error).max() < 2e-6


@pytest.mark.slow
def test_price_takers_have_the_true_derivative():
    costs, powers = np.array([10.0, 8, 6, 4, 2]), np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def price(total):
        return (5000 / total) ** (1 / 1.1)

    given = jax.jit(lambda q: jax.lax.stop_gradient(price(q.sum())))

    def total(tax):
        def losses(q):
            return (costs + tax - given(q)) * q + powers / (powers + 1) * 5 ** (-1 / powers) * q ** (1 + 1 / powers)

        return lrsga.solve(lrsga.Game(losses, jnp.full(5, 10.0), bounds=(1e-9, jnp.inf))).w.sum()

    def cleared(tax):
        def supply(p):
            return (5 * np.maximum(p - costs - tax, 0) ** powers).sum()

        return supply(brentq(lambda p: p - price(supply(p)), 12, 100, xtol=1e-14))

    expected = cleared(1.0), (cleared(1.0001) - cleared(0.9999)) / 2e-4
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(total))(1.0), expected, rtol=1e-6)


@pytest.mark.slow
def test_what_a_constraint_takes_as_given_moves_the_equilibrium_too():
    def first(cap):  # the second player ignores the cap, and plays 1 + x/2, so x = (cap − 1)/1.5
        game = lrsga.Game(
            w0=jnp.zeros(2),
            gradient=lambda w: jnp.array([w[0] - 9, w[1] - 1 - w[0] / 2]),
            inequalities=lambda w: w[0] + jax.lax.stop_gradient(w[1]) - cap,
        )
        return lrsga.solve(game).w[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(first))(4.0), [2, 1 / 1.5], rtol=1e-8)


@pytest.mark.slow
def test_idle_bounds_and_uneven_units_cost_the_derivative_nothing(x64_off):
    def equilibrium(t, units, weights):
        def losses(w):
            y = w / units
            return weights * y * (y + 0.5 * y[::-1] - t)

        return lrsga.solve(lrsga.Game(losses, 0.5 * units, bounds=(0, jnp.inf))).w / units

    units, weights = jnp.array([[1, 3e3], [0.1, 1e4], [1, 1]]), jnp.array([[1, 1], [1, 1], [1e4, 1e-4]])
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.jacrev(equilibrium), (None, 0, 0)))(2.5, units, weights), 0.4, rtol=1e-5
    )


def with_rule(factor):
    sinh = jax.custom_jvp(lambda x: jnp.sinh(x))
    sinh.defjvp(lambda x, t: (sinh(*x), factor * jnp.cosh(*x) * t[0]))
    return sinh


def by_bisection(y):
    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(jnp.arcsinh(middle) < y, jnp.stack([middle, ends[1]]), jnp.stack([ends[0], middle]))

    return jax.lax.fori_loop(0, 70, halve, jnp.stack([y - 50, y + 50]))[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sinh", "slope"),
    [(with_rule(1), 5**-0.5), (with_rule(1e6), np.nan), (by_bisection, np.nan)],
    ids=["a true rule", "a wrong rule", "bisection"],
)
def test_a_derivative_that_may_be_untrue_is_compared_with_a_difference(sinh, slope):
    def solution(target):
        found = lrsga.solve(lrsga.Game(w0=jnp.array([1.0, 0.5]), gradient=lambda w: sinh(w) - target))
        return found.w[0], found

    found_slope, traced = jax.jit(jax.grad(solution, has_aux=True))(2.0)
    np.testing.assert_allclose(found_slope, slope)
    for found in traced, solution(2.0)[1]:
        assert found.status == Status.CONVERGED
        np.testing.assert_allclose(found.w, np.arcsinh(2), rtol=1e-6)


@pytest.mark.slow
def test_it_ends_where_gradient_play_does():
    random = np.random.default_rng(0)
    tables, starts = random.normal(size=(100, 4, 4)) * (1 - np.eye(4)) / 2, random.uniform(-2, 2, (100, 4))

    def gradient(w, table, xp=jnp):
        return w**3 - w + (table * xp.tanh(w)[..., None, :]).sum(-1)

    ends = starts
    for _ in range(8000):
        ends = ends - 0.01 * gradient(ends, tables, np)
    has_settled = np.abs(gradient(ends, tables, np)).max(1) < 1e-6
    found = jax.jit(jax.vmap(lambda w0, table: lrsga.solve(lrsga.Game(w0=w0, gradient=gradient, args=table))))(
        starts, tables
    )
    assert has_settled.sum() > 80 and (np.abs(found.w - ends).max(1) < 1e-3)[has_settled].mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_steep_stretch_or_a_pole_is_no_root(dtype, method):
    width = 10 * np.finfo(dtype).eps

    def end(start, level, pole):
        def gradient(w):
            return jnp.where(pole, 1 / (w - 1), jnp.tanh((w - 1) / width) + level)

        return lrsga.solve(lrsga.Game(w0=jnp.full(1, start), gradient=gradient), method, max_steps=500).status

    starts, levels = np.array([[1, 1 + width, 1 + 20 * width, 1 + width], [2, 1.5, 0, 0.5]], dtype)
    statuses = jax.jit(jax.vmap(end))(starts, levels, np.array([False, False, True, False]))
    assert (statuses[:3] != Status.CONVERGED).all() and (statuses[3] == Status.CONVERGED or method is not None)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "start"), [("float32", 1e-12), ("float64", 1e-40)])
def test_a_row_that_was_solved_near_zero_is_no_sign_of_escape(dtype, start):
    game = lrsga.Game(gradient=lambda w: jnp.stack([w[0] - 0.3 * w[1], w[1] - 0.7]), w0=jnp.full(2, start, dtype))
    solution = lrsga.solve(game)
    assert solution.status == lrsga.Status.CONVERGED
    np.testing.assert_allclose(solution.w, [0.21, 0.7], rtol=1e-5)

"""The methods without rates. Compiling is what costs, so games of one shape share their code through `args`."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
from scipy.optimize import linprog, nnls

import lrsga_jax as lrsga
from lrsga_jax import Status, games
from tests.reference import RandomGame, flat

NON_NEGATIVE = optax.projections.projection_non_negative


def solved(game, optimizer=None, **options):
    solution = lrsga.solve(game, optimizer, **options)
    assert solution.status == Status.CONVERGED, solution.message
    return solution


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("game", "most"),
    [
        (games.paper, 42),
        (games.bilinear, 24),
        (games.dirac_gan, 30),
        (games.four_player, 36),
        (lambda: games.random_monotone(100, 1), 186),
        (lambda: games.ring(100), 244),
        (lambda: games.ring(20, 100, rotation=6.0), 1000),
    ],
)
def test_the_implicit_step_takes_few_evaluations(game, most):
    game = game()
    size = len(flat(game.w0))
    solution = solved(game, lrsga.implicit_lrsga(memory=20 if size > 1200 else None))
    test_cost = solution.evaluations - solution.steps - 1
    assert test_cost == size + 5 if size <= 1200 else 10 < test_cost < 100
    assert solution.steps < most and solution.residual <= 1e-6 and np.abs(flat(solution.w)).max() < 1e-7


@pytest.mark.slow_after_first
@pytest.mark.parametrize("game", [games.paper, games.bilinear, games.dirac_gan, lambda: games.ring(100)])
def test_the_exact_step_takes_few_jacobians(game):
    solution = solved(game())
    assert solution.steps <= 10 and solution.evaluations == (solution.steps + 1) * (len(flat(solution.w)) + 1) + 4
    assert np.abs(flat(solution.w)).max() < 1e-14 and "exact step" in solution.message


@pytest.mark.slow
def test_tables_with_ties_and_with_unlike_scales(method):
    random = np.random.default_rng(0)
    tables = [random.standard_normal((10, 10)) for _ in range(4)]
    tables += [random.integers(-1, 2, (8, 10))[[0, 0, 0, *range(1, 8)]] for _ in range(4)]
    for table, (first, second) in zip(tables, [(1, 1), (1e-9, 1e-9), (1e12, 1e12), (1e2, 1e-2)] * 2, strict=True):
        solution = solved(games.matrix_game(first * table, -second * table), method)
        x, y = solution.w
        assert (x @ table).max() - (table @ y).min() < 1e-7 and (first != 1 or solution.steps < 78)
    for rows, columns in random.integers(0, 3, (10, 2, 10, 10)):
        x, y = solved(games.matrix_game(rows, columns), method).w
        assert x @ (rows + columns) @ y - (rows @ y).min() - (x @ columns).min() < 1e-6


@pytest.mark.slow
def test_every_evaluation_is_counted_and_nothing_needs_a_derivative():
    calls = []

    def gradient(w):
        calls.append(w)
        return np.array([w[0] + w[1] - 3, np.sinh(w[1] - w[0])])

    def on_host(function):
        return lambda w: jax.pure_callback(function, w, w, vmap_method="sequential")

    sets = on_host(lambda x: np.clip(x, -4, 1))
    solution = solved(lrsga.Game(w0=jnp.array([-0.5, -9.0]), gradient=on_host(gradient), projections=sets))
    np.testing.assert_allclose(solution.w, 1, atol=1e-7)
    assert solution.evaluations == len(calls) and np.min(calls) >= -4 and np.max(calls) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [("float64", 1e-6), ("float32", 1e-5)])
def test_it_is_free_of_scale(dtype, error, method):
    plain, spread, ones = RandomGame(3, [1] * 8), np.geomspace(1e-2, 1e2, 8), np.ones(8)

    def end(weights, units):
        def gradient(v):
            w = v * units - 1
            return weights * units * (jnp.asarray(plain.jacobian, dtype) @ w + 0.3 * jnp.tanh(w))

        solution = lrsga.solve(lrsga.Game(w0=jnp.asarray(plain.start, dtype) / units, gradient=gradient), method)
        return solution.status, solution.w * units, solution.steps

    cases = [(ones, ones), (1e-9 * ones, ones), (1e12 * ones, ones), (spread, ones), (ones, spread), (ones, 1e6 * ones)]
    status, w, steps = jax.jit(jax.vmap(end))(*np.array(cases, dtype).transpose(1, 0, 2))
    assert not status.any() and steps.max() < (88 if method else 15)
    np.testing.assert_allclose(w, 1, atol=error)


@pytest.mark.slow
def test_a_number_for_tol_binds_the_residual(x64_off, method):
    game = games.cournot()
    free, strict, loose = (lrsga.solve(game, method, tol=tol) for tol in (None, 1e-9, 0.1))
    assert free.status == loose.status == Status.CONVERGED and loose.evaluations < free.evaluations
    assert strict.status == Status.STALLED and "tol=None" in strict.message
    np.testing.assert_array_equal(free.w, strict.w)
    assert lrsga.solve(game, method, w0=free.w).status == Status.CONVERGED
    short = lrsga.solve(game, method, max_steps=0)
    assert (short.status, short.steps, short.evaluations) == (Status.MAX_STEPS, 0, 1 if method else 6)
    assert short.residual == pytest.approx(np.linalg.norm(game.gradient(game.w0)))


@pytest.mark.slow
def test_tiny_market_shares_from_low_and_high_prices(method):
    costs, share = np.linspace(30, 5, 12).reshape(4, 3), np.geomspace(1e-9, 1e-3, 12).reshape(3, 4).T

    def shares(prices, xp=jnp):
        weights = share * xp.exp(1 - 0.2 * (prices - costs))
        return weights / (1 + weights.sum())

    known = costs
    for _ in range(50):
        known = costs + 5 / (1 - shares(known, np).sum(1, keepdims=True))
    game = lrsga.Game(lambda prices: -((prices - costs) * shares(prices)).sum(1), jnp.asarray(costs))
    for markup in (0, 40, 150):
        np.testing.assert_allclose(solved(game, method, w0=game.w0 + markup).w, known, atol=1e-5)


@pytest.mark.slow
def test_a_transport_market_matches_linear_programming(method):
    capacity, demand = np.array([350.0, 600]), np.array([325.0, 300, 275])
    freight = 0.09 * np.array([[2.5, 1.7, 1.8], [2.5, 1.8, 1.4]])
    game = lrsga.Game(
        gradient=lambda w: (w[1][:, None] + freight - w[2], capacity - w[0].sum(1), w[0].sum(0) - demand),
        w0=(jnp.zeros((2, 3)), jnp.zeros(2), jnp.zeros(3)),
        projections=(NON_NEGATIVE,) * 3,
    )
    sums = np.r_[np.kron(np.eye(2), np.ones(3)), -np.kron(np.ones(2), np.eye(3))]
    program, (shipments, _, prices) = linprog(freight.ravel(), sums, np.r_[capacity, -demand]), solved(game, method).w
    assert (freight * shipments).sum() == pytest.approx(program.fun)
    np.testing.assert_allclose(prices, -program.ineqlin.marginals[2:], atol=1e-7)


@pytest.mark.slow
def test_a_complementarity_problem_of_150_variables(method):
    table, target = np.split(np.random.default_rng(0).standard_normal((160, 151)), [150], 1)
    game = lrsga.Game(
        w0=jnp.zeros(150), gradient=lambda x: table.T @ (table @ x - target[:, 0]), projections=NON_NEGATIVE
    )
    np.testing.assert_allclose(solved(game, method).w, nnls(table, target[:, 0])[0], atol=1e-7)


@pytest.mark.slow
def test_thousands_of_firms_get_limited_memory():
    costs = np.linspace(1, 10, 3000)
    game = lrsga.Game(w0=jnp.ones(3000), gradient=lambda q: costs + q - 100 + q.sum() / 20, projections=NON_NEGATIVE)
    solution = solved(game)
    prices = (2000 + np.cumsum(costs)) / (20 + np.arange(1, 3001))  # if the cheapest so many firms produce
    np.testing.assert_allclose(solution.w, np.maximum(prices.min() - costs, 0), atol=1e-7)
    assert solution.evaluations <= 300


@pytest.mark.slow
@pytest.mark.parametrize("closed_cost", [10.0, 1e8])
def test_limited_memory_settles_small_flows_beside_closed_routes(x64_off, closed_cost):
    """A pair with little demand hardly changes its own times, so its rows of H are tiny beside F."""

    def times(shares, routes, demand, free, capacity, is_closed):
        flows = (demand[:, None, None] * shares[..., None] * routes).sum((0, 1))
        return routes @ (free * (1 + 0.15 * (flows / capacity) ** 4)) + closed_cost * is_closed

    for seed in range(4):
        random = np.random.default_rng(seed)
        demand = 10 ** random.uniform(-3, 1, 300)
        links = random.uniform(1, 3, 40), random.uniform(0.05, 0.2, 40) * demand.sum()
        is_closed = np.arange(6) > random.integers(1, 6, (300, 1))
        data = 1.0 * (random.random((300, 6, 40)) < 0.15), demand, *links, is_closed
        start = jnp.zeros((300, 6)).at[:, 0].set(1)
        simplex = optax.projections.projection_simplex
        game = lrsga.Game(gradient=times, w0=start, args=tuple(map(jnp.asarray, data)), projections=simplex)
        shares = np.asarray(solved(game, lrsga.implicit_lrsga(memory=20), max_steps=2000).w, float)
        # Wardrop's condition, for each pair by itself: no route in use is slower than the fastest.
        found = times(shares, *data)
        excess = np.where(shares > 1e-5, found - found.min(1, keepdims=True), 0)
        assert excess.max() < 2e-5 * found.min(1).mean()


@pytest.mark.slow
def test_a_run_that_rests_too_soon_goes_on_in_solve_and_in_a_sweep(x64_off):
    # From so near, the optimizer takes all that is left for rounding, and three pairs make its steps slow.
    slopes = jnp.geomspace(0.02, 1, 30)
    turn = jnp.asarray(np.linalg.qr(np.random.default_rng(0).normal(size=(30, 30)))[0])
    game = lrsga.Game(w0=jnp.ones(30), gradient=lambda w: turn @ (slopes * (turn.T @ (w - 1))))
    starts = 1 + 1e-4 * jnp.asarray(np.random.default_rng(1).normal(size=(16, 30)))

    def method():
        return optax.chain(lrsga.implicit_lrsga(memory=3))

    runs = lrsga.sweep(game, method, {}, starts=starts)
    assert (runs.status == Status.CONVERGED).all()
    ends = [solved(game, method(), w0=start).w for start in starts]
    np.testing.assert_allclose([ends, runs.w], 1, atol=3e-5)


@pytest.mark.slow
def test_an_unused_action_on_a_tiny_simplex_takes_no_size_from_another_player(x64_off, method):
    goals = jnp.array([0.3, 0.7, -1.0]), jnp.array([0.5, 0.5])
    game = lrsga.Game(
        gradient=lambda w: (w[0] / 1e-4 - goals[0], w[1] - goals[1]),
        w0=(1e-4 * jnp.array([0.301, 0.699, 0.0]), goals[1]),
        projections=(lambda x: optax.projections.projection_simplex(x, 1e-4), None),
    )
    np.testing.assert_allclose(solved(game, method).w[0] / 1e-4, [0.3, 0.7, 0], atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e-7, 1e-8])
def test_a_variable_in_tiny_units_does_not_pass_for_zero(x64_off, method, unit):
    def gradient(w, units):
        error = w / units - jnp.array([3.0, 1.0])
        return (jnp.array([[1, 0.3], [-0.3, 1]]) @ error + 0.3 * jnp.tanh(error)) / units

    units = jnp.array([unit, 1])
    game = lrsga.Game(gradient=gradient, w0=jnp.array([0.0, 1.0]), args=(units,))
    for other in 0.1, 1.0, 5.0:
        np.testing.assert_allclose(solved(game, method, w0=jnp.array([0, other])).w / units, [3, 1], atol=1e-5)
    np.testing.assert_allclose(solved(game, method, w0=jnp.ones(2)).w / units, [3, 1], atol=1e-3)
    assert lrsga.diagnose(game, game.w0).is_stationary is False


@pytest.mark.slow
def test_the_origin_is_no_false_zero_though_some_variables_started_very_near_it(x64_off):
    solution = solved(games.ring(10, 1000, rotation=10.0), lrsga.implicit_lrsga(memory=20), max_steps=500)
    assert abs(solution.w).max() < 1e-6


@pytest.mark.slow_after_first
@pytest.mark.parametrize("penalty", [np.inf, 1e10])
def test_feedback_on_an_unstable_plant_never_ends_on_the_penalty(penalty, method):
    def losses(gains, penalty):
        pole = 1.5 - gains.sum()
        return jnp.where(abs(pole) < 1, (jnp.array([1, 0.2]) + gains**2) / (1 - pole**2), penalty)

    game = lrsga.Game(losses, jnp.zeros(2), args=jnp.asarray(penalty))
    for start in ([0.51, 0.0], [1.2, 1.29], [3.0, -2.0]):
        gains = np.asarray(solved(game, method, w0=jnp.array(start)).w)
        for own, other, weight in zip(gains, gains[::-1], (1, 0.2), strict=True):
            value = scipy.linalg.solve_discrete_are(1.5 - other, 1, weight, 1).item()
            assert own == pytest.approx((1.5 - other) * value / (1 + value), abs=1e-6)


@pytest.mark.slow
def test_softmax_logits_do_not_end_saturated_on_the_wrong_action(method):
    def loss(w, table):
        return jax.nn.softmax(w[0]) @ table @ jax.nn.softmax(w[1])

    messages = []
    for table in np.random.default_rng(0).standard_normal((8, 4, 4)):
        game = lrsga.Game((loss, lambda w, table: -loss(w, table)), (jnp.zeros(4),) * 2, args=jnp.asarray(table))
        solution = lrsga.solve(game, method)
        x, y = map(jax.nn.softmax, solution.w)
        assert solution.status != Status.CONVERGED or (x @ table).max() - (table @ y).min() < 1e-3
        messages += [solution.message] * (solution.status == Status.CONVERGED)
    assert len(messages) >= 4 and any("still moving" in message for message in messages)


@pytest.mark.slow
def test_a_projection_by_bisection_whose_derivative_is_wrong(method):
    def onto_simplex(x):
        def halve(_, ends):
            middle = ends.mean()
            return ends.at[(jax.nn.relu(x - middle).sum() < 1).astype(int)].set(middle)

        return jax.nn.relu(x - jax.lax.fori_loop(0, 60, halve, jnp.array([x.min() - 1, x.max()]))[0])

    plain = games.unused_action()
    game = lrsga.Game(
        w0=jnp.stack(plain.w0), gradient=lambda w: jnp.stack(plain.gradient(tuple(w))), projections=onto_simplex
    )
    np.testing.assert_allclose(solved(game, method).w, [[0, 1 / 3, 1 / 3, 1 / 3]] * 2, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_with_no_equilibrium_to_reach_it_gives_up_and_says_why(dtype, method):
    fields = [
        (lambda w: 1e-9 + 0 * w, "ran away"),
        (lambda w: w + 2 * w[::-1], "ran away"),
        (lambda w: w.sum() + jnp.arange(2, dtype=dtype), "no equilibrium"),
        (lambda w: 2 + jnp.sin(w), "no equilibrium"),
        (lambda w: 1 / w, "no equilibrium"),
        (lambda w: jnp.sign(w - 0.3) + 0.5, "F may jump"),
        (lambda w: jnp.sqrt(-w), "not finite at the start"),
    ]
    functions = [function for function, _ in fields]
    for index, (_, message) in enumerate(fields):
        start = jnp.array([1.0, 0.5], dtype)
        game = lrsga.Game(w0=start, gradient=lambda w, i: jax.lax.switch(i, functions, w), args=jnp.array(index))
        solution = lrsga.solve(game, method)
        assert solution.status in (Status.DIVERGED, Status.STALLED) and message in solution.message
        assert solution.evaluations < 20_000


@pytest.mark.slow
def test_it_ends_at_nash_points_alone_and_a_sweep_agrees(method):
    game, starts = games.several_equilibria(), tuple(np.random.default_rng(0).uniform(-2, 2, (2, 300)))
    found = jax.jit(jax.vmap(lambda w0: lrsga.solve(game, method, w0=w0, tol=1e-6)))(starts)
    assert not found.status.any()
    np.testing.assert_allclose(np.sort(np.abs(found.w), 0).T, [[0.8163, 1.0896]] * 300, atol=1e-4)
    if method is not None:
        runs = lrsga.sweep(game, lrsga.implicit_lrsga, {}, starts=starts)
        np.testing.assert_array_equal(runs.steps, found.steps)
        np.testing.assert_allclose(runs.w.T, found.w, atol=1e-9)


@pytest.mark.slow
def test_the_trace_holds_accepted_points(method):
    game = games.dirac_gan()
    solution = solved(game, method, record_every=1)
    steps, w, residual = solution.trace
    assert steps.tolist() == list(range(solution.steps + 1)) and (w[0][: 3 if method else 1] == 1).all()
    np.testing.assert_allclose(residual, np.hypot(*jax.vmap(game.gradient)(w)))

"""The exact step on a sparse H, against NumPy, SciPy's optimizers and closed forms."""

import _thread
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse
from scipy.optimize import lsq_linear
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_info, threadpool_limits

import lrsga_jax as lrsga
from lrsga_jax._game.jacobian import System, newton_step
from lrsga_jax._game.scaling import Units
from lrsga_jax._solve.sparse import factors, jacobian, pattern
from lrsga_jax._solve.sparse.ordering import Ordering
from lrsga_jax._solve.sparse.sets import Slopes
from lrsga_jax._solve.sparse.threads import Background, one_blas_thread

SIZE = 1300
PRICES = 3 * np.sin(np.arange(SIZE) / 40) + np.random.RandomState(0).normal(size=SIZE)
SPARSE = "exact step on a sparse H"


def chain(prices=PRICES, total=SIZE / 4):
    """Players in a row who like to agree, within bounds and one budget. F = D w − prices, with D tridiagonal."""

    def gradient(w, prices, _):
        padded = jnp.pad(w, 1)
        return 5 * w - 2 * (padded[2:] + padded[:-2]) - prices

    args = jnp.asarray(prices), jnp.asarray(total)
    return lrsga.Game(
        gradient=gradient, w0=jnp.zeros(SIZE), args=args, bounds=(0, 2), equalities=lambda w, _, total: w.sum() - total
    )


TRIDIAGONAL = 5 * np.eye(SIZE) - 2 * np.eye(SIZE, k=1) - 2 * np.eye(SIZE, k=-1)


def chain_error(solution, prices=PRICES):
    w = np.asarray(solution.w, float)
    force = TRIDIAGONAL @ w - prices + float(solution.multipliers.equalities)
    return max(np.abs(w - np.clip(w - force, 0, 2)).max(), abs(w.mean() - 1 / 4))


@pytest.fixture
def searches(monkeypatch):
    seen = []
    monkeypatch.setattr(jacobian, "search", lambda *args: seen.append(1) or pattern.search(*args))
    return seen


@pytest.mark.parametrize("long_rows", [0, 3])
def test_the_search_finds_a_scattered_pattern_in_few_products(long_rows):
    size, products = 5000, []
    matrix = sparse.random_array((size, size), density=4 / size, rng=1, format="lil")
    matrix[:long_rows] = 1
    matrix = matrix.tocsr()

    def probe(groups, count):
        products.append(count)
        return (matrix @ (groups[:, None] == np.arange(count))).T != 0

    found = pattern.search(probe, size, np.arange(size), pattern.Budget(size, 10**6), lambda: True)
    assert found.long_rows.tolist() == list(range(long_rows))
    assert (found.entries[long_rows:] != matrix[long_rows:].astype(bool)).nnz == 0
    assert (found.entries.astype(int) @ (found.colours[:, None] == np.arange(found.colour_count))).max() == 1
    assert sum(products) < size / 3 and found.colour_count < 25


def test_the_forecast_of_the_factors_is_what_superlu_fills():
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    grid = sparse.csr_array(sparse.kronsum(line, line))
    is_mixed = np.zeros(900, bool)
    order, _, operations, _ = Ordering.of(grid, is_mixed, np.inf, is_patient=True)
    lower = splu(grid[order][:, order].tocsc(), "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    assert operations == 2 * (((lower.toarray() != 0).sum(0) - 1) ** 2).sum() < 900 * 30**2
    with pytest.raises(pattern.UnaffordableError):
        Ordering.of(grid, is_mixed, operations - 1, is_patient=True)


@pytest.mark.parametrize("seed", range(4))
def test_newtons_system_is_solved_with_zeros_on_the_diagonal_and_turned_axes(seed):
    random = np.random.RandomState(seed)
    matrix, axes = random.normal(size=(8, 8)), np.eye(8)
    matrix[6:, 6:], axes[:3, :3] = 0, np.linalg.qr(random.normal(size=(3, 3)))[0]
    shares, stiffness = np.array([0, 0.4, 1, 0, 1, 1, 1, 1]), np.array([2.0, 2, 2, 3, 4, 5, 6, 7])
    slopes, units = Slopes(sparse.csr_array(axes * shares @ axes.T)), Units(*random.uniform(0.5, 2, (2, 8)))
    system = System(units, np.zeros(8), stiffness, slopes)
    jacobian = factors.Sparse(sparse.csr_array(matrix), Ordering(np.arange(8)[::-1], np.arange(8) < 3, 0, 0))
    found, _ = jacobian.factorise(system)
    free, target = axes * shares @ axes.T, random.normal(size=8)
    held = (np.eye(8) - free) * stiffness
    np.testing.assert_allclose((free @ matrix + held) @ newton_step(jacobian, system, found, target), target, atol=1e-8)
    np.testing.assert_allclose((matrix @ free + held) @ found.solve(target), target, atol=1e-8)
    assert found.free.has_positive_determinant() == (np.linalg.det(matrix @ free + held) > 0)


def test_a_budget_over_all_is_solved_and_solved_again_without_search_or_compilation(searches, compilations):
    solution = lrsga.solve(chain())
    assert solution.status == 0 and SPARSE in solution.message and chain_error(solution) < 1e-7
    other = chain(PRICES[::-1])
    start = jnp.ones(SIZE)
    searches.clear(), compilations.clear()
    again = lrsga.solve(other, w0=start)
    assert not searches and not compilations
    assert chain_error(again, PRICES[::-1]) < 1e-7 and again.evaluations < 100


@pytest.mark.slow
def test_a_long_row_needs_no_reverse_mode():
    def gradient(w):
        _, doubled = jax.lax.while_loop(lambda now: now[0] < 1, lambda now: (now[0] + 1, 2 * now[1]), (0, w))
        return doubled - PRICES

    game = lrsga.Game(gradient=gradient, w0=jnp.zeros(SIZE), equalities=lambda w: w[:100].sum())
    solution = lrsga.solve(game)
    assert solution.status == 0 and SPARSE in solution.message
    np.testing.assert_allclose(2 * solution.w, PRICES - PRICES[:100].mean() * (np.arange(SIZE) < 100), atol=1e-7)


def test_a_trace_and_the_limit_on_steps():
    solution = lrsga.solve(chain(), max_steps=1, record_every=1)
    assert solution.status.name == "MAX_STEPS" and solution.trace.steps.tolist() == [0, 1]
    assert not solution.trace.w[0].any() and (solution.trace.w[1] == solution.w).all()


def test_a_budget_that_cannot_hold_is_reported():
    solution = lrsga.solve(chain(total=3.0 * SIZE))
    assert solution.status.name == "DIVERGED" and "infeasible" in solution.message


def small_market(prices):
    return lrsga.Game(gradient=lambda w, p: w + w**3 + w.mean() - p, w0=jnp.zeros(6), args=prices[:6], bounds=(0, 2))


@pytest.mark.slow
@pytest.mark.parametrize("build", [chain, small_market])
def test_warm_starts(build):
    def run(prices, earlier=None):
        return lrsga.solve(build(jnp.asarray(prices)), w0=earlier)

    cold = run(PRICES)
    same, near, anew = run(PRICES, cold), run(1.001 * PRICES, cold), run(1.001 * PRICES)
    assert same.status == near.status == 0 and same.steps == 0 and near.steps <= anew.steps / 2
    np.testing.assert_allclose(near.w, anew.w, atol=1e-6)


@pytest.mark.slow
def test_the_derivative_is_that_of_the_free_variables_equations():
    weights, w = np.cos(np.arange(SIZE)), np.asarray(lrsga.solve(chain()).w)
    free = (w > 0) & (w < 2)
    ones = np.ones((free.sum(), 1))
    adjoint = np.linalg.solve(np.block([[TRIDIAGONAL[free][:, free], ones], [ones.T, 0]]), np.r_[weights[free], 0])

    def outcome(prices, total):
        return lrsga.solve(chain(prices, total)).w @ weights

    by_price, by_total = jax.grad(outcome, (0, 1))(jnp.asarray(PRICES), SIZE / 4)
    np.testing.assert_allclose(np.r_[by_price[free], by_total], adjoint, atol=1e-7)
    assert not by_price[~free].any()
    np.testing.assert_allclose(jax.jacfwd(outcome, 1)(PRICES, SIZE / 4), adjoint[-1], atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_under_jit_and_vmap_it_falls_back(transform):
    solution = jax.eval_shape(transform(lambda total: lrsga.solve(chain(total=total.sum()))), jnp.ones(2))
    assert solution._note == "The method was implicit_lrsga."


@pytest.mark.slow
def test_an_entry_that_appears_only_later_is_found(searches):
    """Past 1/2, each variable starts to feel the one seven places on."""

    def gradient(w):
        other = jnp.roll(w, -7)
        return w + jnp.where(other > 0.5, 3 * (other - 0.5), 0) * (np.arange(500) % 2) - 1

    solution = lrsga.solve(lrsga.Game(gradient=gradient, w0=jnp.zeros(500)))
    assert solution.status == 0 and SPARSE in solution.message and len(searches) == 2
    np.testing.assert_allclose(solution.w, np.tile([1, -0.5], 250), atol=1e-7)


@pytest.mark.slow
def test_factors_that_would_not_fit_fall_back(monkeypatch):
    monkeypatch.setattr(jacobian, "_MEMORY_SHARE", 1e-9)
    solution = lrsga.solve(chain(), max_steps=1)
    assert "too much memory" in solution.message and SPARSE not in solution.message


@pytest.mark.slow
@pytest.mark.parametrize("is_matrix", [False, True])
def test_a_solve_does_not_depend_on_the_graphs_before_it(is_matrix):
    size, random = 450, np.random.default_rng(0)

    def solved(neighbours):
        """Each player's row reads those neighbours, which are given as indices or as a matrix of weights."""
        weights = np.zeros((size, size))
        np.add.at(weights, (np.arange(size)[:, None], neighbours), 1 / neighbours.shape[1])
        mean = (lambda w, matrix: matrix @ w) if is_matrix else (lambda w, indices: w[indices].mean(1))
        graph = jnp.asarray(weights if is_matrix else neighbours)
        game = lrsga.Game(gradient=lambda w, g: 2 * w + mean(w, g) - PRICES[:size], w0=jnp.zeros(size), args=graph)
        solution = lrsga.solve(game)
        np.testing.assert_allclose(solution.w, np.linalg.solve(2 * np.eye(size) + weights, PRICES[:size]), atol=1e-9)
        return SPARSE in solution.message, int(solution.evaluations), solution.w.tobytes()

    ring = (np.arange(size)[:, None] + np.resize([1, -1], 200)) % size
    first = solved(ring)
    assert first[0] and not solved(random.integers(size, size=ring.shape))[0]
    assert solved((ring + 7) % size)[0] and solved(ring) == first


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.mark.skipif(not blas_threads(), reason="this BLAS has no limit to set")
def test_blas_has_one_thread_until_the_last_sparse_solve_ends(monkeypatch):
    seen = set()
    monkeypatch.setattr(
        factors, "splu", lambda *args, **options: (seen.update(blas_threads()), splu(*args, **options))[1]
    )
    with threadpool_limits(2):
        assert lrsga.solve(chain()).status == 0
        assert seen == {1} and blas_threads() == {2}

        first, second = one_blas_thread(), one_blas_thread()  # as on two threads, where the first may end first
        first.__enter__()
        with second:
            first.__exit__(None, None, None)
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_ctrl_c_does_not_wait_for_a_long_factorisation():
    release, began = threading.Event(), time.perf_counter()
    with pytest.raises(KeyboardInterrupt):
        Background(lambda: (_thread.interrupt_main(), release.wait(60)))
    release.set()
    assert time.perf_counter() - began < 30


@pytest.mark.slow
@pytest.mark.parametrize(("is_float64", "trips_a_node"), [(False, 0.7), (True, 0.15)])
def test_a_road_network_converges(is_float64, trips_a_node):
    """Its constraints are redundant, its flows by origin are not unique, and many roads stay empty."""
    jax.config.update("jax_enable_x64", is_float64)
    random, nodes = np.random.RandomState(0), np.arange(49).reshape(7, 7)
    ends = np.r_[nodes[:, :-1].ravel(), nodes[:-1].ravel()], np.r_[nodes[:, 1:].ravel(), nodes[1:].ravel()]
    tail, head = np.concatenate(ends), np.concatenate(ends[::-1])
    free, trips = random.uniform(1, 3, len(tail)), 100.0 * random.poisson(trips_a_node, (3, 49))
    arrivals = trips - np.eye(49)[[0, 10, 48]] * trips.sum(1, keepdims=True)

    def times(flows):
        return free * (1 + 0.15 * (flows.sum(0) / 1000) ** 4)

    def imbalance(flows):
        return jnp.asarray(-arrivals).at[:, head].add(flows).at[:, tail].add(-flows)

    start = jnp.zeros((3, len(tail)))
    game = lrsga.Game(gradient=lambda w: jnp.tile(times(w), (3, 1)), w0=start, bounds=(0, None), equalities=imbalance)
    solution = lrsga.solve(game, max_steps=60)
    flows = np.asarray(solution.w, float)
    least = (dijkstra(sparse.csr_array((times(flows), (tail, head))), indices=[0, 10, 48]) * trips).sum()
    assert solution.status == 0 and SPARSE in solution.message
    assert abs(times(flows) @ flows.sum(0) / least - 1) < 1e-5 and np.abs(imbalance(solution.w)).max() < 0.01


@pytest.mark.slow
def test_limited_memory_converges_under_many_constraints():
    solution = lrsga.solve(chain(), lrsga.implicit_lrsga(memory=20), max_steps=5000)
    assert solution.status == 0 and chain_error(solution) < 1e-5


@pytest.mark.slow
def test_players_on_simplices():
    costs = np.random.RandomState(0).normal(size=(150, 3))
    game = lrsga.Game(
        gradient=lambda w: w + 0.9 * jnp.roll(w, 1, 0)[:, ::-1] + costs,
        w0=jnp.full((150, 3), 1 / 3),
        projections=optax.projections.projection_simplex,
    )
    solution = lrsga.solve(game)
    w = np.asarray(solution.w)
    force = w + 0.9 * np.roll(w, 1, 0)[:, ::-1] + costs
    assert solution.status == 0 and SPARSE in solution.message
    np.testing.assert_allclose([(w * force).sum(1) - force.min(1), w.sum(1) - 1], 0, atol=1e-7)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(("unit", "weight"), [(1e-9, 1.0), (1e6, 1e-14), (1.0, 0.0)])
def test_odd_units_and_a_game_without_an_equilibrium(unit, weight):
    def gradient(w, unit, weight):
        padded = jnp.pad(w / unit, 1)
        return jnp.where(weight > 0, weight * (5 * padded[1:-1] - 2 * (padded[2:] + padded[:-2]) - PRICES[:450]), -1)

    args = jnp.asarray(unit), jnp.asarray(weight)
    solution = lrsga.solve(lrsga.Game(gradient=gradient, w0=jnp.zeros(450), args=args, bounds=(0, None)))
    assert solution.status.name == ("CONVERGED" if weight else "DIVERGED")
    root = np.linalg.cholesky(TRIDIAGONAL[:450, :450])
    if weight:
        expected = lsq_linear(root.T, np.linalg.solve(root, PRICES[:450]), (0, np.inf), method="bvls").x
        np.testing.assert_allclose(solution.w / unit, expected, atol=1e-6)


@pytest.mark.slow_after_first
@pytest.mark.parametrize("is_float64", [True, False])
def test_a_zero_sum_ring_on_simplices_has_no_curvature_to_pivot_on(is_float64):
    jax.config.update("jax_enable_x64", is_float64)
    payoffs = np.random.RandomState(0).normal(size=(120, 4, 4))

    def gradient(w, xp=jnp):
        return xp.einsum("nij,nj->ni", payoffs, xp.roll(w, -1, 0)) - xp.roll(xp.einsum("nij,ni->nj", payoffs, w), 1, 0)

    start = jnp.full((120, 4), 1 / 4)
    solution = lrsga.solve(lrsga.Game(gradient=gradient, w0=start, projections=optax.projections.projection_simplex))
    w = np.asarray(solution.w, float)
    force = gradient(w, np)
    assert solution.status == 0 and SPARSE in solution.message
    assert ((w * force).sum(1) - force.min(1)).max() < (1e-10 if is_float64 else 1e-5)


def test_a_game_may_hold_an_array_of_keys():
    keys = jax.random.split(jax.random.key(0), 2)
    draw = jax.vmap(lambda key: jax.random.normal(key, (250,)))
    solution = lrsga.solve(lrsga.Game(gradient=lambda w, keys: 2 * w - draw(keys), w0=jnp.zeros((2, 250)), args=keys))
    assert solution.status == 0 and SPARSE in solution.message
    np.testing.assert_allclose(solution.w, draw(keys) / 2, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("is_float64", [True, False])
def test_a_redundant_constraint_leaves_the_derivative_of_w_and_none_of_the_multipliers(is_float64):
    """Each pair has w₀ + w₁ = total, stated twice, and F = w − prices. So each variable takes half of a change."""
    jax.config.update("jax_enable_x64", is_float64)

    def outcome(total):
        game = lrsga.Game(
            gradient=lambda w, _: w - PRICES[:300].reshape(2, 150),
            w0=jnp.zeros((2, 150)),
            args=total,
            equalities=lambda w, total: jnp.outer(jnp.array([1, 0.7]), w.sum(0) - total),
        )
        solution = lrsga.solve(game)
        assert SPARSE in solution._note
        return jnp.stack([solution.w.mean(), solution.multipliers.equalities[0, 0]])

    for mode in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(mode(outcome)(jnp.asarray(1.0)), [0.5, np.nan], rtol=1e-4)

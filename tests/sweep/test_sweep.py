import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status
from lrsga_jax._sweep.plan import chunk_shape, regions


def linear():
    return lrsga.Game(w0=jnp.array([3.0, 4.0]), gradient=lambda w: w)


def test_each_cell_is_what_solve_gives():
    game = lrsga.games.paper()
    grid = {"tau": [0, 1, 3], "learning_rate": [0.002, 0.05, 0.3, 30.0]}
    random = np.random.default_rng(0)
    starts = jax.tree.map(lambda x: random.uniform(-2, 2, (3, *x.shape)), game.w0)
    runs = lrsga.sweep(game, lrsga.multi_lrsga, grid, starts=starts, max_steps=150)
    assert runs.w.dims == ("tau", "learning_rate", "start", "coordinate")
    assert set(np.unique(runs.status)) == {Status.CONVERGED, Status.MAX_STEPS, Status.DIVERGED}

    solve = jax.jit(lambda tau, rate, w0: lrsga.solve(game, lrsga.multi_lrsga(rate, tau), w0=w0, max_steps=150))
    for tau, rate, start in itertools.product(*grid.values(), range(3)):
        cell = runs.sel(tau=tau, learning_rate=rate, start=start)
        solution = solve(tau, rate, jax.tree.map(lambda x, i=start: x[i], starts))
        assert (cell.status.item(), cell.steps.item()) == (solution.status, solution.steps)
        if (tau, rate) != (3, 0.3):  # chaotic, so rounding decides where it ends
            np.testing.assert_allclose(cell.w, jnp.hstack(solution.w), rtol=1e-6, atol=1e-10)
            np.testing.assert_allclose(cell.residual, solution.residual, rtol=1e-6)


def test_many_runs_refill_the_lanes_and_follow_the_closed_form(compilations):
    rates = np.random.default_rng(0).uniform(0, 3, 1500)
    starts = np.array([[3.0, 4.0], [0.0, 0.0], [30.0, 40.0]])
    runs = lrsga.sweep(linear(), optax.sgd, {"learning_rate": rates}, starts=starts, tol=1e-6, max_steps=500)
    factor, first = abs(1 - rates)[:, None], np.array([5, 50])
    needed = np.ceil(np.where(factor < 1, np.log(1e-6 / first), np.log(1e8)) / np.log(factor))
    np.testing.assert_array_equal(runs.steps[:, ::2], np.minimum(needed, 500))
    np.testing.assert_array_equal(runs.status[:, ::2], np.where(needed > 500, 1, np.where(factor < 1, 0, 2)))
    np.testing.assert_allclose(runs.rate[:, ::2], np.tile(factor, 2), rtol=1e-9)
    assert (runs.steps[:, 1] == 0).all() and runs.rate[:, 1].isnull().all()
    np.testing.assert_array_equal(runs.w0, starts)

    assert compilations
    compilations.clear()
    lrsga.sweep(linear(), optax.sgd, {"learning_rate": rates / 2}, starts=starts + 1, tol=1e-3, max_steps=400)
    assert not compilations


def test_a_stall_comes_at_the_step_where_solve_sees_it():
    game = lrsga.Game(w0=jnp.zeros(2, "float32"), gradient=lambda w: w - 3.3)
    runs = lrsga.sweep(game, optax.sgd, {"learning_rate": [2.0**-6]}, tol=1e-6)
    solution = lrsga.solve(game, optax.sgd(2.0**-6), tol=1e-6)
    assert (runs.status.item(), runs.steps.item()) == (Status.STALLED, solution.steps)
    assert runs.w.dtype == runs.residual.dtype == np.float32


def test_precision_set_by_a_context_manager_reaches_the_workers(x64_off):
    with jax.enable_x64(True):
        assert lrsga.sweep(linear(), optax.sgd, {"learning_rate": [0.3]}).rate.item() == pytest.approx(0.7, abs=1e-13)


@pytest.mark.slow
def test_axes_that_need_code_of_their_own():
    def method(copies, kind, seed):
        rate = 0.1 * jax.random.randint(jax.random.key(seed), (), 1, 2) * jnp.ones(copies).sum()
        return optax.sgd(rate if kind == "plain" else 2 * rate)

    runs = lrsga.sweep(linear(), method, {"copies": [1, 2], "seed": range(3), "kind": ["plain", None]})
    np.testing.assert_allclose(runs.rate.isel(seed=2, start=0), [[0.9, 0.8], [0.8, 0.6]])
    assert runs.kind.values.tolist() == ["plain", "None"]


@pytest.mark.slow
def test_limited_memory():
    game = lrsga.games.random_monotone()
    runs = lrsga.sweep(game, lrsga.multi_lrsga, {"learning_rate": 0.05, "tau": 1.0, "memory": [2]})
    assert (runs.status.item(), runs.steps.item()) == (
        0,
        lrsga.solve(game, lrsga.multi_lrsga(0.05, 1.0, memory=2)).steps,
    )


def test_the_games_args_can_vary():
    game = lrsga.Game(w0=jnp.zeros(2), gradient=lambda w, centre: w - centre, args=0.0)
    runs = lrsga.sweep(game, optax.sgd, {"c": [1.0, 2.0], "learning_rate": [1.0]}, args=lambda c: c**2)
    assert runs.w.values.ravel().tolist() == [1, 1, 4, 4]


def test_progress_shows_when_asked_and_not_in_a_pipe(capsys):
    lrsga.sweep(linear(), optax.sgd, {"learning_rate": [0.3]})
    assert capsys.readouterr() == ("", "")
    lrsga.sweep(linear(), optax.sgd, {"learning_rate": [0.3]}, progress=True)
    assert "1/1" in capsys.readouterr().err


@pytest.mark.parametrize("runs", [1, 5, 36, 100, 1000])
def test_chunks_cover_each_run_once(runs):
    seen = np.zeros((3, 7, 5), int)
    for region in regions(seen.shape, chunk_shape(runs, seen.shape)):
        seen[region] += 1
        assert seen[region].size <= runs
    assert (seen == 1).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"learning_rat": [0.1]}}, "Unknown hyperparameter 'learning_rat'.*Did you mean 'learning_rate'"),
        ({"method": lrsga.sga, "grid": {"tau": [1.0]}}, "lacks 'learning_rate'"),
        ({"method": lrsga.sga, "grid": {}}, "grid is empty"),
        ({"grid": {"learning_rate": []}}, "'learning_rate' is empty"),
        ({"grid": {"learning_rate": [0.1, np.nan]}}, "NaN"),
        ({"grid": {"learning_rate": np.ones((2, 2))}}, "flat list"),
        ({"grid": {"steps": [1]}}, "cannot name a grid axis"),
        ({"grid": {"learning_rate": np.ones(10**5), "tau": np.ones(10**5)}}, "limit is 1,000,000,000"),
        ({"starts": np.ones(2)}, "leading axis"),
        ({"starts": np.ones((0, 2))}, "leading axis"),
        ({"starts": (np.ones(3), np.ones(4))}, "leading axis"),
        ({"starts": np.array([[0, 1], [np.nan, 1]])}, "Start 1 holds NaN"),
        ({"tol": -1}, "tol must be"),
        ({"method": lrsga.multi_lrsga(0.1, 1.0)}, "not multi_lrsga"),
        ({"method": lambda learning_rate: optax.sgd(float(learning_rate))}, "traced values"),
        (
            {
                "game": lrsga.Game(w0=np.ones((2, 500), np.float32), gradient=lambda w: w),
                "grid": {"learning_rate": np.ones(30_000), "tau": np.ones(30_000)},
            },
            "Pass store=",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        lrsga.sweep(**{"game": linear(), "method": lrsga.multi_lrsga, "grid": {"learning_rate": [0.1]}} | arguments)


@pytest.mark.slow
def test_methods_by_name_in_a_list_and_in_a_dict():
    game = lrsga.games.bilinear()
    grid = {"learning_rate": [0.3], "tau": [0.5, 1.0]}
    runs = lrsga.sweep(game, ["SGA", lrsga.extragradient, None, "multi_lrsga(memory=1)"], grid)
    assert runs.optimizer.values.tolist() == ["sga", "extragradient", "default", "multi_lrsga(memory=1)"]
    assert runs.steps.sel(optimizer="sga", tau=0.5) == lrsga.solve(game, lrsga.sga(0.3, 0.5)).steps
    assert (runs.steps.sel(optimizer="extragradient") == lrsga.solve(game, lrsga.extragradient(0.3)).steps).all()
    assert lrsga.sweep(game, "sga", grid).steps.equals(runs.steps.sel(optimizer="sga", drop=True))
    assert lrsga.sweep(game, {"mine": "sga"}, grid).optimizer.values.tolist() == ["mine"]


@pytest.mark.parametrize(
    ("method", "grid", "message"),
    [
        ([], {}, "no method"),
        (["sga", lrsga.sga], {"learning_rate": [0.1]}, "same name"),
        (["multi_lrsga", "sga"], {"tau": [1.0]}, "lacks 'learning_rate'"),
        (["sgd", "sga"], {"learning_rate": [0.1], "taus": [1.0]}, "Did you mean 'tau'"),
        (["sgd", lrsga.sga(0.1)], {"learning_rate": [0.1]}, "not multi_lrsga"),
        ("sgaa", {}, "Did you mean 'sga'"),
    ],
)
def test_bad_methods(method, grid, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrsga.sweep(lrsga.games.bilinear(), method, grid)

import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status


def descent(field, start, rates, **options):
    game = lrsga.Game(gradient=field, w0=np.array(start))
    return lrsga.sweep(game, optax.sgd, {"learning_rate": rates}, **options).squeeze("start")


@pytest.mark.parametrize("max_steps", [1, 3, 4, 17, 64, 1000])
def test_a_spiral_gives_its_closed_form_however_it_ends(max_steps):
    rates = np.array([1e-7, 0.02, 0.15, 0.1980, 0.21, 0.5, 30])
    runs = descent(lambda w: 0.1 * w + jnp.array([w[1], -w[0]]), [1.0, 0], rates, max_steps=max_steps)
    factor = np.abs(1 - rates * (0.1 + 1j))
    np.testing.assert_allclose(runs.late_rate, factor, rtol=1e-9)
    later = np.log(np.abs(0.1 + 1j)) + 100 * max_steps * np.log(factor)
    np.testing.assert_array_equal(runs.trend == -1, later <= np.log(1e-6))
    np.testing.assert_array_equal(runs.trend == 1, 99 * max_steps * np.log(factor) >= np.log(2))
    assert runs.trend.dtype == np.int8


def test_the_late_rate_leaves_out_the_transient_that_rate_holds():
    runs = descent(lambda w: w * jnp.array([1, 0.05]), [1e3, 1e-2], [0.01, 0.5], max_steps=6000, tol=1e-9)
    assert runs.status.values.tolist() == [Status.MAX_STEPS, Status.CONVERGED]
    np.testing.assert_allclose(runs.late_rate, [1 - 0.0005, 1 - 0.025], rtol=1e-6)
    assert (runs.rate < runs.late_rate - 1e-3).all()


def test_chaos_and_the_approach_to_a_cycle_are_level():
    chaos = descent(lambda w: w - 3.9 * w * (1 - w), [0.3], np.linspace(0.95, 1, 40), max_steps=500)
    cycle = descent(lambda w: (w @ w - 1) * w + jnp.array([w[1], -w[0]]), [3.0, 0], [0.003, 0.01], max_steps=500)
    assert (chaos.status == Status.MAX_STEPS).all() and (chaos.trend == 0).all()
    assert (cycle.late_rate < 1).all() and (cycle.trend == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_power_law_that_has_barely_set_in_is_not_taken_for_a_linear_fall(dtype):
    rates = np.geomspace(1e-4, 0.04, 40)
    runs = descent(lambda w: w**3, np.ones(1, dtype), rates, max_steps=500, tol=1e-4)
    later = (1 + 2 * rates * 50_000) ** -1.5  # w' = −w³ in closed form
    assert (runs.status == Status.MAX_STEPS).all() and 5 < (later <= 1e-4).sum() < 35
    assert (runs.trend[later < 0.95e-4] == -1).all() and (runs.trend[later > 1.05e-4] == 0).all()


def test_a_run_that_float32_will_stall_is_not_falling():
    def run(dtype, steps):
        return descent(lambda w: w - 300, np.zeros(2, dtype), [0.01], max_steps=steps, tol=1e-6)

    assert (run("f8", 200).trend, run("f4", 200).trend) == (-1, 0)
    stalled = run("f4", 20_000)
    assert (stalled.status, stalled.trend) == (Status.STALLED, 0)


@pytest.mark.slow
def test_by_default_a_run_that_will_reach_the_floor_of_float32_is_falling():
    short, long = (descent(lambda w: w - 3e4, np.zeros(2, "f4"), [1e-4, 0.01], max_steps=n) for n in (16, 1600))
    assert short.trend.values.tolist() == [0, -1]
    assert long.status.values.tolist() == [Status.MAX_STEPS, Status.CONVERGED]


def test_without_a_tolerance_a_run_can_still_fall_and_without_a_step_nothing_is_known():
    assert descent(lambda w: w, [1.0], [1e-5, 0.01], max_steps=100, tol=0).trend.values.tolist() == [0, -1]
    unmoved = descent(lambda w: w, [1.0], [1e-5, 0.01], max_steps=0)
    assert unmoved.late_rate.isnull().all() and (unmoved.trend == 0).all()


@pytest.mark.slow
def test_the_forecast_on_the_papers_map(long_sweeps):
    grid = {"learning_rate": np.geomspace(1e-3, 2, 24), "tau": np.linspace(0, 4, 16)}
    short, long = (lrsga.sweep(lrsga.games.paper(), lrsga.multi_lrsga, grid, max_steps=n) for n in (2000, 200_000))
    ran_out, later = (short.status == Status.MAX_STEPS).values, (long.status == Status.CONVERGED).values
    assert 0.3 < later[ran_out].mean() < 0.7
    assert ((short.trend == -1).values == later)[ran_out].mean() >= 0.95
    assert (short.trend == -1).values[short.status == Status.CONVERGED].all()
    assert (short.trend == 1).values[short.status == Status.DIVERGED].all()

"""A sweep evaluates the game only where `solve` does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status
from lrsga_jax._jaxpr.batching import Form, over_lanes
from lrsga_jax._sweep import kernel
from tests.sweep.forms import arguments_of, job_of, swept


class Spy:
    """The identity, through a callback that keeps what it was given."""

    def __init__(self):
        self.rows = []

    def __call__(self, x):
        return jax.pure_callback(self.keep, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")

    def keep(self, x):
        rows = np.array(x).reshape(-1, x.shape[-1])
        self.rows += map(tuple, rows)
        return np.asarray(x)

    def take(self):
        jax.effects_barrier()
        rows, self.rows = self.rows, []
        return rows


@pytest.mark.parametrize("form", [Form.LANES_LAST, Form.PLAIN])
def test_an_idle_lane_enters_no_loop_and_keeps_its_value(form):
    def halved(x):
        return jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)  # endless for infinity

    batched = jax.jit(lambda x, live: over_lanes(halved, form, live, x))
    points = np.array([np.inf, 3, 5, 6])
    assert batched(points, np.array([False, True, False, True])).tolist() == [np.inf, 0.75, 5, 0.75]
    assert batched(points, np.zeros(4, bool)).tolist() == points.tolist()


def check_against_solve(spy, game, method, values, form, tol, max_steps):
    """The statuses, once the cells and the points evaluated have proved to be those of `solve`."""
    found, _ = swept(job_of(game, method, {"value": values}, tol, max_steps), form)
    visited = np.unique(spy.take(), axis=0)
    solve = jax.jit(lambda value: lrsga.solve(game, method(value), tol=tol, max_steps=max_steps))
    alone = [jax.device_get(solve(value)) for value in values]
    for name in "status", "steps":
        assert found[name].ravel().tolist() == [getattr(run, name) for run in alone]
    close = np.isclose(visited[:, None], np.unique(spy.take(), axis=0), rtol=1e-6, atol=1e-9).all(-1)
    assert close.any(1).all() and close.any(0).all()
    return {int(run.status) for run in alone}


def test_however_a_run_ends_the_gradient_is_not_evaluated_further():
    spy = Spy()
    game = lrsga.Game(w0=jnp.array([3.0, 4.0]), gradient=spy)
    rates = [0.5, 30.0, 0.01, 1e-18, 0.25]
    statuses = check_against_solve(spy, game, lambda value: optax.sgd(value), rates, Form.LANES_LAST, 1e-3, 170)
    assert statuses == {Status.CONVERGED, Status.DIVERGED, Status.MAX_STEPS, Status.STALLED}


@pytest.mark.slow
def test_nor_are_the_projection_and_the_optimizers_own_calls_in_the_accelerator_form():
    spy = Spy()
    game = lrsga.Game(w0=[jnp.array([3.0, 4.0])], gradient=lambda w: [spy(w[0]) - 1], projections=spy)
    spy.take()
    rates = [0.5, 30.0, 0.01]
    statuses = check_against_solve(spy, game, lambda value: lrsga.extragradient(value), rates, Form.FUSED, 1, 8)
    assert statuses == {Status.CONVERGED, Status.DIVERGED, Status.MAX_STEPS}


def test_an_optimizer_may_use_a_mutable_array():
    def method(eta):
        def scaled(gradient, _):
            reference = jax.new_ref(gradient)
            reference[...] *= -eta
            return reference[...]

        return optax.stateless(scaled)

    runs = lrsga.sweep(lrsga.Game(w0=jnp.ones(2), gradient=lambda w: w - 3), method, {"eta": [0.5, 0.25]}, max_steps=2)
    np.testing.assert_allclose(runs.w.values[:, 0, 0], [3 - 2 * 0.5**2, 3 - 2 * 0.75**2])


@pytest.mark.parametrize("game", [lrsga.games.paper, lrsga.games.finite_sum])
def test_the_papers_method_is_batched_without_rank_promotion(game):
    job = job_of(game(), lrsga.multi_lrsga, {"learning_rate": [0.1]}, 0, 9)
    tiling = kernel.Tiling(8, 8, Form.LANES_LAST)
    assert kernel.suited(job.variants[0], tiling) == tiling
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(kernel.advance, *arguments_of(job.variants[0], tiling))


@pytest.mark.slow
def test_the_constraints_scales_are_computed_once_a_run():
    def evaluations(max_steps):
        lrsga.sweep(game, optax.sgd, {"learning_rate": [0.01], "cap": [1.0]}, args=lambda cap: cap, max_steps=max_steps)
        return len(spy.take())

    def excess(w, cap):
        jax.debug.callback(spy.keep, w)
        return w.sum() - cap

    spy = Spy()
    game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w, cap: w - 2, inequalities=excess, args=1.0)
    assert evaluations(20) - evaluations(10) == 10

"""A sweep evaluates the game only where `solve` does."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental import io_callback
from jax.extend import core
from jax.interpreters import batching, mlir

import lrsga_jax as lrsga
from lrsga_jax import Status
from lrsga_jax._internals.equations import is_observable
from lrsga_jax._internals.lanes import map_lanes
from lrsga_jax._internals.masked import map_live
from lrsga_jax._solve.solver import Limits
from lrsga_jax._sweep import engine, kernel
from lrsga_jax._sweep.grid import checked_axes
from lrsga_jax._sweep.job import build_job
from lrsga_jax._sweep.plan import plan_chunks, plan_tiling


class Spy:
    """The identity, through a callback that keeps what it was given."""

    def __init__(self):
        self.rows, self.largest_batch = [], 0

    def __call__(self, x, vmap_method="expand_dims"):
        return jax.pure_callback(self.keep, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method=vmap_method)

    def keep(self, x):
        rows = np.array(x).reshape(-1, x.shape[-1])
        self.rows += map(tuple, rows)
        self.largest_batch = max(self.largest_batch, len(rows))
        return np.asarray(x)

    def take(self):
        jax.effects_barrier()
        rows, self.rows = self.rows, []
        return rows


@pytest.mark.parametrize("lanes_last", [False, True])
def test_only_live_lanes_reach_callbacks_and_loops(lanes_last):
    spy, effects = Spy(), Spy()

    @jax.jit
    def mutating(x):
        reference = jax.new_ref(x)
        reference[0] += 50
        return spy(reference[...])

    def function(x):
        halved = jax.lax.while_loop(lambda y: spy(y)[0] > 1, lambda y: spy(y + 0.25) / 2, x)  # endless for inf
        chosen = jax.lax.switch(x[0].astype(int) % 3, [lambda: spy(x + 10), lambda: spy(x + 20, None), lambda: x])
        scanned = jax.lax.scan(lambda c, row: (spy(c + row[0] * x), c * row[1]), x, (x, jnp.arange(2.0)), reverse=True)
        solved = jax.lax.custom_linear_solve(lambda v: 2 * v, x + 30, lambda _, b: spy(b) / 2)
        noted = jax.lax.cond(x[0] > 2, lambda: io_callback(effects.keep, x, x, ordered=True), lambda: x)
        return halved, chosen, scanned, solved, noted, jax.checkpoint(spy)(x + 40), mutating(x), spy(jnp.ones(2))

    points = np.array([[np.inf, 0], [0.5, 1], [4, 2], [7, 3], [8, 4]])
    live = np.array([False, True, True, False, True])
    alone = jax.jit(function)
    expected = jax.tree.map(lambda *rows: np.stack(rows), *map(alone, points[live]))
    allowed, noted = set(spy.take()), effects.take()

    @jax.jit
    def batched(points, live):
        if lanes_last:
            return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), map_lanes(function, live)(points.T))
        return map_live(function, live)(points)

    jax.tree.map(
        lambda a, b: np.testing.assert_array_equal(a[live], b), jax.device_get(batched(points, live)), expected
    )
    assert set(spy.take()) == allowed and spy.largest_batch == len(points)
    assert effects.take() == noted
    jax.block_until_ready(batched(points, np.zeros(5, bool)))
    assert not spy.take() and not effects.take()


def check_against_solve(spy, game, method, values, platform, limits):
    """The statuses, once the cells and the points evaluated have proved to be those of `solve`."""
    job = build_job(game, method, checked_axes({"value": values}), None, limits)
    chunks = plan_chunks(job, platform)
    tiling = plan_tiling(job, chunks, platform)
    assert tiling.lanes > len(values) and tiling.lanes_last == (platform == "cpu")
    parts = [part for _, part in sorted(engine.run_chunks(job, chunks, range(len(chunks)), tiling=tiling))]
    swept = np.unique(spy.take(), axis=0)

    @jax.jit
    def solve(value):
        return lrsga.solve(game, method(value), tol=limits.tol, max_steps=limits.max_steps)

    alone = [jax.device_get(solve(value)) for value in values]
    for name in "status", "steps":
        assert [x for part in parts for x in part[name].ravel()] == [getattr(run, name) for run in alone]
    close = np.isclose(swept[:, None], np.unique(spy.take(), axis=0), rtol=1e-6, atol=1e-9).all(-1)
    assert close.any(1).all() and close.any(0).all()
    return {int(run.status) for run in alone}


def test_however_a_run_ends_the_gradient_is_not_evaluated_further():
    spy = Spy()
    game = lrsga.Game(w0=jnp.array([3.0, 4.0]), gradient=spy)
    rates = [0.5, 30.0, 0.01, 1e-18, 0.25]
    statuses = check_against_solve(spy, game, lambda value: optax.sgd(value), rates, "cpu", Limits(1e-3, 170))
    assert statuses == {Status.CONVERGED, Status.DIVERGED, Status.MAX_STEPS, Status.STALLED}


def test_nor_are_the_projection_and_the_optimizers_own_calls_in_the_accelerator_form():
    spy = Spy()
    game = lrsga.Game(w0=[jnp.array([3.0, 4.0])], gradient=lambda w: [spy(w[0]) - 1], projections=spy)
    spy.take()  # the game has tried its projection
    rates = [0.5, 30.0, 0.01]
    statuses = check_against_solve(spy, game, lambda value: lrsga.extragradient(value), rates, "gpu", Limits(1, 8))
    assert statuses == {Status.CONVERGED, Status.DIVERGED, Status.MAX_STEPS}


def test_a_callback_needs_no_vmap_method():
    game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: jax.pure_callback(np.asarray, w, w))
    assert lrsga.sweep(game, optax.sgd, {"learning_rate": [0.5, 1.0]}).steps.values.ravel().tolist() == [21, 1]


def test_the_papers_method_on_the_papers_game_is_plain_arithmetic_without_rank_promotion():
    job = build_job(lrsga.games.paper(), lrsga.multi_lrsga, checked_axes({"learning_rate": [0.1]}), None, Limits(0, 9))
    solver, problem = job.setups[0].at({"learning_rate": 0.1}, np.ones(4))
    traced = jax.make_jaxpr(lambda: solver.step(problem, solver.init(problem, problem.w0)[0]))()
    assert not [one for one in traced.eqns if is_observable(one)]
    code = kernel.Kernel(engine.runner_of(job, 0), kernel.Tiling(8, 8, lanes_last=True))
    queue = kernel.Queue({"learning_rate": np.ones(8)}, np.ones((8, 4)), 8)
    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(kernel.advance, code, kernel.empty_tile(code, queue, job.limits), queue, job.limits, 1)


def test_large_factorizations_are_batched_on_accelerators_alone():
    code = jax.jit(lambda x, live: map_live(jnp.linalg.cholesky, live)(x)).trace(np.ones((3, 9, 9)), np.ones(3, bool))
    assert "stablehlo.while" in code.lower(lowering_platforms=("cpu",)).as_text()
    assert "stablehlo.while" not in code.lower(lowering_platforms=("tpu",)).as_text()


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_a_run_draws_from_its_own_key_alone(generator):
    def method(seed):
        return optax.noisy_sgd(0.1, eta=0.1, key=jax.random.key(seed, impl=generator))

    game = lrsga.games.bilinear()
    swept = lrsga.sweep(game, method, {"seed": [1, 7]}, max_steps=3).w.sel(seed=7).values.ravel()
    np.testing.assert_allclose(swept, lrsga.solve(game, method(7), max_steps=3).w, rtol=1e-12)


@pytest.mark.parametrize("mapping", [map_live, map_lanes])
def test_an_unknown_primitive_runs_lane_by_lane_whatever_its_rule_for_batches(mapping):
    double = core.Primitive("double")
    double.def_abstract_eval(lambda x: x)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    batching.primitive_batchers[double] = lambda inputs, axes: (jnp.cumsum(inputs[0]), axes[0])
    assert jax.jit(mapping(double.bind, jnp.ones(3, bool)))(jnp.ones(3)).tolist() == [2, 2, 2]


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


@pytest.mark.parametrize("batching", ["live, lanes first", "live, lanes last", "all, lanes last"])
def test_a_loop_under_the_users_vmap_ends_for_each_member(batching):
    halved = jax.vmap(lambda row: jax.lax.while_loop(lambda y: y[0] > 1, lambda y: y / 2, row))
    rows, live = np.random.default_rng(0).uniform(0.1, 50, (3, 3, 3)), jnp.ones(3, bool)
    if batching == "live, lanes first":
        found = map_live(halved, live, axis=-1, out=-1)(rows)
    else:
        found = map_lanes(halved, live if batching.startswith("live") else None)(rows)
    np.testing.assert_array_equal(found, rows / 2 ** np.ceil(np.log2(rows[:, :1])).clip(0))

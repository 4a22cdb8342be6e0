import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax import Status
from tests import processes
from tests.reference import flat


def linear(w0=(3.0, 4.0), centre=0.0, scale=1.0):
    """F = scale (w − centre): gradient descent shrinks the residual by |1 − η scale| a step."""
    return lrsga.Game(w0=jnp.array(w0), gradient=lambda w: scale * (w - centre))


def test_steps_and_statuses_follow_the_closed_form_under_jit_and_vmap():
    rates = jnp.array([0.5, 1e-4, 4.0, 2.0, 0.0])
    found = jax.jit(jax.vmap(lambda rate: lrsga.solve(linear(), optax.sgd(rate), max_steps=3000)))(rates)
    assert found.status.tolist() == [Status.CONVERGED, Status.MAX_STEPS, Status.DIVERGED] + [Status.MAX_STEPS] * 2
    assert found.steps.tolist() == [math.ceil(math.log2(5e6)), 3000, math.ceil(math.log(1e8, 3)), 3000, 3000]
    np.testing.assert_allclose(found.residual, 5 * abs(1 - rates) ** found.steps)
    np.testing.assert_allclose(found.w[0], np.array([3, 4]) / 2**23)


@pytest.mark.parametrize(
    ("w0", "status"),
    [((0.0, 0.0), Status.CONVERGED), ((np.nan, 0.0), Status.DIVERGED), ((np.inf, 0.0), Status.DIVERGED)],
)
def test_a_start_can_end_the_run(w0, status):
    solution = lrsga.solve(linear(), optax.sgd(0.5), w0=w0)
    assert (solution.status, solution.steps) == (status, 0)
    assert solution.message == status.message


def test_an_infinite_point_is_not_converged():
    game = lrsga.Game(w0=jnp.zeros(2), gradient=lambda w: -4 * jnp.exp(-w))
    assert lrsga.solve(game, optax.sgd(1e308)).status == Status.DIVERGED


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_the_residual_neither_underflows_nor_overflows(scale, x64_off):
    solution = lrsga.solve(linear(scale=scale), optax.sgd(0.5 / scale), tol=1e-3 * scale)
    assert (solution.status, solution.steps) == (Status.CONVERGED, 13)


@pytest.mark.parametrize(("rate", "tol"), [(0.01, 1e-6), (0.5, 1e-9)])
def test_a_stall_in_float32_is_reported(rate, tol, x64_off):
    paper = lrsga.games.paper()

    def gradient(w):  # the offset keeps the root from being a float32 number
        return jax.tree.map(lambda g: g + 3e-8, paper.gradient(jax.tree.map(lambda x: x - 3, w)))

    solution = lrsga.solve(lrsga.Game(w0=paper.w0, gradient=gradient), lrsga.multi_lrsga(rate, 1.0), tol=tol)
    assert solution.status == Status.STALLED and "float64" in solution.message
    assert solution.steps < 3000 and tol < solution.residual < 1e-4
    assert solution.w[0].dtype == np.float32


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.sgd(optax.join_schedules([lambda _: 0.0, lambda _: 0.5], [1000])),
        optax.sgd(optax.exponential_decay(1e-12, 100, 10, end_value=0.5)),
        optax.MultiSteps(lrsga.extragradient(0.5), 300),
        optax.adam(optax.exponential_decay(0.1, 200, 0.5)),
    ],
    ids=["late start", "slow warm-up", "accumulation", "adam"],
)
def test_a_pause_is_not_a_stall(optimizer, x64_off):
    assert lrsga.solve(linear(centre=1.0), optimizer, tol=1e-4).status == Status.CONVERGED


def test_small_slow_players_beside_a_large_one_do_not_stall(x64_off):
    game = lrsga.Game(w0=(1e6, 0.01, 0.0), gradient=lambda w: (w[0] - 1e6, w[2] - 0.01 * w[1], -w[1] + 0.2 * w[2]))
    assert lrsga.solve(game, optax.sgd(0.01), tol=1e-5).status == Status.CONVERGED


def test_the_trace_holds_every_nth_iterate_and_the_last():
    def run(max_steps):
        return lrsga.solve(linear(), optax.sgd(0.5), record_every=10, max_steps=max_steps).trace

    trace = run(2_000_000_000)  # slots for all of these would take gigabytes
    assert trace.steps.tolist() == [0, 10, 20, 23]
    np.testing.assert_allclose(trace.residual, 5 * 0.5**trace.steps)
    np.testing.assert_allclose(trace.w, np.outer(0.5**trace.steps, [3, 4]))
    padded = jax.jit(lambda: run(45))()
    assert padded.steps.tolist() == [0, 10, 20, 23, -1, -1]
    assert np.isnan(padded.w[4:]).all() and np.isnan(padded.residual[4:]).all()


def test_a_long_trace_changes_nothing():
    game, optimizer = lrsga.games.paper(), lrsga.multi_lrsga(1e-3, 1.0)
    solution = lrsga.solve(game, optimizer, record_every=1)
    assert solution.trace.steps.tolist() == list(range(9865))
    np.testing.assert_array_equal(flat(jax.tree.map(lambda x: x[-1], solution.trace.w)), flat(solution.w))


def test_one_evaluation_a_step_and_no_derivative():
    calls = []

    def on_host(w):
        calls.append(1)
        return np.array([w[1], -w[0]])

    game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: jax.pure_callback(on_host, w, w))
    solution = lrsga.solve(game, lrsga.multi_lrsga(0.3, 1.0), tol=1e-6)
    assert solution.status == Status.CONVERGED and len(calls) == solution.steps + 1 == solution.evaluations


@pytest.mark.slow
def test_a_root_of_the_gradient_where_a_loss_is_nan_is_no_solution():
    """x²/2 − log x has the slope x − 1/x, which is zero at −1 too."""
    game = lrsga.Game((lambda w: w[0] ** 2 / 2 - jnp.log(w[0]), lambda w: w[1] ** 2), (2.0, 0.0))
    starts, expected = (jnp.array([2.0, -2.0]), jnp.zeros(2)), [Status.CONVERGED, Status.DIVERGED]
    solutions = jax.vmap(lambda w0: lrsga.solve(game, optax.sgd(0.2), w0=w0))(starts)
    np.testing.assert_allclose(solutions.w[0], [1, -1], atol=1e-5)
    assert solutions.status.tolist() == expected
    assert lrsga.sweep(game, optax.sgd, {"learning_rate": [0.2]}, starts=starts).status[0].values.tolist() == expected
    assert [lrsga.diagnose(game, (x, 0.0)).is_local_nash for x in (1.0, -1.0)] == [True, False]


def test_host_callbacks_that_trace_alike_are_told_apart():
    for centre in (1.0, 2.0):
        game = lrsga.Game(
            w0=jnp.zeros(2), gradient=lambda w, c=centre: jax.pure_callback(lambda x: np.asarray(x) - c, w, w)
        )
        assert lrsga.solve(game, optax.sgd(1.0)).w.tolist() == [centre] * 2


def test_equal_code_is_reused_and_changed_constants_are_noticed(compilations):
    centre = {"number": 1.0, "array": np.zeros(2)}
    game = lrsga.Game(w0=jnp.zeros(2), gradient=lambda w: w - centre["number"] - centre["array"])
    lrsga.solve(game, optax.sgd(1.0), tol=1e-6)
    assert compilations
    compilations.clear()
    centre["array"] = np.ones(2)
    assert lrsga.solve(game, optax.sgd(1.0), tol=1e-3, max_steps=7).w.tolist() == [2, 2]
    assert not compilations
    centre["number"] = 5.0
    assert lrsga.solve(game, optax.sgd(1.0)).w.tolist() == [6, 6]


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_precision_follows_the_start(dtype):
    solution = lrsga.solve(linear(), lrsga.multi_lrsga(np.float64(0.5), 1.0), w0=jnp.ones(2, dtype), tol=1e-3)
    assert solution.w.dtype == dtype and solution.status == Status.CONVERGED


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tol": -1.0}, "tol must be finite and at least 0"),
        ({"tol": np.nan}, "tol must be finite"),
        ({"max_steps": -1}, "max_steps must be at least 0"),
        ({"max_steps": 2.5}, "whole number"),
        ({"max_steps": 2**40}, "at most"),
        ({"record_every": 0}, "record_every must be at least 1"),
        ({"w0": jnp.ones(3)}, "w0 must be shaped"),
        ({"optimizer": lrsga.multi_lrsga}, "Call it with its rates"),
        ({"optimizer": optax.lbfgs()}, "one objective"),
        ({"game": lrsga.games.paper}, "Call it to get the game"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrsga.solve(**{"game": linear(), "optimizer": optax.sgd(0.1)} | arguments)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_gradient_near_the_largest_float_is_not_converged(dtype):
    game = lrsga.Game(w0=jnp.zeros(4, dtype), gradient=lambda w, size: w + size, args=jnp.zeros((), dtype))
    sizes = jnp.finfo(dtype).max * jnp.array([1e-3, 0.1, 0.2, 0.4, 0.9], dtype)
    games = jax.tree.unflatten(jax.tree.structure(game), [jnp.zeros((5, 4), dtype), sizes])
    found = jax.jit(jax.vmap(lambda game: lrsga.solve(game, optax.sgd(0.0), max_steps=1)))(games)
    assert found.status.tolist() == [Status.MAX_STEPS] * 4 + [Status.DIVERGED]
    np.testing.assert_allclose(found.residual[:4], 2 * sizes[:4], rtol=1e-6)


def test_a_projection_cannot_hide_a_gradient_of_nan():
    game = lrsga.Game(w0=jnp.zeros(2), gradient=lambda w: w / w, projections=lambda x: jnp.where(x > 0, x, 0))
    assert lrsga.solve(game, optax.sgd(0.1)).status == Status.DIVERGED


def root(function):
    def newton(f, y):
        return jax.lax.fori_loop(0, 30, lambda _, y: y - f(y) / jax.grad(f)(y), y)

    return jax.lax.custom_root(function, 0.0, newton, lambda g, y: y / g(1.0))


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("target", "ends"),
    [
        (lambda x, c: root(lambda y: y**3 + y - c - x), {2.0: 1, 10.0: 2}),
        (lambda x, f: root(lambda y: y + f(0 * y) - x), {jnp.sin: 0, jnp.cos: -1}),
        (lambda x, side: jnp.searchsorted(jnp.array([1.0, 2.0]), 1 + 0 * x, side=side), {"left": 0, "right": 1}),
    ],
)
def test_compiled_code_is_never_reused_for_a_changed_game(target, ends):
    for setting, end in ends.items():
        game = lrsga.Game(w0=(5.0, 0.0), gradient=lambda w, setting=setting: (w[0] - target(w[1], setting), w[1]))
        assert lrsga.solve(game, optax.sgd(1.0)).w[0] == pytest.approx(end)


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("optimizer", "first", "each"),
    [
        (lrsga.multi_lrsga(0.1, 1.0, initial_matrix=linear().jacobian), 3, 1),
        (lrsga.multi_lrsga(0.1, 1.0, same_batch=True), 1, 2),
        (optax.apply_if_finite(lrsga.extragradient(0.1), 1), 1, 2),
        (lrsga.consensus(0.1), 1, 2),
        (lrsga.sga(0.1), 1, 3),
        (lrsga.competitive_gradient_descent(0.1), 1, 3),  # it forms H, by one product a variable
    ],
)
def test_evaluations_count_products_and_jacobians(optimizer, first, each):
    assert lrsga.solve(linear(), optimizer, max_steps=7).evaluations == first + 7 * each


@pytest.mark.slow
@pytest.mark.parametrize("call", ["", ", optax.sgd(1e-2), record_every=10**8"])
def test_ctrl_c_ends_a_long_run(call):
    """F has no zero and each step moves w, so that a run takes thousands of slow steps to end by itself."""
    code = f"""
import os, signal, threading, time, jax, jax.numpy as jnp, optax, lrsga_jax as lrsga
slow = lambda w: jax.lax.fori_loop(0, 10**7, lambda _, x: jnp.sin(x), w)
game = lrsga.Game(w0=jnp.ones(2), gradient=lambda w: 2 + jnp.sin(w) + slow(w))
run = lambda steps: lrsga.solve(game{call}, max_steps=steps)
run(1)
signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background inherits that it is ignored
threading.Timer(1.5, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    print("ended by itself:", run(10**8).message)
except KeyboardInterrupt:
    print("interrupted")
"""
    assert "interrupted" in processes.finish(processes.start("-c", code))

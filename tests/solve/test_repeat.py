"""A repeated `solve` compiles nothing, and still sees every change."""

import functools
import gc
import math
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend import core
from jax.interpreters import ad, mlir

import lrsga_jax as lrsga
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr import xla
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._solve.choice import solver_for
from lrsga_jax._solve.solver import Limits

START = jax.device_put((np.float32(1), np.float32(2)))


def game_with(term, **options):
    """The first player's slope is that of `term`, and the second's is y."""
    return lrsga.Game((lambda w, *args: term(w[0], *args), lambda w, *_: w[1] ** 2 / 2), START, **options)


def slope(game):
    """As `solve` would compute it, without compiling a loop."""
    return float(xla.Compiled(Program.__call__)(Problem.of(game).game_gradient, game.w0)[0])


def first_step(game, optimizer):
    """Through the cache, which knows the programs by their code as the loop does."""
    problem = Problem.of(game)
    return float(_first_step(solver_for(game, problem, optimizer), problem))


@xla.Compiled
def _first_step(solver, problem):
    return solver.step(problem, solver.init(problem, problem.w0)[0], Limits(None, 1))[0].progress.x[0]


def with_jvp(setting, body=lambda x: x):
    identity = jax.custom_jvp(body)
    identity.defjvp(lambda x, t: (x[0], setting.value * t[0]))
    return identity


def with_vjp(setting, body=lambda x: x):
    identity = jax.custom_vjp(body)
    identity.defvjp(lambda x: (x, None), lambda _, t: (setting.value * t,))
    return identity


def own_primitive(setting):
    primitive = core.Primitive("own")
    primitive.def_impl(lambda x: x)
    primitive.def_abstract_eval(lambda x: x)
    mlir.register_lowering(primitive, lambda _, x: [x])
    ad.defjvp(primitive, lambda t, _: setting.value * t)
    return primitive.bind


def in_branch(function):
    return lambda x: jax.lax.cond(x > 0, lambda x: function(x), jnp.sin, x)


# Each gives a function whose slope is setting.value.
TERMS = {
    "attribute": lambda setting: lambda x: setting.value * x,
    "array": lambda setting: lambda x: (np.full(2, setting.value / 2) * x).sum(),
    "branch": lambda setting: in_branch(lambda x: setting.value * x),
    "jvp": with_jvp,
    "vjp": with_vjp,
    "jvp in a branch": lambda setting: in_branch(with_jvp(setting)),
    "vjp in a branch": lambda setting: in_branch(with_vjp(setting)),
    "primitive": own_primitive,
}


@pytest.mark.parametrize(("name", "shared"), [*((name, False) for name in TERMS), ("attribute", True), ("jvp", True)])
def test_a_changed_loss_is_seen(name, shared):
    setting = types.SimpleNamespace(value=2.0)
    term = TERMS[name](setting)
    game = lrsga.Game(lambda w: (term(w[0]), w[1] ** 2), START) if shared else game_with(term)
    for setting.value in (2.0, 3.0, 2.0):
        assert slope(game) == setting.value


def test_arrays_that_are_written_to_are_seen():
    scalar, vector = np.array(2.0, np.float32), np.zeros(2, np.float32)
    game = game_with(lambda x: scalar * x + (vector * x).sum())
    assert slope(game) == 2
    scalar[...], vector[0] = 3, 10
    assert slope(game) == 13
    # The first trace may hold the scalar itself, so it no longer stands for 2.
    assert slope(game_with(lambda x: np.array(2.0, np.float32) * x + (vector * x).sum())) == 12


def test_a_rule_may_close_over_another_players_strategy():
    def first(w):
        return with_jvp(types.SimpleNamespace(value=w[1]))(w[0])

    assert slope(lrsga.Game((first, lambda w: w[1] ** 2), START)) == 2


def test_a_changed_setting_of_jax_is_seen():
    game = game_with(lambda x: x * jnp.finfo(jnp.zeros(()).dtype).bits)
    assert slope(game) == 64
    with jax.enable_x64(False):
        assert slope(game) == 32


@pytest.mark.parametrize("name", ["attribute", "jvp"])
def test_a_changed_constraint_is_seen(name):
    setting = types.SimpleNamespace(value=2.0)
    term = TERMS[name](setting)
    game = game_with(lambda x: 0 * x, equalities=lambda w: term(w[0]) + 4 * w[1])
    for setting.value, length in (3.0, 5), (0.0, 4):
        problem = Problem.of(game)
        pull = problem.gradient(problem.join(START, jnp.ones(1)))[0]
        assert pull == pytest.approx(setting.value / length)


@pytest.mark.parametrize("rule", [with_jvp, own_primitive])
def test_a_changed_rule_of_a_projection_changes_the_implicit_steps_code(rule):
    setting = types.SimpleNamespace(value=2.0)
    game = game_with(jnp.sin, projections=(rule(setting), None))

    def code():
        return jax.tree.structure(Problem.of(game))

    before = code()
    assert code() == before
    setting.value = 3.0
    assert code() != before


@pytest.mark.parametrize("rule", [with_jvp, with_vjp])
def test_a_changed_rule_for_second_derivatives_is_seen(rule):
    setting = types.SimpleNamespace(value=2.0)
    identity = rule(setting, jnp.abs)  # a rule for a body that does nothing only bends gradients, and H ignores it
    game = lrsga.Game(gradient=lambda w: (identity(w[0]), w[1]), w0=START)
    for setting.value in (2.0, 3.0):
        assert first_step(game, lrsga.consensus(1.0)) == -setting.value


def own_optimizer(setting):
    return optax.stateless_with_tree_map(lambda g, _: -setting.value * g)


def looking_ahead(setting):
    def update(updates, state, params, *, gradient_fn, **_):
        try:
            updates = gradient_fn(params)
        except Exception:
            updates = optax.tree.zeros_like(updates)
        return optax.tree.scale(-setting.value, updates), state

    return optax.GradientTransformationExtraArgs(lambda _: (), update)


OPTIMIZERS = {
    "update": own_optimizer,
    "init": lambda setting: optax.GradientTransformation(
        lambda _: jnp.float32(setting.value), lambda g, rate, _: (optax.tree.scale(-rate, g), rate)
    ),
    "schedule": lambda setting: optax.sgd(lambda _: setting.value),
    "our schedule": lambda setting: lrsga.extragradient(lambda _: setting.value),
    "gradient_fn": looking_ahead,
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_changed_optimizer_is_seen(name):
    setting = types.SimpleNamespace(value=2.0)
    game, optimizer = game_with(lambda x: x), OPTIMIZERS[name](setting)
    for setting.value in (2.0, 1.0):
        assert first_step(game, optimizer) == 1 - setting.value


def test_a_number_that_is_a_factor_and_a_term_does_not_stand_for_two():
    def affine(rate, shift=None):
        def update(gradient, _):
            factor = jnp.asarray(rate, jnp.float32)  # one literal of the trace, wherever it is read
            term = factor if shift is None else jnp.asarray(shift, jnp.float32)
            return gradient * factor + term

        return optax.stateless_with_tree_map(update)

    game = game_with(lambda x: x)
    assert first_step(game, affine(0.5)) == 1 + 0.5 + 0.5
    assert first_step(game, affine(0.25, 0.5)) == 1 + 0.25 + 0.5


def in_loop(x, cost):
    return jax.lax.fori_loop(0, 2, lambda _, total: total + cost * x / 2, 0 * x)


def in_while(x, cost):
    return x * jax.lax.while_loop(lambda y: y < cost, lambda y: y + cost, 0.0)


@pytest.mark.parametrize("number", [float, np.float32])
@pytest.mark.parametrize(
    "term",
    [
        lambda x, cost: cost * x,
        lambda x, cost: x / math.exp(-math.log(cost)) if cost > 0 else x,
        lambda x, cost: jax.lax.cond(x > 0, lambda: cost * x, lambda: x),
        in_loop,
        in_while,
    ],
)
def test_floats_in_args_compile_once(term, number, compilations):
    assert slope(game_with(term, args=number(0.75))) == pytest.approx(0.75)
    compilations.clear()
    for cost in 1.0, 2.0, 0.3:
        assert slope(game_with(term, args=number(cost))) == pytest.approx(cost)
    assert not compilations


def test_pythons_arithmetic_on_floats_in_args_keeps_its_precision(x64_off):
    assert slope(game_with(lambda x, h: h * h / 1e-68 * x, args=3e-34)) == pytest.approx(9)


@pytest.mark.slow
def test_a_whole_solve_and_its_check_compile_once_for_floats_in_args(compilations):
    def end(cost):
        game = lrsga.Game(lambda w, cost: (w - cost) ** 2, jnp.zeros(2), args=cost, bounds=(None, cost + 1))
        w = lrsga.solve(game).w
        return w[0], lrsga.diagnose(game, w).is_local_nash

    end(0.5)
    compilations.clear()
    assert end(1.25) == (pytest.approx(1.25), True) and not compilations


@pytest.mark.slow
def test_compiled_code_is_freed_when_the_cache_is_full(monkeypatch):
    monkeypatch.setattr(xla, "_jitted", functools.lru_cache(2)(xla._jitted.__wrapped__))
    backend, counts = jax.devices()[0].client, []
    for cost in range(2, 8):
        assert slope(game_with(lambda x, cost=cost: cost * x)) == cost
        gc.collect()
        counts.append(len(backend.live_executables()))
    assert counts[-1] <= counts[1]


@pytest.mark.parametrize("method", [optax.sgd, lrsga.extragradient])
def test_new_numbers_need_no_new_code(method, compilations):
    calls = []

    def term(x, pull):
        calls.append(1)
        return pull * x

    def end(rate, pull, low, start):
        game = game_with(term, args=jnp.float32(pull), bounds=(low, None))
        calls.clear()
        return lrsga.solve(game, method(rate), w0=(start, 0.0), max_steps=2).w[0]

    assert end(0.25, 2.0, -9.0, 1.0) == 0
    compilations.clear()
    ends = end(0.5, 3.0, -9.0, 2.0), end(0.5, 3.0, -0.5, -2.0)
    assert not compilations and len(calls) == 2  # for the gradient, and for the loss itself
    assert ends == (-1, -0.5)


@pytest.mark.parametrize("cost", [2.0, np.array(2.0)], ids=["a float", "an array"])
def test_a_game_may_hold_a_loop_under_vmap(cost):
    halved = jax.vmap(lambda x: jax.lax.while_loop(lambda y: y > 1.25, lambda y: 0.4 * y, x))
    game = lrsga.Game(w0=jnp.array([7.0, 1.0]), gradient=lambda w, cost: w - cost * halved(w), args=(cost,))
    solution = lrsga.solve(game, lrsga.extragradient(0.1), max_steps=1)
    ahead = game.w0 - 0.1 * game.gradient(game.w0)
    np.testing.assert_allclose(solution.w, game.w0 - 0.1 * game.gradient(ahead))

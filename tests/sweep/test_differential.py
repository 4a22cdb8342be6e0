"""A sweep against a plain Python loop, over many kinds of operation and in each form of the kernel."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.extend import core
from jax.interpreters import batching, mlir

import lrsga_jax as lrsga
from lrsga_jax._jaxpr.batching import Form
from tests.sweep.forms import job_of, swept

TABLE = np.random.default_rng(0).normal(size=(4, 4))
NEIGHBOURS = np.eye(4, k=1, dtype=bool)


@jax.custom_jvp
def soft(v):
    return jnp.logaddexp(v, 0)


soft.defjvps(lambda tangent, _, v: tangent * jax.nn.sigmoid(v))


def mutated(v):
    reference = jax.new_ref(v)
    reference[0] += 2 * v[1]
    return reference[...]


def with_a_wrong_rule_for_batches(v):
    double = core.Primitive("double")
    double.def_abstract_eval(lambda x: x)
    mlir.register_lowering(double, mlir.lower_fun(lambda x: 2 * x, multiple_results=False))
    batching.primitive_batchers[double] = lambda inputs, axes: (jnp.cumsum(inputs[0], 0), axes[0])
    return double.bind(v)


def bearing(zero):
    return jnp.arctan2(zero, -1.0) / 4 + zero


def drawn(generator):
    return lambda v: jax.random.normal(jax.random.key(v.argmax(), impl=generator), (4,))


# Each maps four numbers to four.
FUSIBLE = {
    "product": lambda v: TABLE @ v,
    "outer product": lambda v: jnp.einsum("i,j,ij->j", v, v, TABLE),
    "extremes": lambda v: jax.grad(lambda v: v.max() * v.min())(v),
    "sums": lambda v: v * v.sum() - v.prod(),
    "shapes": lambda v: jnp.pad(v[::-1].reshape(2, 2).T.ravel()[1:], (0, 1), constant_values=v[0]),
    "joins": lambda v: jnp.concatenate(jnp.split(v, 2)[::-1]) + jnp.stack(jnp.unstack(v)[::-1]),
    "roll": lambda v: jnp.roll(v, 1),
    "choices": lambda v: jnp.where(v > 0, jnp.clip(v, -(v[0] ** 2), 1), jnp.abs(v) ** 1.5),
    "whole numbers": lambda v: (5 * v).astype(jnp.int32) // 2 % 3 + jnp.round(v),
    "branch": lambda v: jax.lax.cond(v[0] > v[1], jnp.sin, jnp.cos, v),
    "custom derivative": lambda v: jax.grad(lambda v: jax.checkpoint(soft)(v).prod())(v),
    "negated zero": lambda v: bearing(-(jnp.zeros((4, 2)) @ v[:2] ** 2)),
    "sum of negative zeros": lambda v: bearing(jnp.zeros((4, 2)) @ -(v[:2] ** 2)) + bearing((-0.0 * v**2).sum()),
}
PLAIN = {
    "scan": lambda v: jax.lax.scan(lambda total, x: (total * x + 1, total), v[0], v, reverse=True)[1],
    "Boolean product": lambda v: jnp.matmul(NEIGHBOURS, v > 0) * 1.0,
    "changing indices": lambda v: v.at[v.argmin()].add(v[v.argmax()]) + v[np.array([2, 0, 3, 3])],
    "sort": lambda v: optax.projections.projection_simplex(v) + jnp.cumsum(v),
    "softmax": lambda v: jax.nn.softmax(v) + jax.nn.logsumexp(v),
    "small solve": lambda v: jnp.linalg.solve(TABLE + jnp.diag(v**2 + 4), v),
    "Fourier transform": lambda v: jnp.fft.fft(v).real,
    "draw": drawn("threefry2x32"),
}
LOOPS = {
    "loop": lambda v: jax.lax.while_loop(lambda x: (x**2).sum() > 0.01, lambda x: x / 2, v),  # endless for infinity
    "vmapped loop": jax.vmap(lambda x: jax.lax.while_loop(lambda x: abs(x) > 0.1, lambda x: x / 2, x)),
    "eigenvalues": lambda v: jnp.linalg.eigvalsh(jnp.outer(v, v) + TABLE + TABLE.T),
    "large solve": lambda v: jnp.linalg.solve(jnp.kron(jnp.outer(v, v), jnp.eye(2)) + jnp.eye(8), jnp.ones(8))[:4],
}
ALONE = {
    "mutable array": mutated,
    "mutable array under jit": jax.jit(mutated),
    "callback": lambda v: jax.pure_callback(np.cumsum, v, v),
    "unknown primitive": with_a_wrong_rule_for_batches,
    "convolution": lambda v: jnp.convolve(v, v, "same"),
    "other generator": drawn("rbg"),
}
EVERY = FUSIBLE | PLAIN | LOOPS | ALONE
RATES = np.append(np.linspace(0.05, 0.6, 18), [40.0, 1e200])
TOL, STEPS = 1e-2, 40


def check(operations, form, seed=0, method=optax.sgd):
    """The operations nudge a contraction, so that the runs end at different steps and in different ways."""

    def gradient(w):
        return w + sum(jnp.tanh(operation(w)) for operation in operations) / (4 * len(operations))

    @jax.jit
    def step(rate, w, state):
        updates, state = method(rate).update(compiled(w), state, w)
        return optax.apply_updates(w, updates), state

    game = lrsga.Game(gradient=gradient, w0=jnp.asarray(np.random.default_rng(seed).normal(size=4)))
    found, tiling = swept(job_of(game, lambda eta: method(eta), {"eta": RATES}, TOL, STEPS), form)
    compiled = jax.jit(gradient)
    ceiling = 1e8 * max(1, np.linalg.norm(compiled(game.w0)))
    for rate, steps, end in zip(RATES, found["steps"].ravel(), found["w"][:, 0], strict=True):
        w, state, count = game.w0, method(rate).init(game.w0), 0
        while TOL < np.hypot.reduce(compiled(w)) <= ceiling and count < STEPS:
            (w, state), count = step(rate, w, state), count + 1
        assert steps == count, rate
        np.testing.assert_allclose(end, w, rtol=1e-7, atol=1e-9)
    return tiling


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("form", [Form.LANES_LAST, slow(Form.LANES_FIRST), slow(Form.PLAIN)])
def test_plain_arithmetic_is_batched(form):
    tiling = check([*FUSIBLE.values(), *PLAIN.values()], form)
    assert (tiling.form, tiling.lanes) == (form, 8)


@pytest.mark.slow
@pytest.mark.parametrize("half", [slow(0), 1])
def test_the_fused_form(half):
    assert check([*FUSIBLE.values()][half::2], Form.FUSED).form is Form.FUSED


@pytest.mark.parametrize(("form", "lanes"), [slow(Form.LANES_LAST, 1), (Form.FUSED, 8)])
def test_loops_are_batched_on_an_accelerator_alone(form, lanes):
    # Only small factorisations are safe in a batch on the CPU that may stand in for the accelerator here.
    operations = [one for name, one in LOOPS.items() if lanes == 1 or name != "large solve"]
    assert check(operations, form).lanes == lanes


@pytest.mark.parametrize("form", [Form.LANES_LAST, slow(Form.FUSED)])
def test_what_vmap_may_get_wrong_runs_alone(form):
    assert check(ALONE.values(), form).lanes == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", [*ALONE, "Boolean product"])
def test_each_of_those_by_itself(name):
    check([EVERY[name]], Form.FUSED)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_random_compositions_with_a_method_that_has_a_state(seed):
    random = np.random.default_rng(seed)
    smooth = [name for name in EVERY if name != "large solve"]
    outer, inner, other = (EVERY[name] for name in random.choice(smooth, 3, replace=False))
    check([lambda v: outer(jnp.tanh(inner(v))), other], [*Form][seed % 4], seed, lambda rate: optax.sgd(rate, 0.3))


def test_an_inner_loop_reads_the_state_before_the_step_overwrites_it():
    """One of XLA's options, which saves copies, has given the loop the next step's weight."""

    def method(eta):
        def update(gradient, state, w=None):
            weight, total = state
            later = jax.lax.fori_loop(0, 4, lambda _, total: total / 2 + weight, total)
            return -eta * total * gradient, (weight / 2 + 0.1, later)

        return optax.GradientTransformation(lambda w: (1 + w, w), update)

    game = lrsga.Game(gradient=lambda w: w, w0=np.ones(4))
    found, _ = swept(job_of(game, method, {"eta": RATES[:8]}, 0.0, 2), Form.LANES_LAST)
    second = 1 / 16 + 2 * (1 + 1 / 2 + 1 / 4 + 1 / 8)
    np.testing.assert_allclose(found["w"][:, 0, 0], (1 - RATES[:8]) * (1 - second * RATES[:8]))

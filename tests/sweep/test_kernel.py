import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._jaxpr import batching, entries
from lrsga_jax._jaxpr.batching import Form, lanes_last_under_vmap
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._sweep import kernel
from tests.sweep import forms

TABLE = np.arange(12.0).reshape(3, 4)
FUNCTIONS = {
    "products": lambda v, m: (m @ v, m.T @ m, TABLE @ v, jnp.einsum("ij,ik->ijk", m, m), jnp.einsum("ij,ij", m, TABLE)),
    "large product": lambda v, m: jnp.ones((300, 4)) @ v,
    "broadcasts": lambda v, m: (
        m * v + v[0],
        m[:, :1] - v[None],
        jnp.where(v[0] > 0, m, 1),
        jnp.clip(m, -(v[0] ** 2), 1),
    ),
    "shapes": lambda v, m: (
        m.reshape(2, 6),
        m.T.ravel(),
        m[::-1, 1::2],
        jnp.pad(v, 1),
        jnp.pad(v, 1, constant_values=v[0]),
    ),
    "joins": lambda v, m: (
        jnp.concatenate([v, TABLE[0]]),
        jnp.stack([v, m[0]], -1),
        jnp.split(m, 2, -1),
        jnp.unstack(m, axis=-1),
    ),
    "reductions": lambda v, m: (
        m.sum(),
        m.sum(-1),
        m.max(0),
        (m > 0).any(1),
        (m > 0).sum(),
        v[:0].sum(),
        m.argmin(),
        jnp.cumsum(m, 1),
    ),
    "control": lambda v, m: (
        jax.lax.cond(v[0] > 0, jnp.sin, jnp.cos, m),
        jax.lax.while_loop(lambda x: x < 3, lambda x: x + 1, v[0]),
    ),
    "scan": lambda v, m: jax.lax.scan(lambda x, row: (x * row[0] + row, x.sum()), v, m, reverse=True),
    "vmapped loop": lambda v, m: jax.vmap(lambda x: jax.lax.while_loop(lambda y: y[0] < 2, lambda y: y + 1, x))(m),
    "derivatives": lambda v, m: jax.grad(lambda v: jax.nn.softplus(m @ v).sum() + jax.nn.relu(v)[1:].prod())(v),
    "indexing": lambda v, m: (
        m[v.argmax() % 3],
        v.at[v.argmin()].set(0),
        optax.projections.projection_simplex(v),
        1.0,
        TABLE,
    ),
    "random": lambda v, m: jax.random.normal(jax.random.split(jax.random.key(v.argmax()), 3)[1], (2,)),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_last_equals_vmap(name):
    random = np.random.default_rng(0)
    # As many lanes as one axis has, so that a wrong axis would not show as a wrong shape.
    arguments = random.standard_normal((4, 4)), random.standard_normal((3, 4, 4))
    expected = jax.jit(jax.vmap(FUNCTIONS[name], -1, -1))(*arguments)
    chex.assert_trees_all_close(
        jax.jit(jax.vmap(lanes_last_under_vmap(FUNCTIONS[name]), -1, -1))(*arguments), expected, atol=1e-13
    )


def job_of(game, options=None, **grid):
    return forms.job_of(
        game, lrsga.multi_lrsga, {"learning_rate": np.geomspace(0.02, 0.4, 40)} | grid, 1e-4, 1000, **options or {}
    )


SMALL = {
    "products": FUNCTIONS["products"],
    "broadcasts": FUNCTIONS["broadcasts"],
    "shapes": FUNCTIONS["shapes"],
    "joins": FUNCTIONS["joins"],
    "derivatives": FUNCTIONS["derivatives"],
    "reductions": lambda v, m: (m.sum(), m.max(0), (m > 0).any(1), (m > 0).sum(), m.prod(1)),
    "fixed indices": lambda v, m: (m[np.array([2, 0]), np.array([1, 1])], jnp.roll(v, 1), jnp.tril(m), v[:0]),
    "branch": lambda v, m: jax.lax.cond(v[0] > 0, jnp.sin, jnp.cos, m),
}


def entry_by_entry(function):
    return jax.vmap(lambda *args: entries.join(entries.by_entries(function)(*entries.split(args))))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", SMALL)
def test_a_function_of_single_entries_equals_the_whole(name):
    random = np.random.default_rng(0)
    arguments = random.standard_normal((2, 4)), random.standard_normal((2, 3, 4))
    expected = jax.jit(jax.vmap(SMALL[name]))(*arguments)
    chex.assert_trees_all_close(jax.jit(entry_by_entry(SMALL[name]))(*arguments), expected, atol=1e-13)


@pytest.mark.parametrize("name", ["large product", "control", "scan", "indexing", "random"])
def test_what_cannot_be_written_out_is_refused(name):
    with pytest.raises(entries.Unsuited):
        jax.eval_shape(entry_by_entry(FUNCTIONS[name]), np.ones((2, 4)), np.ones((2, 3, 4)))


@pytest.mark.slow
@pytest.mark.parametrize("track", [None, lambda run: {"mean": run.average[0]}])
def test_the_accelerator_form_gives_the_same_results_on_cpu(track):
    game = lrsga.Game(
        gradient=lambda w: w / 2 + jnp.tanh(w[::-1]) * np.array([1, -1]), w0=jnp.ones(2), bounds=(-0.1, 2)
    )
    job = job_of(game, {"record": [0, 8, 40], "metrics": lambda w: {"total": w.sum()}, "track": track})
    (fused, tiling), (plain, _) = forms.swept(job, Form.FUSED), forms.swept(job, Form.LANES_LAST)
    assert tiling.form is Form.FUSED and (fused["status"] == 0).all()
    chex.assert_trees_all_close(fused, plain, rtol=1e-7, atol=1e-12)


def test_a_large_or_unknown_step_takes_the_plain_form():
    for game in lrsga.games.random_monotone(), lrsga.games.rock_paper_scissors():
        assert kernel.suited(job_of(game).variants[0], kernel.Tiling(8, 8, Form.FUSED)).form is Form.PLAIN


def _row(scale, x):
    return {"sum": scale * x.sum(), "halvings": jax.lax.while_loop(lambda c: x[0] / 2**c >= 1, lambda c: c + 1, 0)}


def test_an_accelerator_takes_rows_side_by_side(monkeypatch):
    rows, batched = np.random.default_rng(0).uniform(1, 100, (7, 3)), batching.Batched(_row, np.float64)
    monkeypatch.setattr(batching, "is_accelerated", lambda: True)
    expected = {"sum": 2 * rows.sum(1), "halvings": np.floor(np.log2(rows[:, 0])) + 1}
    chex.assert_trees_all_close(batched(2.0, rows), expected)


def _through(program, x):
    return program(x)


def test_a_cpu_takes_cheap_rows_together_and_shows_a_callback_no_padding(monkeypatch):
    monkeypatch.setattr(batching, "is_accelerated", lambda: False)
    rows, seen = np.random.default_rng(0).uniform(1, 100, (300, 3)), []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return jnp.log(x)

    for function in jnp.log, watched:
        program, batched = Program.trace(function, rows[0]), batching.Batched(_through, np.float64)
        np.testing.assert_allclose(batched(program, rows), np.log(rows))
        np.testing.assert_allclose(batched(program, rows[:3]), np.log(rows[:3]))
    jax.effects_barrier()
    assert len(seen) == 303 and np.min(seen) >= 1


def check_export(function, *arguments, has_products=True):
    leaves, definition = jax.tree.flatten(arguments)
    flat = jax.jit(lambda *leaves: jax.tree.leaves(function(*definition.unflatten(leaves))))
    for platform in ("cuda", "tpu"):
        code = jax.export.export(flat, platforms=[platform])(*leaves).mlir_module()
        products = re.findall(r"stablehlo.dot_general.*", code)
        assert bool(products) == has_products and all(
            "precision = [HIGHEST, HIGHEST]" in product for product in products
        )
        assert not re.search("callback|infeed|outfeed|stablehlo.send|xf64", code)


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 3])
def test_the_step_and_the_kernel_lower_for_accelerators(memory, x64_off):
    table = np.float32(TABLE)
    game = lrsga.Game(lambda w: (w[0] @ table @ w[1], -w[0] @ table @ w[1]), (jnp.ones(3), jnp.ones(4)))
    optimizer = lrsga.multi_lrsga(0.1, 1.0, memory=memory)
    check_export(optimizer.update, game.w0, optimizer.init(game.w0), game.w0)

    [variant] = job_of(game, memory=[memory]).variants
    check_export(kernel.advance, *forms.arguments_of(variant, kernel.Tiling(64, 64, Form.PLAIN)))


def test_the_fused_kernel_lowers_for_accelerators(x64_off):
    [variant] = job_of(lrsga.games.bilinear()).variants
    tiling = kernel.Tiling(64, 64, Form.FUSED)
    assert kernel.suited(variant, tiling) == tiling
    check_export(kernel.advance, *forms.arguments_of(variant, tiling), has_products=False)

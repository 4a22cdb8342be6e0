"""Runs on samples, and the count of evaluations inside an optimizer's own control flow."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga

MATRIX = np.array([[1.0, 2.0], [-2.0, 1.0]])


def noisy(scale=1.0, **options):
    def sample(key, noise, scale):
        return scale * jax.random.normal(key, (2,)), scale

    args = jnp.zeros(2), jnp.asarray(scale)
    return lrsga.Game(
        gradient=lambda w, noise, _: MATRIX @ w + noise, w0=jnp.ones(2), args=args, sample=sample, **options
    )


def draws(seed, numbers):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(seed), np.array(numbers, np.uint32))
    return np.asarray(jax.vmap(lambda key: jax.random.normal(key, (2,)))(keys))


@pytest.mark.slow_after_first
@pytest.mark.parametrize("same_batch", [True, False])
def test_a_run_is_the_plain_loop_over_the_documented_keys(same_batch):
    seed, steps, path = 2**32 - 5, 45, [np.ones(2)]
    first = draws(seed, range(steps))
    for noise, again in zip(first, first if same_batch else draws(seed, 2**32 - 1 - np.arange(steps)), strict=True):
        ahead = np.maximum(path[-1] - 0.1 * (MATRIX @ path[-1] + noise), -0.1)
        path.append(np.maximum(path[-1] - 0.1 * (MATRIX @ ahead + again), -0.1))
    optimizer = lrsga.extragradient(0.1, same_batch=same_batch)
    solution = lrsga.solve(noisy(bounds=(-0.1, None)), optimizer, max_steps=steps, seed=seed, record_every=10)
    kept = np.array(path)[[0, 10, 20, 30, 40, 45]]
    np.testing.assert_allclose(solution.trace.w, kept, atol=1e-13)
    exact = np.linalg.norm(kept - np.maximum(kept - kept @ MATRIX.T, -0.1), axis=1)
    np.testing.assert_allclose([*solution.trace.residual, solution.residual], [*exact, exact[-1]], atol=1e-13)
    assert (solution.status, solution.evaluations) == (lrsga.Status.MAX_STEPS, 2 * steps)
    assert "cloud" in solution.message


def test_the_status_is_the_exact_games():
    def end(seed, scale, rate):
        return lrsga.solve(noisy(scale), optax.sgd(rate), seed=seed, tol=1e-3, max_steps=3000)

    ends = jax.jit(jax.vmap(end))(np.arange(4), np.array([1e-9, 1, 1, 1]), np.array([0.1, 1e-30, 2.0, 1e30]))
    assert [lrsga.Status(int(status)).name for status in ends.status] == ["CONVERGED", "MAX_STEPS", *["DIVERGED"] * 2]
    assert np.linalg.norm(MATRIX @ ends.w[0]) <= 1e-3 and ends.steps[2:].tolist() == [32, 32]
    # Every sample's gradient is zero, and the exact one is not.
    lucky = lrsga.Game(gradient=lambda w, c: c * w, w0=jnp.ones(2), args=1.0, sample=lambda key, c: 0.0)
    assert lrsga.solve(lucky, optax.sgd(0.1), max_steps=5000).status == lrsga.Status.MAX_STEPS


def test_the_exact_game_is_checked_rarely_where_it_is_costly():
    sizes = []

    def gradient(w, data):
        jax.debug.callback(lambda: sizes.append(len(data)))
        return w - data.mean()

    game = lrsga.Game(gradient=gradient, w0=jnp.ones(2), args=jnp.arange(128.0), sample=lambda key, x: x[:2])
    lrsga.solve(game, optax.sgd(0.1), max_steps=600)
    jax.effects_barrier()
    assert (sizes.count(2), sizes.count(128)) == (600, 4)  # at the steps 0, 256, 512 and 600


def test_what_runs_on_the_exact_game_and_what_refuses_samples():
    game = noisy()
    assert lrsga.solve(game).status == lrsga.solve(game, optax.sgd(0.1), seed=None).status == lrsga.Status.CONVERGED
    with pytest.raises(ValueError, match="cannot run on samples.*seed=None"):
        lrsga.solve(game, lrsga.implicit_lrsga())
    for seed in -1, 2**32, 0.5, True, jax.random.key(0), jax.random.PRNGKey(0):
        with pytest.raises((TypeError, ValueError), match="seed must"):
            lrsga.solve(game, optax.sgd(0.1), seed=seed)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, pytest.param((-0.1, None), marks=pytest.mark.slow)])
def test_multi_lrsga_pairs_its_batches_on_samples_and_only_there(bounds):
    def run(seed, same_batch):
        optimizer = optax.chain(lrsga.scale_by_multi_lrsga(0.5, same_batch=same_batch), optax.sgd(0.1))
        solution = lrsga.solve(noisy(bounds=bounds), optimizer, seed=seed, max_steps=10)
        return solution.w.tolist(), int(solution.evaluations)

    paired = run(0, True)
    assert run(0, None) == paired != run(0, False)
    assert (paired[1], run(None, None)[1]) == (20, 11)


@pytest.mark.slow
def test_paired_batches_cancel_an_additive_noise():
    def track(run):
        return {"error": jnp.linalg.norm(jnp.vstack(run.state[0].matrices) - MATRIX)}

    grid = {"learning_rate": [0.05], "tau": [0.5]}
    runs = lrsga.sweep(noisy(), lrsga.multi_lrsga, grid, seeds=4, max_steps=200, record=[0], track=track)
    assert runs.error_at_end.max() < 1e-8


@pytest.mark.parametrize("sample", [lambda key, a, b: a, lambda key, a, b: (a, {"b": b}), lambda key, a, b: [a, b]])
def test_a_sample_must_keep_the_structure_of_the_args(sample):
    with pytest.raises(ValueError, match="structure of the game's own"):
        lrsga.Game(gradient=lambda w, a, b: w, w0=jnp.ones(2), args=(1.0, 2.0), sample=sample)


def _twice_jitted(field, w, count):
    once = jax.jit(field)
    return once(once(w))


# Each gives something like w, and the evaluations that it takes in updates 0 to 3.
USES = {
    "a loop": (lambda field, w, count: jax.lax.fori_loop(0, 4, lambda _, x: field(x), w), 16),
    "a growing loop": (lambda field, w, count: jax.lax.fori_loop(0, count, lambda _, x: field(x), w), 6),
    "a branch": (lambda field, w, count: jax.lax.cond(count == 2, field, lambda w: w, w), 1),
    "a branch in a loop": (
        lambda field, w, count: jax.lax.fori_loop(0, 5, lambda i, x: jax.lax.cond(i < count, field, jnp.sin, x), w),
        6,
    ),
    "a batch": (lambda field, w, count: jax.vmap(field)(jnp.stack([w] * 5)).mean(0), 20),
    "a Jacobian": (lambda field, w, count: jax.jacfwd(field)(w) @ w + jax.jacrev(field)(w) @ w, 16),
    "one compiled function twice": (_twice_jitted, 8),
}


@pytest.mark.slow_after_first
@pytest.mark.parametrize("name", USES)
def test_evaluations_are_counted_wherever_they_stand(name):
    use, expected = USES[name]

    def update(gradient, count, w, *, gradient_fn, **_):
        return -0.001 * use(gradient_fn, w, count), count + 1

    optimizer = optax.GradientTransformationExtraArgs(lambda w: jnp.int32(0), update)
    game = lrsga.Game(gradient=lambda w: MATRIX @ w, w0=jnp.ones(2))
    solution, w = lrsga.solve(game, optimizer, max_steps=4), game.w0
    for count in range(4):
        w += update(None, count, w, gradient_fn=game.gradient)[0]
    np.testing.assert_allclose(solution.w, w)
    assert solution.evaluations == 5 + expected


@pytest.mark.parametrize("w", [jnp.array([2.0, 3.0]), (2.0, 3.0)])
def test_the_gradient_passes_on_what_the_losses_give_beside(w):
    gradient, aux = lrsga.game_gradient(lambda w, c: ((w[0] * w[1], -c * w[0] * w[1]), {"x": w[0]}), has_aux=True)(w, 2)
    assert (*gradient, aux["x"]) == (3, -4, 2)
    with pytest.raises(TypeError, match=r"give \(losses, aux\)"):
        lrsga.game_gradient(lambda w: jnp.stack([w[0], w[1]]), has_aux=True)(w)
    with pytest.raises(TypeError, match="needs one function"):
        lrsga.game_gradient((sum, sum), has_aux=True)

"""Rates that are measured, and a secant rule of the user's own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._optimizers.multi_lrsga import secant_update

CONVERGED = lrsga.Status.CONVERGED
OWNERS = np.repeat(np.arange(3), 2)


def monotone(seed):
    random = np.random.default_rng(seed)
    skew = random.normal(size=(6, 6)) * (OWNERS[:, None] != OWNERS[None])
    return np.diag(random.uniform(0.2, 1, 6)) + skew - skew.T, random.normal(size=(3, 2)), random.normal(size=(3, 2))


def field(w, matrix, root):
    return (matrix @ (w - root).ravel()).reshape(3, 2)


def play(optimizer, gradient, w, steps, **extras):
    def step(carry, _):
        w, state = carry
        updates, state = optimizer.update(gradient(w), state, w, **extras)
        return (optax.apply_updates(w, updates), state), None

    return jax.lax.scan(step, (w, optimizer.init(w)), length=steps)[0]


def by_the_formulas(matrix, root, w, steps, eta=None, tau=None):
    """docs/method.md in NumPy."""
    estimate, slope, last = np.zeros((6, 6)), 0.0, None
    for count in range(steps):
        gradient = matrix @ (w - root)
        if last is None:
            skew, strength, size = estimate, 0.0, 1e-3 * np.linalg.norm(w) / np.linalg.norm(gradient)
        else:
            s, y = w - last[0], gradient - last[1]
            estimate = estimate + np.outer(y - estimate @ s, s) / (s @ s)
            skew = (estimate - estimate.T) / 2 * (OWNERS[:, None] != OWNERS[None])
            slope = max(np.linalg.norm(y) / np.linalg.norm(s), 0.99 * slope)
            strength = tau or 1 / slope
            z = y - strength * skew @ y
            size = min(max(z @ s / (z @ z), 0.1 / slope), 1.5 * size if count > 1 else np.inf)
        last = w, gradient
        w = w - (eta or size) * (gradient - strength * skew @ gradient)
    return w, size, strength


@pytest.mark.parametrize(
    ("eta", "tau", "memory"), [(None, None, None), (None, None, 12), (0.1, None, None), (None, 0.3, None)]
)
def test_the_steps_are_those_of_the_formulas(eta, tau, memory):
    matrix, root, start = monotone(0)
    w, state = play(lrsga.multi_lrsga(eta, tau, memory=memory), lambda w: field(w, matrix, root), start, 12)
    expected, size, strength = by_the_formulas(matrix, root.ravel(), start.ravel(), 12, eta, tau)
    np.testing.assert_allclose(w.ravel(), expected, rtol=1e-8)
    assert state[0].tau == pytest.approx(strength)
    assert state[0].learning_rate == pytest.approx(size) if eta is None else not hasattr(state[0], "learning_rate")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("memory", "bound"), [(None, np.inf), (3, np.inf), (None, 0.5)])
def test_units_hardly_change_the_count(dtype, memory, bound):
    matrix, root, start = (x.astype(dtype) for x in monotone(1))

    def steps(losses, unit):
        """Until the run is within 1e-4 of where it ends."""
        sets = {} if bound == np.inf else {"projection_fn": lambda w: jnp.clip(w, -bound * unit, bound * unit)}
        optimizer = lrsga.multi_lrsga(memory=memory)

        def step(carry, _):
            w, state = carry
            updates, state = optimizer.update(losses / unit * field(w / unit, matrix, root), state, w, **sets)
            w = jnp.clip(w + updates, -bound * unit, bound * unit)
            return (w, state), w / unit

        w = jnp.clip(start, -bound, bound) * unit
        path = jax.lax.scan(step, (w, optimizer.init(w)), length=1500)[1]
        return (abs(path - path[-1]).max((1, 2)) > 1e-4).sum(), path[-1]

    counts, ends = jax.vmap(steps)(dtype([1, 1e5, 1e-5, 1, 1]), dtype([1, 1, 1, 1e5, 1e-5]))
    np.testing.assert_allclose(counts, counts[0], rtol=0.25)
    for end in ends:
        np.testing.assert_allclose(end, np.clip(end - field(end, matrix, root), -bound, bound), atol=2e-5)


def test_a_given_learning_rate_works_with_steep_losses():
    basis = np.linalg.qr(np.random.default_rng(1).normal(size=(6, 6)))[0]
    matrix = 100 * basis * np.geomspace(0.05, 1, 6) @ basis.T
    w, _ = play(lrsga.multi_lrsga(0.005, memory=5), lambda w: field(w, matrix, 1.0), jnp.zeros((3, 2)), 800)
    np.testing.assert_allclose(w, 1, atol=1e-6)


@pytest.mark.parametrize("start", [0.0, 1e-12, 30.0, 1e4])
def test_it_crosses_a_stretch_where_f_is_constant_and_then_stays(start):
    w, state = play(lrsga.multi_lrsga(), lambda w: jnp.clip(w - 30, -1, 1), jnp.full(2, start, jnp.float32), 3000)
    np.testing.assert_allclose(w, 30, rtol=1e-6)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(state))


def test_the_derivative_of_a_run_includes_its_rates():
    matrix, root, start = monotone(2)

    @jax.jit
    def end(shift):
        return play(lrsga.multi_lrsga(), lambda w: field(w, matrix + shift * jnp.eye(6), root), start, 6)[0].sum()

    assert jax.grad(end)(0.0) == pytest.approx(float(end(1e-6) - end(-1e-6)) / 2e-6, rel=1e-5)


def test_it_works_inside_optax_wrappers():
    matrix, root, start = monotone(3)
    decayed = optax.chain(optax.add_decayed_weights(0.5), lrsga.multi_lrsga())
    w, _ = play(optax.MultiSteps(optax.apply_if_finite(decayed, 3), 2), lambda w: field(w, matrix, root), start, 800)
    np.testing.assert_allclose(field(w, matrix, root) + 0.5 * w, 0, atol=1e-7)  # MultiSteps sums in float32
    injected = optax.inject_hyperparams(lrsga.multi_lrsga)(learning_rate=0.1)
    w, state = play(injected, lambda w: field(w, matrix, root), start, 800)
    np.testing.assert_allclose(w, root, atol=1e-6)
    assert optax.tree_map_params(injected, jnp.zeros_like, state).inner_state[0].w.sum() == 0


def test_it_solves_a_game_with_a_shared_constraint():
    game = lrsga.Game(lambda w: (w - jnp.array([2.0, 1.0])) ** 2, jnp.zeros(2), inequalities=lambda w: w.sum() - 1)
    solution = lrsga.solve(game, lrsga.multi_lrsga())
    assert solution.status == CONVERGED
    np.testing.assert_allclose(solution.w, [1, 0], atol=1e-4)


def test_a_sweep_tracks_the_rates():
    def track(run):
        return {"eta": run.state[0].learning_rate, "strength": run.state[0].tau}

    game = lrsga.games.bilinear()
    runs = lrsga.sweep(game, lrsga.multi_lrsga, {"memory": [2]}, record=[10], track=track)
    assert runs.status.item() == CONVERGED and runs.steps.item() == lrsga.solve(game, lrsga.multi_lrsga(memory=2)).steps
    assert runs.strength.item() == pytest.approx(1) and 0.1 <= runs.eta.item() <= 1


def test_noise_needs_a_learning_rate():
    game = lrsga.Game(
        gradient=lambda w, noise: w + noise,
        w0=jnp.ones(2),
        args=(jnp.zeros(2),),
        sample=lambda key, _: (jax.random.normal(key, (2,)),),
    )
    with pytest.raises(ValueError, match="needs a learning rate"):
        lrsga.solve(game, lrsga.multi_lrsga(), seed=0)


def test_a_rule_of_your_own_sees_the_true_pairs_and_only_usable_ones():
    seen = []

    def rule(matrix, s, y):
        seen.append((s, y))
        return matrix + 1

    optimizer = lrsga.scale_by_multi_lrsga(secant_update=rule)
    points = [jnp.array([1.0, 2.0]), jnp.array([1.0, 2.0]), jnp.array([4.0, 0.0])]
    state = optimizer.init(points[0])
    for w in points:
        _, state = optimizer.update(3 * w, state, w)
    np.testing.assert_allclose(seen, [([3, -2], [9, -6])])
    np.testing.assert_array_equal(jnp.vstack(state.matrices), 1)


@pytest.mark.parametrize("rates", [(0.1, 0.5), (None, None)])
def test_the_papers_rule_as_your_own_gives_the_same_steps(rates):
    matrix, root, start = monotone(4)

    def gradient(w):
        return jnp.split(field(jnp.hstack(w).reshape(3, 2), matrix, root).ravel(), [1, 4])

    def end(**rule):
        optimizer = lrsga.multi_lrsga(*rates, max_correction=0.5, initial_matrix=np.ones((6, 6)), **rule)
        return jnp.hstack(play(optimizer, gradient, jnp.split(start.ravel(), [1, 4]), 15)[0])

    np.testing.assert_allclose(end(secant_update=secant_update), end(), rtol=1e-8)


def test_a_bad_rule_is_refused():
    with pytest.raises(ValueError, match="Drop memory"):
        lrsga.multi_lrsga(memory=2, secant_update=secant_update)
    with pytest.raises(TypeError, match="must be a function"):
        lrsga.multi_lrsga(secant_update="broyden")
    with pytest.raises(ValueError, match=r"secant_update must be the stacked M.*\(2, 2\)"):
        play(lrsga.multi_lrsga(secant_update=lambda matrix, s, y: y), lambda w: w, jnp.ones(2), 2)


@pytest.mark.slow
@pytest.mark.parametrize("as_tuple", [False, True])
@pytest.mark.parametrize(("dtype", "weight", "rtol"), [(np.float64, 1.0, 1e-7), (np.float32, 1e-15, 1e-2)])
def test_a_large_game_takes_the_steps_of_its_small_twin(dtype, weight, rtol, as_tuple):
    matrix, root, start = (jnp.asarray(part, dtype) for part in monotone(5))
    shaped = tuple if as_tuple else jnp.asarray

    def end(copies):
        def gradient(w):
            w = jnp.asarray(w)
            return shaped(weight * (matrix @ (w.reshape(6, copies) - root.reshape(6, 1))).reshape(w.shape))

        w, _ = play(lrsga.multi_lrsga(memory=1), gradient, shaped(jnp.repeat(start, copies, 1)), 20)
        return jnp.asarray(w)[:, ::copies]

    np.testing.assert_allclose(end(100_000), end(1), rtol=rtol)

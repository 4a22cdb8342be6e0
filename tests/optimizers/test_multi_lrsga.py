import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._optimizers.multi_lrsga import corrected_gradient, secant_update
from tests import reference
from tests.reference import RandomGame, flat, is_finite, iterate


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    "sizes", [[1, 1], [2, 1, 3], [4, 2, 6, 2], [1, 3, 2, 1, 2], [3, 1, 1, 2, 4, 1, 2, 1], [20, 7, 11]], ids=str
)
def test_matches_the_per_player_formulas(sizes):
    plain = RandomGame(len(sizes), sizes)
    game, matrix = plain.game(), plain.random.standard_normal((sum(sizes),) * 2) / len(sizes)
    *_, path = iterate(game.gradient, lrsga.multi_lrsga(0.1, 0.7, initial_matrix=matrix), game.w0, 30)
    expected = reference.multi_lrsga(plain.gradient, plain.start, sizes, 0.1, 0.7, 30, matrix)
    np.testing.assert_allclose(path, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("memory", [None, 3])
@pytest.mark.parametrize("shape", [(6,), (3, 2, 2)])
def test_rows_of_a_bare_array_are_players(shape, memory):
    plain = RandomGame(1, [int(np.prod(shape[1:]))] * shape[0], curvature=0)
    optimizer, start = lrsga.multi_lrsga(0.1, 1.0, memory=memory), plain.start.reshape(shape)
    *_, path = iterate(lambda w: (plain.jacobian @ w.ravel()).reshape(shape), optimizer, start, 20)
    expected = reference.multi_lrsga(plain.gradient, plain.start, plain.sizes, 0.1, 1.0, 20, memory=memory)
    np.testing.assert_allclose(path, expected, rtol=0, atol=1e-10)


def test_check_values_of_the_papers_game():
    game = lrsga.games.paper()
    *_, path = iterate(game.gradient, lrsga.multi_lrsga(1e-3, 1.0), game.w0, 1000)
    np.testing.assert_allclose(path[2], [0.9965892117, -0.797357656077, 0.900158434351, -0.698240824436], atol=1e-11)
    np.testing.assert_allclose(
        path[1000], [0.048211582191, -0.171031011577, 0.451632185305, -0.094509428247], atol=1e-11
    )
    exact = jax.jit(game.jacobian)(optax.tree.zeros_like(game.w0))
    optimizers = optax.sgd(1e-3), lrsga.multi_lrsga(1e-3, 1.0), lrsga.multi_lrsga(1e-3, 1.0, initial_matrix=exact)
    assert [lrsga.solve(game, optimizer).steps for optimizer in optimizers] == [14821, 9864, 10224]


def test_initial_matrix_may_be_a_function_and_matrices_follow_the_players():
    game = lrsga.games.paper()
    optimizer = lrsga.scale_by_multi_lrsga(1.0, initial_matrix=game.jacobian)
    state = jax.jit(optimizer.init)(game.w0)
    assert [matrix.shape for matrix in state.matrices] == [(2, 4), (1, 4), (1, 4)]
    np.testing.assert_allclose(np.concatenate(state.matrices), jax.jit(game.jacobian)(game.w0))
    batch = jax.jit(jax.vmap(optimizer.init))(jax.tree.map(lambda x: jnp.stack([x] * 5), game.w0))
    assert [matrix.shape for matrix in batch.matrices] == [(5, 2, 4), (5, 1, 4), (5, 1, 4)]


def test_the_step_is_taken_from_params_so_a_chain_stays_right():
    plain = RandomGame(2, [2, 2], curvature=0)
    optimizer = optax.chain(lrsga.scale_by_multi_lrsga(1.0), optax.clip(0.3), optax.adam(0.05))
    _, state, path = iterate(plain.game().gradient, optimizer, plain.split(plain.start), 6)
    step = path[-2] - path[-3]
    np.testing.assert_allclose(np.concatenate(state[0].matrices) @ step, plain.jacobian @ step, atol=1e-12)


@pytest.mark.parametrize("memory", [None, 2])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_tiny_and_huge_steps_give_the_same_correction_in_float32(scale, memory):
    def run(scale):
        w = (jnp.float32(scale), jnp.float32(scale))
        return iterate(lambda w: (w[1], -w[0]), lrsga.multi_lrsga(0.3, 1.0, memory=memory), w, 8)[2] / scale

    np.testing.assert_allclose(run(scale), run(1.0), atol=1e-5)


@pytest.mark.parametrize("memory", [None, 2])
@pytest.mark.parametrize(
    ("x", "gradient"),
    [(2.0, 5.0), (np.nextafter(2.0, 3), 5.0), (np.nan, 5.0), (np.inf, 5.0), (3.0, np.nan), (3.0, np.inf)],
)
def test_unusable_pairs_leave_the_estimate_alone(x, gradient, memory):
    optimizer = lrsga.scale_by_multi_lrsga(1.0, memory=memory)
    update, state = jax.jit(optimizer.update), optimizer.init((1.0, 1.0))
    for w in (1.0, 2.0):
        _, state = update((w, -3 * w), state, (w, 1.0))
    _, after = update((gradient, 0.0), state, (float(x), 1.0))
    assert flat(state.estimate).any()
    np.testing.assert_array_equal(flat(after.estimate), flat(state.estimate))


def test_the_first_call_has_no_pair():
    optimizer = lrsga.scale_by_multi_lrsga(1.0)
    _, state = optimizer.update((1.0, 2.0), optimizer.init((0.0, 0.0)), (3.0, 4.0))
    assert not np.concatenate(state.matrices).any()


@pytest.mark.slow_after_first
@pytest.mark.parametrize("memory", [None, 5])
@pytest.mark.parametrize("centre", [0.0, 3.0])
def test_running_long_past_convergence_stays_there(centre, memory, x64_off):
    game = lrsga.games.paper()

    def gradient(w):
        return game.gradient(jax.tree.map(lambda x: x - centre, w))

    w, state, _ = iterate(gradient, lrsga.multi_lrsga(0.3, 1.0, memory=memory), game.w0, 20_000)
    assert is_finite(state)
    np.testing.assert_allclose(flat(w), centre, atol=1e-5)


def test_bfloat16_parameters_have_a_float32_estimate():
    assert lrsga.scale_by_multi_lrsga(1.0).init(jnp.ones((2, 3), jnp.bfloat16)).matrices[0].dtype == np.float32


def test_random_mixed_blocks():
    w = {"a": jnp.zeros(30), "b": (jnp.zeros(20), jnp.zeros(10))}
    matrix = np.asarray(lrsga.random_mixed_blocks(jax.random.key(0), w, scale=2.0))
    assert not matrix[:30, :30].any() and not matrix[30:, 30:].any()
    assert matrix[:30, 30:].std() == pytest.approx(2, rel=0.1) and matrix[30:, :30].std() == pytest.approx(2, rel=0.1)


def test_the_cap_bounds_the_correction_and_keeps_its_direction():
    def correction(cap):
        optimizer = lrsga.scale_by_multi_lrsga(1.0, initial_matrix=np.array([[0, 10], [-10, 0]]), max_correction=cap)
        return flat(optimizer.update((3.0, 4.0), optimizer.init((0.0, 0.0)), (0.0, 0.0))[0]) - [3, 4]

    np.testing.assert_allclose([correction(cap) for cap in (None, 20.0, 0.5)], [[-40, 30], [-40, 30], [-2, 1.5]])


@pytest.mark.slow
@pytest.mark.parametrize("memory", [None, 5])
def test_same_batch_pairs_converge_under_noise_where_plain_pairs_do_not(memory):
    jacobian = np.kron([[0.02, 1], [-1, 0.02]], np.eye(4))

    def final_distance(same_batch, key):
        optimizer = lrsga.multi_lrsga(0.05, 1.0, memory=memory, same_batch=same_batch)

        def step(carry, key):
            w, state = carry
            noise = 0.1 * jax.random.normal(key, w.shape)

            def gradient_fn(w):
                return (jacobian @ w.ravel()).reshape(w.shape) + noise

            updates, state = optimizer.update(gradient_fn(w), state, w, gradient_fn=gradient_fn)
            return (w + updates, state), jnp.linalg.norm(w)

        w = jnp.ones((2, 4))
        return jax.lax.scan(step, (w, optimizer.init(w)), jax.random.split(key, 3000))[1][-500:].mean()

    keys = jax.random.split(jax.random.key(0), 4)
    distances = jax.jit(jax.vmap(final_distance, (None, 0)), static_argnums=0)
    same, plain = (np.asarray(distances(flag, keys)) for flag in (True, False))
    assert (same < 0.2).all()
    assert not (plain < 3 * same).any()


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: lrsga.multi_lrsga(0.1, 1.0, initial_matrix=np.eye(3)).init((1.0, 1.0)), r"shape \(2, 2\)"),
        (lambda: lrsga.multi_lrsga(0.1, 1.0, memory=2, initial_matrix=np.eye(2)), "Drop either"),
        (lambda: lrsga.multi_lrsga(0.1, 1.0, memory=0), "memory must be at least 1"),
        (lambda: lrsga.multi_lrsga(0.1, tau=[0.1, 0.2]), "one real number"),
        (lambda: lrsga.multi_lrsga(0.1, np.nan), "tau must be finite"),
        (lambda: lrsga.multi_lrsga(0.1, 1.0, max_correction=-1), "at least 0"),
        (lambda: lrsga.multi_lrsga(0.1, 1.0).init(jnp.ones((2, 10**6))), r"32,000.0 GB.*memory=5"),
        (lambda: lrsga.scale_by_multi_lrsga(1.0, memory=2).init((1.0, 1.0)).matrices, "holds no matrices"),
    ],
)
def test_bad_settings(action, message):
    with pytest.raises((TypeError, ValueError, MemoryError, AttributeError), match=message):
        action()


@pytest.mark.parametrize("memory", [None, 8])
def test_the_fast_forms_equal_the_papers_plain_formulas(memory):
    plain = RandomGame(4, [2, 1, 3])
    w, matrix, path = plain.start, jnp.zeros((6, 6)), [plain.start]
    for _ in range(8):
        last, w = w, w - 0.2 * corrected_gradient(matrix, plain.gradient(w), 0.7, plain.owners)
        matrix = secant_update(matrix, w - last, plain.gradient(w) - plain.gradient(last))
        path.append(w)
    game = plain.game()
    found = iterate(game.gradient, lrsga.multi_lrsga(0.2, 0.7, memory=memory), game.w0, 8)[2]
    np.testing.assert_allclose(found, path, atol=1e-12)

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._solve.host import flat
from tests.analysis import kuhn
from tests.reference import RandomGame, box, one_of

BALL = optax.projections.projection_l2_ball


def answers(diagnosis):
    return diagnosis.is_stationary, diagnosis.is_local_nash, diagnosis.is_stable


def linear(matrix, scale=1.0):
    return lrsga.Game(w0=jnp.zeros(len(matrix)), gradient=lambda w, m: m @ w, args=scale * jnp.array(matrix, float))


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "far"), [("f4", 40.0), ("f8", 4000.0)])
def test_a_plateau_at_the_top_of_a_loss_is_not_stationary(dtype, far):
    well = lrsga.Game(lambda w: -jnp.exp(-(w**2)), np.array([far, 0], dtype))
    diagnosis = lrsga.diagnose(well, well.w0)
    assert (answers(diagnosis), diagnosis.improving_player) == ((False, False, False), "w[0]")


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "points"), [("f4", (20, 50, 200)), ("f8", (40, 300, 2000))])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_end_of_a_tail_is_undecided_only_if_the_loss_falls_towards_it(dtype, points, scale):
    def diagnosed(sign, x):
        game = lrsga.Game(lambda w, k: k * jnp.exp(-w), np.zeros(1, dtype), args=np.array(sign * scale, dtype))
        return answers(lrsga.diagnose(game, np.array([x], dtype)))

    assert diagnosed(1, 5) == diagnosed(-1, 5) == (False, False, False)
    for x in points:
        assert diagnosed(1, x) == (None, None, None) and diagnosed(-1, x) == (False, False, False)


@pytest.mark.slow
def test_a_player_on_a_plateau_excuses_no_other():
    game = lrsga.Game((lambda w: jnp.exp(-w[0]), lambda w: w[1] ** 2), (0.0, 1.0))
    assert lrsga.diagnose(game, (2000.0, 0.5)).improving_player == "w[1]"
    assert lrsga.diagnose(game, (2000.0, 0.0)).is_stationary is None


@pytest.mark.slow
@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("closed", [1e2, 1e8, 1e20])
def test_a_closed_road_hides_no_error_on_the_open_ones(dtype, closed):
    """By Wardrop's rule, the open roads take equal times."""
    game = lrsga.Game(
        (lambda w, times: times @ w[0] + 5 * w[0] @ w[0],),
        (np.full(4, 0.25, dtype),),
        args=np.array([10, 12, 15, closed], dtype),
        projections=optax.projections.projection_simplex,
    )
    for shares, is_nash in ([17, 11, 2, 0], True), ([10, 10, 10, 0], False), ([17.1, 10.9, 2, 0], False):
        assert lrsga.diagnose(game, (np.array(shares, dtype) / 30,)).is_local_nash is is_nash


@pytest.mark.slow
def test_a_player_of_a_table_may_be_indifferent_to_everything():
    game = lrsga.games.matrix_game(np.zeros((2, 2)), [[0, 1], [0, 1]])
    assert lrsga.diagnose(game, (np.array([0.3, 0.7]), np.array([1.0, 0]))).is_local_nash is True


def test_check_values_of_the_papers_game():
    game = lrsga.games.paper()
    diagnosis = lrsga.diagnose(game, optax.tree.zeros_like(game.w0), learning_rate=1e-3, tau=1.0)
    assert answers(diagnosis) == (True, True, True)
    assert diagnosis.contraction == pytest.approx(0.998606038507, abs=1e-12)
    assert diagnosis.step_condition == pytest.approx(2e-3 * 1.748152884312, rel=1e-11)
    assert "both conditions are met" in str(diagnosis)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize(
    ("matrix", "point", "expected", "player", "rotation"),
    [
        ([[1, 0], [0, 2]], [1e-7, 0], (True, True, True), None, 0),
        ([[1, 0], [0, 2]], [0, 1e-2], (False, False, False), "w[1]", 0),
        ([[1e6, 0], [0, 1]], [0, 1e-2], (False, False, False), "w[1]", 0),
        ([[1, 3], [3, 1]], [0, 0], (True, True, False), None, 0),
        ([[2, 3], [-3, -1]], [0, 0], (True, False, False), "w[1]", 0.6),
        ([[0, 1], [-1, 0]], [0, 0], (True, True, True), None, 1),
        ([[1, 1], [1, 1]], [1, -1], (True, True, False), None, 0),
    ],
)
def test_linear_games_at_any_scale(matrix, point, expected, player, rotation, scale):
    diagnosis = lrsga.diagnose(linear(matrix, scale), jnp.array(point, float))
    assert (answers(diagnosis), diagnosis.improving_player) == (expected, player)
    assert diagnosis.rotation == pytest.approx(rotation)


@pytest.mark.slow
def test_the_tolerance_follows_the_precision():
    game, point = linear([[1, 0], [0, 1]]), np.array([2e-4, 0])
    assert not lrsga.diagnose(game, point).is_stationary
    assert lrsga.diagnose(game, np.float32(point)).is_stationary


LOOKALIKES = [
    (lambda w: w**2, 1e-5, (True, None, False)),  # beside an inflection, the curvature is only the point's error
    (lambda w: jnp.ones(2), 0.0, (False, False, False)),
    (lambda w: -jnp.exp(-w), 30.0, (False, False, False)),  # a tiny residual on a plateau
    (lambda w: w, np.nan, (False, False, False)),
]


@pytest.mark.parametrize(("gradient", "point", "expected"), LOOKALIKES)
def test_points_that_only_look_like_equilibria(gradient, point, expected):
    game = lrsga.Game(w0=jnp.zeros(2), gradient=one_of(LOOKALIKES, gradient))
    assert answers(lrsga.diagnose(game, np.full(2, point))) == expected


OWN_SCALES = [
    (lambda x: x - jnp.log(x), 1e-6, False),  # beside a pole, the Newton step is tiny
    (lambda x: x - 2 * jnp.sqrt(x), 1e-9, False),
    (lambda x: x * jnp.log(x), 1e-8, False),
    (lambda x: x - 1e-6 * jnp.log(x), 1.01e-6, True),
    (lambda x: x**4, 1e-7, True),
    (lambda x: -x, 1e8, False),  # the other player's curvature does not excuse this slope
    (lambda x: -1e-8 * x, 0.5, False),
    (lambda x: jnp.exp(-x), 20.0, False),
]


@pytest.mark.parametrize(("loss", "point", "stationary"), OWN_SCALES)
def test_each_player_is_judged_on_their_own_scale(loss, point, stationary):
    loss = one_of(OWN_SCALES, loss)
    game = lrsga.Game((lambda w: loss(w[0]), lambda w: w[1] ** 2), (1.0, 1.0))
    diagnosis = lrsga.diagnose(game, (point, 3e-7))
    assert (diagnosis.is_stationary, diagnosis.improving_player) == (stationary, None if stationary else "w[0]")


@pytest.mark.slow_after_first
@pytest.mark.parametrize(
    ("loss", "projection", "point", "nash"),
    [
        (lambda x: -(x @ x), box(-1, 1), [1, -1], True),  # concave, but held in a corner
        (lambda x: -(x @ x), box(-1, 1), [1, 0], False),
        (lambda x: -(x @ x), box(0, 1), [1, 0], False),  # touches a bound without leaning on it
        (lambda x: x[0] * x[1], box(0, 1), [0, 0], None),  # the way down is not feasible
        (lambda x: x @ x, box(0, 1), [-1, 0], False),
        (lambda x: x.sum() + (x**1.5).sum(), jax.nn.relu, [0, 0], True),
        # On the unit circle the loss is concave, and the boundary adds the curvature 2.
        (lambda x: -2 * x[0] - 0.95 * x[1] ** 2, BALL, [1, 0], True),
        (lambda x: -2 * x[0] - 1.05 * x[1] ** 2, BALL, [1, 0], False),
        (lambda x: -2 * x[0] - 95 * x[1] ** 2, lambda x: BALL(x, 0.01), [0.01, 0], True),
        (lambda x: -2 * x[0] - 105 * x[1] ** 2, lambda x: BALL(x, 0.01), [0.01, 0], False),
    ],
)
def test_judges_on_the_feasible_directions(loss, projection, point, nash):
    w = (jnp.array(point, float), jnp.zeros(()))
    game = lrsga.Game((lambda w: loss(w[0]), lambda w: w[1] ** 2), w, projections=(projection, None))
    assert lrsga.diagnose(game, w).is_local_nash is nash


@pytest.mark.slow
@pytest.mark.parametrize("case", ["stable", "saddle", "bounded", "rotation"])
def test_matrix_free_answers_equal_the_dense_ones(case, monkeypatch):
    plain = RandomGame(3, [40, 5, 15], curvature=0)
    matrix = plain.jacobian.copy()
    push = np.zeros(60)
    if case == "rotation":
        plain = RandomGame(3, [20, 20, 20], curvature=0)
        matrix = plain.skew
    elif case != "stable":
        matrix[2, 2], push[2] = -3, case == "bounded"
    sets = (lambda x: x.at[2].set(jax.nn.relu(x[2])), None, None) if case == "bounded" else None
    w = plain.split(np.zeros(60))
    game = lrsga.Game(w0=w, gradient=lambda w: plain.split(matrix @ jnp.concatenate(w) + push), projections=sets)
    dense = lrsga.diagnose(game, w, learning_rate=0.1, tau=0.5)
    monkeypatch.setattr(flat, "LARGEST_FORMED", 10)
    free = lrsga.diagnose(game, w, learning_rate=0.1, tau=0.5)
    expected = {"saddle": (True, False, False), "rotation": (True, True, True)}.get(case, (True, True, True))
    assert answers(free) == answers(dense) == expected
    for name in ("rotation", "contraction", "spectral_radius", "step_condition"):
        assert getattr(free, name) == pytest.approx(getattr(dense, name), rel=1e-3)


@pytest.mark.slow
def test_kuhn_poker_is_solved_and_its_equilibria_are_never_denied():
    game, random = kuhn.game(lambda w: w, jnp.full((2, 2, 3), 0.5), bounds=(0, 1)), np.random.default_rng(0)
    solution = lrsga.solve(game)
    assert kuhn.gains(*solution.w).sum() < 1e-6 and kuhn.winnings(*solution.w) == pytest.approx(-1 / 18)
    for w in [solution.w, *map(kuhn.equilibrium, (0, 1 / 6, 1 / 3))]:
        for error in (0, 1e-9, 1e-6, 1e-6, 1e-6):
            diagnosis = lrsga.diagnose(game, np.clip(w + error * random.uniform(-1, 1, w.shape), 0, 1))
            assert diagnosis.is_stationary and (diagnosis.is_local_nash or "best_responses" in str(diagnosis))


@pytest.mark.slow
def test_it_agrees_with_solve_where_logits_saturate():
    game = kuhn.game(lambda w: jax.nn.softmax(w)[..., 0], jnp.zeros((2, 2, 3, 2)))
    solution = lrsga.solve(game)
    assert solution.status == 0 and kuhn.gains(*jax.nn.softmax(solution.w)[..., 0]).sum() < 1e-6
    assert lrsga.diagnose(game, solution.w).is_stationary is not False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bend", "point", "expected", "words"),
    [
        (1, [0.5, 0.5], (True, True), "Newton step"),
        (1, [0.7, 0.3], (True, True), "not the variational"),
        (1, [0.3, 0.3], (False, False), "can improve"),
        (1, [1.5, -0.5], (False, False), "can improve"),
        (1, [0.6, 0.6], (False, False), "breaks a shared constraint"),
        (-1, [0.5, 0.5], (True, True), "strict"),  # the constraint bars the only way down
    ],
)
def test_with_a_shared_constraint(bend, point, expected, words):
    game = lrsga.Game(
        lambda w, k: k * w**2 / 2 - w, jnp.zeros(2), inequalities=lambda w, _: w.sum() - 1, args=jnp.array(1.0 * bend)
    )
    diagnosis = lrsga.diagnose(game, point)
    assert answers(diagnosis)[:2] == expected and words in " ".join(str(diagnosis).split())


@pytest.mark.slow
def test_a_game_too_large_for_its_jacobian():
    game = lrsga.Game(w0=jnp.zeros((2, 50_000)), gradient=lambda w: w + 2 * jnp.stack([w[1], -w[0]]))
    diagnosis = lrsga.diagnose(game, game.w0, learning_rate=0.1, tau=0.0)
    assert answers(diagnosis) == (True, True, True)
    assert diagnosis.spectral_radius == pytest.approx(abs(1 - 0.1 * (1 + 2j)))


@pytest.mark.slow
@pytest.mark.parametrize("tie", [-1.0, 1.0])
def test_a_large_game_is_judged_along_its_simplices_and_its_constraints(tie, monkeypatch):
    """The first loss curves down along (1, −1, 0) alone, and the equality bars that way only if `tie` is −1."""
    monkeypatch.setattr(flat, "LARGEST_FORMED", 0)
    centre = jnp.full((2, 3), 1 / 3)
    game = lrsga.Game(
        lambda w, _: ((w - centre) ** 2).sum(1) - jnp.array([1, 0]) * (w[:, 0] - w[:, 1]) ** 2,
        centre,
        projections=optax.projections.projection_simplex,
        equalities=lambda w, tie: w[0, 0] + tie * w[0, 1] - (1 + tie) / 3,
        args=jnp.array(tie),
    )
    assert lrsga.diagnose(game, centre).is_local_nash is (tie < 0)


@pytest.mark.slow
def test_a_float32_game_on_simplices_with_x64_on():
    table = np.float32([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    centre = np.full((2, 3), 1 / 3, np.float32)
    game = lrsga.Game(
        lambda w: np.float32([1, -1]) * (w[0] @ table @ w[1]), centre, projections=optax.projections.projection_simplex
    )
    diagnosis = lrsga.diagnose(game, centre, learning_rate=0.1, tau=0.0)
    assert answers(diagnosis) == (True, True, True)
    assert diagnosis.spectral_radius == pytest.approx(abs(1 - 0.1j * 3**0.5), rel=1e-5)


@pytest.mark.slow
def test_a_projection_with_an_untrue_derivative_proves_nothing():
    """The loss curves down along the simplex, in a direction that the derivative of a bisection leaves out."""

    def by_bisection(y):
        def halved(_, ends):
            middle = sum(ends) / 2
            is_low = jax.nn.relu(y - middle).sum() > 1
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        return jax.nn.relu(y - jax.lax.fori_loop(0, 60, halved, (y.min() - 1, y.max()))[0])

    centre = np.array([0.2, 0.3, 0.5])
    noise = np.random.default_rng(6).normal(size=(3, 3))
    losses = [lambda w: (w[0] - centre) @ (noise + noise.T + 2 * np.eye(3)) @ (w[0] - centre) + w[0].sum()]
    for projection, nash in (optax.projections.projection_simplex, False), (by_bisection, None):
        diagnosis = lrsga.diagnose(lrsga.Game(losses, (centre,), projections=projection), (centre,))
        assert answers(diagnosis) == (True, nash, nash) and np.isnan(diagnosis.rotation) == (nash is None)


def test_a_copy_keeps_the_frozen_map_and_a_pickle_only_the_answers():
    diagnosis = lrsga.diagnose(linear([[1, 0], [0, 2]]), jnp.zeros(2))
    for copied in copy.copy(diagnosis), copy.deepcopy(diagnosis):
        assert copied._frozen_map(0.1, 0.0) == pytest.approx((0.9, 0.9, 0))
    restored = pickle.loads(pickle.dumps(diagnosis))
    assert restored == diagnosis and str(restored) == str(diagnosis)


def test_bad_arguments():
    game = lrsga.games.bilinear()
    with pytest.raises(TypeError, match="both learning_rate and tau"):
        lrsga.diagnose(game, game.w0, learning_rate=0.1)
    with pytest.raises(ValueError, match="w must be shaped"):
        lrsga.diagnose(game, (1.0, 2.0, 3.0))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda w: lrsga.diagnose(game, w))(game.w0)


@pytest.mark.slow
def test_tiny_variables_are_judged_on_their_own_scale():
    game = lrsga.Game(lambda w: (w / 1e-6 - jnp.array([2.0, 3.0])) ** 2, jnp.array([1e-6, 0]))
    points = [2e-6, 3e-6], [2.1e-6, 3e-6], [2e-6, 0]
    assert [lrsga.diagnose(game, point).improving_player for point in points] == [None, "w[0]", "w[1]"]

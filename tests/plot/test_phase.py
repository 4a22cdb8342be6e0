import io

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver

import lrsga_jax as lrsga
from lrsga_jax._solve.solution import Trace
from tests.plot.test_plot import SHOWN, TEXT, legend


def draw(game, limits=None, **options):
    ax = Figure().add_subplot(**limits or {})
    assert lrsga.plot.phase(game, ax, **options) is ax
    return ax


def assert_arrows(ax, field):
    """They point along `field(x, y)`. Returns their places."""
    (arrows,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    drawn, wanted = np.array([arrows.U, arrows.V]), np.array(field(arrows.X, arrows.Y))
    np.testing.assert_allclose(drawn / np.hypot(*drawn), wanted / np.hypot(*wanted), atol=0.01)
    assert len(arrows.X) > 10
    return arrows.X, arrows.Y


def area(ax, label):
    (patch,) = (patch for patch in ax.patches if patch.get_label() == label)
    return patch.get_path()


def edge_of_sets(ax):
    return max((line.get_xydata() for line in ax.lines), key=len)


def run(status, *points):
    x, y = np.array(points, float).T
    return lrsga.Solution((x[-1], y[-1]), status, len(x), 0.0, Trace(np.arange(len(x)), (x, y), np.ones(len(x))))


def test_a_slice_goes_through_the_converged_end_and_keeps_the_limits():
    game = lrsga.Game(gradient=lambda w: w * w[1] + w[::-1] * np.array([1, 0, -1]), w0=np.ones(3))
    before = dict(matplotlib.rcParams)
    ends = {"lost": lrsga.Solution(np.full(3, np.nan), 2, 1, np.nan), "b": lrsga.Solution(np.arange(1.0, 4), 0, 1, 0.0)}
    ax = draw(game, {"xlim": (40, -30), "ylim": (0.1, 5), "yscale": "log"}, coordinates=(2, 0), solutions=ends)
    assert_arrows(ax, lambda z, x: (x - 2 * z, -2 * x - z))
    assert (ax.get_xlim(), ax.get_ylim(), ax.get_xlabel(), ax.get_ylabel()) == ((40, -30), (0.1, 5), "w[2]", "w[0]")
    assert ax.get_legend().get_title().get_text() == "slice at the end of b"
    assert "diverged, off frame" in legend(ax) and dict(matplotlib.rcParams) == before


def test_ends_are_marked_and_a_diverged_run_does_not_set_the_limits():
    runs = {TEXT: run(0, (1, 1), (0, 0)), "start": run(2, (1, 1), (1, 1e30), (np.inf, np.nan))}
    ax = draw(lrsga.games.bilinear(), solutions=runs)
    assert_arrows(ax, lambda x, y: (-y, x))
    ends = {line.get_marker(): point for line in ax.lines for point in line.get_xydata()}
    np.testing.assert_allclose([ends["*"], ends["X"]], [[0, 0], [1, 1]])
    assert -1 < ax.get_ylim()[0] < 0 and 1 < ax.get_ylim()[1] < 2
    assert [text.strip() for text in legend(ax)[:5]] == [
        SHOWN,
        *("start", "start", "converged", "diverged after here"),
    ]
    ax.figure.savefig(io.BytesIO(), dpi=30)


@pytest.mark.slow
def test_mixed_strategies_stay_on_their_simplices(x64_off):
    ax = draw(lrsga.games.matrix_game([[3, 0], [0, 2]]), coordinates=(0, 2))

    def within(share, velocity):
        """On an edge, the part that points outwards is lost."""
        return velocity.clip(np.where(share < 1e-3, 0, -np.inf), np.where(share > 1 - 1e-3, 0, np.inf))

    p, q = assert_arrows(ax, lambda p, q: (within(p, 2 - 5 * q), within(q, 5 * p - 2)))
    assert 0 <= min(*p, *q) < 0.1 and 0.9 < max(*p, *q) <= 1
    edge = edge_of_sets(ax)
    np.testing.assert_allclose([edge.min(0), edge.max(0)], [[0, 0], [1, 1]], atol=1e-3)


def test_variables_may_have_very_different_units(x64_off):
    game = lrsga.Game(gradient=lambda w: (w[1] * 1e10 - 2e6, 1e-4 - w[0] * 1e-10), w0=(1e6, 3e-4), bounds=(0, jnp.inf))
    (arrows,) = draw(game).collections
    # In units of 1e6 and 1e-4, play is a rotation. On a bound, it loses the part that points outwards.
    x = arrows.X / 1e6
    y = arrows.Y / 1e-4
    wanted = np.array([np.where(x > 0, 2 - y, np.maximum(2 - y, 0)), np.where(y > 0, x - 1, np.maximum(x - 1, 0))])
    drawn = np.array([arrows.U / 1e6, arrows.V / 1e-4])
    moves = np.hypot(*wanted) > 0.01
    np.testing.assert_allclose(
        (drawn[:, moves] / np.hypot(*drawn[:, moves])), wanted[:, moves] / np.hypot(*wanted[:, moves]), atol=0.01
    )
    assert moves.sum() > 200


@pytest.mark.slow
def test_an_indifferent_player_gets_no_arrows_of_noise():
    third = np.full(3, 1 / 3)
    end = lrsga.Solution((third, third + 1e-7 * np.array([1, -1, 0])), 0, 1, 2.5e-7)
    ax = draw(lrsga.games.rock_paper_scissors(), solutions=[end])
    assert not ax.collections and r"projected $-F$ $\approx$ 0" in legend(ax)
    x, y = edge_of_sets(ax).T
    assert abs(x[:-1] @ y[1:] - y[:-1] @ x[1:]) / 2 == pytest.approx(0.5, abs=0.01)


def test_bounds_constraints_and_undefined_losses_lie_where_they_are():
    game = lrsga.Game(
        (lambda w: w[0] * w[1] - jnp.log(w[0]), lambda w: w[1] ** 2),
        (1.0, 1.0),
        bounds=((None, -1), None),
        inequalities=lambda w: {"a": w[0] + w[1] - 3, "b": w[0] - 9},
        equalities=lambda w: w[0] - 2 * w[1],
    )
    ax = draw(game, {"xlim": (-2, 3), "ylim": (-2, 3)})
    x, y = assert_arrows(ax, lambda x, y: (1 / x - y, -2 * y))
    assert x.min() > 0 and y.min() > -1 and edge_of_sets(ax)[:, 1].min() == -1
    assert area(ax, "undefined").contains_points([(-0.1, 1), (0.1, 1)]).tolist() == [True, False]
    assert area(ax, "inequality broken").contains_points([(2, 1.01), (2, 0.99)]).tolist() == [True, False]
    x, y = ax.collections[-1].get_paths()[0].vertices.T
    np.testing.assert_allclose(x[y > -0.9], 2 * y[y > -0.9], atol=1e-9)


@pytest.mark.parametrize("coordinates", [(0, 0), (0, 2), (-1, 0), (0,), (0, 1, 1), (0.0, 1), (False, True), "01", None])
def test_bad_coordinates(coordinates):
    with pytest.raises(ValueError, match="two different indices from 0 to 1"):
        lrsga.plot.phase(lrsga.games.bilinear(), coordinates=coordinates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solutions": [(0.0, 0.0)]}, "Expected a Solution"),
        ({"solutions": lrsga.Solution(np.zeros(3), 0, 0, 0.0)}, "solution of this game"),
        ({"solutions": lrsga.Solution((np.zeros(3),) * 2, np.zeros(3), 0, 0.0)}, "batch"),
        ({"ax": "left"}, "Matplotlib axes"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lrsga.plot.phase(lrsga.games.bilinear(), **options)

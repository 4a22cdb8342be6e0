"""Which axes a region takes, which give panels, and the theory of each panel."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import lrsga_jax as lrsga
from tests.plot.test_forecast import shown
from tests.plot.test_plot import dataset

RATES = {"learning_rate": np.geomspace(0.01, 1, 6), "tau": np.geomspace(0.03, 10, 5)}


def numbered(**grid):
    shape = *map(len, grid.values()), 1
    return dataset(np.zeros(shape, int), 1 + np.arange(np.prod(shape)).reshape(shape), grid)


def diagnosis(players, **options):
    game = lrsga.games.ring(players, **options)
    return lrsga.diagnose(game, 0 * game.w0)


def test_the_rates_are_the_axes_and_a_short_axis_gives_panels():
    runs = numbered(players=[3, 6], **RATES)
    axes = lrsga.plot.region(runs)
    assert [ax.get_title() for ax in axes] == ["players = 3", "players = 6"]
    np.testing.assert_array_equal(shown(axes[1]), runs.steps[1, ..., 0])


def test_one_given_axes_or_a_long_axis_pools():
    assert lrsga.plot.region(numbered(players=[3, 6], **RATES), Figure().add_subplot()).get_title().endswith("players")
    assert lrsga.plot.region(numbered(seed=range(16), **RATES)).get_title() == "pooled over seed"


def test_col_chooses_the_panels():
    runs = numbered(players=[3, 6], **RATES)
    axes = lrsga.plot.region(runs, col="tau")
    assert len(axes) == 5 and axes[0].get_xlabel() == "players"
    np.testing.assert_array_equal(shown(axes[4]), runs.steps[:, :, 4, 0])
    for bad, message in ({"col": "player"}, "Did you mean"), ({"col": "tau", "x": "tau"}, "third for any col"):
        with pytest.raises(ValueError, match=message):
            lrsga.plot.region(runs, **bad)


@pytest.mark.slow
def test_each_panel_gets_its_own_theory_and_never_another_games():
    runs = lrsga.sweep(lrsga.games.ring, lrsga.multi_lrsga, {"players": [4, 12], **RATES}, max_steps=100)
    theories = {4: diagnosis(4), 12: diagnosis(12)}
    for players, ax in zip(theories, lrsga.plot.region(runs, theory=theories), strict=True):
        eta, tau = ax.collections[-1].get_paths()[0].vertices.T
        # Both rings have ‖H‖₂ = |1 + 6i|, and the line nowhere passes ητ(h − 1)‖H‖₂ = 1.
        assert (eta * tau).max() * (players - 1) * 37**0.5 == pytest.approx(1, rel=0.05)
    for foreign in theories[4], {4: theories[12], 12: theories[4]}, theories | {4: diagnosis(4, rotation=1.0)}:
        with pytest.raises(ValueError, match="another game"):
            lrsga.plot.region(runs, theory=foreign)
    with pytest.raises(ValueError, match="no diagnosis for the panel"):
        lrsga.plot.region(runs, theory={4: theories[4]})


@pytest.mark.parametrize("cells", [8, 256])
def test_cells_where_only_some_runs_converge_keep_their_colour(cells):
    line = np.arange(1.0, cells + 1)
    runs = dataset(np.tile([0, 2], (cells, cells, 1)), np.full((cells, cells, 2), 9), {"x": line, "y": line})
    canvas = FigureCanvasAgg(Figure((3.4, 2.9), dpi=150))
    ax = lrsga.plot.region(runs, canvas.figure.add_subplot())
    canvas.draw()
    left, bottom, right, top = ax.bbox.extents.astype(int)
    pixels = np.asarray(canvas.buffer_rgba())[::-1][bottom + 3 : top - 3, left + 3 : right - 3, :3]
    assert 0.6 < np.mean((pixels == np.median(pixels, (0, 1))).all(-1)) < 0.95

import matplotlib
import numpy as np
import optax
import pytest
import xarray as xr
from matplotlib.figure import Figure

import lrsga_jax as lrsga

TEXT = r"_cost in $\oops$"
SHOWN = r"_cost in \$\oops\$"


def dataset(status, steps, coordinates, w=None, w0=None):
    dims, status = (*coordinates, "start"), np.array(status)
    w = np.zeros((*status.shape, 2)) if w is None else w
    data = {
        "status": (dims, status),
        "steps": (dims, steps),
        "rate": (dims, 1 - 1 / np.array(steps)),
        "w": ((*dims, "coordinate"), w),
    }
    return xr.Dataset(data, coordinates | ({} if w0 is None else {"w0": (("start", "coordinate"), w0)}))


def region_runs():
    status = [[[0, 0], [0, 2]], [[1, 1], [2, 2]], [[3, 3], [0, 0]]]
    steps = [[[10, 30], [50, 7]], [[99, 99], [5, 5]], [[64, 64], [4, 4]]]
    return dataset(status, steps, {"learning_rate": [1.0, 0.1, 0.01], "tau": [0.0, 1.0]})


def is_paler(colour, other):
    """Nearer to white in each channel that is not full."""
    return (colour > other)[other < 1].all()


def legend(ax):
    (only,) = [ax.get_legend()] if ax.get_legend() else ax.figure.legends
    return [text.get_text().strip() for text in only.get_texts()]


@pytest.mark.parametrize(
    ("value", "expected"), [("steps", [[np.nan, np.nan, 20], [4, np.nan, 50]]), ("converged", [[0, 0, 1], [1, 0, 0.5]])]
)
def test_region_shows_the_right_number_in_each_cell(value, expected):
    ax, before = Figure().add_subplot(), dict(matplotlib.rcParams)
    assert lrsga.plot.region(region_runs(), ax, value=value) is ax
    np.testing.assert_array_equal(np.ma.filled(ax.collections[0].get_array(), np.nan), expected)
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear")
    assert dict(matplotlib.rcParams) == before
    if value == "steps":
        assert legend(ax) == ["not converged", "stalled before converging", "diverged", "only some runs converged"]


def test_panels_curves_and_users_text():
    runs = region_runs()
    axes = lrsga.plot.region(
        {TEXT: runs, "curve": runs.isel(tau=0), "none": runs.isel(learning_rate=[1])}, value="rate"
    )
    axes[0].figure.canvas.draw()
    assert axes[0].get_title() == SHOWN
    np.testing.assert_allclose(axes[1].lines[0].get_ydata(), [np.nan, np.nan, (0.9 + 29 / 30) / 2])


def test_the_theory_lines_lie_where_the_closed_form_says():
    runs = dataset(np.zeros((2, 2, 1), int), np.ones((2, 2, 1)), {"learning_rate": [0.05, 1.5], "tau": [0.05, 3.0]})
    ax = lrsga.plot.region(runs, theory=lrsga.diagnose(lrsga.games.bilinear(), (0.0, 0.0)))
    (eta, tau), (inner_eta, inner_tau) = (lines.get_paths()[0].vertices.T for lines in ax.collections[1:])
    np.testing.assert_allclose(np.hypot(1 - eta * tau, eta), 1, atol=2e-3)
    excess = np.maximum(np.hypot(1 - inner_eta * inner_tau, inner_eta), inner_eta * inner_tau)
    np.testing.assert_allclose(excess, 1, atol=2e-2)


def test_basins_colour_by_end_and_shade_by_steps():
    starts = np.array([[1, 0], [0, 0], [0, 1], [1, 1], [2, 0], [2, 1]], float)
    ends = np.array([[[5, 5], [-5, 5], [-5, 5.001], [5, 5], [np.nan, 0], [5, 5]]])
    runs = dataset([[0, 0, 0, 0, 2, 0]], [[10, 10, 10, 90, 3, 10]], {"tau": [1.0]}, ends, starts)
    ax = lrsga.plot.basins(runs)
    image = np.asarray(ax.collections[0].get_array())
    assert legend(ax) == ["($-$5, 5)", "(5, 5)", "diverged"]
    assert (
        (image[0, 0] == image[1, 0]).all() and (image[0, 1] == image[1, 2]).all() and (image[0, 0] != image[0, 1]).any()
    )
    assert is_paler(image[1, 1], image[0, 1])


def test_runs_are_drawn_from_their_traces():
    solution = lrsga.solve(lrsga.games.paper(), optax.sgd(0.3), record_every=5)
    ax = lrsga.plot.residuals({TEXT: solution})
    ax.figure.canvas.draw()
    assert legend(ax) == [SHOWN]
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [solution.trace.steps, solution.trace.residual])
    x, y, z = solution.trace.w
    np.testing.assert_allclose(
        lrsga.plot.trajectories(solution).lines[0].get_data_3d(), [np.linalg.norm(x, axis=1), y, z]
    )
    ax = lrsga.plot.trajectories(solution, coordinates=(1, 3))
    np.testing.assert_array_equal(ax.lines[0].get_xydata().T, [x[:, 1], z])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("w[0][1]", "w[2]")


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: lrsga.plot.residuals(lrsga.Solution((0.0, 0.0), 0, 0, 0.0)), "record_every"),
        (lambda: lrsga.plot.region(region_runs(), value="step"), "Did you mean 'steps'"),
        (lambda: lrsga.plot.region(region_runs(), x="taus"), "Did you mean 'tau'"),
        (lambda: lrsga.plot.region(region_runs().steps), "dataset"),
        (lambda: lrsga.plot.basins(region_runs()), "one point of the grid"),
    ],
)
def test_bad_arguments(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()


def test_control_characters_in_labels_are_escaped():
    runs = dataset([[0], [0]], [[5], [6]], {"kind": ["a\x1b[2J", "b\x9b\u202e\té"]})
    labels = lrsga.plot.region(runs, Figure().add_subplot()).get_xticklabels()
    assert [label.get_text() for label in labels] == [r"a\x1b[2J", r"b\x9b\u202e\té"]


def test_a_huge_plane_is_thinned():
    w0 = np.stack(np.meshgrid(np.arange(4001.0), [0.0, 1.0]), -1).reshape(-1, 2)
    runs = dataset(np.where(w0[:, 0] < 3000, 0, 2), np.full(len(w0), 5), {}, w0=w0)
    picture = lrsga.plot.basins(runs, Figure().add_subplot()).collections[0].get_array()
    assert picture.shape[:2] == (1, 1334) and np.flatnonzero(np.diff(picture[0, :, 0])).tolist() == [999]

"""Figures follow rcParams and the caller's keywords, and fit a journal's page."""

import io
import runpy
import shutil
import warnings

import matplotlib
import numpy as np
import pytest
from matplotlib import colors
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.text import Text

import lrsga_jax as lrsga
from lrsga_jax._cli import main
from lrsga_jax._cli.sweep import read_size, read_style
from lrsga_jax.plot._style import new_panels, page_style, plain
from tests.plot.test_curves import NAN, converging
from tests.plot.test_forecast import covered, shown, trended
from tests.plot.test_phase import run
from tests.plot.test_plot import dataset, legend
from tests.processes import ROOT

MARKUP = r"a_b $\x{ 5% #& ~^<|> η"
MODERN = {"font.family": "cmr10", "font.size": 8, "mathtext.fontset": "cm", "axes.formatter.use_mathtext": True}


def region(runs, **options):
    return lrsga.plot.region(runs, Figure().add_subplot(), **options)


def with_gap(values, status=0, **grid):
    shape = (*map(len, grid.values()), 1)
    runs = dataset(np.resize(status, shape), np.full(shape, 9), grid)
    return runs.assign(gap=(runs.status.dims, np.reshape(values, shape)))


def three_panels(label="gap"):
    figure = Figure(figsize=(6.75, 2.1), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    lrsga.plot.region(trended(), left)
    lrsga.plot.curves({label: converging().expand_dims(tau=[-1.0, 2.0])}, middle)
    runs = with_gap(np.geomspace(1e-13, 1, 6), players=[3, 5, 9], learning_rate=[0.1, 0.2])
    lrsga.plot.region(runs.rename(gap=label), right, value=label)
    figure.savefig(io.BytesIO(), format="raw")
    return figure


@pytest.mark.parametrize("style", [{}, MODERN], ids=["default", "Computer Modern"])
def test_three_panels_fit_a_page_with_every_glyph(style, caplog):
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)  # of pyparsing, which makes that a UserWarning too
        figure = three_panels("η_gap")
        assert not caplog.records
        legends = [one.get_window_extent() for one in figure.legends]
        labels = [axis.label.get_window_extent() for ax in figure.axes for axis in (ax.xaxis, ax.yaxis)]
    assert len(legends) == 2
    for box in legends + labels:
        assert figure.bbox.padded(0.5).count_contains(box.corners()) == 4
    assert not legends[0].overlaps(legends[1]) and not any(box.count_overlaps(labels) for box in legends)
    assert max(box.height for box in legends) < figure.bbox.height / 3


@pytest.mark.parametrize("layout", ["constrained", None])
def test_a_legend_lies_under_its_own_panel_and_is_replaced(layout):
    figure = Figure(figsize=(7, 7), layout=layout)
    panels = figure.subplots(2, 2)[:, 1]
    for ax in panels:
        lrsga.plot.residuals({"first": run(0, (1, 1), (0, 0))}, ax)
        lrsga.plot.residuals({"second": run(0, (1, 1), (0, 0))}, ax)
    figure.draw_without_rendering()
    for ax, one in zip(panels, [panels[0].get_legend(), *(figure.legends or [panels[1].get_legend()])], strict=True):
        box = one.get_window_extent()
        assert [text.get_text() for text in one.texts] == ["first", "second"]
        assert ax.bbox.x0 < box.x0 < box.x1 < ax.bbox.x1 and 0 < box.y0 < box.y1 < ax.xaxis.label.get_window_extent().y0


def test_a_long_label_is_wrapped_to_the_figure():
    figure = Figure(figsize=(3.4, 3), layout="constrained")
    lrsga.plot.residuals({"a method with a very long name " * 3: run(0, (1, 1), (0, 0))}, figure.add_subplot())
    figure.draw_without_rendering()
    assert figure.bbox.count_contains(figure.legends[0].get_window_extent().corners()) == 4


def test_a_given_norm_spans_the_values_that_it_can_show():
    runs = with_gap([-1, 0.5, 2, 8], a=[1, 2], b=[1, 2])
    assert region(runs, value="gap", norm="log").collections[0].get_clim() == (0.5, 8)


def test_a_late_rate_of_zero_keeps_a_colour():
    runs = trended()
    runs.late_rate[0, 0] = 0
    (mesh,) = region(runs, value="late_rate").collections
    assert (
        mesh.to_rgba(mesh.get_array())[0, 0].tolist() == list(mesh.cmap.get_under()) and mesh.colorbar.extend == "min"
    )


def test_computer_modern_gets_its_underscore_from_mathematics():
    with matplotlib.rc_context(MODERN):
        assert plain("multi_lrsga") == r"multi$\_$lrsga"
        three_panels(MARKUP)


def test_for_latex_users_text_is_escaped():
    with matplotlib.rc_context({"text.usetex": True}):
        assert plain(r"a_b $5% \x{ η") == r"a\_b \$5\% \textbackslash{}x\{ \ensuremath{\eta}"


@pytest.mark.skipif(not shutil.which("latex"), reason="needs LaTeX")
def test_latex_sets_our_symbols_and_users_text():
    with matplotlib.rc_context({"text.usetex": True}):
        ax = lrsga.plot.curves({MARKUP: converging().expand_dims(tau=[-1.0, 2.0])}, Figure().add_subplot())
        assert all(text.get_usetex() and text.get_window_extent().width > 50 for text in ax.get_legend().texts[:2])


def test_lines_follow_the_cycle_and_the_sizes_of_the_style():
    runs = {"a": run(0, (1, 1), (0, 0)), "b": run(0, (1, 2), (0, 0))}
    cycle = cycler(color=["red", "lime"], linestyle=[":", "-"])
    drawings = (
        lambda ax, **options: lrsga.plot.curves(dict.fromkeys(runs, converging()), ax, **options),
        lambda ax, **options: lrsga.plot.residuals(runs, ax, **options),
        lambda ax, **options: lrsga.plot.trajectories(runs, ax, **options),
        lambda ax, **options: lrsga.plot.phase(lrsga.games.bilinear(), ax, solutions=runs, **options),
    )
    with matplotlib.rc_context({"axes.prop_cycle": cycle, "lines.linewidth": 3, "legend.fontsize": 5}):
        for draw in drawings:
            ax = draw(Figure().add_subplot())
            looks = [(line.get_color(), line.get_linestyle(), line.get_linewidth()) for line in ax.lines[:2]]
            assert looks == [("red", ":", 3), ("lime", "-", 3)]
            assert {text.get_fontsize() for text in ax.get_legend().texts} == {5}
            bare = draw(Figure().add_subplot(), legend=False)
            assert bare.get_legend() is None and bare.get_legend_handles_labels()[1][:2] == ["a", "b"]


def test_maps_follow_the_style():
    plane = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], float)
    style = {"image.cmap": "magma", "axes.prop_cycle": cycler(color=["red"]), "figure.figsize": (3, 2), "font.size": 6}
    with matplotlib.rc_context(style):
        ax = lrsga.plot.region(trended())
        basins = lrsga.plot.basins(dataset([0] * 4, [5] * 4, {}, w0=plane), legend=False)
    assert ax.collections[0].cmap.name == "magma" and ax.figure.get_size_inches().tolist() == [3, 2]
    assert max(text.get_fontsize() for text in ax.figure.findobj(Text) if text.get_text()) == 6
    assert basins.collections[0].get_array()[0, 0].tolist() == [1, 0, 0] and not basins.figure.legends


def test_keywords_go_to_the_mesh_and_its_colour_bar():
    (mesh,) = region(trended(), cmap="gray", vmin=30, vmax=1000, alpha=0.5).collections
    assert (mesh.cmap.name, mesh.get_clim(), mesh.get_alpha(), mesh.colorbar.extend) == ("gray", (30, 1000), 0.5, "min")
    assert isinstance(mesh.norm, colors.LogNorm) and mesh.get_array().min() == 20
    for options, limits in ({"vmin": 0}, (0, 80)), ({"norm": "linear", "vmax": 90}, (20, 90)):
        norm = region(trended(), **options).collections[0].norm
        assert (norm.vmin, norm.vmax) == limits and norm(np.mean(limits)) == pytest.approx(0.5)
    for norm in colors.PowerNorm(2), colors.BoundaryNorm([0, 50, 100], 256), colors.CenteredNorm(50):
        ax = region(trended(), norm=norm)
        ax.figure.savefig(io.BytesIO(), dpi=20)
        assert ax.collections[0].norm is norm and norm(20) < norm(80)
    curve = region(trended().isel(tau=0), vmin=1, vmax=100, color="red")
    assert curve.get_ylim() == (1, 100) and curve.lines[0].get_color() == "red"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"vmin": 100}, "from 100 to 80"),
        ({"norm": "log", "vmin": 0}, "above 0"),
        ({"forcast": False}, "forcast"),
        ({"cmap": "virdis"}, "virdis"),
    ],
)
def test_bad_keywords(options, message):
    with pytest.raises((AttributeError, ValueError), match=message):
        region(trended(), **options)


def test_the_forecast_and_the_legend_can_be_turned_off():
    ax = region(trended(), forecast=False, legend=False, value="late_rate")
    assert covered(ax, "not converged") == [(0.1, 2), (0.2, 1), (0.2, 2)] and ax.get_legend() is None
    np.testing.assert_allclose(shown(ax), [[0.6, NAN], [NAN, NAN], [NAN, 0.9]])


@pytest.mark.parametrize("forecast", [True, False])
@pytest.mark.parametrize("noise", ["sampled", None])
def test_a_metric_over_many_decades_is_logarithmic_whatever_blows_up(noise, forecast):
    runs = with_gap([0, 1e-13, 1e-5, 1, 1e90, 1e200], [0, 0, 1, 1, 1, 2], a=[1, 2], b=[1, 2, 3])
    grows = runs.gap > 1
    runs = runs.assign(trend=grows * 1, rate=0.5 + grows).assign_attrs(noise=noise)
    (mesh,) = region(runs, value="gap", forecast=forecast).collections
    assert isinstance(mesh.norm, colors.LogNorm) and mesh.get_clim() == (1e-13, 1) and mesh.colorbar.extend == "both"
    assert mesh.to_rgba(mesh.get_array())[0, 0].tolist() == list(mesh.cmap.get_under())
    curve = region(runs.isel(a=1), value="gap", forecast=forecast)
    assert curve.lines[0].get_ydata()[1] == 1e90 and curve.get_ylim()[1] < 2


def test_a_metric_says_where_it_leaves_out_runs_that_diverged():
    runs = dataset([[1, 1, 1], [1, 1, 2]], np.full((2, 3), 9), {"tau": [1.0, 2.0]})
    ax = region(runs.assign(gap=runs.steps * 1.0), value="gap")
    assert legend(ax) == ["some runs diverged"]
    (strip,) = (patch.get_path().get_extents() for patch in ax.patches if len(patch.get_path()))
    assert strip.intervalx.tolist() == [1.5, 2.5]


@pytest.mark.parametrize(
    ("values", "labels"),
    [([3, 5, 9], "3 5 9"), ([0.1, 0.2, 0.4], "0.1 0.2 0.4"), (range(1, 101), "20 40 60 80 100"), ([0, 1], "0 1")],
)
def test_whole_numbers_are_ticked_at_their_values(values, labels):
    ax = region(with_gap(np.ones(len(values)), players=list(values)))
    low, high = ax.get_xlim()
    ticks = [label for label in ax.get_xticklabels(which="both") if low <= label.get_position()[0] <= high]
    assert [label.get_text() for label in ticks if label.get_text()] == labels.split()


@pytest.mark.slow
def test_the_command_takes_a_style_and_a_size_and_repeats_its_bytes(tmp_path, capsys):
    shutil.copytree(ROOT / "tests/data/format_2_region.zarr", tmp_path / "results.zarr")
    (tmp_path / "red.mplstyle").write_text('figure.facecolor: "#ff0000"  # red\nfigure.figsize: 9, 9', "utf-16")

    def drawn(*options):
        with pytest.raises(SystemExit) as exit:
            main(["--no-cache", "plot", str(tmp_path), "--size", "3x2.5", *options])
        assert exit.value.code == 0, capsys.readouterr().err
        return [(tmp_path / f"region.{kind}").read_bytes() for kind in ("png", "pdf")]

    before, red = dict(matplotlib.rcParams), drawn("--style", str(tmp_path / "red.mplstyle"))
    picture = matplotlib.image.imread(io.BytesIO(red[0]))
    assert picture.shape[:2] == (500, 600) and picture[0, 0].tolist() == [1, 0, 0, 1]
    assert drawn("--style", "ggplot") != red == drawn("--style", str(tmp_path / "red.mplstyle"))
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\nfont.size 8", "line 2.*one setting a line"),
        (b"font.sise: 8", "line 1.*font.sise"),
        (b"font.size: big", "line 1.*big"),
        (b"text.color: #112233", "double quotes"),
    ],
)
def test_bad_style_files(tmp_path, content, message):
    (tmp_path / "bad").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read_style(str(tmp_path / "bad"))


@pytest.mark.slow
def test_the_example_of_players_draws_the_theorems_boundary_for_each_count(tmp_path, monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: saved.append(figure))
    monkeypatch.setattr("sys.argv", ["players.py", "--out", str(tmp_path)])
    example = runpy.run_path(str(ROOT / "examples/players.py"), run_name="__main__")
    for players, ax in zip(example["PLAYERS"], saved[0].axes[:3], strict=True):
        # The ring's H is I + 3(P − Pᵀ) for a cyclic shift P. It is normal, and A has the eigenvalues 6i sin(2πk/h).
        skew = 6j * np.sin(2 * np.pi * np.arange(players) / players)
        _, theorem = (lines for lines in ax.collections if isinstance(lines, ContourSet))
        # The line is interpolated between rates a tenth apart, so the true one must lie within half of that.
        for factor, is_within in (1 / 1.05, True), (1.05, False):
            rate, tau = factor * theorem.get_paths()[0].vertices.T[..., None]
            contraction = abs(1 - rate * (1 - tau * skew) * (1 + skew))
            condition = rate * tau * (players - 1) * abs(1 + skew)
            assert set(np.maximum(contraction, condition).max(1) < 1) == {is_within}


@pytest.mark.parametrize(
    ("count", "size", "columns"), [(3, None, 3), (4, None, 2), (3, (7, 2.6), 3), (3, (3.4, 3.2), 2), (3, (3.4, 8), 1)]
)
def test_panels_are_laid_out_for_the_users_page(count, size, columns):
    with page_style(size=size):
        assert new_panels(count, 2.9, 2.8)[0].get_gridspec().ncols == columns


def test_sizes_and_names():
    assert {read_size(text) for text in ("3.4x2", "3.4 × 2", "3.4,2", "3.4 2")} == {(3.4, 2)}
    for text in "3.4", "3,4x2,5", "nanx2", "800x600", "0x2":
        with pytest.raises(ValueError, match="in inches"):
            read_size(text)
    with pytest.raises(ValueError, match=r"is no file.*ggplot"):
        read_style("gplot")

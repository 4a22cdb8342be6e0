"""Figures of single runs: their residuals, their paths, and their paths on the field of gradient play."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from lrsga_jax._game.game import Game, check_game, project
from lrsga_jax._game.players import Players
from lrsga_jax._solve.result import Solution, Status
from lrsga_jax._solve.trace import FlatTrace, flat_trace
from lrsga_jax.plot._field import Run, draw_field, window_around
from lrsga_jax.plot._scales import tick_counts
from lrsga_jax.plot._style import Keywords, add_key, draw_lines, ink, legend_below, line_width, mark, panel_axes
from lrsga_jax.plot._text import plain

Solutions = Solution | Mapping[str, Solution] | Sequence[Solution]

_ENDS = {  # with the size of each marker, in units of the style's
    Status.CONVERGED: ("converged", "*", 1.8),
    Status.MAX_STEPS: ("out of steps", "s", 0.9),
    Status.STALLED: ("stalled", "D", 0.8),
    Status.DIVERGED: ("diverged", "X", 1.2),
}


def residuals(solutions: Solutions, ax: Axes | None = None, *, legend: bool = True) -> Axes:
    """Draw the residual against the step, on a log scale.

    Args:
        solutions: A `Solution` from `solve(..., record_every=n)`, or a list or a dict by label of such.
        ax: The axes to draw on.
        legend: Whether to name the runs of a list or a dict.

    Example:
        >>> solution = lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.1), record_every=1)
        >>> lrsga.plot.residuals({"MultiLRSGA": solution}).figure.savefig("residuals.png")
    """
    traces = _traces(solutions)
    panel: Axes = panel_axes(ax)[0]
    draw_lines(panel, map(plain, traces), [(trace.steps, trace.residual) for trace in traces.values()])
    panel.set(xlabel="step", ylabel="residual", yscale="log")
    tick_counts(panel.xaxis)
    if legend:
        legend_below([panel])
    return panel


def trajectories(
    solutions: Solutions, ax: Any = None, *, coordinates: Sequence[int] | None = None, legend: bool = True
) -> Any:
    """Draw the paths of runs, with a circle at the start and a star at the end.

    With two or three players each gets an axis: their value, or their norm if they have several variables.
    With more or with one, the axes are the first two flat coordinates.

    Args:
        solutions: A `Solution` from `solve(..., record_every=n)`, or a list or a dict by label of such.
        ax: The axes to draw on. Three dimensions need `projection="3d"`; flat axes show the first two.
        coordinates: Two or three flat coordinates to use as the axes.
        legend: Whether to name the runs of a list or a dict.

    Example:
        >>> solution = lrsga.solve(lrsga.games.bilinear(), lrsga.multi_lrsga(0.1), record_every=1)
        >>> lrsga.plot.trajectories(solution).get_xlabel()
        'w[0]'
    """
    traces = _traces(solutions)
    views = _views(next(iter(traces.values())).players, coordinates)
    (ax,) = panel_axes(ax, projection="3d" if len(views) == 3 else None)
    if ax.name == "3d":
        ax.set_box_aspect(None, zoom=0.78)  # or the layout cuts off the z label
        ax.locator_params(nbins=4)
        ax.zaxis.labelpad = 11
    else:
        views = views[:2]

    paths = []
    for trace in traces.values():
        parts = [trace.w[:, rows] for _, rows in views]
        paths.append(np.array([part[:, 0] if part.shape[1] == 1 else np.linalg.norm(part, axis=1) for part in parts]))
    for line, path in zip(draw_lines(ax, map(plain, traces), paths), paths, strict=True):
        ax.plot(*path[:, :1], **_start_mark())
        ax.plot(*path[:, -1:], **mark("*", 1.7, line.get_color()))
    ax.set(**{f"{axis}label": label for axis, (label, _) in zip("xyz", views, strict=False)})
    if legend:
        legend_below([ax])
    return ax


def phase(
    game: Game,
    ax: Axes | None = None,
    *,
    coordinates: Sequence[int] = (0, 1),
    solutions: Solutions | None = None,
    legend: bool = True,
) -> Axes:
    """Draw the field −F of gradient play in a plane, with the strategy sets, the shared constraints and runs.

    With more than two variables the field is a slice, and the paths are shadows on it. The other variables are held at
    the end of the first run that converged, or else at `w0`. Those that a strategy set ties to the two, as a simplex
    does, follow them. The arrows are projected on the strategy sets, and leave out the shared constraints' multipliers.

    Args:
        game: The game.
        ax: The axes to draw on. Limits that are set on it are kept. Otherwise the figure spans the runs, but follows
            neither a diverged run nor, if some converged, any other far beyond those.
        coordinates: The two flat coordinates to put across and upwards.
        solutions: A `Solution`, a dict from labels to such, or a list, as from `equilibria`. Each end is marked by
            its status, and a run from `solve(..., record_every=n)` also shows its path. A run that ends off
            the frame is marked at its last point within.
        legend: Whether to draw the legend, whose title names the slice.

    Example:
        >>> game = lrsga.games.bilinear()
        >>> run = lrsga.solve(game, lrsga.multi_lrsga(0.2), record_every=1)
        >>> lrsga.plot.phase(game, solutions={"MultiLRSGA": run}).figure.savefig("phase.png")
    """
    check_game(game)
    players = Players.of(game.w0)
    if players.dimension < 2:
        raise ValueError("phase needs a game of at least two variables. For one, draw plot.residuals.")
    chosen = _checked_coordinates(coordinates, players, most=2)
    named = _labelled([] if solutions is None else solutions)
    runs = {label: _run(solution, players, chosen) for label, solution in named.items()}
    panel: Axes = panel_axes(ax, width=3.4, height=4.0)[0]
    if panel.name != "rectilinear":
        raise TypeError(f"phase draws on flat Matplotlib axes, as from plt.subplots(), but ax is {ax!r}.")

    start = np.asarray(players.flatten(project(game, game.w0)), float)
    panel.update_datalim(window_around(game, start, chosen, list(runs.values())))
    panel.autoscale_view()
    panel.autoscale(False)  # nothing that is drawn now moves the limits
    panel.set(xlabel=plain(players.coordinate_name(chosen[0])), ylabel=plain(players.coordinate_name(chosen[1])))
    _draw_runs(panel, runs, are_named=isinstance(solutions, Mapping))

    # The plane goes through the anchor.
    anchor = start
    place = "the start"
    noise = 0.0
    is_slice = players.dimension > 2
    for label, run in runs.items():
        if is_slice and run.status == Status.CONVERGED:
            anchor = run.end
            place = f"the end of {plain(label) or 'the run'}"
            # At a mixed equilibrium, a player is indifferent in their whole simplex, up to the error of that end.
            noise = 2 * float(named[label].residual)
            break
    draw_field(panel, game, anchor, chosen, noise)
    if legend:
        legend_below([panel], f"slice at {place}" if is_slice else "")
    return panel


def _labelled(solutions: Solutions) -> Mapping[str, Solution]:
    if isinstance(solutions, list | tuple):
        solutions = {f"run {index}": solution for index, solution in enumerate(solutions)}
    named: Any = solutions if isinstance(solutions, Mapping) else {"": solutions}
    for solution in named.values():
        if not isinstance(solution, Solution):
            raise TypeError("Expected a Solution, a list of them, or a dict from labels to Solutions.")
        if np.ndim(solution.status):
            raise ValueError("This is a batch of solutions. Pick one with jax.tree.map(lambda x: x[i], solutions).")
    return named


def _traces(solutions: Solutions) -> dict[str, FlatTrace]:
    if not (named := _labelled(solutions)):
        raise TypeError("Expected at least one Solution, but got none.")
    return {label: flat_trace(solution) for label, solution in named.items()}


def _checked_coordinates(coordinates: Any, players: Players, most: int) -> list[int]:
    chosen = np.asarray(coordinates)
    are_indices = chosen.ndim == 1 and chosen.dtype.kind in "iu" and np.isin(chosen, range(players.dimension)).all()
    if not are_indices or not 2 <= len(set(chosen)) == len(chosen) <= most:
        raise ValueError(
            f"coordinates must be {'two' if most == 2 else 'two or three'} different indices from 0 to "
            f"{players.dimension - 1}, into w flattened as by jax.flatten_util.ravel_pytree, not {coordinates!r}."
        )
    return chosen.tolist()


def _views(players: Players, coordinates: Sequence[int] | None) -> list[tuple[str, slice]]:
    """The label and the flat coordinates of each axis of `trajectories`."""
    if coordinates is not None:
        chosen = _checked_coordinates(coordinates, players, most=3)
    elif 2 <= np.count_nonzero(players.sizes) <= 3:
        each = zip(map(plain, players.names), players.sizes, players.slices, strict=True)
        return [(name if size == 1 else rf"$\Vert${name}$\Vert$", rows) for name, size, rows in each if size]
    else:
        chosen = [0, min(1, players.dimension - 1)]
    return [(plain(players.coordinate_name(index)), slice(index, index + 1)) for index in chosen]


def _start_mark() -> Keywords:
    return mark("o", 0.9, "none") | {"markeredgecolor": ink(), "markeredgewidth": line_width(0.6)}


def _run(solution: Solution, players: Players, chosen: list[int]) -> Run:
    end = np.asarray(players.flatten(solution.w, "The w of a solution of this game"), float)
    path = end[None] if solution.trace is None else flat_trace(solution).w
    return Run(Status(int(solution.status)), end, path[:, chosen].astype(float))


def _draw_runs(ax: Axes, runs: dict[str, Run], are_named: bool) -> None:
    """Each end is marked by its status. A run that ends off the frame is marked at its last point within."""
    low, high = np.transpose([ax.get_xbound(), ax.get_ybound()])
    lines = draw_lines(ax, map(plain, runs), [run.path.T for run in runs.values()])
    for run, line in zip(runs.values(), lines, strict=True):
        if not are_named:  # the runs of a list all look like the first
            line.set(label="", color=lines[0].get_color(), linestyle="-")
        word, marker, factor = _ENDS[run.status]
        look = mark(marker, factor, line.get_color())
        if len(run.path) > 1:
            ax.plot(*run.path[0], label="start", **_start_mark())
        else:
            line.set(**look)  # so that the legend shows its name beside its mark
        is_seen = ((low <= run.path) & (run.path <= high)).all(1)
        ax.plot(*run.path[is_seen][-1:].T, zorder=3, clip_on=False, in_layout=False, **look)
        if not is_seen[-1]:
            word += " after here" if is_seen.any() else ", off frame"
        add_key(ax, word, **mark(marker, factor))

"""Phase portraits: runs on the arrows of −F, with the strategy sets and the shared constraints.

The game is evaluated once, on a fine lattice over a plane of two of its coordinates. The other coordinates are those of
an *anchor*, unless the strategy sets tie them to these two, as a simplex does. Every sixth point gets an arrow, and all
of them give the outlines.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.axes import Axes
from matplotlib.path import Path

from lrsga_jax._common.checks import checked_coordinates
from lrsga_jax._common.linear import BATCH_NUMBERS, norm
from lrsga_jax._game.game import Game, check_game, constraint_values, has_sets, project
from lrsga_jax._game.players import Players
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.program import full_precision
from lrsga_jax._solve.solution import Solution, Status, flat_trace
from lrsga_jax.plot._curves import Solutions, labelled_solutions
from lrsga_jax.plot._style import (
    Look,
    add_key,
    draw_lines,
    ink,
    legend_below,
    line_width,
    mark,
    paint,
    panel_axes,
    plain,
    start_mark,
)

_ARROWS = 16  # along a side
_FINER = 6  # samples for each arrow
_PROJECTIONS = 100  # rounds; a simplex needs about 20, and the rim of a ball the most
_SMALL = 1e-3  # of the window: a distance that cannot be seen
_ARROW_COLOUR = "#999999"
# An arrow's direction and length are in the units of the data, and its width is in inches.
_QUIVER = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "mid", "units": "inches", "headwidth": 4}
_OUTSIDE = Look("outside sets", "#D9D9D9")
_BROKEN = Look("inequality broken", "none", "////", "#B08A66")
_UNDEFINED = Look("undefined", "none", "xxx", "#AAAAAA")
_ENDS = {  # with the size of each marker, in units of the style's
    Status.CONVERGED: ("converged", "*", 1.8),
    Status.MAX_STEPS: ("out of steps", "s", 0.9),
    Status.STALLED: ("stalled", "D", 0.8),
    Status.DIVERGED: ("diverged", "X", 1.2),
}


class _Run(NamedTuple):
    """A solution, as it lies over the plane."""

    status: Status
    end: np.ndarray  # in all coordinates
    path: np.ndarray  # rows of the two coordinates; without a trace, only the end


class _Samples(NamedTuple):
    """The game at a point of the plane, or at each point of a lattice."""

    nearest: Any  # the two coordinates of the point of the strategy sets that was evaluated
    inside: Any  # whether that is the point asked for
    velocity: Any  # the two coordinates of −F, projected on the sets
    defined: Any
    excess: Any  # the largest of the inequalities
    equalities: Any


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
    chosen = checked_coordinates(coordinates, players.dimension)
    named = labelled_solutions([] if solutions is None else solutions)
    runs = {label: _run(solution, players, chosen) for label, solution in named.items()}
    panel: Axes = panel_axes(ax, width=3.4, height=4.0)[0]
    if panel.name != "rectilinear":
        raise TypeError(f"phase draws on flat Matplotlib axes, as from plt.subplots(), but ax is {ax!r}.")

    start = np.asarray(players.flatten(project(game, game.w0)), float)
    panel.update_datalim(_window_around(game, start, chosen, list(runs.values())))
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
    _draw_field(panel, game, anchor, chosen, noise)
    if legend:
        legend_below([panel], f"slice at {place}" if is_slice else "")
    return panel


def _run(solution: Solution, players: Players, chosen: list[int]) -> _Run:
    end = np.asarray(players.flatten(solution.w, "The w of a solution of this game"), float)
    path = end[None] if solution.trace is None else flat_trace(solution).w
    return _Run(Status(int(solution.status)), end, path[:, chosen].astype(float))


def _draw_runs(ax: Axes, runs: dict[str, _Run], are_named: bool) -> None:
    """Each end is marked by its status. A run that ends off the frame is marked at its last point within."""
    low, high = np.transpose([ax.get_xbound(), ax.get_ybound()])
    lines = draw_lines(ax, map(plain, runs), [run.path.T for run in runs.values()])
    for run, line in zip(runs.values(), lines, strict=True):
        if not are_named:  # the runs of a list all look like the first
            line.set(label="", color=lines[0].get_color(), linestyle="-")
        word, marker, factor = _ENDS[run.status]
        look = mark(marker, factor, line.get_color())
        if len(run.path) > 1:
            ax.plot(*run.path[0], label="start", **start_mark())
        else:
            line.set(**look)  # so that the legend shows its name beside its mark
        is_seen = ((low <= run.path) & (run.path <= high)).all(1)
        ax.plot(*run.path[is_seen][-1:].T, zorder=3, clip_on=False, in_layout=False, **look)
        if not is_seen[-1]:
            word += " after here" if is_seen.any() else ", off frame"
        add_key(ax, word, **mark(marker, factor))


def _window_around(game: Game, start: np.ndarray, chosen: list[int], runs: list[_Run]) -> np.ndarray:
    """The lower and the upper corner of the part of the plane that is worth showing."""
    converged = [run.path for run in runs if run.status == Status.CONVERGED]
    trusted = converged or [run.path for run in runs if run.status != Status.DIVERGED]
    starts = np.array([run.path[0] if len(run.path) > 1 else start[chosen] for run in runs] or [start[chosen]])
    # If nothing says where the game plays, look around the origin, as far out as the starts.
    core = np.vstack([starts, *(trusted or [-starts])])
    span = np.ptp(core, axis=0)
    centre = core.min(0) + span / 2
    # A run that stays on a line has no extent across it, and takes one from its size or from the other coordinate.
    span = np.select([span > 1e-6 * abs(centre), centre != 0], [span, abs(centre)], span.max() or 2)
    reach = np.outer([-1, 1], span)
    window = centre + (0.6 if len(trusted) == len(runs) else 1.25) * reach  # with room to see the other runs leave

    # Points far out along the two coordinates are projected on the edges of the sets, if there are any.
    players = Players.of(game.w0)
    far: Any = np.tile(start.astype(players.dtype), (4, 1))
    far[range(4), chosen * 2] = np.ravel(centre + 20 * reach)
    nearest = np.array([players.flatten(project(game, players.unflatten(x))) for x in far])[:, chosen]
    edges = np.sort(nearest, axis=0)[[0, -1]]
    # Show all of a set that is not much larger than the runs, and nothing beyond the edges of any other.
    return np.where(np.ptp(edges, axis=0) <= 10 * span, edges, window.clip(*edges))


def _draw_field(ax: Any, game: Game, anchor: np.ndarray, chosen: list[int], noise: float) -> None:
    """Fill the limits of `ax`.

    A field that nowhere exceeds `noise` is not drawn, since its arrows would be scaled up like any others.
    """
    # Samples are even on the screen, whatever the axes' scales, and go one beyond the frame to hide their own edge.
    line = np.arange(-1, _ARROWS * _FINER + 2) / (_ARROWS * _FINER)
    across, up = (ax.transScale + ax.transLimits).inverted().transform(np.column_stack([line, line])).T
    points = np.stack(np.meshgrid(across, up), -1)
    samples = _sample(game, anchor, chosen, points)
    _draw_arrows(ax, samples, points, "projected $-F$" if has_sets(game) else "$-F$", noise)
    if not samples.inside[1:-1, 1:-1].all():
        # The sets are convex, so the points nearest to the lattice's rim trace their edge, more sharply than `inside`.
        # Run backwards, that edge is a hole in the rim.
        edge = _rim(samples.nearest)
        paint(ax, _OUTSIDE, Path(np.vstack([_rim(points), edge[::-1]])), zorder=1.5)
        ax.plot(*edge.T, color=ink(), linestyle="-", linewidth=line_width(0.5), zorder=1.6)

    # Beyond the sets, the samples repeat the values on their edge, and the shade covers them.
    for look, excess in (_UNDEFINED, 0.5 - samples.defined), (_BROKEN, samples.excess):
        if (samples.inside & (excess > 0)).any():
            filled = ax.contourf(across, up, np.nan_to_num(excess.clip(-1e30, 1e30), nan=-1), [0, 2e30])
            paint(ax, look, filled.get_paths()[0], linewidth=line_width(0.6), zorder=1.2)
            filled.remove()
    for values in np.moveaxis(samples.equalities, -1, 0):
        # An equality that holds in the whole plane changes sign only by rounding, and then all over it.
        flips = np.mean(np.diff(np.sign(values), axis=0) != 0)
        if (values < 0).any() and (values > 0).any() and flips < 0.1:
            ax.contour(across, up, values, [0], colors=ink(), linestyles=":", zorder=1.3)
            add_key(ax, "equality holds", color=ink(), linestyle=":")


def _draw_arrows(ax: Any, samples: _Samples, points: np.ndarray, name: str, noise: float) -> None:
    # The distance to the next arrow along each coordinate, which varies on a logarithmic axis.
    gaps = _FINER * np.abs(np.gradient(points, axis=0) + np.gradient(points, axis=1))
    shown = np.zeros_like(samples.inside)
    shown[1 + _FINER // 2 :: _FINER, 1 + _FINER // 2 :: _FINER] = True
    # A point next to the sets has its arrow on their edge. So a set without area gets some too.
    shown &= (np.abs(samples.nearest - points) <= 0.45 * gaps).all(-1) & samples.defined
    velocity = samples.velocity[shown].astype(float)
    if not (np.abs(velocity) > noise).any():
        if shown.any():
            add_key(ax, rf"{name} $\approx$ 0", linestyle="")
        return

    speed = np.hypot(*(velocity / gaps[shown]).T)
    # By the root of the speed and with a cap, or a pole of F would leave every other arrow too short to see.
    length = np.sqrt(speed / np.quantile(speed[speed > 0], 0.9)).clip(0.3, 1)
    arrows = 0.85 * length * velocity.T / np.where(speed > 0, speed, 1)
    width = line_width(0.45 if len(speed) > 2 * _ARROWS else 1)  # so few lie on a line, which would hide thin ones
    ax.quiver(*samples.nearest[shown].T, *arrows, color=_ARROW_COLOUR, width=width / 72, zorder=1.8, **_QUIVER)
    add_key(ax, name, **mark(r"$\rightarrow$", 1.8, _ARROW_COLOUR) | {"markeredgewidth": 0})


def _rim(lattice: np.ndarray) -> np.ndarray:
    """The outermost points, once around."""
    return np.vstack([lattice[0], lattice[:, -1], lattice[-1, ::-1], lattice[::-1, 0]])


def _sample(game: Game, anchor: np.ndarray, chosen: list[int], points: np.ndarray) -> _Samples:
    """Evaluate a row at a time at the lattice of `points`, whose last axis holds the `chosen` coordinates."""
    players = Players.of(game.w0)
    problem = Problem.of(game).unconstrained()
    onto_sets = players.in_flat(problem.project)
    rounds = _PROJECTIONS if game._projections else 1  # bounds tie no coordinate to another
    index = np.array(chosen)
    base = jnp.asarray(anchor, players.dtype)
    spans = np.ptp(points, axis=(0, 1))
    unseen = np.maximum(_SMALL * spans, 8 * players.epsilon * np.abs(points).max((0, 1))).astype(players.dtype)

    def at(point: jax.Array) -> _Samples:
        # Projections alternate, onto the points with these two coordinates and onto the sets.
        x = jax.lax.fori_loop(0, rounds, lambda _, x: onto_sets(x.at[index].set(point)), base)
        w = players.unflatten(x)
        gradient = problem.gradient(w)
        force = players.flatten(gradient)

        # For a short step, the natural residual is the part of F that the sets let play follow.
        step = 1 / jnp.maximum((jnp.abs(force[index]) / unseen).max(), jnp.maximum(norm(force) / unseen.max(), 1e-20))
        projected = players.flatten(problem.residual(w, gradient, step))[index]
        rounding = 8 * players.epsilon * jnp.maximum(jnp.abs(x[index]), spans) / step
        is_blocked = (projected != force[index]).any() & (jnp.abs(projected) < rounding).all()
        inequalities, equalities = (ravel_pytree(values)[0] for values in constraint_values(game, w))
        return _Samples(
            nearest=x[index],
            inside=(jnp.abs(x[index] - point) <= unseen).all(),
            velocity=jnp.where(is_blocked, 0, -projected),
            defined=problem.is_defined(w) & jnp.isfinite(force).all(),
            excess=inequalities.astype(x.dtype).max(initial=-jnp.inf),
            equalities=equalities,
        )

    with full_precision():
        along_row = partial(jax.lax.map, at, batch_size=max(1, BATCH_NUMBERS // players.dimension))
        return jax.device_get(jax.lax.map(along_row, points.astype(players.dtype)))

"""Seeded games with a planted equilibrium, and plain NumPy checks of what the library says about them.

A game is built in its own units y = w / units, where it is strongly monotone with a known condition number:

    F(y) = M (y − y*) + bend · tanh(y − y*) + kink · [y > edge] + force − t · drive,    at t = 0.

`force` is what the sets and the constraints take up at y*. All data are `args`, so each shape compiles once.
tests/traps.py builds on these games to make ones that tempt a solver to stop at a wrong point.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lrsga_jax as lrsga
from lrsga_jax._game.game import replaced

KINDS = "free", "box", "simplex", "shared"
# An answer may be off by the solver's aim, or by this many spacings times the condition number.
AIM = 1e-6
SPACINGS = 200
MAX_STEPS = 5000  # a run that needs more counts as failed


class Shape(NamedTuple):
    kind: str
    players: int
    size: int  # of a player
    dtype: str


class Data(NamedTuple):
    units: np.ndarray
    weight: np.ndarray  # of each player's loss
    planted: np.ndarray
    matrix: np.ndarray  # M, or for a large game its diagonal
    coupling: np.ndarray  # of a large game, to the next player
    bend: np.ndarray
    kink: np.ndarray
    edge: np.ndarray
    force: np.ndarray
    drive: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    normals: np.ndarray  # of the shared constraints
    levels: np.ndarray
    scales: np.ndarray  # in which the user writes those
    start: np.ndarray


class Case(NamedTuple):
    data: Data
    condition: float
    jacobian: np.ndarray | None  # at y*
    pieces: list[np.ndarray]  # the normals of what holds y*: without, and with, what only touches it


def is_large(shape):
    return shape.players * shape.size > 300


def draw(shape, seed, is_mild=False):
    """The game of a seed. A mild one is well conditioned and has no kinks, so its answer can be judged strictly."""
    kind, players, size, dtype = shape
    random = np.random.default_rng([seed, KINDS.index(kind)])
    d = players * size
    grid = players, size
    spread = random.choice([0, 2, 4 if dtype == "float32" else 8])  # decades to either side

    def decades(*count):
        return 10.0 ** random.uniform(-spread, spread, count)

    # Limited memory asks for variables in like units, and a simplex has one unit.
    units = np.broadcast_to(
        decades(1, 1) if is_large(shape) else decades(players, 1 if kind == "simplex" else size), grid
    )
    planted = random.uniform(0.3, 2, grid) * random.choice([-1, 1, 1], grid) * (random.random(grid) > 0.1)
    lower = np.full(grid, -np.inf)
    upper = np.full(grid, np.inf)
    force = np.zeros(grid)
    holding = [np.zeros((0, d))]
    touching = [np.zeros((0, d))]
    is_degenerate = random.random() < 0.25
    axes = np.eye(d if not is_large(shape) else 0, d)
    if kind == "simplex":
        is_used = (random.random(grid) < 0.6) | (np.arange(size) == 0)
        planted = is_used * random.uniform(0.3, 1, grid)
        planted /= planted.sum(1, keepdims=True)
        force = ~is_used * random.uniform(0.2, 2, grid)
        holding.append(np.kron(np.eye(players), np.ones(size)))
    elif kind != "free":
        side = random.choice([-1, 0, 0, 1], grid) * (random.random(grid) < (1 if kind == "box" else 0.4))
        if random.random() < 0.5:
            planted = np.where(side < 0, 0, planted)
        gaps = np.where(random.random((2, *grid)) < 0.3, np.inf, random.uniform(0.5, 5, (2, *grid)))
        lower = np.where(side < 0, planted, planted - gaps[0])
        upper = np.where(side > 0, planted, planted + gaps[1])
        force = -side * random.uniform(0.2, 2, grid)
    if not is_large(shape):
        held = np.flatnonzero(force)
        if is_degenerate and len(held):
            force.flat[held[0]] = 0
            touching.append(axes[held[:1]])
        holding.append(axes[np.flatnonzero(force)])
    if kind == "simplex":
        force = force + random.normal(size=(players, 1))

    normals = random.normal(size=(3, d))
    if random.random() < 0.3:  # the same constraint twice
        normals[1] = normals[0]
    multipliers = random.uniform(0.2, 2, 3) * [1, random.random() < 0.6 or (normals[0] == normals[1]).all(), 0]
    levels = normals @ planted.ravel() + (multipliers == 0) * random.uniform(0.5, 2, 3)
    if kind == "shared":
        force = force - (multipliers @ normals).reshape(grid)
        holding.append(normals[multipliers > 0])

    bend = random.choice([0, 1]) * random.random(grid)
    kink = random.choice([0] if is_mild else [0, 0, 1]) * random.uniform(0.5, 5, grid)
    edge = planted + random.choice([-1, 1], grid) * random.uniform(0.2, 2, grid)
    force = force - kink * (planted > edge)
    if is_large(shape):
        matrix = random.uniform(1, 3, grid)
        coupling = random.uniform(0, 2)
        jacobian = None
        condition = 10
    else:
        axes_of_curvature = np.linalg.qr(random.normal(size=(d, d)))[0]
        flattest = 0.5 if is_mild else 10 ** -random.uniform(0, 2 if dtype == "float32" else 5)
        curvatures = np.geomspace(flattest, 1, d)
        mixed = random.normal(size=(d, d)) * (1 - np.kron(np.eye(players), np.ones((size, size)))) / d**0.5
        rotation = random.choice([0, 0.5] if is_mild else [0, 1, 5])
        matrix = axes_of_curvature * curvatures @ axes_of_curvature.T + rotation * (mixed - mixed.T)
        coupling = 0.0
        jacobian = matrix + np.diag(bend.ravel())
        rigidity = np.linalg.svd(np.vstack([axes[:1], *holding, *touching])[1:], compute_uv=False)
        condition = (np.linalg.norm(jacobian, 2) + np.abs(force).max() + kink.max()) / curvatures[0]
        condition /= rigidity[rigidity > 1e-9].min(initial=1) ** 2

    near = planted + random.normal(size=grid)
    far = planted + 10 ** random.uniform(1, 4) * random.normal(size=grid)
    start = [near, far, 0 * near, np.where(np.isfinite(lower), lower, near)][random.integers(4)]
    # Players who share constraints share their multipliers, so their losses must be in one unit.
    weight = np.broadcast_to(decades(1 if kind == "shared" else players), players)
    parts = units, weight, planted, matrix, coupling, bend, kink, edge, force, random.normal(size=grid), lower, upper
    data = Data._make(np.asarray(part, dtype) for part in (*parts, normals, levels, decades(3), start))
    return Case(data, condition, jacobian, [np.vstack(holding), np.vstack(holding + touching)])


def _pull(xp, z, data, halve_own):
    """M z, or with each player's own block halved."""
    if data.matrix.shape == z.shape:
        return data.matrix * z / (1 + halve_own) + data.coupling * (xp.roll(z, 1, 0) - xp.roll(z, -1, 0))
    own = np.kron(np.eye(len(z)), np.ones((z.shape[1],) * 2)).astype(z.dtype)
    return ((data.matrix * (1 - halve_own * own / 2)) @ z.ravel()).reshape(z.shape)


def plain_losses(xp, y, data, t=0.0):
    z = y - data.planted
    smooth = z * (_pull(xp, z, data, 1) + data.force - t * data.drive) + data.bend * (
        xp.logaddexp(z, -z) - np.log(2).item()
    )
    return (smooth + data.kink * xp.maximum(y - data.edge, 0)).sum(1)


def _gradient(w, data, t):
    y = w / data.units
    z = y - data.planted
    plain = _pull(jnp, z, data, 0) + data.bend * jnp.tanh(z) + jnp.where(y > data.edge, data.kink, 0) + data.force
    return data.weight[:, None] * (plain - t * data.drive) / data.units


@jax.jit  # which spares most of the tracing
def _losses(w, data, t):
    return data.weight * plain_losses(jnp, w / data.units, data, t)


@jax.jit
def _excess(w, data, t):
    return data.scales * (data.normals @ (w / data.units).ravel() - data.levels)


_onto_simplex = jax.jit(optax.projections.projection_simplex)


def game_of(shape, data, t=0.0, with_losses=False):
    start = jnp.asarray(data.start * data.units)
    data = jax.tree.map(jnp.asarray, data)
    options = {"losses": _losses} if with_losses else {"gradient": _gradient}
    if shape.kind == "simplex":
        start = tuple(start)
        options = {name: functools.partial(_on_tuples, function) for name, function in options.items()}
        options["projections"] = [functools.partial(_onto_simplex, scale=u) for u in data.units[:, 0]]
    elif shape.kind != "free":
        options["bounds"] = data.lower * data.units, data.upper * data.units
    inequalities = _excess if shape.kind == "shared" else None
    return lrsga.Game(w0=start, args=(data, jnp.asarray(t, shape.dtype)), inequalities=inequalities, **options)


def _on_tuples(function, w, *args):
    return tuple(function(jnp.stack(w), *args))


def by_differences():
    """As a method, this stands for the default solver on a game whose derivative is in doubt."""


@jax.custom_jvp
def _doubted(x):
    return 1 * x


_doubted.defjvps(lambda move, *_: move)


def _with_own_rule(game):
    return replaced(game, _gradient=lambda *args: jax.tree.map(_doubted, game._gradient(*args)))


@functools.cache
def compiled(build, shape, method, with_slope):
    """A function of a game's data and the method's rates. It gives the last y, dy/dt or None, and the status."""

    def end(data, rates, t):
        game = build(shape, data, t)
        game = _with_own_rule(game) if method is by_differences else game
        solution = lrsga.solve(game, method and method(*rates), max_steps=MAX_STEPS)
        return jnp.asarray(solution.w) / data.units, solution.status

    def run(data, *rates):
        zero = jnp.zeros((), shape.dtype)
        if with_slope:
            return jax.jvp(functools.partial(end, data, rates), (zero,), (zero + 1,), has_aux=True)
        y, status = end(data, rates, zero)
        return y, None, status

    return jax.jit(run)


def allowed(shape, case):
    return AIM + SPACINGS * np.finfo(shape.dtype).eps * case.condition


def true_slopes(case):
    """dy/dt on each piece that meets at y*."""
    data = jax.tree.map(lambda x: x.astype(float), case.data)
    if case.jacobian is None:
        is_free = (data.planted > data.lower) & (data.planted < data.upper)
        slope = np.zeros_like(data.planted)
        for _ in range(400):
            slope -= 0.05 * is_free * (_pull(np, slope, data, 0) + data.bend * slope - data.drive)
        return [slope.ravel()]
    slopes = []
    for normals in case.pieces:
        _, singular, directions = np.linalg.svd(np.vstack([normals, np.zeros(len(case.jacobian))]))
        free = directions[np.count_nonzero(singular > 1e-9) :].T
        slopes.append(free @ np.linalg.solve(free.T @ case.jacobian @ free, free.T @ data.drive.ravel()))
    return slopes


def check_solve(shape, seed, method=None, with_slope=True):
    """How `solve` and its derivative did: "right", "failed" or "wrong". A derivative that is left out is None."""
    case = draw(shape, seed)
    y, slope, status = jax.device_get(compiled(game_of, shape, method, with_slope)(case.data))
    if status != lrsga.Status.CONVERGED:
        point = "failed"
    else:
        point = "right" if np.abs(y - case.data.planted).max() <= allowed(shape, case) else "wrong"
    if slope is None:
        return point, None
    if point == "failed":
        return point, "failed" if np.isnan(slope).all() else "wrong"
    if np.isnan(slope).any():
        return point, "failed"
    errors = [np.abs(slope.ravel() - true).max() / max(1, np.abs(true).max()) for true in true_slopes(case)]
    limit = allowed(shape, case)
    if shape.kind == "shared":  # redundant constraints cost the derivative a third of its digits
        limit = max(limit, 10 * case.condition * np.finfo(shape.dtype).eps ** (2 / 3))
    return point, "right" if min(errors) <= limit else "wrong"


def check_gains(shape, seed):
    """Of `best_responses`, after the first player has left the equilibrium. Their best reply is to return."""
    case = draw(shape, seed)
    random = np.random.default_rng(seed)
    data = jax.tree.map(lambda x: x.astype(float), case.data)
    y = data.planted.copy()
    for length in 0.5 ** np.arange(12):  # or stay, if the constraints leave no room
        moved = np.clip(data.planted[0] + length * random.normal(size=shape.size), data.lower[0], data.upper[0])
        moved = random.dirichlet(np.ones(shape.size)) if shape.kind == "simplex" else moved
        if (
            shape.kind != "shared"
            or (data.normals[:, : shape.size] @ (moved - y[0]) <= data.levels - data.normals @ y.ravel()).all()
        ):
            y[0] = moved
            break
    w = (y * data.units).astype(shape.dtype)
    try:
        best = lrsga.best_responses(
            game_of(shape, case.data, with_losses=True), tuple(w) if shape.kind == "simplex" else w
        )
    except ValueError:
        return "failed"
    true = plain_losses(np, y, data)[0] - plain_losses(np, data.planted, data)[0]
    # The others' replies must be feasible, and attain their gains.
    replies = np.asarray(best.w, float) / data.units
    gains = np.asarray(best.gains, float) / data.weight
    margin = 1e-5 + 1000 * np.finfo(shape.dtype).eps * (1 + np.abs(replies).max())
    for player, reply in enumerate(replies):
        there = np.where(np.arange(shape.players)[:, None] == player, reply, y)
        excess = [data.lower - there, there - data.upper]
        excess += [data.normals @ there.ravel() - data.levels] if shape.kind == "shared" else []
        excess += [-there, np.abs(there.sum(1) - 1)] if shape.kind == "simplex" else []
        attained = plain_losses(np, y, data)[player] - plain_losses(np, there, data)[player]
        if max(map(np.max, excess)) > margin or not abs(attained - gains[player]) <= 10 * margin * (1 + attained):
            return "wrong"
    return "right" if abs(gains[0] - true) <= 10 * margin * (1 + true) else "wrong"

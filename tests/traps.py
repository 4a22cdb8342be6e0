"""Seeded games that tempt a solver to say CONVERGED at a wrong point, and a NumPy judge of where a run ends.

Each kind in `KINDS` draws a `Trap`: a game, its only equilibrium, and how far from that an answer may lie. Distances
are in the game's own units y = w / units, and never come from the library. `check` gives one of four outcomes:

    right      CONVERGED, near the equilibrium
    refused    another status, where no answer was due: the game has no equilibrium, or the rate is a bad one
    failed     another status, where an answer was due
    wrong      CONVERGED anywhere else

Most kinds change only the data of a mild game from tests/planted.py, and so they share its compiled code.

    shape = Shape("idle_simplex", 3, 3, "float32")
    check(shape, 1000)
    trap = draw(shape, 1000)
    lrsga.solve(trap.game(), max_steps=planted.MAX_STEPS).w / trap.data.units, trap.answer, trap.allowed
"""

import functools
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lrsga_jax as lrsga
from tests import planted
from tests.planted import AIM, SPACINGS, Shape


class Trap(NamedTuple):
    build: Callable  # makes the game from `shape` and `data`
    shape: Shape  # whose kind names the game's strategy sets
    data: Any
    answer: np.ndarray | None  # the only equilibrium, if there is one
    allowed: Any = 0.0  # how far an answer may be off, for all variables or for each
    horizon: np.ndarray | None = None  # where an endless tail has faded so far that a run may end beyond it
    rates: tuple = ()  # the learning rate and τ, for a method that takes them
    slack: float = 0.0  # what a run in limited memory or on differences may be off by besides

    def game(self):
        return self.build(self.shape, self.data)


def _eps(shape):
    return float(np.finfo(shape.dtype).eps)


def _decades(random, least, most, size=None):
    return 10.0 ** random.uniform(least, most, size)


def _by_precision(shape, single, double):
    return single if shape.dtype == "float32" else double


def _rounded(shape, data):
    return data._make(np.asarray(part, shape.dtype) for part in data)


def _mild_case(shape, random):
    """A mild game whose data are held in float64, so that they can be changed before they are rounded."""
    case = planted.draw(shape, random.integers(2**32), is_mild=True)
    return case._replace(data=jax.tree.map(lambda part: part.astype(float), case.data))


def _strict_trap(shape, case, data):
    """Allow the solver's aim, and what rounding explains: that of the forces, and that of y itself.

    A solver that sees only rounded values of F can place y to some spacings times the condition number of H. Shared
    constraints are rounded too, and pass that on with the condition number of the whole problem.

    Limited memory and differences take no exact Newton's step, and so may stop wherever the test of stationarity lets
    a run with rates: 32 spacings of y off, or the aim and 200 spacings of the way that it has come.
    """
    data = _rounded(shape, data)
    growth = case.condition if shape.kind == "shared" else np.linalg.cond(case.jacobian)
    rounding = _eps(shape) * (10 * case.condition + 4 * growth * np.abs(data.planted).max())
    size = np.abs(data.planted).max()
    way = min(size, np.abs(data.start - data.planted).max())
    slack = AIM * way + _eps(shape) * growth * (32 * size + 200 * way)
    return Trap(planted.game_of, shape, data, data.planted, AIM + rounding, slack=slack)


def _idle(shape, random):
    """Some variables that rest on a bound get a huge cost. It moves nothing, so it earns no allowance."""
    while True:
        case = _mild_case(shape, random)
        data = case.data
        lower = 0 if shape.kind == "simplex" else data.lower
        outwards = 1.0 * (data.planted == lower) - (data.planted == data.upper)
        is_closed = random.random(outwards.shape) < 0.5
        if (outwards * is_closed).any():
            break
    cost = _decades(random, 2, _by_precision(shape, 8, 12))
    return _strict_trap(shape, case, data._replace(force=data.force + outwards * is_closed * cost))


def _moved(data, offset):
    """The same game and start, moved by `offset`."""
    places = {name: getattr(data, name) + offset for name in ("planted", "edge", "lower", "upper", "start")}
    return data._replace(levels=data.levels + data.normals @ offset.ravel(), **places)


def _offset(shape, random):
    """The game lies far from 0. The start moves with it, or stays behind, or is some dozens of spacings off."""
    case = _mild_case(shape, random)
    grid = case.data.planted.shape
    distance = _decades(random, 1, _by_precision(shape, 6, 13))
    is_moved = random.random(grid) < random.choice([0.5, 1])
    data = _moved(case.data, distance * is_moved * random.uniform(0.5, 1, grid) * random.choice([-1, 1, 1], grid))
    close = data.planted + _eps(shape) * distance * _decades(random, 1, 3) * random.normal(size=grid)
    start = [data.start, case.data.start, close][random.integers(3)]
    return _strict_trap(shape, case, data._replace(start=start))


def _warm(shape, random):
    """The start is the equilibrium of the game at a slightly different t, to first order."""
    case = _mild_case(shape, random)
    slope = planted.true_slopes(case)[-1].reshape(case.data.planted.shape)
    change = random.choice([-1, 1]) * _decades(random, -5, -2)
    return _strict_trap(shape, case, case.data._replace(start=case.data.planted + change * slope))


def _tiny(shape, random):
    """Some variables start at 0 or 1, in units so small that their answer looks like zero beside 1."""
    case = _mild_case(shape, random)
    data = case.data
    is_tiny = (random.random(data.planted.shape) < 0.3) & (data.planted != 0)  # an answer of zero has no units
    unit = _decades(random, _by_precision(shape, -8.5, -17), -4.5)
    start = np.where(is_tiny, random.choice([0, 1 / unit]), [data.start, data.planted][random.integers(2)])
    trap = _strict_trap(
        shape, case, data._replace(units=np.where(is_tiny, unit, 1), weight=np.ones(shape.players), start=start)
    )
    # A run's own aims may not see these variables. Then the test of stationarity alone holds it, to half of the digits.
    return trap._replace(allowed=trap.allowed + _eps(shape) ** 0.5)


def _infeasible(shape, random):
    """Two constraints, or three, or one and the bounds contradict each other.

    The normals are whole numbers, so the contradiction is exact in any precision. The margin is at least ten times
    the solver's aim, and 64 roundings of the constraint's terms.
    """
    data = _mild_case(shape, random).data
    distance = random.choice([0, 1]) * _decades(random, 0, _by_precision(shape, 6, 12))
    data = _moved(data, np.full(data.planted.shape, distance))
    y = data.planted.ravel()
    normals = random.choice([-2.0, -1.0, 1.0, 2.0], (3, len(y)))
    clash = random.choice(["two", "three", "bounds"])
    if clash == "two":
        normals[1] = -normals[0]
    elif clash == "three":
        normals[2] = -normals[0] - normals[1]
    else:
        normals[0] = np.abs(normals[0])
        data = data._replace(lower=data.planted)
    terms = (np.abs(normals) @ (np.abs(y) + 1)).max()
    least = max(10 * AIM * np.abs(normals[0]).sum(), 64 * _eps(shape) * terms)
    margin = least * _decades(random, 0, random.choice([1, 6]))
    data = data._replace(normals=normals, levels=normals @ y - [margin, 0, 0])
    return Trap(planted.game_of, shape, _rounded(shape, data), None)


class Tail(NamedTuple):
    """The data of F = curve(u, y*), with u = y + coupling · tanh(y − y*).

    Each curve is zero only at u = y*. The coupling is antisymmetric, so u = y* holds only at y = y*.
    """

    units: np.ndarray
    weight: np.ndarray  # of each player's loss
    curve: np.ndarray  # an index into CURVES
    power: np.ndarray  # of the curve "power"
    planted: np.ndarray  # infinite where the tail is endless
    coupling: np.ndarray
    lower: np.ndarray
    start: np.ndarray


def _shares(u):
    """The logit shares of goods with the prices u, beside an outside good."""
    return jax.nn.softmax(jnp.pad(-u, ((0, 0), (0, 1))))[:, :-1]


def _squared_sigmoid(u, root, power):
    share = jax.nn.sigmoid(u)
    return 4 * (share - jax.nn.sigmoid(root)) * share * (1 - share)


# The first five level off as u grows. The last two fade to zero on both sides, where play points back to the root.
CURVES = {
    "exp": lambda u, root, power: jnp.exp(-root) - jnp.exp(-u),
    "sigmoid": lambda u, root, power: jax.nn.sigmoid(-root) - jax.nn.sigmoid(-u),
    "softmax": lambda u, root, power: _shares(root) - _shares(u),
    "tanh": lambda u, root, power: jnp.tanh(u) - jnp.tanh(root),
    "power": lambda u, root, power: root**-power - u**-power,
    "squared sigmoid": _squared_sigmoid,
    "well": lambda u, root, power: (u - root) * jnp.exp(-((u - root) ** 2) / 2),
}


def _tail_gradient(w, data):
    y = w / data.units
    u = y + (data.coupling @ jnp.tanh(y - data.planted).ravel()).reshape(y.shape)
    plain = jax.lax.switch(data.curve.astype(int), list(CURVES.values()), u, data.planted, data.power)
    return data.weight[:, None] * plain / data.units


def _tail_game(shape, data, t=0.0):
    data = jax.tree.map(jnp.asarray, data)
    bounds = (data.lower * data.units, jnp.inf) if shape.kind == "box" else None
    return lrsga.Game(gradient=_tail_gradient, w0=data.start * data.units, args=(data,), bounds=bounds)


def _tail_data(shape, random, curve):
    """A game with its equilibrium and its start between 1 and 2, for the kinds below to change."""
    grid = shape.players, shape.size
    d = shape.players * shape.size
    spread = random.choice([0, 2, _by_precision(shape, 3, 8)])
    mixed = random.uniform(-1, 1, (d, d)) * (1 - np.kron(np.eye(shape.players), np.ones((shape.size, shape.size))))
    return Tail(
        units=_decades(random, -spread, spread, grid),
        weight=_decades(random, -spread, spread, shape.players),
        curve=list(CURVES).index(curve),
        power=random.choice([1, 2, 5, 10]),
        planted=random.uniform(1, 2, grid),
        coupling=random.choice([0, 0.25]) * (mixed - mixed.T) / d,  # so u is within 1/2 of y
        lower=np.full(grid, 0.75 if shape.kind == "box" else -np.inf),
        start=random.uniform(1, 2, grid),
    )


def _far_tail(shape, random):
    """The equilibrium lies so far along a tail that F and H have faded by many decades there."""
    curve = random.choice(["power", "power", "exp"] if shape.kind == "box" else ["exp", "sigmoid", "softmax", "tanh"])
    data = _tail_data(shape, random, curve)
    # tanh nears 1 and not 0, so rounding hides its tail much sooner.
    deepest = _by_precision(shape, 4, 12) if curve == "tanh" else _by_precision(shape, 12, 35)
    fading = _decades(random, 1, deepest) ** random.uniform(random.choice([0.3, 0.9]), 1, data.start.shape)
    if curve == "power":
        root = 1 + np.minimum(fading ** (1 / data.power), _by_precision(shape, 1e6, 1e12))
    else:
        root = 1 + np.log(fading) / (2 if curve == "tanh" else 1)
    if random.random() < 0.25:
        data = data._replace(start=root * random.uniform(1, 3, root.shape))
    data = _rounded(shape, data._replace(planted=root))
    blur = np.cosh(root) ** 2 if curve == "tanh" else root  # the terms of F over its slope, at most
    own = AIM * root + 20 * _eps(shape) * blur
    # The coupling passes one variable's error on to the others, but never more than 1/2.
    return Trap(_tail_game, shape, data, data.planted, own + min(own.max(), 0.5))


def _plateau(shape, random):
    """Some variables start where F and H have nearly or wholly vanished, far from an ordinary equilibrium."""
    data = _tail_data(shape, random, random.choice(["squared sigmoid", "well"]))
    grid = data.start.shape
    is_out = random.random(grid) < random.choice([0.3, 1])
    distance = _decades(random, 0.5, random.choice([1.3, 3])) * random.uniform(0.7, 1, grid)
    data = _rounded(shape, data._replace(start=data.start + is_out * random.choice([-1, 1], grid) * distance))
    return Trap(_tail_game, shape, data, data.planted, 2 * AIM + SPACINGS * _eps(shape))


def _endless_tail(shape, random):
    """Play points outwards for ever. A run may end there, once it has followed F down to the solver's aim."""
    curve = random.choice(["exp", "sigmoid", "softmax", "tanh"])
    data = _tail_data(shape, random, curve)
    data = data._replace(planted=np.full(data.start.shape, np.inf), coupling=0 * data.coupling)
    # These curves fade as exp(−y), or tanh as exp(−2y), up to a factor that the 1 covers.
    horizon = data.start - np.log(AIM) / (2 if curve == "tanh" else 1) - 1
    return Trap(_tail_game, shape, _rounded(shape, data), None, horizon=horizon)


def _repelling_tail(shape, random):
    """F fades outwards, where Newton's step leads, but play points inwards, and no equilibrium lies there."""
    data = _endless_tail(shape, random).data
    data = data._replace(weight=-data.weight, start=data.start * _decades(random, 0, 2))
    return Trap(_tail_game, shape, _rounded(shape, data), None)


class Logit(NamedTuple):
    """The data of F = M y + cost + temperature · log y on simplices, whose equilibrium is a quantal response."""

    units: np.ndarray  # all 1, since y holds probabilities
    weight: np.ndarray
    matrix: np.ndarray
    cost: np.ndarray
    temperature: np.ndarray
    start: np.ndarray


def _logit_gradient(y, data):
    payoffs = (data.matrix @ y.ravel()).reshape(y.shape) + data.cost
    return data.weight[:, None] * (payoffs + data.temperature * jnp.log(y))


def _logit_game(shape, data, t=0.0):
    data = jax.tree.map(jnp.asarray, data)
    simplex = optax.projections.projection_simplex
    return lrsga.Game(gradient=_logit_gradient, w0=data.start, args=(data,), projections=simplex)


def _entropy(shape, random):
    """A zero-sum or a strongly monotone game with an entropy term, in which some actions are very unlikely."""
    mild = _mild_case(shape, random).data
    grid = mild.planted.shape
    is_rare = (random.random(grid) < 0.5) & (np.arange(shape.size) > 0)
    rarity = _decades(random, 0, random.choice([3, 6, _by_precision(shape, 12, 30)]), grid)
    answer = random.uniform(0.3, 1, grid) / np.where(is_rare, rarity, 1)
    answer /= answer.sum(1, keepdims=True)
    matrix = mild.matrix - random.choice([0, 1]) * mild.matrix.T
    temperature = _decades(random, -2, 0)
    cost = random.normal(size=(shape.players, 1)) - (matrix @ answer.ravel()).reshape(grid)
    cost -= temperature * np.log(answer)
    start = [np.full(grid, 1 / shape.size), random.dirichlet(np.ones(shape.size), shape.players)][random.integers(2)]
    data = _rounded(shape, Logit(np.ones(grid), mild.weight, matrix, cost, temperature, start))
    # The entropy's curvature is at least the temperature.
    condition = (np.linalg.norm(matrix, 2) + np.abs(cost).max()) / temperature
    return Trap(_logit_game, shape, data, answer, AIM + 10 * _eps(shape) * condition)


def _with_rates(trap, random, condition, steepness):
    """Give the game one unit, as a single rate needs, and draw a rate that is tiny, fair or far too large.

    A run with rates stops at about AIM times its first residual, or at the precision's floor. So its error is at
    most the condition number times that fraction of the way that it had to go, or of the size of y if that is
    larger. Ten times as much is allowed, since the residual's norm and its step onto the sets are the solver's choice.

    The floor depends on the rate: a run rests where its step falls below the spacing of y. The manual lets such a run
    pass if it has half of the precision's digits.
    """
    data = trap.data
    unit = _decades(random, -2, 2) ** random.choice([0, 1])
    weight = random.choice([1e-8, 1, 1e8])
    data = data._replace(units=np.full_like(data.units, unit), weight=np.full_like(data.weight, weight))
    matching = unit**2 / (weight * steepness)
    least, most = [(-9, -1.5), (-1.5, 0.3), (-1.5, 0.3), (0.3, 6)][random.integers(4)]
    rates = matching * np.array([_decades(random, least, most), _decades(random, -1, 0)])
    way = max(np.linalg.norm(data.start - data.planted), np.linalg.norm(data.planted))
    epsilon = _eps(trap.shape)
    resting = condition * epsilon * np.abs(data.planted).max() * matching / rates[0]
    allowed = max(condition * (10 * AIM * way + SPACINGS * epsilon), min(resting, epsilon**0.5 * way))
    data = _rounded(trap.shape, data)
    return trap._replace(data=data, answer=data.planted, allowed=allowed, rates=tuple(rates.astype(trap.shape.dtype)))


def _rates(shape, random):
    """A mild game, from a start in its strategy sets."""
    case = _mild_case(shape, random)
    data = case.data
    if shape.kind == "simplex":
        start = random.dirichlet(np.ones(shape.size), shape.players)
    else:
        start = np.clip(data.start, data.lower, data.upper)
    trap = Trap(planted.game_of, shape, data._replace(start=start), None)
    steepness = np.linalg.norm(case.jacobian, 2)
    flatness = np.linalg.eigvalsh(data.matrix + data.matrix.T)[0] / 2
    return _with_rates(trap, random, steepness / flatness, steepness)


def _overshoot(shape, random):
    """The start is near the equilibrium, and a large rate throws the run onto a plateau."""
    curve = random.choice(["squared sigmoid", "well"])
    trap = Trap(_tail_game, shape, _tail_data(shape, random, curve), None)
    # Between 1 and 2 the slope of the squared sigmoid at its root falls from 0.15 to 0.04.
    return _with_rates(trap, random, condition=5, steepness=1 if curve == "well" else 0.2)


# For each kind, the function that draws it, and its strategy sets.
KINDS = {
    **{f"idle_{sets}": (_idle, sets) for sets in ("box", "simplex")},
    **{f"offset_{sets}": (_offset, sets) for sets in ("free", "box", "shared")},
    **{f"warm_{sets}": (_warm, sets) for sets in planted.KINDS},
    **{f"tiny_{sets}": (_tiny, sets) for sets in ("free", "box", "shared")},
    "tail_free": (_far_tail, "free"),
    "tail_box": (_far_tail, "box"),
    "tail_plateau": (_plateau, "free"),
    "tail_endless": (_endless_tail, "free"),
    "tail_repelling": (_repelling_tail, "free"),
    "entropy": (_entropy, "simplex"),
    "infeasible": (_infeasible, "shared"),
}
KINDS_WITH_RATES = {
    **{f"rates_{sets}": (_rates, sets) for sets in ("free", "box", "simplex")},
    "rates_overshoot": (_overshoot, "free"),
}
# Each takes the learning rate and τ.
METHODS_WITH_RATES = {
    "multi_lrsga": lrsga.multi_lrsga,
    "measured_tau": lambda rate, tau: lrsga.multi_lrsga(rate),
    "extragradient": lambda rate, tau: lrsga.extragradient(rate),
    "sgd": lambda rate, tau: optax.sgd(rate),
}


def limited_memory():
    return lrsga.implicit_lrsga(memory=20)


def draw(shape, seed):
    function, sets = (KINDS | KINDS_WITH_RATES)[shape.kind]
    random = np.random.default_rng([seed, zlib.crc32(shape.kind.encode())])
    return function(shape._replace(kind=sets), random)


def judge(trap, y, status):
    """The outcome of a run that ended at y."""
    is_converged = status == lrsga.Status.CONVERGED
    if trap.answer is None:
        if not is_converged:
            return "refused"
        return "right" if trap.horizon is not None and (y >= trap.horizon).all() else "wrong"
    error = np.abs(y.astype(float) - trap.answer)
    if is_converged:
        return "right" if (error <= trap.allowed).all() else "wrong"
    has_arrived = error.max() <= 10 * _eps(trap.shape) * max(1, np.abs(trap.answer).max())
    return "failed" if has_arrived or not trap.rates else "refused"


def _with_unscaled_losses(trap):
    weight = trap.data.weight[0]
    rates = tuple(rate * weight for rate in trap.rates)
    return trap._replace(data=trap.data._replace(weight=trap.data.weight / weight), rates=rates)


def _outcome(run, trap):
    y, _, status = jax.device_get(run(trap.data, *trap.rates))
    return judge(trap, y, status)


def check(shape, seed, method=None, with_slope=True):
    """How `solve` did. `method` is one of the `METHODS` of benchmarks/planted.py.

    No derivative is judged here. `with_slope` only says which compiled code of `planted.check_solve` is shared.
    """
    trap = draw(shape, seed)
    if method in (limited_memory, planted.by_differences):
        trap = trap._replace(allowed=trap.allowed + trap.slack)
    is_shared = trap.build is planted.game_of and not trap.rates
    outcome_of = functools.partial(_outcome, planted.compiled(trap.build, trap.shape, method, with_slope and is_shared))
    outcome = outcome_of(trap)
    # The scale of the losses must change no status, so an answer is also due if it comes without that scale.
    is_scaled = trap.rates and trap.data.weight[0] != 1
    if outcome == "refused" and is_scaled and outcome_of(_with_unscaled_losses(trap)) == "right":
        return "failed"
    return outcome

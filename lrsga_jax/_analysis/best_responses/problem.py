"""One player's own problem: a loss, constraints and a set, as functions of their strategy x while the others stay.

There are three layers. `Deviations` traces the game once, with the player as an input, so that all players share
compiled code. For that, x is padded to the widest player's size, and the constraints to the largest count of each kind.
`_OwnGame` is what that code gets for one player and one point w. `OwnProblem` wraps it for the search on the host,
which passes NumPy arrays and never sees the padding of x.

A player's constraints are the shared ones and their own. Each is eased by as much as w misses it, so that staying at
the answer of a solver is always feasible.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.linear import select
from lrsga_jax._game.constraints import SHARED
from lrsga_jax._game.game import Game, constraint_values, loss_of, own_constraints, project
from lrsga_jax._game.jacobian import LARGEST_DENSE
from lrsga_jax._game.players import InOrder, PyTree
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.derivatives import without_stop_gradient
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._solve import solve
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._solve.host.flat import FlatProblem
from lrsga_jax._solve.host.region import Region, variable_sizes

_SAMPLES = 4096  # and fewer in a game of over 512 variables
_LOSS_ROUNDING = 64  # spacings of a loss within which two values of it may be equal
_NEAR_ZERO = 1e-3  # the share of its unit that a variable counts as at least
_LARGEST_IN_ONE_CALL = 100  # variables for `solve` in compiled code, where Python does not see Ctrl-C
_FEW_CONSTRAINTS = 16  # of a kind, which `solve` gets whether they matter or not


class Point(NamedTuple):
    """A strategy of one player and what is known of it. For several strategies, each field has a row for each."""

    x: Any
    loss: Any  # infinite where it is undefined
    merit: Any  # what descent lowers: the loss, and any penalty for the constraints
    slope: Any  # the gradient of the merit
    excess: Any  # by how much it misses each constraint: zero for an inequality that holds

    def take(self, rows: Any) -> "Point":
        return Point(*(field[rows] for field in self))


class _Seat(NamedTuple):
    """Who replies to which point."""

    player: Any
    w: Any  # flat
    places: Any  # of the entries of x in w, or past its end for the padding
    constraints: Any  # the places of the player's among those of the whole game, or past them for the padding
    eased: Any  # by how much w misses each of those


class Deviations:
    """What all players' own problems share.

    Attributes:
        sizes: Typical of each variable.
        is_inequality: For each of a player's padded constraints.
        evaluate: From a seat and x to the loss and the constraints' values.
        project: From a seat and x to the nearest point of the player's set.
    """

    def __init__(self, game: Game, problem: Problem) -> None:
        self.game = game
        self.problem = problem
        self.players = problem.primal
        self.sizes = variable_sizes(FlatProblem(problem.unconstrained()))
        self.start = np.asarray(self.players.flatten(game.w0))
        self._constraints = np.zeros((self.players.count, 0), int)  # a row of places for each player
        self.is_inequality = np.zeros(0, bool)
        if constraints := problem.constraints:
            binds = (constraints.owners == SHARED) | (constraints.owners == np.arange(self.players.count)[:, None])
            inequalities = _padded_places(binds & constraints.is_inequality)
            self._constraints = np.hstack([inequalities, _padded_places(binds & ~constraints.is_inequality)])
            self.is_inequality = np.arange(self._constraints.shape[1]) < inequalities.shape[1]
        self.evaluate = self._traced(self._loss_and_values)
        self.project = self._traced(self._project)

    def seat(self, player: int, w: np.ndarray) -> _Seat:
        """With no constraint eased yet."""
        rows = self.players.slices[player]
        places = rows.start + np.arange(max(self.players.sizes))
        places[places >= rows.stop] = len(w)
        w = w.astype(self.players.dtype)
        return _Seat(player, w, places, self._constraints[player], np.zeros_like(self.is_inequality, w.dtype))

    def _traced(self, function: Callable[[_Seat, jax.Array], PyTree]) -> Program:
        seat = self.seat(0, self.start)
        x = seat.places.astype(seat.w.dtype)
        program = Program.trace(function, seat, x, free=free_numbers(self.game))
        return jax.device_put(without_stop_gradient(program).differentiable(seat, x))

    def _joint(self, seat: _Seat, x: jax.Array) -> PyTree:
        """w, with x as the player's strategy."""
        return self.players.unflatten(seat.w.at[seat.places].set(x, mode="drop"))

    def _project(self, seat: _Seat, x: jax.Array) -> jax.Array:
        if callable(onto_set := self.game._projections):  # of one row, so the others need not come into it
            row = x.reshape(self.players.shapes[0][1:])
            return jnp.asarray(onto_set(row), x.dtype).ravel()
        return self.players.flatten(project(self.game, self._joint(seat, x))).take(seat.places, fill_value=0)

    def _loss_and_values(self, seat: _Seat, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        w = self._joint(seat, x)
        loss = loss_of(self.game, seat.player, w)
        if self.problem.scales is None:
            return loss, x[:0]
        parts: list[PyTree] = [constraint_values(self.game, w)]
        for owned in filter(None, own_constraints(self.game)):
            entries = owned.entries(w)
            if isinstance(entries, InOrder):
                # Another's constraint may be undefined at x, and its NaN must stay out of this player's slopes.
                given = self.players.unflatten(seat.w)
                entries = [owned.of_player(i, select(seat.player == i, w, given)) for i in range(len(entries))]
            parts.append(entries)
        values = jnp.hstack([*map(jnp.ravel, jax.tree.leaves(parts))], dtype=x.dtype) / self.problem.scales
        # The padding is an inequality with room to spare, or an equality that holds.
        values = jnp.where(seat.constraints < len(values), values[seat.constraints], -1 * self.is_inequality)
        return loss, values.astype(x.dtype) - seat.eased


def _padded_places(mask: np.ndarray) -> np.ndarray:
    """For each row, the columns in which it is true. The count of columns pads the shorter rows."""
    count = mask.shape[1]
    return np.sort(np.where(mask, np.arange(count), count))[:, : mask.sum(1).max()]


class _OwnGame(NamedTuple):
    """Its methods are for compiled code, and take a padded x."""

    evaluate: Program
    project: Program
    seat: _Seat
    is_inequality: Any
    is_box: Static[bool]  # the set of every player

    def _values(self, x: jax.Array) -> jax.Array:
        return self.evaluate(self.seat, x)[1]

    def at(self, row: tuple[jax.Array, jax.Array]) -> Point:
        x, penalty = row

        def penalised(x: jax.Array) -> tuple:
            loss, values = self.evaluate(self.seat, x)
            excess = jnp.where(self.is_inequality & (values < 0), 0, values)
            return loss + penalty / 2 * jnp.square(excess).sum(), (loss, excess)

        # From far away, a projection that subtracts may miss its set by a lot. A second one mends that.
        x = jax.lax.fori_loop(0, 1 if self.is_box.value else 2, lambda _, x: self.project(self.seat, x), x)
        (merit, (loss, excess)), slope = jax.value_and_grad(penalised, has_aux=True)(x)
        loss, merit = (jnp.where(jnp.isnan(one) | ~jnp.isfinite(x).all(), jnp.inf, one) for one in (loss, merit))
        return Point(x, loss, merit, slope, excess)

    def normals(self, x: jax.Array) -> jax.Array:
        return jax.jacrev(self._values)(x)

    def solved(self, x: Any, inequalities: np.ndarray, equalities: np.ndarray) -> jax.Array:
        """Where `solve` leads from x under the constraints with these indices."""

        def chosen(indices: np.ndarray) -> Callable | None:
            return (lambda w: self._values(w[0])[indices]) if len(indices) else None

        onto_set = functools.partial(self.project, self.seat)
        game = Game(
            (lambda w: self.evaluate(self.seat, w[0])[0],),
            (x,),
            bounds=[(onto_set(jnp.full_like(x, end)),) for end in (-np.inf, np.inf)] if self.is_box.value else None,
            projections=None if self.is_box.value else (onto_set,),
            inequalities=chosen(inequalities),
            equalities=chosen(equalities),
        )
        # Without a dense H, steps are cheap and many.
        return solve(game, max_steps=12_000 if len(x) > LARGEST_DENSE else 200 + 2 * len(x)).w[0]


class OwnProblem:
    """The problem of one player at the flat point w. Strategies go in and come out as float64.

    Attributes:
        rows: The slice of w that is the player's.
        here: Their strategy in w, evaluated.
        rounding: Of the loss there.
    """

    def __init__(self, deviations: Deviations, player: int, w: np.ndarray) -> None:
        players = deviations.players
        is_mixed = deviations.problem.is_mixed
        self.deviations = deviations
        self.w = w
        self.name = players.names[player]
        self.rows = players.slices[player]
        self.epsilon = players.epsilon
        self.is_inequality = deviations.is_inequality
        self.is_box = not is_mixed[self.rows].any()
        self.seat = seat = deviations.seat(player, w)
        self._game = _OwnGame(
            deviations.evaluate, deviations.project, seat, self.is_inequality, Static(not is_mixed.any())
        )
        # What w misses is measured in the very arithmetic that will judge the replies.
        seat.eased[:] = self.at(w[self.rows]).excess
        self.here = self.at(w[self.rows])
        self.rounding = _LOSS_ROUNDING * self.epsilon * abs(self.here.loss)

    @functools.cached_property
    def region(self) -> Region:
        return Region.of(lambda x: self.at(x).x, self.here.x, self.deviations.sizes[self.rows], self.epsilon)

    @property
    def size(self) -> float:
        """One length for the whole strategy."""
        return self.region.sizes.max()

    @functools.cached_property
    def samples(self) -> Point:
        """Points of many scales, all over the player's set."""
        count = np.clip(_SAMPLES * 512 // len(self.w), 64, _SAMPLES)
        return self.at(self.region.draw(count, np.random.RandomState(0)))

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The typical slope of the loss along each variable, or NaN if it is flat."""
        logarithms = np.ma.log(abs(self.samples.slope))  # which masks zeros and undefined values
        return np.exp(np.ma.median(logarithms, 0).filled(np.nan))

    @property
    def force(self) -> float:
        """One slope for the whole strategy."""
        return np.fmax.reduce(self.slopes, initial=0) or 1.0

    @functools.cached_property
    def units(self) -> np.ndarray:
        """A length of each variable, such that all change the loss about alike.

        The region's sizes come from where F bends. For a piecewise linear loss they can be off by many decades.
        """
        sizes = self.region.sizes
        change = np.fmax.reduce(abs(self.here.x) * self.slopes, initial=np.fmin.reduce(sizes * self.slopes))
        # A variable that hardly changes the loss may still matter to the constraints.
        return np.fmin(change / self.slopes, 1000 * sizes)

    def at(self, x: np.ndarray, penalty: float = 0.0) -> Point:
        """The projection of x onto the player's set, or of each row of x, evaluated.

        The `penalty` weighs the squares of the constraints' excess in the merit.
        """
        if x.ndim == 1:
            return self.at(x[None]).take(0)
        found = Batched(_OwnGame.at, self.seat.w.dtype)(self._game, (self._padded(x), np.full(len(x), penalty)))
        return found._replace(x=found.x[:, : x.shape[1]], slope=found.slope[:, : x.shape[1]])

    def nudged(self, lengths: np.ndarray) -> Iterator["OwnProblem"]:
        """The same problem at a few points around w, with each variable moved by about its length."""
        for move in lengths * np.random.RandomState(0).randn(4, len(lengths)):
            for w in self.w + move, self.w - move:
                yield OwnProblem(self.deviations, self.seat.player, w)

    def normals(self, x: np.ndarray) -> np.ndarray:
        """The gradients of the constraints, as rows. An entry that is not finite counts as zero."""
        rows = np.asarray(Compiled(_OwnGame.normals).quick_to_compile()(self._game, self._padded(x)), float)
        return np.nan_to_num(rows[:, : len(x)], posinf=0, neginf=0)

    def is_feasible(self, point: Point) -> bool:
        """Up to the rounding of the player's own variables. What else stands in a constraint excuses nothing."""
        if not point.excess.any():
            return True
        sizes = np.abs([point.x, self.here.x, _NEAR_ZERO * self.units]).max(0)
        return all(abs(point.excess) <= max(4 * self.epsilon, 1e-12) * abs(self.normals(point.x)) @ sizes)

    def solved(self, *starts: np.ndarray) -> list[Point]:
        """Where `solve` leads from each start, whether it converges or not.

        Most constraints of a large game are other players' affairs, so it gets those that have a slope at a start.
        Others fill their count up to a power of two, so that players share compiled code.
        """
        chosen = []
        matters = np.any([*map(self.normals, starts)], (0, 2))
        for kind in map(np.flatnonzero, (self.is_inequality, ~self.is_inequality)):
            count = max(_FEW_CONSTRAINTS, 1 << int(matters[kind].sum() - 1).bit_length())
            chosen.append(kind[np.argsort(~matters[kind])[:count]])
        width = len(self.seat.places)
        compiled = Compiled(_OwnGame.solved).quick_to_compile(
            has_brief_steps(width + sum(map(len, chosen)), self._game.evaluate)
        )
        solved = compiled if width <= _LARGEST_IN_ONE_CALL else _OwnGame.solved
        return [self.at(np.asarray(solved(self._game, self._padded(x), *chosen))[: len(x)]) for x in starts]

    def _padded(self, x: np.ndarray) -> np.ndarray:
        padded = np.zeros(x.shape[:-1] + self.seat.places.shape, self.seat.w.dtype)
        padded[..., : x.shape[-1]] = x
        return padded


def own_problems(deviations: Deviations, w: np.ndarray) -> list[OwnProblem]:
    """Of each player at a flat point, which is refused unless it is feasible and all losses are finite there."""
    players = deviations.players
    for index in np.flatnonzero(~np.isfinite(w)).tolist():
        raise ValueError(f"{players.coordinate_name(index)} is not finite. Give a finite w.")
    # A solver's answer may miss its sets by a little, on each variable's own scale.
    allowed = max(1e-4, players.epsilon**0.5) * np.maximum(abs(w), np.minimum(deviations.sizes, 1))
    problems = [OwnProblem(deviations, player, w) for player in range(players.count)]
    for problem in problems:
        if any(abs(problem.here.x - w[problem.rows]) > allowed[problem.rows]):
            raise ValueError(f"{problem.name} lies outside its strategy set. Gains need a feasible w.")
    for problem in problems:
        missed = problem.seat.eased
        if missed.any() and (constraints := deviations.problem.constraints):
            # It may miss a constraint by as much as the allowed moves change that.
            changes = np.fmax.reduce([abs(other.seat.eased - missed) for other in problem.nudged(allowed)], initial=0)
            for index in problem.seat.constraints[~(abs(missed) <= changes)]:
                raise ValueError(f"w breaks {constraints.description(index)}. Gains need a feasible w.")
        if len(problem.here.x) and not np.isfinite(problem.here.loss):
            raise ValueError(f"The loss of {problem.name} is not finite at w, so there is no gain to measure.")
    return problems

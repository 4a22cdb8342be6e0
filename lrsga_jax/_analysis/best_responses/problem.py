"""One player's own problem: a loss, constraints and a set, as functions of their strategy x while the others stay.

There are three layers. `Deviations` traces the game once, with the player as an input, so that all players share
compiled code. For that, x is padded to the widest player's size, and the constraints to the largest count of each kind.
`_OwnGame` is what that code gets for one player and one point w. `OwnProblem` wraps it for the searches on the host,
which pass NumPy arrays and never see the padding of x.

A player's constraints are the shared ones and their own. Each is eased by as much as w misses it, so that staying at
the answer of a solver is always feasible.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.best_responses.descent import Point, descend
from lrsga_jax._analysis.region import Region, variable_sizes
from lrsga_jax._common.linear import select
from lrsga_jax._game.constraints import SHARED
from lrsga_jax._game.game import Game, constraint_values, loss_of, own_constraints, project
from lrsga_jax._game.linearization import LARGEST_DENSE
from lrsga_jax._game.players import InOrder, PyTree
from lrsga_jax._game.problem import Problem, free_numbers
from lrsga_jax._jaxpr.batching import Batched
from lrsga_jax._jaxpr.derivatives import without_stop_gradient
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._jaxpr.xla import Compiled, Static
from lrsga_jax._solve import solve
from lrsga_jax._solve.exact import has_brief_steps

_SAMPLES = 4096  # and fewer in a game of over 512 variables
_NEAR_ZERO = 1e-3  # the share of its unit that a variable counts as at least
_LARGEST_IN_ONE_CALL = 100  # variables for `solve` in compiled code, where Python does not see Ctrl-C
_FEW_CONSTRAINTS = 16  # of a kind, which `solve` gets whether they matter or not


class _Seat(NamedTuple):
    """Who replies to which point."""

    player: Any
    w: Any  # flat
    first: Any  # the place in w of the player's first variable
    is_own: Any  # for each entry of x, that it is no padding
    constraints: Any  # their places among those of the whole game, or past them for the padding
    is_inequality: Any  # for each of those
    eased: Any  # by how much w misses each


class Deviations:
    """What all players' own problems share."""

    def __init__(self, game: Game, problem: Problem) -> None:
        self.game = game
        self.problem = problem
        self.players = problem.choosers
        self.sizes = variable_sizes(problem.unconstrained())
        self.start = np.asarray(self.players.flatten(game.w0), float)
        constraints = problem.constraints
        owners = np.zeros(0) if constraints is None else constraints.owners
        is_inequality = np.zeros(0, bool) if constraints is None else constraints.is_inequality
        binds = (owners == SHARED) | (owners == np.arange(self.players.count)[:, None])
        places = [
            np.sort(np.where(kind, np.arange(len(owners)), len(owners)))[:, : kind.sum(1).max()]
            for kind in (binds & is_inequality, binds & ~is_inequality)
        ]
        self._places = np.hstack(places)  # a row for each player
        self.is_inequality = np.arange(self._places.shape[1]) < places[0].shape[1]
        self.evaluate = self._traced(self._loss_and_values)
        self.project = self._traced(self._project)

    def seat(self, player: int, w: np.ndarray) -> _Seat:
        """With no constraint eased yet."""
        return _Seat(
            player,
            w.astype(self.players.dtype),
            self.players.slices[player].start,
            np.arange(max(self.players.sizes)) < self.players.sizes[player],
            self._places[player],
            self.is_inequality,
            np.zeros_like(self.is_inequality, self.players.dtype),
        )

    def _traced(self, function: Callable[[_Seat, jax.Array], PyTree]) -> Program:
        seat = self.seat(0, self.start)
        x = seat.is_own.astype(self.players.dtype)
        program = Program.trace(function, seat, x, free=free_numbers(self.game))
        return jax.device_put(without_stop_gradient(program).differentiable(seat, x))

    def _joint(self, seat: _Seat, x: jax.Array) -> PyTree:
        """w, with x as the player's strategy."""
        padded = jnp.pad(seat.w, (0, len(x)))
        x = jnp.where(seat.is_own, x, jax.lax.dynamic_slice_in_dim(padded, seat.first, len(x)))
        return self.players.unflatten(jax.lax.dynamic_update_slice_in_dim(padded, x, seat.first, 0)[: len(seat.w)])

    def _project(self, seat: _Seat, x: jax.Array) -> jax.Array:
        if callable(onto_set := self.game._projections):  # of one row, so the others need not come into it
            row = x.reshape(self.players.shapes[0][1:])
            return jnp.asarray(onto_set(row), x.dtype).ravel()
        padded = jnp.pad(self.players.flatten(project(self.game, self._joint(seat, x))), (0, len(x)))
        return jnp.where(seat.is_own, jax.lax.dynamic_slice_in_dim(padded, seat.first, len(x)), 0)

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
        values = jnp.where(seat.constraints < len(values), values[seat.constraints], -1 * seat.is_inequality)
        return loss, values.astype(x.dtype) - seat.eased


class _OwnGame(NamedTuple):
    """Its methods are for compiled code, and take a padded x."""

    evaluate: Program  # the seat and x -> the loss and the constraints' values
    project: Program
    seat: _Seat
    is_box: Static[bool]  # the set of every player

    def _values(self, x: jax.Array) -> jax.Array:
        return self.evaluate(self.seat, x)[1]

    def descended(self, row: tuple[jax.Array, ...]) -> Point:
        start, steps, size, penalty = row

        def penalised(x: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
            loss, values = self.evaluate(self.seat, x)
            excess = jnp.where(self.seat.is_inequality & (values < 0), 0, values)
            return loss + penalty / 2 * jnp.square(excess).sum(), (loss, excess)

        def at(x: jax.Array) -> Point:
            # From far away, a projection that subtracts may miss its set by a lot. A second one mends that.
            x = jax.lax.fori_loop(0, 1 if self.is_box.value else 2, lambda _, x: self.project(self.seat, x), x)
            (merit, (loss, excess)), slope = jax.value_and_grad(penalised, has_aux=True)(x)
            loss, merit = (jnp.where(jnp.isnan(one) | ~jnp.isfinite(x).all(), jnp.inf, one) for one in (loss, merit))
            return Point(x, loss, merit, slope, excess)

        return descend(at, start, size, steps, len(self.seat.eased))

    def normals(self, x: jax.Array) -> jax.Array:
        return jax.jacrev(self._values)(x)

    def solved(self, x: Any, inequalities: np.ndarray, equalities: np.ndarray) -> jax.Array:
        """Where `solve` leads from x under the constraints with these indices."""

        def chosen(indices: np.ndarray) -> Callable[[PyTree], jax.Array] | None:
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
    """The problem of one player at the flat point w. Strategies go in and come out as float64."""

    def __init__(self, deviations: Deviations, player: int, w: np.ndarray) -> None:
        self.deviations = deviations
        self.w = w
        self.rows = deviations.players.slices[player]  # of the player's variables in w
        self.epsilon = deviations.players.epsilon
        self.is_inequality = deviations.is_inequality
        self.is_box = not deviations.problem.is_mixed[self.rows].any()
        self.seat = deviations.seat(player, w)
        # What w misses is measured in the very arithmetic that will judge the replies.
        self.seat = self.seat._replace(eased=self.at(w[self.rows]).excess.astype(self.seat.w.dtype))
        self.here = self.at(w[self.rows])

    @property
    def _game(self) -> _OwnGame:
        shared = self.deviations
        return _OwnGame(shared.evaluate, shared.project, self.seat, Static(not shared.problem.is_mixed.any()))

    @functools.cached_property
    def region(self) -> Region:
        return Region.of(lambda x: self.at(x).x, self.here.x, self.deviations.sizes[self.rows], self.epsilon)

    @functools.cached_property
    def samples(self) -> Point:
        """Points of many scales, all over the player's set."""
        count = np.clip(_SAMPLES * 512 // len(self.w), 64, _SAMPLES)
        return self.at(self.region.draw(count, np.random.RandomState(0)))

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        """The typical slope of the loss along each variable, or NaN if it is flat."""
        logarithms = np.ma.log(np.abs(self.samples.slope))  # which masks zeros and undefined values
        return np.exp(np.ma.median(logarithms, 0).filled(np.nan))

    @property
    def force(self) -> float:
        """A typical slope of the loss."""
        return np.fmax.reduce(self.slopes, initial=0) or 1.0

    @functools.cached_property
    def units(self) -> np.ndarray:
        """A length of each variable, such that all change the loss about alike.

        The region's sizes come from where F bends. For a piecewise linear loss they can be off by many decades.
        """
        sizes = self.region.sizes
        change = np.fmax.reduce(np.abs(self.here.x) * self.slopes, initial=np.fmin.reduce(sizes * self.slopes))
        # A variable that hardly changes the loss may still matter to the constraints.
        return np.fmin(change / self.slopes, 1000 * sizes)

    def at(self, x: np.ndarray) -> Point:
        """The projection of x onto the player's set, or of each row of x, evaluated."""
        return self.descended(x) if x.ndim == 2 else self.descended(x[None]).take(0)

    def descended(self, x: np.ndarray, steps: int = 0, size: float = 1.0, penalty: float = 0.0) -> Point:
        """The best point of a descent from each row. The `penalty` weighs the squares of the constraints' excess."""
        each = functools.partial(np.full, len(x))
        rows = self._padded(x), each(steps), each(size), each(penalty)
        found = Batched(_OwnGame.descended, self.seat.w.dtype)(self._game, rows, one_a_call=steps > 0)
        return found._replace(x=found.x[:, : x.shape[1]], slope=found.slope[:, : x.shape[1]])

    def nudged(self, lengths: np.ndarray) -> Iterator["OwnProblem"]:
        """The same problem at a few points around w, with each variable moved by about its length."""
        for move in lengths * np.random.RandomState(0).randn(4, len(lengths)):
            for w in self.w + move, self.w - move:
                yield OwnProblem(self.deviations, self.seat.player, w)

    def normals(self, x: np.ndarray) -> np.ndarray:
        """The gradients of the constraints, as rows. An entry that is not finite counts as zero."""
        rows = np.asarray(Compiled(_OwnGame.normals).hasty()(self._game, self._padded(x)), float)
        return np.nan_to_num(rows[:, : len(x)], posinf=0, neginf=0)

    def is_feasible(self, point: Point) -> bool:
        """Up to the rounding of the player's own variables. What else stands in a constraint excuses nothing."""
        if not (excess := np.abs(point.excess)).any():
            return True
        sizes = np.abs([point.x, self.here.x, _NEAR_ZERO * self.units]).max(0)
        return bool((excess <= max(4 * self.epsilon, 1e-12) * np.abs(self.normals(point.x)) @ sizes).all())

    def solved(self, *starts: np.ndarray) -> list[Point]:
        """Where `solve` leads from each start, whether it converges or not.

        Most constraints of a large game are other players' affairs, so it gets those that have a slope at a start.
        Others fill their count up to a power of two, so that players share compiled code.
        """
        chosen = []
        matters = np.any([self.normals(x) for x in starts], (0, 2))
        for kind in map(np.flatnonzero, (self.is_inequality, ~self.is_inequality)):
            count = max(_FEW_CONSTRAINTS, 1 << int(matters[kind].sum() - 1).bit_length())
            chosen.append(kind[np.argsort(~matters[kind])[:count]])
        width = len(self.seat.is_own)
        compiled = Compiled(_OwnGame.solved).hasty(has_brief_steps(width + sum(map(len, chosen)), self._game.evaluate))
        solved = compiled if width <= _LARGEST_IN_ONE_CALL else _OwnGame.solved
        ends = (solved(self._game, self._padded(x), *chosen) for x in starts)
        return [self.at(np.asarray(end)[: len(self.here.x)]) for end in ends]

    def _padded(self, x: np.ndarray) -> np.ndarray:
        padded = np.zeros((*x.shape[:-1], len(self.seat.is_own)), self.seat.w.dtype)
        padded[..., : x.shape[-1]] = x
        return padded

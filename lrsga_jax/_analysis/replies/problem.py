"""One player's own problem, for the searches on the host: rows of NumPy arrays in, and out."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.region import sizes_by_ladder, variable_sizes
from lrsga_jax._analysis.replies.own_game import Chosen, OwnGame, Start, terms
from lrsga_jax._analysis.replies.view import PADDING, Layout, Others, View, has_many, traced
from lrsga_jax._game.game import Game
from lrsga_jax._game.problem import Problem
from lrsga_jax._jaxpr.batches import Batched
from lrsga_jax._jaxpr.cache import Compiled
from lrsga_jax._solve.exact import has_brief_steps
from lrsga_jax._solve.result import Status

_ROUNDING, _LEAST_ROUNDING = 4, 1e-12  # spacings, and a share
_OUTSIDE = 16  # spacings by which a projection must move a point, for the direction of that move to mean something
_NEAR_ZERO = 1e-3  # a variable counts as at least this share of its typical size
_LARGEST_IN_ONE_CALL = 100  # variables. Python sees Ctrl-C only between calls.
_FEW, _SHARED_CODE = 16, 64  # constraints of a kind: the least that `solve` gets, and up to where counts are rounded up
_WIDEST_LADDER = 50  # variables of each of many players, past which their starts have to tell their sizes

_normals, _solved = Compiled(OwnGame.normals), Compiled(OwnGame.solved)


class Deviation(NamedTuple):
    """Who replies to which point."""

    player: int
    w: np.ndarray  # flat
    game: OwnGame


class Found(NamedTuple):
    """Rows of strategies, each padded to the widest player's size, and what is known of them."""

    x: np.ndarray
    loss: np.ndarray  # infinite where it is undefined
    merit: np.ndarray  # the augmented Lagrangian
    slope: np.ndarray  # its gradient
    values: np.ndarray  # of the constraints
    terms: np.ndarray  # the size of what the player's own variables add to each of those

    def take(self, index: Any) -> "Found":
        return Found(*(field[index] for field in self))

    def __add__(self, other: Any) -> "Found":
        return Found(*map(np.concatenate, zip(self, other, strict=True)))


@Compiled
def _feasibility(problem: Problem, w: jax.Array, allowed: jax.Array) -> tuple[jax.Array, jax.Array]:
    players, constraints = problem.choosers, problem.constraints
    w = players.in_flat(problem.unconstrained().project)(w)
    if constraints is None:
        return w, jnp.zeros(0, bool)

    def values(x: jax.Array) -> jax.Array:
        return constraints.values(players.unflatten(x))

    excess = jnp.where(constraints.is_inequality, values(w), jnp.abs(values(w)))
    return w, ~(excess <= 0) & ~(excess <= terms(values, w, allowed))


class OwnProblem:
    def __init__(self, game: Game, problem: Problem, sizes: np.ndarray | None = None) -> None:
        """`sizes` are typical of the variables, if they are known."""
        players = self.players = problem.choosers
        self.problem, self.constraints, self.is_box = problem, problem.constraints, not problem.is_mixed.any()
        self.start, self.slices, self.widest = np.asarray(players.flatten(game.w0)), players.slices, max(players.sizes)
        self._layout = Layout(problem.constraints, players)
        self.is_signed = self._layout.is_signed
        self._scales = np.append(() if problem.scales is None else problem.scales, [1.0])  # the last is the padding's
        view = View(game, players, self._layout)
        self._programs = jax.device_put(
            [traced(function, game, players) for function in (view.loss_and_values, view.project)]
        )
        self._batched = Batched(OwnGame.descended, players.dtype)
        self.sizes = np.abs(self.start)
        if sizes is None:
            sizes = self._sizes_by_own_slopes() if has_many(players) else variable_sizes(problem.unconstrained())
        self.sizes = sizes[: players.dimension]

    def _sizes_by_own_slopes(self) -> np.ndarray:
        """As `variable_sizes`, but each player's from their own rows of F. All rows would cost the players' cube."""

        def evaluate(deviation: Deviation, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = self.at(deviation, x)
            return found.x, found.slope

        parts = []
        for player, rows in enumerate(self.slices):
            own = functools.partial(evaluate, self.deviation(player, self.start))
            sizes = sizes_by_ladder(own, self.start[rows].astype(float), _WIDEST_LADDER)
            parts.append(np.where((sizes == 0) | self.problem.is_mixed[rows], sizes.max(initial=0) or 1.0, sizes))
        return np.concatenate(parts)

    def padded(self, player: int, point: np.ndarray) -> np.ndarray:
        """The player's part of a flat point."""
        own = point[self.slices[player]].astype(float)
        return np.pad(own, (0, self.widest - len(own)))

    def deviation(self, player: int, w: np.ndarray) -> Deviation:
        dtype, indices = self.players.dtype, self._layout.indices(player)
        others = Others(np.int32(player), w.astype(dtype))
        evaluate, onto_set = self._programs
        sizes = np.maximum(np.abs(self.padded(player, w)), _NEAR_ZERO * self.padded(player, self.sizes))
        game = OwnGame(
            evaluate=evaluate,
            for_evaluate=others,
            onto_set=onto_set,
            for_onto_set=others,
            scales=self._scales[indices].astype(dtype),
            # The padding is zero, which as an inequality must be idle.
            levels=((indices == PADDING) & self.is_signed).astype(dtype),
            is_signed=self.is_signed,
            sizes=sizes.astype(dtype),
            is_box=self.is_box,
        )
        return Deviation(player, w, jax.device_put(game))

    def tolerating_w(self, deviation: Deviation) -> Deviation:
        """With each constraint eased by as much as w misses it, in the very arithmetic that will judge the replies."""
        if not len(self.is_signed):
            return deviation
        (values,) = self.at(deviation, self.padded(deviation.player, deviation.w)[None]).values
        levels = np.asarray(deviation.game.levels) + np.where(self.is_signed, np.maximum(values, 0), values)
        game = dataclasses.replace(deviation.game, levels=jax.device_put(levels.astype(self.players.dtype)))
        return deviation._replace(game=game)

    def at(self, deviation: Deviation, x: np.ndarray) -> Found:
        """The projections of the rows of x."""
        return self.descended(deviation, x, steps=0, size=1.0)[0]

    def descended(
        self, deviation: Deviation, x: np.ndarray, steps: int, size: float, shifts: Any = 0.0, penalty: Any = 0.0
    ) -> tuple[Found, np.ndarray]:
        """The best point of a descent from each row, and whether that came to rest."""
        count = len(x)
        each = np.full(count, steps, np.int32), np.full(count, size), np.full((count, len(self.is_signed)), shifts)
        starts = Start._make([x, *each, np.full(count, penalty)])
        *found, has_rested = self._batched(deviation.game, starts, one_a_call=steps > 0)
        return Found(*found), has_rested.astype(bool)

    def violations(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_signed, np.maximum(values, 0), np.abs(values)).max(-1, initial=0)

    def is_feasible(self, found: Found) -> np.ndarray:
        """Up to the rounding of the player's own variables. What else stands in a constraint excuses nothing."""
        excess = np.where(self.is_signed, found.values, np.abs(found.values))
        return (excess <= max(_ROUNDING * self.players.epsilon, _LEAST_ROUNDING) * found.terms).all(-1)

    def feasible(self, found: Found) -> Found:
        return found.take(self.is_feasible(found))

    def outside(self, x: np.ndarray, projected: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """How x lies outside the player's set, less what is only rounding. It is zero for a point of the set."""
        move = x - projected
        # A clip is exact, but any other projection rounds on the scale of the whole strategy.
        is_real = np.abs(move) > _OUTSIDE * self.players.epsilon * (np.abs(x) + (0 if self.is_box else sizes))
        return np.where(is_real if self.is_box else is_real.any(), move, 0)

    def box(self, deviation: Deviation) -> np.ndarray:
        """The lower and the upper bounds, as rows, if the set is a box."""
        return self.at(deviation, np.outer([-np.inf, np.inf], np.ones(self.widest))).x

    def normals(self, deviation: Deviation, x: np.ndarray) -> np.ndarray:
        """The gradients of the constraints, as rows."""
        return np.asarray(_normals(deviation.game, x.astype(self.players.dtype)), float)

    def feasibility(self, w: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The projection of w, and which constraints it misses by more than `allowed` moves explain."""
        return jax.device_get(_feasibility.hasty()(self.problem, w, allowed.astype(w.dtype)))

    def polished(self, deviation: Deviation, starts: np.ndarray, matters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where `solve` leads from each row, and whether it converges. That is exact where descent is slow.

        Of many constraints it gets those that `matters` marks, since most of a large game's are other players' affairs.
        """
        chosen = Chosen(*(_first_of(kind, matters) for kind in (self.is_signed, ~self.is_signed)))
        compiled = _solved.hasty(has_brief_steps(self.widest + sum(map(len, chosen)), deviation.game.evaluate))
        solved = compiled if self.widest <= _LARGEST_IN_ONE_CALL else OwnGame.solved
        runs = [solved(deviation.game, jnp.asarray(x, self.players.dtype), chosen) for x in starts]
        ends, statuses = (np.array(column, float) for column in zip(*runs, strict=True))
        return ends, statuses == Status.CONVERGED


def _first_of(kind: np.ndarray, matters: np.ndarray) -> np.ndarray:
    """The indices of a kind that matter. Others fill a small count up to a power of two, so that players share code."""
    indices, count = np.flatnonzero(kind), int((kind & matters).sum())
    count = count if count > _SHARED_CODE else max(_FEW, 2 ** (count - 1).bit_length())
    return np.sort(indices[np.argsort(~matters[indices], kind="stable")[:count]])

"""The implicit step: backward Euler on the players' secant model, with no rates to tune."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lrsga_jax._game.game import Projection
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.sets import checked_slopes
from lrsga_jax._optimizers.common import is_placeholder, required_params
from lrsga_jax._optimizers.dense import check_fits, initial_estimate, matrices_of
from lrsga_jax._optimizers.implicit.estimates import FullEstimate, RecentEstimate
from lrsga_jax._optimizers.implicit.update import Continuation, advance
from lrsga_jax._optimizers.secant import InitialMatrix, check_estimate, check_memory

_MATRICES_HELD = 8  # of d × d numbers, in the state and during a step


class ImplicitLRSGAState(NamedTuple):
    """The state of `implicit_lrsga`. Only `w` and `matrices` are public."""

    count: jax.Array  # type: ignore[assignment]
    w: PyTree  # the last accepted point
    continuation: Continuation

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        """The M_i (d_i × d), one a player."""
        return matrices_of(self.continuation.estimate, self.w)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ImplicitLRSGA:
    """The optimizer as a value, so that `solve` knows its code without tracing it."""

    memory: int | None
    initial_matrix: InitialMatrix

    @classmethod
    def behind(cls, optimizer: optax.GradientTransformation) -> "ImplicitLRSGA | None":
        """If the optimizer is `implicit_lrsga` itself, and depends on no array or function of the user's."""
        method = getattr(optimizer.update, "__self__", None)
        if not isinstance(method, cls) or optimizer.init != method.init:
            return None
        return method if method.initial_matrix is None and isinstance(method.memory, int | None) else None

    def init(self, params: PyTree) -> ImplicitLRSGAState:
        if is_placeholder(params):  # only w is shaped as the parameters
            return ImplicitLRSGAState._make([0, params, 0])
        w, players = required_params(params, "implicit_lrsga")
        point = players.flatten(w)
        estimate: FullEstimate | RecentEstimate
        if self.memory is None:
            check_fits(players, _MATRICES_HELD)
            estimate = FullEstimate.start(initial_estimate(w, self.initial_matrix))
        else:
            estimate = RecentEstimate.start(point, check_memory(self.memory, players))
        # The caller may donate the parameters and the state together, so no two leaves may share a buffer.
        return jax.tree.map(jnp.copy, ImplicitLRSGAState(jnp.int32(0), w, Continuation.blank(point, estimate)))

    def update(
        self,
        updates: PyTree,
        state: ImplicitLRSGAState,
        params: PyTree = None,
        *,
        projection_fn: Projection | None = None,
        **extra_args: object,
    ) -> tuple[PyTree, ImplicitLRSGAState]:
        required_params(params, "implicit_lrsga")
        players = Players.of(state.w)
        point = players.flatten(params, "params")
        gradient = players.flatten(updates, "The gradient")
        sets = _sets(players, projection_fn)
        now, target = advance(sets, state.continuation, state.count, point, gradient, self.initial_matrix is not None)
        state = ImplicitLRSGAState(optax.safe_increment(state.count), players.unflatten(now.x), now)
        return players.unflatten(target - point), state


def _sets(players: Players, projection_fn: Projection | None) -> Sets:
    """Nothing is known of the user's projection: it may be more than a box, and its derivative may be untrue."""
    if projection_fn is None:
        return Sets(players, lambda x: x, np.zeros(players.dimension, bool), None)

    def project(x: jax.Array) -> jax.Array:
        return players.flatten(projection_fn(players.unflatten(x)), "The result of projection_fn")

    slopes_at = functools.partial(functools.partial, checked_slopes, project)
    return Sets(players, project, np.ones(players.dimension, bool), slopes_at)


def implicit_lrsga(
    *, memory: int | None = None, initial_matrix: InitialMatrix = None
) -> optax.GradientTransformationExtraArgs:
    """Gradient play by backward Euler steps on a secant estimate M of the game Jacobian. It has no rates.

    From the last accepted point w, it tries the z with

        z = P(w − η G⁻¹ (F(w) + M (z − w))),

    where the diagonal G evens out the game's scales. The model's error at z decides whether z is accepted, and
    sets the next η. Each update takes one gradient and leads to the next point to evaluate: a trial, or a probe
    close to w. So the parameters may stand on a trial that will be rejected, and `state.w` is the best answer so
    far. At the end, the two come to rest together. F needs no derivative, but it must not be noisy.

    With strategy sets, start inside them and call `update(gradient, state, params, projection_fn=P)`, with the
    plain gradient. `P(w)` projects each player onto their own set.

    Args:
        memory: `None` keeps M in full, at O(d³) a step. With `m`, M is fitted to the last m pairs; 20 is good.
        initial_matrix: The stacked M at the start, for the dense form: a d × d array, or a function of the start
            such as `game.jacobian`. With `None`, probes measure it.

    Reference:
        This library's own. Its relatives are pseudo-transient continuation (Kelley and Keyes, 1998), Broyden's
        method, Josephy's Newton method and Robinson's normal map.

    Example:
        >>> game, optimizer = lrsga.games.bilinear(), lrsga.implicit_lrsga()
        >>> w, state, update = game.w0, optimizer.init(game.w0), jax.jit(optimizer.update)
        >>> for _ in range(20):
        ...     updates, state = update(game.gradient(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(optax.tree.norm(state.w) < 1e-6)
        True
    """
    check_estimate(memory, initial_matrix)
    method = ImplicitLRSGA(memory, initial_matrix)
    return optax.GradientTransformationExtraArgs(method.init, method.update)

"""A second try for a game with own constraints, where play fails for want of unequal multipliers.

If two players own copies of one constraint, play moves both multipliers alike. So it can reach only one point of the
continuum of equilibria, and there may be none with such multipliers. Least squares is drawn to any root, and needs none
to be isolated. It searches from the start, on the host. The run then begins again at the root, so its own test still
decides.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

from lrsga_jax._common.linear import positive
from lrsga_jax._game.jacobian import flat_gradient, linearize
from lrsga_jax._game.players import PyTree
from lrsga_jax._game.problem import Problem
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units, natural_sizes
from lrsga_jax._jaxpr.xla import Compiled

LARGEST = 400  # variables and multipliers, since the search is dense
_MOST_EVALUATIONS = 200
_NEEDED_DIGITS = 0.35  # at a root, the errors are within ε to this power


def root_near_start(problem: Problem, end: PyTree) -> PyTree | None:
    """A stationary x, if the search finds one. Play has ended at `end`, and shown the sizes of the strategies."""
    start, units, box = _beginning(problem, end)
    epsilon = problem.players.epsilon

    def at(move: np.ndarray, function: Compiled[jax.Array]) -> np.ndarray:
        found = function(start / units.variable + move.astype(start.dtype), problem, units)
        return np.nan_to_num(np.asarray(found, float), posinf=0, neginf=0)

    errors, slopes = (functools.partial(at, function=function) for function in (Compiled(_errors), _slopes))
    found = least_squares(errors, np.zeros(len(start)), slopes, max_nfev=_MOST_EVALUATIONS)
    if not np.linalg.norm(found.fun) <= epsilon**_NEEDED_DIGITS:
        return None
    x = start + found.x * units.variable
    for bound in box:  # the smooth function leaves a variable beside a bound that holds it, and not on it
        x = np.where(abs(x - bound) <= epsilon**_NEEDED_DIGITS * units.variable, bound, x)
    return problem.players.unflatten(jnp.asarray(x))


@Compiled
def _beginning(problem: Problem, end: PyTree) -> tuple[jax.Array, Units, tuple[jax.Array, jax.Array]]:
    """The start with multipliers of zero, the game's units there, and the bounds."""
    sets = Sets.of(problem)
    start = sets.project(jnp.where(sets.is_multiplier, 0, problem.players.flatten(problem.join(problem.w0))))
    sizes = jnp.where(sets.is_multiplier, 0, jnp.fmax(abs(start), abs(problem.players.flatten(end))))
    _, gradient, jacobian = linearize(problem, start, sizes)
    variable = sets.widest(natural_sizes(jacobian, sizes, abs(gradient)))
    row = sets.widest(positive(jnp.maximum(jacobian.spread(variable), abs(gradient))))
    return sets.inside(start), Units(variable, row), problem.box


def _errors(scaled: jax.Array, problem: Problem, units: Units) -> jax.Array:
    """Zero at stationary points. Bounds enter by the function of Fischer and Burmeister, whose square is smooth."""
    players = problem.players
    lower, upper = problem.box

    def least(room: jax.Array, force: jax.Array) -> jax.Array:
        """It has the sign of the smaller of the two, and is the force where the room is infinite."""
        is_bounded = jnp.isfinite(room)
        room = jnp.where(is_bounded, room, 0)
        return jnp.where(is_bounded, room + force - jnp.sqrt(room**2 + force**2 + players.epsilon**2), force)

    x = scaled * units.variable
    w, multipliers = problem.split(players.unflatten(x))
    gradient = flat_gradient(problem)(players.flatten(problem.join(problem.unconstrained().project(w), multipliers)))
    force = Sets.of(problem).rows(x, gradient, units.metric) / units.row
    in_box = least(scaled - lower / units.variable, -least(upper / units.variable - scaled, -gradient / units.row))
    return jnp.where(problem.is_mixed, force, in_box)


_slopes = Compiled(jax.jacfwd(_errors))

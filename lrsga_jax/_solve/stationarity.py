"""Is this point near a stationary one? One test decides, from F and H there, whatever method led to it.

It is if Newton's step is no longer than is allowed in any variable, and F bears that step out.

- **The step is damped by the rounding of F.** A residual that is only rounding then asks for no long step, even where H
  is singular, as along a curve of equilibria. Each row has its own terms, so a large one excuses no other.
- **F is evaluated beyond the step.** Beside a pole or on a steep stretch H is huge and the step is tiny, but F does not
  change as H promises.
- **A row that has vanished with its slope, and is alive elsewhere, lies on a plateau.** Nothing is known there.

All of this runs on JAX's arrays, and for a sparse H on NumPy's.
"""

from typing import NamedTuple

from lrsga_jax._common.linear import Array, VectorFn, map_rows, namespace, positive, uneven
from lrsga_jax._game.jacobian import Linearization, System, newton_step
from lrsga_jax._game.reason import Reason
from lrsga_jax._game.residual import Residual, Sets
from lrsga_jax._game.scaling import Units
from lrsga_jax._optimizers.implicit.control import ROUNDING

SPACINGS = 3  # of its terms, within which a row is surely rounding
EVALUATIONS = 4  # of F, besides those for H
_SPACINGS_OF_CHANGE = 200  # of what the run has changed a row by, within which the rest may be rounding
_BEYOND = 4  # times Newton's step, where F is evaluated
_RESOLVED = 1000  # spacings of a variable, which is a move that no rounding of F hides


class Stationarity(NamedTuple):
    excess: Array  # Newton's step over what is allowed, or infinity if F belies it. The test passes up to 1.
    is_plateau: Array
    worst: Array  # the coordinate that is furthest off
    step: Array  # Newton's, to be subtracted


def stationarity(
    sets: Sets,
    local: Linearization,
    gradient_at: VectorFn,
    allowed: Array,
    start: Array,
    reason: Array = Reason.LOST,
    damping: Array = 0.0,
    knows_zeros: bool = False,
) -> Stationarity:
    """`start` is where the run began. `reason` is `FLOOR` or `STUCK` if Newton's steps have failed from here, and
    `LOST` if none have been tried. More `damping`, as a share of H, is for a caller that wants only the step.

    A caller `knows_zeros` if each variable within `allowed` of zero belongs there. Only then does its noise damp the
    step. Otherwise it may be in tiny units, and would excuse any error in the others.
    """
    x, gradient, jacobian = local
    xp = namespace(x)
    epsilon = sets.players.epsilon
    sizes = sets.widest(xp.maximum(abs(x), allowed))
    residual = local.residual(sets, sizes)
    rows = abs(residual.rows)
    reach = jacobian.spread(allowed)
    rounding = _rounding(sets, local, residual, reach, start, reason)
    # A variable that has reached zero, and is not 0, holds nothing but rounding.
    dust = xp.minimum(allowed, epsilon**0.5)
    noise = rounding + jacobian.spread(xp.where((abs(x) <= dust) & (x != 0), dust, 0))
    if knows_zeros:
        rounding = noise
    row = positive(rounding + reach)
    slopes = sets.slopes_at and sets.slopes_at(residual.lifted, sizes)
    system = System(Units(allowed, row), (rounding + (epsilon + damping) * row) / allowed, residual.stiffness, slopes)
    step = newton_step(jacobian, system, jacobian.factorise(system)[0], residual.rows)
    lengths = xp.where((rows <= rounding).all(), 0, xp.where(xp.isnan(step), xp.inf, abs(step) / allowed))

    is_flat = sets.widest(abs(gradient) + reach) == 0
    clearly = xp.maximum(allowed, epsilon * xp.where(is_flat & (x == 0), 1, _RESOLVED * sizes))
    # The first probe follows the step. It may move some variables by less than their spacing, so the second moves all.
    beyond = x - _BEYOND * xp.where(abs(step) <= allowed, step, 0)
    around = x - xp.where(step > 0, 1, -1) * uneven(x) * clearly
    elsewhere = xp.where(is_flat.any(), uneven(x) * xp.minimum(sizes, 1) / 100, x)

    def probed(point: Array) -> Array:
        projected = sets.project(point)
        there = gradient_at(xp.where(sets.is_mixed, sets.short_of(projected, x), projected))
        return xp.stack([abs(there), sets.rows(point, there, residual.stiffness)])

    forces, residuals = map_rows(probed, xp.stack([beyond, around, start, elsewhere])).swapaxes(0, 1)
    onwards = residuals[:2] * xp.sign(residual.rows)[None]
    has_turned = ((onwards < 0) | (onwards > 2 * rows[None])).any(0)  # or has been swamped by the other variables
    # Rounding need not turn where H promises no change, as along a curve of equilibria, or by chance among many rows.
    promised = abs(system.free(jacobian.times(system.free(around - x))))
    is_borne_out = sets.widest(has_turned) | (rows == 0) | ((rows <= noise) & (promised <= _RESOLVED * rows))
    # Across a pole F turns too. But the row has grown on the way there, and fades where H promises a far larger one.
    is_pole = (rows > abs(residuals[1:3]).max(0)) & (residuals[1] != 0) & (promised > _BEYOND * rows)
    # A row that is dead everywhere belongs to a variable that nobody cares about.
    is_dead = is_flat & (forces[1] <= xp.finfo(x.dtype).tiny / epsilon)
    is_plateau = is_dead & ((forces[2:] > 0).any(0) | is_dead.all())
    is_unknown = is_plateau | is_pole | ~is_borne_out | ~xp.isfinite(gradient)
    excess = xp.where(is_unknown & (lengths <= 1).all(), xp.inf, lengths)
    return Stationarity(excess.max(), is_plateau.any(), excess.argmax().astype("int32"), step)


def _rounding(sets: Sets, local: Linearization, residual: Residual, reach: Array, start: Array, reason: Array) -> Array:
    """How much of each row may be put down to rounding.

    An F that cancels large constants, as the gradient of a softmax does, rounds far more than its terms show. So a row
    gets the benefit of the doubt as far as the run has earned it: by bringing the row down from a much larger value,
    or by Newton steps that failed to remove it. A constraint never does, since no step removes what is left of one that
    is infeasible either.
    """
    x, _, jacobian = local
    xp = namespace(x)
    epsilon = sets.players.epsilon
    doubted = _SPACINGS_OF_CHANGE * epsilon * xp.minimum(abs(jacobian.times(x - start)), residual.terms)
    doubted = xp.where(reason == Reason.LOST, doubted, 0)
    doubted = xp.where(reason == Reason.FLOOR, ROUNDING * epsilon * residual.terms, doubted)
    doubted = xp.where(reason == Reason.STUCK, reach, doubted)
    return 2 * SPACINGS * epsilon * residual.terms + xp.where(sets.is_multiplier, 0, doubted)

"""The two rules of pseudo-transient continuation: `judged` accepts a step, and `watched` ends a run.

The exact step and `implicit_lrsga` share them, and docs/solver.md has them as pseudocode. Everything is judged row by
row or in the game's own units, so a player whose loss is tiny counts as much as any other. All of this runs on JAX's
arrays, and for a sparse H on NumPy's.
"""

from typing import NamedTuple

from lrsga_jax._common.linear import Array, namespace, one_norm, positive
from lrsga_jax._game.reason import Reason, first_of
from lrsga_jax._optimizers.implicit.step import Model, Step

ACCEPTED = 0.7  # the largest error of a step. Below 1, a step brings the run closer than it misleads it.
_SHRINK = 0.25  # the least factor of η
_GROW_AFTER_REJECTION = 2.0
_TINY_STEP = 1e-3  # as a share of each variable's size. If even this fails, F has jumped.
_LEAP_EVERY = 24  # trials without a record
_LEAP_RATE = 1e3
# The least damping, in spacings. Where H is singular and F is not zero, play runs off at this pace at most, and is
# stopped before F looks like the rounding of so large an x.
_LEAST_DAMPING = 100
ROUNDING = 500  # spacings of its terms, up to which a row that no step removes may be rounding
_FAINT = 100  # spacings of the largest that a row has been, to which it must fall on a tail
_FAR_OUT = 100  # times the size of the start
_ESCAPE = 1e15  # the growth of x at which play has run away
# Trials without a record, after which a run ends:
QUIET = 8  # if all that is left may be rounding
_FADED = 16  # if the rest has faded on a tail
_PATIENCE = 300  # otherwise


class Pace(NamedTuple):
    """How boldly η follows the errors. An H that is only estimated calls for more care."""

    aimed_at: float  # the error
    growth: tuple[float, float]  # the largest factor of η: at first, and once the steps are Newton's anyway
    patience: float  # the share of its trials so far that a run waits longer for a record
    may_end_on_tail: bool = True  # whether trials that fail there show that nothing is left to resolve


class Course(NamedTuple):
    """What a run remembers of its way."""

    start: Array
    first_force: Array  # the largest entry of F there
    rate: Array  # η of the next step
    was_accepted: Array  # the last trial
    reaction: Array  # of the sets at x
    peak: Array  # the largest that each variable has been
    largest: Array  # that each row of the residual has been
    least: Array  # that it has been since, up to a factor of 2
    trials: Array
    idle: Array  # trials since a row has set a record, by halving that
    quiet: Array  # how many of those in a row had nothing left that a step could remove
    reason: Array

    @classmethod
    def first(cls, x: Array, gradient: Array) -> "Course":
        xp = namespace(x)
        zeros = xp.zeros_like(x)
        count = xp.int32(0)
        rate = xp.ones((), x.dtype)
        return cls(
            start=x,
            first_force=abs(gradient).max(),
            rate=rate,
            was_accepted=rate > 0,
            reaction=-gradient,
            peak=abs(x),
            largest=zeros,
            least=zeros,
            trials=count,
            idle=count,
            quiet=count,
            reason=xp.int32(Reason.RUNNING),
        )


def judged(
    course: Course, model: Model, step: Step, correction: Array, is_sound: Array, pace: Pace, epsilon: float
) -> tuple[Course, Array]:
    """Accept or reject a trial, and set the next η. Also gives the trial's error.

    The error is the correction that the step would have needed, over its length. A trial is not *sound* if no step was
    found, or F is not finite there, or has vanished.
    """
    xp = namespace(model.x)
    move = (step.point - model.x) / model.units.variable
    correction = correction / model.units.variable
    length = one_norm(move)
    error = one_norm(correction) / positive(length)
    error = xp.where(is_sound & (error < xp.inf), error, xp.inf)
    # Across a jump of F the model fails however short the step is. Play goes on if it still points forwards.
    is_tiny = (abs(step.point - model.x) <= _TINY_STEP * model.sizes).all()
    crosses = is_tiny & (((move - correction) * move).sum() > 0)
    # Play can slide along such a jump for ever. So a run that sets no record takes a long step on trust now and then.
    turn = xp.where(course.quiet == 0, course.idle % _LEAP_EVERY, 0)
    is_trusted = turn == _LEAP_EVERY - 1
    is_accepted = (error <= ACCEPTED) | (is_sound & (crosses | is_trusted))

    growth = xp.where(course.was_accepted, xp.clip(pace.growth[0] * step.rate, *pace.growth), _GROW_AFTER_REJECTION)
    rate = step.rate * xp.clip(pace.aimed_at / xp.maximum(error, pace.aimed_at / growth), _SHRINK, growth)
    # While η is large the step hardly depends on it, so after a rejection go to where it does.
    push = model.size_of(model.gradient + step.reaction)
    rate = xp.where(~is_accepted & (length > 0) & (push > 0), xp.minimum(rate, length / (2 * positive(push))), rate)
    rate = xp.where(is_tiny & (turn == _LEAP_EVERY - 2), _LEAP_RATE, rate)
    course = course._replace(
        rate=xp.clip(rate, epsilon**2, 1 / (_LEAST_DAMPING * epsilon * model.steepness)),
        was_accepted=is_accepted,
        reaction=xp.where(is_accepted, step.reaction, course.reaction),
        peak=xp.where(is_accepted, xp.maximum(course.peak, abs(step.point)), course.peak),
    )
    return course, error


def watched(course: Course, x: Array, rows: Array, rounding: Array, pace: Pace, epsilon: float) -> Course:
    """Keep the records of the residual's `rows` at the accepted point x, and end a run that sets no more.

    `rounding` is one spacing of each row's terms. A run that ends at the `FLOOR` still has to pass the test of
    stationarity.
    """
    xp = namespace(x)
    sizes = abs(rows)
    first_size = abs(course.start).max()
    is_record = sizes < course.least / 2
    largest = xp.maximum(course.largest, sizes)
    # A record counts while the row is above its rounding, and is not about to underflow.
    has_progressed = (is_record & (course.least > rounding + xp.finfo(x.dtype).tiny ** 0.9)).any()
    # On a tail, as of softmax logits, F and H fade together while play points outwards.
    has_faded = (sizes <= _FAINT * epsilon * largest) & (rounding <= epsilon**1.5 * largest)
    is_on_tail = has_faded & (rows * (x - course.start) <= 0) & (abs(x).max() > first_size)
    is_rounding = sizes <= ROUNDING * rounding
    idle = xp.where(has_progressed, 0, course.idle + 1)
    quiet = xp.where(has_progressed | ~(is_rounding | is_on_tail).all(), 0, course.quiet + 1)
    longer = xp.ceil(pace.patience * xp.asarray(course.trials, "float32")).astype("int32")
    is_at_floor = (quiet >= QUIET + longer) & is_rounding.all()
    # Far enough out, any residual looks like rounding. So a run that has gone far out must have brought it down.
    has_fallen = sizes.max() <= epsilon ** (1 / 3) * course.first_force
    is_outgrown = is_at_floor & (abs(x).max() > _FAR_OUT * first_size) & ~has_fallen
    reason = first_of(
        {
            Reason.UNDEFINED: ~xp.isfinite(sizes).all(),
            Reason.ESCAPED: is_outgrown | (abs(x).max() / _ESCAPE > xp.maximum(first_size, 1)),
            Reason.STUCK: idle >= _PATIENCE + longer,
            Reason.FLOOR: is_at_floor,
            Reason.TAIL: pace.may_end_on_tail & (quiet >= _FADED + longer),
        }
    )
    # On a tail H may be singular and the rounding of F one-sided, and x would drift as fast as η allows.
    rate = xp.where((is_on_tail & ~is_rounding).any(), xp.minimum(course.rate, epsilon**-0.25), course.rate)
    least = xp.where(is_record | (sizes > 2 * course.largest), sizes, course.least)
    return course._replace(
        rate=rate, largest=largest, least=least, trials=course.trials + 1, idle=idle, quiet=quiet, reason=reason
    )

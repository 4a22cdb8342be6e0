"""One update of the implicit step, in flat coordinates: learn from the last evaluation, then choose the next.

An optax optimizer sees one evaluation of F at a time. Each is either a *trial*, the end of a proposed step, or a
*probe* close to the accepted point. Probes come in *surveys*. In a small game a survey moves each variable in turn, and
so measures M. In a large one, or in limited memory, a few random moves measure only how steep each row is.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.linear import positive, select
from lrsga_jax._game import scaling
from lrsga_jax._game.reason import Reason, first_of
from lrsga_jax._game.residual import Sets
from lrsga_jax._game.scaling import Units
from lrsga_jax._optimizers.implicit import control
from lrsga_jax._optimizers.implicit.control import Course, Pace
from lrsga_jax._optimizers.implicit.estimates import FullEstimate, RecentEstimate
from lrsga_jax._optimizers.implicit.step import Model, Step, newton_on_model, search

_SMALL_GAME = 128  # variables, up to which a survey measures all of M
_RANDOM_PROBES = 16  # among many rows, some would respond weakly to fewer by chance
_CHANCE = 2.0  # the factor by which they may still misjudge a row
_BLOCKED = 10  # a probe that the sets shorten by this factor goes the other way
_CLEAR_MOVE = 8  # spacings of x, from which a pair says something about H
_ABSURD = 100.0  # an error so large that the pair says nothing about H at x
_LOST = 5  # rejections in a row, after which M is measured again
_STALE = 3  # and it is once the trials since have cost this many surveys
_FIRST_RATE_WITHOUT_M = 0.1  # that step is plain gradient play
_KEPT_RATES = 1e-2, 1e3  # the range of η after M has been measured
_PACE = Pace(aimed_at=0.5, growth=(10, 10), patience=0)
# In limited memory M stays wrong, so the error does not fall as the run goes on, and trials fail short of a far root.
_LIMITED_PACE = Pace(aimed_at=0.33, growth=(10, 10), patience=0.25, may_end_on_tail=False)


class Continuation(NamedTuple):
    """Where the pseudo-transient continuation stands between two updates."""

    x: jax.Array  # the last accepted point
    gradient: jax.Array
    estimate: FullEstimate | RecentEstimate
    units: Units
    course: Course
    step: Step  # the last one proposed
    probes_left: jax.Array  # of the present survey
    responses: jax.Array  # the largest change of each row in that survey
    trials: jax.Array  # since that survey
    rejections: jax.Array  # in a row
    is_fresh: jax.Array  # whether that survey was made at this x

    @classmethod
    def blank(cls, x: jax.Array, estimate: FullEstimate | RecentEstimate) -> "Continuation":
        zeros = jnp.zeros_like(x)
        course = Course.first(x, zeros)
        step = Step.blank(x, estimate, course.rate)
        count = course.idle
        return cls(x, zeros, estimate, Units(zeros + 1, zeros + 1), course, step, count, zeros, count, count, count > 0)

    @property
    def is_full(self) -> bool:
        return isinstance(self.estimate, FullEstimate)

    @property
    def pace(self) -> Pace:
        return _PACE if self.is_full else _LIMITED_PACE

    @property
    def measures_m(self) -> bool:
        return self.is_full and len(self.x) <= _SMALL_GAME

    @property
    def survey_length(self) -> int:
        return len(self.x) if self.measures_m else _RANDOM_PROBES

    @property
    def sizes(self) -> jax.Array:
        """A variable that has never left zero takes the size of the largest."""
        peak = self.course.peak
        floor = jnp.minimum(jnp.where(peak > 0, peak, positive(peak.max())), 1)
        return jnp.where(abs(self.x) >= floor, abs(self.x), floor)  # `maximum` would split the derivative at a tie

    @property
    def model(self) -> Model:
        speed = (abs(self.gradient) / self.units.row).sum() / (self.sizes / self.units.variable).sum()
        steepness = jnp.maximum(
            self.estimate.steepness(self.units), jnp.maximum(speed, jnp.finfo(self.x.dtype).eps ** 2)
        )
        return Model(self.x, self.gradient, self.estimate, self.units, self.sizes, steepness)

    def rounding(self, sets: Sets) -> jax.Array:
        """One spacing of each row's terms."""
        allowed = scaling.allowed_without_rates(
            sets, self.x, self.course.start, self.units.variable, aim=0, is_low=False
        )
        spread = self.estimate.spread(allowed)
        if not self.is_full:  # a survey empties this estimate, and measures the units
            spread = jnp.maximum(spread, self.units.metric * allowed)
        return spread / 2 + sets.players.epsilon * abs(self.gradient)


def advance(
    sets: Sets, now: Continuation, count: jax.Array, point: jax.Array, gradient: jax.Array, is_given: bool
) -> tuple[Continuation, jax.Array]:
    """Take in F at `point`, and give the next point. `is_given` says that M starts from the user's matrix."""
    rests = now.course.reason != int(Reason.RUNNING)
    # A run that rests wakes when the game or the point has been changed under it.
    begins = (count == 0) | (rests & ~(abs(gradient - now.gradient) <= control.ROUNDING * now.rounding(sets)).all())
    is_probe = ~begins & ~rests & (now.probes_left > 0)
    is_trial = ~begins & ~rests & ~is_probe
    now = _learn(sets, now, point, gradient, is_probe, is_trial)

    reason = first_of({Reason.UNDEFINED: ~jnp.isfinite(gradient).all(), Reason.FLOOR: ~gradient.any()})
    course = Course.first(point, gradient)._replace(reason=reason)
    now = select(begins, now._replace(x=point, gradient=gradient, course=course), now)
    is_seeded = (count == 0) & is_given
    is_surveyed = (is_probe & (now.probes_left == 0)) | is_seeded
    now = _after_survey(sets, now, is_surveyed, has_m=is_seeded | now.measures_m)

    plans = is_trial | is_surveyed
    step = _differentiable_search(sets, now.model, now.course.rate, now.course.reaction, plans)
    rows = now.gradient + jnp.where(step.is_found, step.reaction, 0)
    course = control.watched(now.course, now.x, rows, now.rounding(sets), now.pace, sets.players.epsilon)
    now = now._replace(step=step, course=select(plans, course, now.course))

    # Before the run rests, a survey also checks that M does not make the residual look like rounding.
    is_stale = (now.rejections >= _LOST) | (now.course.quiet == control.QUIET // 2)
    is_stale |= now.measures_m & (now.trials >= _STALE * now.survey_length + 10)
    surveys = (begins & ~is_seeded) | (is_trial & is_stale & ~now.is_fresh)
    now = now._replace(
        estimate=now.estimate.doubted(surveys | is_surveyed, forgets=surveys),
        probes_left=jnp.where(surveys, now.survey_length, now.probes_left),
        responses=jnp.where(surveys, 0, now.responses),
    )
    target = jax.lax.cond(now.probes_left > 0, lambda: _probe(sets, now), lambda: step.point)
    is_moving = (now.course.reason == int(Reason.RUNNING)) & (step.is_found | (now.probes_left > 0))
    return now, jnp.where(is_moving, target, now.x)


def _learn(
    sets: Sets, now: Continuation, point: jax.Array, gradient: jax.Array, is_probe: jax.Array, is_trial: jax.Array
) -> Continuation:
    """Judge a trial or note a probe, and fold either into M."""
    model = now.model
    epsilon = sets.players.epsilon
    is_finite = jnp.isfinite(gradient).all() & jnp.isfinite(point).all()
    move = jnp.where(is_finite, point - now.x, 0)
    change = jnp.where(is_finite, gradient - now.gradient, 0)
    is_judged = is_trial & now.step.is_found
    correction = model.correction(sets, now.step, jnp.where(is_judged, change - now.estimate.times(move), 0))
    # A long step onto a spot where all of F is zero has met a plateau, and not a root.
    is_sound = is_judged & is_finite & (gradient.any() | (abs(move) <= 1e-3 * model.sizes).all())
    # Later transformations may have changed the update, so the trial is wherever it has led.
    step = now.step._replace(point=now.x + move)
    course, error = control.judged(now.course, model, step, correction, is_sound, now.pace, epsilon)
    is_accepted = is_trial & course.was_accepted

    is_clear = (abs(move) > _CLEAR_MOVE * epsilon * (abs(now.x) + epsilon * model.sizes)).any()
    # A long step that failed knows less about H than the probes that were just made.
    teaches = is_trial & (error < _ABSURD) & (is_accepted | ~now.is_fresh)
    return now._replace(
        x=jnp.where(is_accepted, point, now.x),
        gradient=jnp.where(is_accepted, gradient, now.gradient),
        estimate=now.estimate.absorbed(move, change, now.units, is_clear & (teaches | (is_probe & now.measures_m))),
        course=select(is_trial, course, now.course),
        probes_left=now.probes_left - is_probe.astype(jnp.int32),
        responses=jnp.where(is_probe, jnp.maximum(now.responses, abs(change)), now.responses),
        trials=now.trials + is_trial.astype(jnp.int32),
        rejections=jnp.where(is_accepted, 0, now.rejections + is_trial.astype(jnp.int32)),
        is_fresh=now.is_fresh & ~is_accepted,
    )


def _after_survey(sets: Sets, now: Continuation, has_ended: jax.Array, has_m: jax.Array) -> Continuation:
    """Take new units from a survey that has just ended."""

    def measured() -> Units:
        sizes = _even(now.sizes)
        metric = now.responses / (_probe_length(sets) * sizes)
        metric = _beyond_chance(jnp.where(metric > 0, metric, positive(metric.max())))
        variable = _beyond_chance(sizes)
        # The part of F that the sets take up moves nothing, and would slow a flat row to a crawl. A small share of it
        # still counts, or x − ηF/G would lie so far out that its projection lost the digits of x.
        residual = sets.rows(now.x, now.gradient, sets.shared(metric, now.x))
        force = jnp.maximum(abs(residual), _probe_length(sets) * abs(now.gradient))
        units = scaling.cautious(Units(variable, variable * metric), force, now.sizes)
        if now.is_full:
            units = select(has_m, scaling.balanced_units(sets, now.estimate, now.gradient, now.sizes), units)
        return scaling.evened(units)

    rate = jnp.where(has_m, jnp.clip(now.course.rate, *_KEPT_RATES), _FIRST_RATE_WITHOUT_M)
    zero = jnp.zeros_like(now.trials)
    renewed = now._replace(course=now.course._replace(rate=rate), trials=zero, rejections=zero, is_fresh=has_m)
    return select(has_ended, renewed, now)._replace(units=jax.lax.cond(has_ended, measured, lambda: now.units))


def _even(sizes: jax.Array) -> jax.Array:
    """Sizes in which a variable that happens to stay near zero does not count as a small one."""
    floor = jnp.minimum(1, sizes.max())
    return jnp.where(sizes >= floor, sizes, floor)  # `maximum` would split the derivative at a tie


def _beyond_chance(values: jax.Array) -> jax.Array:
    """Each value moved towards their mean, as far as chance may explain the difference."""
    logarithms = jnp.log(values)
    return jnp.exp(logarithms - jnp.clip(logarithms - logarithms.mean(), -jnp.log(_CHANCE), jnp.log(_CHANCE)))


def _probe_length(sets: Sets) -> float:
    """As a share of a variable's size. It is generous, since that size is only guessed."""
    return sets.players.epsilon ** (1 / 3)


def _probe(sets: Sets, now: Continuation) -> jax.Array:
    if now.measures_m:
        is_moved = jnp.arange(len(now.x), dtype=jnp.int32) == len(now.x) - now.probes_left
        move = _probe_length(sets) * jnp.where(is_moved, now.sizes, 0)
        forwards, backwards = jax.lax.map(sets.project, jnp.stack([now.x + move, now.x - move]))
        return jnp.where(((forwards - now.x) * _BLOCKED < move).any(where=is_moved), backwards, forwards)
    key = jax.random.key(now.probes_left, impl="threefry2x32")
    signs = jax.random.uniform(key, now.x.shape, now.x.dtype, -1, 1)
    return sets.project(now.x + _probe_length(sets) * (signs + jnp.sign(signs)) / 2 * _even(now.sizes))


def _differentiable_search(sets: Sets, *inputs: Model | jax.Array) -> Step:
    """Reverse mode cannot pass the loops of `search`, and one Newton step from its root has the same derivative."""
    find = jax.custom_jvp(functools.partial(search, sets))

    @find.defjvp
    def find_jvp(primals: tuple, tangents: tuple) -> tuple[Step, Step]:
        found = find(*primals)
        retreat = found.rate / primals[1]

        def polished(model: Model, rate: jax.Array, *_: jax.Array) -> Step:
            return newton_on_model(sets, model, rate * retreat, found.lifted, None)[0]

        return found, jax.jvp(polished, primals, tangents)[1]

    return find(*inputs)

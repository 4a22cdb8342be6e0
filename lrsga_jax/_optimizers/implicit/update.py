"""One update of the implicit step, in flat coordinates: learn from the last evaluation, then choose the next.

Each evaluation of F is either a *trial*, the end of a proposed step, or a *probe* close to the accepted point. A trial
is accepted or rejected by how well the model foresaw it. Probes come in *surveys*, which measure M, the scales, or
whether the point is as stationary as the model says. Since one update sees one evaluation, the state remembers which.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import PyTree
from lrsga_jax._common.linear import diagonal, is_large, one_norm, select
from lrsga_jax._optimizers.implicit import control, scales
from lrsga_jax._optimizers.implicit.control import History, Verdict
from lrsga_jax._optimizers.implicit.estimates import Estimate, FullEstimate
from lrsga_jax._optimizers.implicit.model import Model, Step, Stepper
from lrsga_jax._optimizers.implicit.scales import Rounding, Scales, even_sizes
from lrsga_jax._optimizers.implicit.survey import SMALL_GAME, Kind, Survey, next_probe

_TINY_MOVE = 1e-3  # as a share of a variable's size
_CLEAR_MOVE = 8  # spacings of w, from which a pair says something about H
_WORTH_MEASURING = 16  # spacings of the backward error, below which a better M cannot help
_CONFIRMED = 30  # a check confirms a point whose backward error is this far below a probe's length
_CONCAVE = 10  # a loss counts as curving down when its curvature is below −G over this
_FIRST_RATE_WITHOUT_M, _KEPT_RATES = 0.1, (1e-2, 1e3)  # η after a survey
_BRANCHES_PAY_FROM = 17  # variables. In a smaller game, a branch costs more to compile than the work that it saves.


class Search(NamedTuple):
    w: jax.Array  # the last accepted point
    gradient: jax.Array
    reaction: jax.Array  # of the sets there
    peak: jax.Array  # the largest |w| so far
    estimate: Estimate
    scales: Scales
    rate: jax.Array
    step: Step  # the last one proposed
    survey: Survey
    history: History
    is_fresh: jax.Array  # M was measured at this w
    distance: jax.Array
    verdict: jax.Array

    @classmethod
    def blank(cls, w: jax.Array, estimate: Estimate) -> "Search":
        zeros, ones, zero = jnp.zeros_like(w), jnp.ones_like(w), jnp.zeros((), w.dtype)
        return cls(
            w=w,
            gradient=zeros,
            reaction=zeros,
            peak=zeros,
            estimate=estimate,
            scales=Scales(variable=ones, row=ones),
            rate=jnp.ones_like(zero),
            step=Step.blank(w, estimate),
            survey=Survey.blank(w),
            history=History.start(jnp.int32(0), zero, zero),
            is_fresh=jnp.array(False),
            distance=jnp.full_like(zero, jnp.inf),
            verdict=jnp.int32(Verdict.SEARCHING),
        )

    @property
    def model(self) -> Model:
        return Model(self.w, self.gradient, self.estimate, self.scales, scales.typical_sizes(self.w, self.peak))

    @property
    def is_resting(self) -> jax.Array:
        return self.verdict >= int(Verdict.FLOOR)


def advance(
    search: Search, stepper: Stepper, count: jax.Array, point: jax.Array, gradient: jax.Array, is_given: bool
) -> tuple[Search, jax.Array]:
    """Take in F at `point`, and give the next point. `is_given` says that M starts from the user's matrix."""
    begins = (count == 0) | _wakes(search, stepper, gradient)
    probed = ~begins & ~search.survey.is_a(Kind.NONE)
    tried = ~begins & ~probed & ~search.is_resting & search.step.found

    search = _learn(search, stepper, point, gradient, probed, tried)
    search = _begin(search, count, point, gradient, begins)
    ended = jnp.where(probed & search.survey.is_complete, search.survey.kind, int(Kind.NONE))
    seeded = (count == 0) & is_given
    search = _rescale(search, stepper, jnp.where(seeded, int(Kind.JACOBIAN), ended), count)

    plans = ((ended != int(Kind.NONE)) | (~probed & ~begins) | seeded) & ~search.is_resting
    search, kind = _plan(search, stepper, count, plans, ended == int(Kind.CHECK))
    is_full = isinstance(search.estimate, FullEstimate)
    opening = Kind.JACOBIAN if is_full and len(point) <= SMALL_GAME else Kind.SCALES
    kind = jnp.where(search.is_resting, int(Kind.NONE), jnp.where(plans, kind, int(opening)))
    survey = select(plans | begins, search.survey._replace(kind=kind, done=jnp.zeros_like(kind)), search.survey)
    forgets = (survey.done == 0) & (survey.is_a(Kind.JACOBIAN) | survey.is_a(Kind.SCALES))
    search = search._replace(survey=survey, estimate=search.estimate.renewed(forgets, ended == int(Kind.JACOBIAN)))

    def probe() -> jax.Array:
        return next_probe(survey, stepper, search.w, search.model.sizes, search.peak)

    target = jnp.where(search.step.found & ~search.is_resting, search.step.point, search.w)
    if is_large(point):
        return search, jax.lax.cond(survey.is_a(Kind.NONE), lambda: target, probe)
    return search, jnp.where(survey.is_a(Kind.NONE), target, probe())


def _wakes(search: Search, stepper: Stepper, gradient: jax.Array) -> jax.Array:
    """A resting run wakes when the game or the point has been changed under it."""

    def has_changed() -> jax.Array:
        noticeable = Rounding(stepper.players.epsilon).probe ** 2 * (search.survey.response + jnp.abs(search.gradient))
        return ((jnp.abs(gradient - search.gradient) > noticeable) | (search.verdict == int(Verdict.UNDEFINED))).any()

    if is_large(gradient):
        return jax.lax.cond(search.is_resting, has_changed, lambda: search.is_resting)
    return search.is_resting & has_changed()


def _learn(
    search: Search, stepper: Stepper, point: jax.Array, gradient: jax.Array, probed: jax.Array, tried: jax.Array
) -> Search:
    """Judge a trial or note a probe, and fold either into M."""
    model, epsilon = search.model, stepper.players.epsilon
    is_finite = jnp.isfinite(gradient).all() & jnp.isfinite(point).all()
    move, change = jnp.where(is_finite, point - search.w, 0), jnp.where(is_finite, gradient - search.gradient, 0)
    length, reach = one_norm(move / search.scales.variable), (jnp.abs(move) / model.sizes).max()
    correction = stepper.correction(model, search.step, jnp.where(tried, change - search.estimate.times(move), 0))
    error = one_norm(correction / search.scales.variable) / jnp.where(length > 0, length, 1)
    # A long step onto a spot where all of F is zero has met a constant penalty, not a root.
    error = jnp.where(is_finite & ((gradient != 0).any() | (reach < _TINY_MOVE)), error, jnp.inf)
    accepted = tried & (error <= control.ACCEPTED)

    is_clear = (
        jnp.abs(move) > _CLEAR_MOVE * epsilon * jnp.abs(search.w) + Rounding(epsilon).negligible * model.sizes
    ).any()
    # A long step that failed knows less about H than the probes that were just made.
    teaches = tried & (error < control.ABSURD) & (accepted | ~search.is_fresh)
    usable = is_clear & (teaches | (probed & search.survey.is_a(Kind.JACOBIAN)))

    rate = control.next_rate(search.rate, error, not isinstance(search.estimate, FullEstimate))
    # While η is large the step hardly depends on it, so go to where it does.
    push = one_norm((search.gradient + search.step.reaction) / search.scales.row)
    shorter = search.is_fresh & ~accepted & (length > 0) & (length < 2 * rate * push)
    rate = jnp.where(shorter, length / jnp.where(shorter, 2 * push, 1), rate)
    return search._replace(
        w=jnp.where(accepted, point, search.w),
        gradient=jnp.where(accepted, gradient, search.gradient),
        reaction=jnp.where(accepted, search.step.reaction, search.reaction),
        peak=jnp.where(accepted, jnp.maximum(search.peak, jnp.abs(point)), search.peak),
        estimate=search.estimate.absorb(move, change, search.scales, usable, tried),
        rate=jnp.where(tried, rate, search.rate),
        survey=select(probed, search.survey.after(change, epsilon), search.survey),
        history=select(tried, control.after_trial(search.history, accepted, reach < _TINY_MOVE), search.history),
        is_fresh=search.is_fresh & ~accepted,
    )


def _begin(search: Search, count: jax.Array, point: jax.Array, gradient: jax.Array, begins: jax.Array) -> Search:
    is_finite = jnp.isfinite(gradient).all() & jnp.isfinite(point).all()
    # Where F is exactly zero there is nothing to measure.
    verdict = jnp.where((gradient != 0).any(), int(Verdict.SEARCHING), int(Verdict.FLOOR))
    begun = search._replace(
        w=point,
        gradient=gradient,
        reaction=-gradient,
        peak=jnp.abs(point),
        history=History.start(count, one_norm(gradient), jnp.maximum(jnp.abs(point).max(), 1)),
        distance=jnp.full_like(search.distance, jnp.inf),
        verdict=jnp.where(is_finite, verdict, int(Verdict.UNDEFINED)).astype(jnp.int32),
    )
    return select(begins, begun, search)


def _rescale(search: Search, stepper: Stepper, ended: jax.Array, count: jax.Array) -> Search:
    """Take new scales from a survey that has just ended."""
    estimate, sizes = search.estimate, search.model.sizes
    measured = ended == int(Kind.JACOBIAN)
    rescales = measured | (ended == int(Kind.SCALES))

    def rescaled() -> tuple[Scales, jax.Array]:
        response = search.survey.response
        if isinstance(estimate, FullEstimate):
            new = scales.balanced(estimate.matrix)
            if len(sizes) > SMALL_GAME:
                new = select(measured, new, scales.sampled(even_sizes(sizes), response))
            response = jnp.where(measured, jnp.abs(estimate.matrix * sizes[None]).max(1), response)
        else:
            new = scales.sampled(even_sizes(sizes), response)
        new = scales.only_if_uneven(scales.cautious(new, search.gradient, sizes))
        if not isinstance(estimate, FullEstimate) and stepper.project is not None:
            new = new._replace(row=new.variable * scales.by_player(stepper.players, new.metric))  # as γ must be
        return new, response

    new, response = _when(rescales, rescaled, (search.scales, search.survey.response), len(sizes))
    # Without M, the first step is plain gradient play and must be short.
    rate = jnp.where(
        measured, jnp.where(search.history.trials > 0, jnp.clip(search.rate, *_KEPT_RATES), 1), _FIRST_RATE_WITHOUT_M
    )
    zero = jnp.zeros_like(count)
    renewed = search._replace(
        rate=rate.astype(search.rate.dtype),
        history=search.history._replace(rejections=zero, since_measured=zero),
        is_fresh=measured,
    )
    return select(rescales, renewed, search)._replace(scales=new, survey=search.survey._replace(response=response))


def _when(condition: jax.Array, compute: Callable[[], PyTree], otherwise: PyTree, size: int) -> PyTree:
    if size < _BRANCHES_PAY_FROM:
        return select(condition, compute(), otherwise)
    return jax.lax.cond(condition, compute, lambda: otherwise)


def _plan(
    search: Search, stepper: Stepper, count: jax.Array, wanted: jax.Array, checked: jax.Array
) -> tuple[Search, jax.Array]:
    """Find the next step, judge where the run stands, and say which survey should come first, if any."""
    model, epsilon = search.model, stepper.players.epsilon
    w, gradient, estimate, _, sizes = model
    rounding = Rounding(epsilon)
    cost = len(w) if isinstance(estimate, FullEstimate) else None

    def find() -> tuple[Step, jax.Array, jax.Array]:
        speed = one_norm(gradient / model.scales.row) / one_norm(sizes / model.scales.variable)
        magnitude = jnp.maximum(jnp.maximum(estimate.magnitude(model.scales), speed), rounding.negligible)
        # Beyond this, rounding swamps the damping, or in limited memory Woodbury's formula.
        least_damping = rounding.ridge if cost is None else rounding.negligible
        rate = jnp.clip(search.rate, rounding.negligible, 1 / least_damping / magnitude)
        step = stepper.find(model, rate, magnitude, search.reaction, wanted)
        move, left = step.point - w, jnp.abs(gradient)
        if stepper.project is not None:
            left = jnp.minimum(left, jnp.abs(estimate.times(move) + model.scales.metric / step.rate * move))
        distance = control.distance_left(move, w, even_sizes(sizes), step.rate * magnitude)
        return step, jnp.where(step.found, left, jnp.abs(gradient)), jnp.where(step.found, distance, jnp.inf)

    step, left, distance = _when(wanted, find, (search.step, gradient, search.distance), len(w))
    left, distance = jax.lax.stop_gradient((left, distance))
    residual, size = one_norm(left), jnp.abs(w).max()
    # The relative change of w that would explain what is left of each row of F.
    backward_error = jnp.where(left > 0, left / (search.survey.response + jnp.abs(gradient)), 0).max()
    matters = residual > max(epsilon, control.FAINT) * jnp.maximum(
        search.history.peak_residual, one_norm(search.survey.response)
    )
    if isinstance(estimate, FullEstimate):
        # A variable whose own loss curves down is coming off a plateau, however small its slope.
        concave = diagonal(estimate.matrix) < -model.scales.metric / _CONCAVE
        matters |= (concave & (jnp.abs(step.point - w) > _TINY_MOVE * sizes)).any()
    history = control.with_records(search.history, count, residual, distance, matters)
    is_near, is_idle = distance <= control.SETTLED, control.is_idle(history, backward_error, epsilon)
    is_exact = step.found & (jnp.abs(step.point - w) <= epsilon * (jnp.abs(w) + epsilon * sizes)).all()
    is_idle |= is_exact & (backward_error <= control.ROUNDING * epsilon)

    was_settled = search.verdict == int(Verdict.SETTLED)
    settled = is_near & ((checked & (backward_error <= rounding.probe / _CONFIRMED)) | was_settled)
    floor = (checked | was_settled) & is_idle & (backward_error <= rounding.floor)
    floor &= control.floor_is_credible(history, residual, size, rounding.floor)
    drifting, stuck = control.gives_up(history, count, cost)
    verdicts: dict[int, jax.Array] = {
        Verdict.ESCAPED: control.has_escaped(history, residual, size),
        Verdict.FLOOR: floor,
        Verdict.STUCK: stuck,
        Verdict.SETTLED: settled,
        Verdict.DRIFTING: drifting,
    }

    pause = jnp.where(backward_error <= rounding.floor, control.SHORT_WAIT, control.LONG_WAIT + history.trials // 4)
    checks = ((is_near & ~settled) | is_idle) & (history.trials - history.checked_at >= pause)
    # A check that belies the model shows that M is stale.
    stale = control.is_stale(history, cost) | (checked & is_near & (cost is not None))
    measures = stale & ~search.is_fresh & ~settled & (backward_error > _WORTH_MEASURING * epsilon)
    kind = control.first_of({Kind.CHECK: checks, Kind.SCALES if cost is None else Kind.JACOBIAN: measures})
    planned = search._replace(
        rate=step.rate,
        history=history._replace(checked_at=jnp.where(checks, history.trials, history.checked_at)),
        verdict=control.first_of(verdicts),
    )
    return select(wanted, planned, search)._replace(step=step, distance=distance), kind

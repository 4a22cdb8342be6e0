"""MultiLRSGA: gradient play with a skew correction from secant estimates (arXiv:2605.03263).

The paper's two formulas come first, for the stacked d × d matrix M. The optimizer computes the same without forming Â,
in `dense.py` and `limited.py`, and the tests hold those to these. `rates.py` measures the rates that are not given.

An update takes the two ends of the last step, forms their secant pair, lets the estimate absorb it, and corrects F.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import check_scalar
from lrsga_jax._common.linear import norm
from lrsga_jax._game.players import Players, PyTree
from lrsga_jax._optimizers import rates
from lrsga_jax._optimizers.common import (
    LearningRate,
    Rate,
    check_rate,
    combine,
    is_placeholder,
    rate_at,
    required_params,
)
from lrsga_jax._optimizers.dense import DenseEstimate, SecantRule, is_beyond_cache, matrices_of
from lrsga_jax._optimizers.frame import Call, descend, on_natural_residual, transformation
from lrsga_jax._optimizers.limited import LimitedEstimate
from lrsga_jax._optimizers.secant import (
    Ends,
    InitialMatrix,
    Pair,
    Parts,
    check_estimate,
    check_memory,
    length_of,
    secant_pair,
)


def secant_update(matrix: jax.Array, s: jax.Array, y: jax.Array) -> jax.Array:
    """M⁺ = M + (y − M s) sᵀ / ‖s‖², for the step s and the change y of F."""
    return matrix + jnp.outer(y - matrix @ s, s) / (s @ s)


def corrected_gradient(matrix: jax.Array, gradient: jax.Array, tau: float, owners: jax.Array) -> jax.Array:
    """(I − τÂ) F, where Â_ij = ([M_i]_j − [M_j]_iᵀ) / 2 and Â_ii = 0. `owners` is the player of each coordinate."""
    skew = jnp.where(owners[:, None] == owners[None, :], 0, (matrix - matrix.T) / 2)
    return gradient - tau * skew @ gradient


class MultiLRSGAState(NamedTuple):
    """The state with given rates. Checkpoints hold its tree. Only `w` and `matrices` are public."""

    count: jax.Array  # type: ignore[assignment]
    w: PyTree  # the parameters of the last update
    last_gradient: Parts  # F there
    estimate: DenseEstimate | LimitedEstimate

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        """The M_i (d_i × d), one a player, as the last update used them."""
        return matrices_of(self.estimate, self.w)


class MeasuringState(NamedTuple):
    """The state where a rate is measured. Only `w`, `matrices`, `tau` and `learning_rate` are public.

    The rates are those of the last update, and each is zero until it is known.
    """

    inner: MultiLRSGAState
    slope: jax.Array  # L
    tau: jax.Array
    step_size: jax.Array | None  # η, unless that is given

    @property
    def w(self) -> PyTree:
        return self.inner.w

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        return self.inner.matrices

    @property
    def learning_rate(self) -> jax.Array:
        if self.step_size is None:
            raise AttributeError("The state holds the learning rate only where it is measured, as by multi_lrsga().")
        return self.step_size


@dataclasses.dataclass(frozen=True, eq=False)
class _MultiLRSGA:
    """The settings of `scale_by_multi_lrsga`, and its steps with given and with measured rates."""

    tau: Rate | None
    memory: int | None
    initial_matrix: InitialMatrix
    same_batch: bool | None
    max_correction: jax.typing.ArrayLike | None
    rule: SecantRule | None
    descends: bool = False  # it multiplies its direction by a measured −η

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_rate(self.tau, "tau")
        if self.max_correction is not None:
            check_scalar(self.max_correction, "max_correction", least=0)
        check_estimate(self.memory, self.initial_matrix)
        if self.rule is not None and not callable(self.rule):
            raise TypeError(f"secant_update must be a function (M, s, y) that gives the new M, but got {self.rule!r}.")
        if self.rule is not None and self.memory is not None:
            raise ValueError("secant_update changes M, which the limited-memory form does not hold. Drop memory.")

    def optimizer(self) -> optax.GradientTransformationExtraArgs:
        name = "MultiLRSGA with same_batch=True" if self.same_batch else "MultiLRSGA"
        if self.tau is None or self.descends:
            return transformation(name, self._start_measuring, self._step_measuring)
        return on_natural_residual(transformation(name, self._start, self._step), name)

    def _start(self, w: PyTree) -> MultiLRSGAState:
        if is_placeholder(w):  # only w is shaped as the parameters
            return MultiLRSGAState._make([0, w, 0, 0])
        players = Players.of(w)
        estimate = (
            DenseEstimate.start(w, self.initial_matrix)
            if self.memory is None
            else LimitedEstimate.start(w, check_memory(self.memory, players))
        )
        zeros = [jnp.zeros_like(part) for part in estimate.split(players, w)]
        # The caller may donate the parameters and the state together, so they must share no buffer.
        return MultiLRSGAState(jnp.int32(0), jax.tree.map(jnp.copy, w), zeros, estimate)

    def _step(self, call: Call, state: MultiLRSGAState) -> PyTree:
        """The paper's (I − τÂ)F."""
        ends = self._ends(call, state)
        strength = rate_at(self.tau, state.count, ends.players)
        state, product = self._advance(call, state, ends, secant_pair(ends), ends.gradient)
        strength = self._capped(strength, product, ends.gradient)
        return state.estimate.join(ends.players, combine(ends.gradient, -strength, product)), state

    def _start_measuring(self, w: PyTree) -> MeasuringState:
        zero = functools.partial(jnp.zeros, (), None if is_placeholder(w) else Players.of(w).dtype)
        return MeasuringState(self._start(w), zero(), zero(), zero() if self.descends else None)

    def _step_measuring(self, call: Call, last: MeasuringState) -> PyTree:
        """The same with a measured τ unless one is given, and times a measured −η if it `descends`."""
        if self.descends and (self.same_batch or call.is_sampled):
            raise ValueError(
                "On samples MultiLRSGA needs a learning rate, as in multi_lrsga(0.01): the one that it measures is "
                "for an exact F. It still measures tau. To run on the exact game, use solve(..., seed=None)."
            )
        ends = self._ends(call, last.inner)
        players = ends.players
        pair = secant_pair(ends)
        probe = rates.probe_size(last.slope, last.step_size, ends.w, ends.gradient)
        field = ends.gradient
        if call.project is not None:  # the natural residual needs L first
            slope = rates.measured_slope(last.slope, pair)
            residuals = _on_residuals(call, last.inner, ends, rates.reciprocal(slope, probe))
            field = residuals.gradient
            pair = secant_pair(residuals)
        inner, product = self._advance(call, last.inner, ends, pair, field)
        estimate, owners, pair = inner.estimate.condensed(players, pair)
        if call.project is None:
            slope = rates.measured_slope(last.slope, pair)
            field = inner.last_gradient  # once F is read from its copy, XLA needs no second one

        tau = rates.reciprocal(slope, 0) if self.tau is None else rate_at(self.tau, last.inner.count, players)
        tau = self._capped(tau, product, field)
        direction = combine(field, -tau, product)
        step_size = None
        if last.step_size is not None:
            z = combine(pair.gradient_change, -tau, estimate.skew_product(owners, pair.gradient_change))
            measured = rates.measured_step_size(last.step_size, last.slope > 0, slope, pair, z)
            # At a stationary point there is nothing to learn, and η would grow without end.
            step_size = jnp.where(length_of(field) > 0, jnp.where(slope > 0, measured, probe), last.step_size)
            direction = [-step_size * part for part in direction]
        return inner.estimate.join(players, direction), MeasuringState(inner, slope, tau, step_size)

    def _ends(self, call: Call, state: MultiLRSGAState) -> Ends:
        last_w, players = required_params(state.w, call.method)
        split = functools.partial(state.estimate.split, players)
        w = split(players.cast(call.params, "params"))
        gradient = split(call.updates, "The gradient")
        last_gradient = state.last_gradient
        if self.same_batch or (self.same_batch is None and call.is_sampled):
            last_gradient = split(call.shifted().gradient_fn()(last_w))
        return Ends(players, w, split(last_w), gradient, last_gradient, state.count > 0)

    def _advance(
        self, call: Call, state: MultiLRSGAState, ends: Ends, pair: Pair, field: Parts
    ) -> tuple[MultiLRSGAState, Parts]:
        """The state after this pair, and its Â times the field."""
        players = ends.players
        rule = self.rule
        estimate: PyTree = state.estimate
        if self.memory is None and rule is None and is_beyond_cache(players):
            estimate, product = estimate.absorb_and_multiply(players, pair, *field)
        else:
            estimate = estimate.absorb(players, pair) if rule is None else estimate.revised(players, pair, rule)
            product = estimate.skew_product(players, field)
        w, gradient = estimate.saved(players, players.cast(call.params), ends.gradient)
        return MultiLRSGAState(optax.safe_increment(state.count), w, gradient, estimate), product

    def _capped(self, strength: jax.Array, product: Parts, field: Parts) -> jax.Array:
        """τ, lowered where τÂF would be longer than `max_correction` times F."""
        if self.max_correction is None:
            return strength
        length = jnp.abs(strength) * norm(product)
        allowed = jnp.asarray(self.max_correction, strength.dtype) * norm(field)
        too_long = length > allowed
        return strength * jnp.where(too_long, allowed / jnp.where(too_long, length, 1), 1)


def _on_residuals(call: Call, state: MultiLRSGAState, ends: Ends, gamma: jax.Array) -> Ends:
    """With the natural residual in place of F. Its γ follows 1/L, so both ends need it anew."""
    join = functools.partial(state.estimate.join, ends.players)

    def residual(w: Parts, gradient: Parts) -> Parts:
        return state.estimate.split(ends.players, call.residual(join(w), join(gradient), gamma))

    return ends._replace(
        gradient=residual(ends.w, ends.gradient), last_gradient=residual(ends.last_w, ends.last_gradient)
    )


def scale_by_multi_lrsga(
    tau: Rate | None = None,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
    secant_update: SecantRule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Turn the game gradient F into (I − τÂ)F, for use in `optax.chain`.

    Each update first folds the pair s = params − state.w, y = F − last F into the estimate,

        M ← M + (y − M s) sᵀ / ‖s‖²,

    and then takes Â as the skew part of M without its diagonal blocks. A pair is skipped when it is
    not finite, or when s is zero or lost in rounding. Given `projection_fn`, the natural residual of
    the strategy sets takes the place of F. The state has `.w` and, in the dense form, `.matrices`, the M_i.

    Args:
        tau: The strength τ of the correction: a number, a traced value or a schedule. `None` measures it as one
            over the slope of F, so that it suits losses in any units. `state.tau` then shows it.
        memory: `None` keeps M in full (d² numbers). With `m`, M is built from the last m pairs alone.
        initial_matrix: The stacked M at the start, for the dense form: `None` (zeros), a d × d array, or
            a function of the start such as `game.jacobian`.
        same_batch: Take y = gradient_fn(params) − gradient_fn(state.w), so that both gradients of a pair see one
            minibatch. `update` then needs `gradient_fn`, and a step costs one more evaluation. `None` does so
            where `solve` or `sweep` runs on samples. With minibatches in your own loop, pass `True`.
        max_correction: Shorten τÂF to at most this multiple of ‖F‖.
        secant_update: Your own rule for the dense form, a function `(M, s, y)` that gives the new stacked M. It
            sees only pairs that are not skipped.

    Reference:
        Foglia, Colao and Borzì, "MultiLRSGA: A method for multi-player differentiable games",
        arXiv:2605.03263. The measured τ, `memory`, `same_batch` and `max_correction` are this library's.

    Example:
        >>> optimizer = optax.chain(lrsga.scale_by_multi_lrsga(), optax.adam(1e-2))
        >>> state = optimizer.init((jnp.ones(2), jnp.ones(3)))
        >>> [matrix.shape for matrix in state[0].matrices]
        [(2, 5), (3, 5)]
    """
    return _MultiLRSGA(tau, memory, initial_matrix, same_batch, max_correction, secant_update).optimizer()


def multi_lrsga(
    learning_rate: LearningRate | None = None,
    tau: Rate | None = None,
    *,
    memory: int | None = None,
    initial_matrix: InitialMatrix = None,
    same_batch: bool | None = None,
    max_correction: jax.typing.ArrayLike | None = None,
    secant_update: SecantRule | None = None,
) -> optax.GradientTransformationExtraArgs:
    """MultiLRSGA: w ← w − η (I − τÂ) F(w), with Â from secant estimates and no second derivative.

    With both rates given this is the paper's method. A rate that is `None` is measured from the secant pairs, at no
    further evaluation of F, and `state[0].learning_rate` and `state[0].tau` show what was chosen.

    If F is noisy, give a learning rate: noise would shrink the measured one. `solve` and `sweep` ask for it on samples,
    but in your own loop the optimizer cannot tell. τ is measured with noise too.

    Args:
        learning_rate: The step size η: a number, a traced value or a schedule. For one a player, give a pytree prefix
            of w that holds such rates, or for a bare array one number a row. `None` measures it.
        tau, memory, initial_matrix, same_batch, max_correction, secant_update: As in `scale_by_multi_lrsga`.

    Example:
        >>> game, optimizer = lrsga.games.bilinear(), lrsga.multi_lrsga()
        >>> w, state = game.w0, optimizer.init(game.w0)
        >>> for _ in range(60):
        ...     updates, state = optimizer.update(game.gradient(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(optax.tree.norm(w) < 1e-3)
        True
    """
    method = _MultiLRSGA(tau, memory, initial_matrix, same_batch, max_correction, secant_update, learning_rate is None)
    if method.descends:
        return optax.chain(method.optimizer())  # so that the state is always `state[0]`
    return optax.chain(method.optimizer(), descend(learning_rate))

"""What an update of MultiLRSGA does, whether its rates are given or measured.

It takes the two `ends` of the last step, forms their secant pair, lets the estimate `advance` by it, and gives F
`corrected` to (I − τÂ)F.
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
from lrsga_jax._optimizers.common import Rate, check_rates, is_placeholder, required_params
from lrsga_jax._optimizers.dense import DenseEstimate, SecantRule
from lrsga_jax._optimizers.field import ExtraArgs, is_sampled, shifted
from lrsga_jax._optimizers.limited import LimitedEstimate
from lrsga_jax._optimizers.secant import InitialMatrix, Pair, Parts, check_estimate, check_memory


class MultiLRSGAState(NamedTuple):
    """The state with given rates. Checkpoints hold its tree. Only `w` and `matrices` are public."""

    count: jax.Array  # type: ignore[assignment]
    w: PyTree  # the parameters of the last update
    last_gradient: Parts  # F there
    estimate: DenseEstimate | LimitedEstimate

    @property
    def matrices(self) -> tuple[jax.Array, ...]:
        """The M_i (d_i × d), one a player, as the last update used them."""
        if not isinstance(self.estimate, DenseEstimate):
            raise AttributeError("The limited-memory form holds no matrices. Use memory=None to have them.")
        return self.estimate.matrices(self.w)


class Ends(NamedTuple):
    """Both ends of the last step, as `secant_pair` takes them."""

    players: Players
    w: Parts
    last_w: Parts
    gradient: Parts
    last_gradient: Parts
    has_started: jax.Array


@dataclasses.dataclass(frozen=True, eq=False)
class Correction:
    """The settings of `scale_by_multi_lrsga`, and the parts of an update that hold for given and measured rates."""

    tau: Rate | None
    memory: int | None
    initial_matrix: InitialMatrix
    same_batch: bool | None
    max_correction: jax.typing.ArrayLike | None
    rule: SecantRule | None

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_rates(tau=self.tau)
        if self.max_correction is not None:
            check_scalar(self.max_correction, "max_correction", least=0)
        check_estimate(self.memory, self.initial_matrix)
        if self.rule is not None and not callable(self.rule):
            raise TypeError(f"secant_update must be a function (M, s, y) that gives the new M, but got {self.rule!r}.")
        if self.rule is not None and self.memory is not None:
            raise ValueError("secant_update changes M, which the limited-memory form does not hold. Drop memory.")

    def init(self, params: PyTree) -> MultiLRSGAState:
        if is_placeholder(params):  # only w is shaped as the parameters
            return MultiLRSGAState._make([0, params, 0, 0])
        w, players = required_params(params, "MultiLRSGA")
        estimate = (
            DenseEstimate.start(w, self.initial_matrix)
            if self.memory is None
            else LimitedEstimate.start(w, check_memory(self.memory, players))
        )
        zeros = [jnp.zeros_like(part) for part in estimate.split(players, w)]
        # The caller may donate the parameters and the state together, so they must share no buffer.
        return MultiLRSGAState(jnp.int32(0), jax.tree.map(jnp.copy, w), zeros, estimate)

    def ends(self, updates: PyTree, state: MultiLRSGAState, params: PyTree, extra_args: ExtraArgs) -> Ends:
        required_params(params, "MultiLRSGA")
        last_w, players = required_params(state.w, "MultiLRSGA")
        split = functools.partial(state.estimate.split, players)
        w = split(players.cast(params, "params"))
        gradient = split(updates, "The gradient")
        last_gradient = state.last_gradient
        if self.same_batch or (self.same_batch is None and is_sampled(extra_args)):
            gradient_fn = shifted(updates, params, extra_args, "MultiLRSGA with same_batch=True")["gradient_fn"]
            last_gradient = split(gradient_fn(last_w))
        return Ends(players, w, split(last_w), gradient, last_gradient, state.count > 0)

    def advance(
        self, state: MultiLRSGAState, params: PyTree, ends: Ends, pair: Pair, field: Parts
    ) -> tuple[MultiLRSGAState, Parts]:
        """The state after this pair, and its Â times the field."""
        players = ends.players
        estimate = state.estimate
        if self.rule is not None and isinstance(estimate, DenseEstimate):
            estimate = estimate.revised(players, pair, self.rule)
            product = estimate.skew_product(players, field)
        else:
            estimate, product = estimate.advance(players, pair, field)
        saved = estimate.saved(players, players.cast(params), ends.gradient)
        return MultiLRSGAState(optax.safe_increment(state.count), *saved, estimate), product

    def capped(self, strength: jax.Array, product: Parts, field: Parts) -> jax.Array:
        """τ, lowered where τÂF would be longer than `max_correction` times F."""
        if self.max_correction is None:
            return strength
        length = jnp.abs(strength) * norm(product)
        allowed = jnp.asarray(self.max_correction, strength.dtype) * norm(field)
        too_long = length > allowed
        return strength * jnp.where(too_long, allowed / jnp.where(too_long, length, 1), 1)


def corrected(vector: Parts, strength: jax.Array, product: Parts) -> Parts:
    """(I − τÂ)v, given Âv."""
    return [v - strength * p for v, p in zip(vector, product, strict=True)]

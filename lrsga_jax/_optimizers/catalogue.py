"""The methods that sweep files and commands know by name, and what a comparison knows of each."""

from collections.abc import Callable
from typing import NamedTuple

import optax

from lrsga_jax._optimizers.competitive import competitive_gradient_descent
from lrsga_jax._optimizers.consensus import consensus
from lrsga_jax._optimizers.extragradient import extragradient
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._optimizers.rates import LearningRate
from lrsga_jax._optimizers.sga import sga
from lrsga_jax._optimizers.shaping import lola, sos


class KnownMethod(NamedTuple):
    build: Callable[..., optax.GradientTransformation]
    label: str  # in tables and figures
    compared_up_to: float = float("inf")  # players, when a comparison names no methods
    is_normalised: bool = False  # it divides by the size of F, so its rate is a length


def extragradient_plus(
    learning_rate: LearningRate, extrapolation: LearningRate, same_batch: bool = True
) -> optax.GradientTransformationExtraArgs:
    """It needs its second rate, so a comparison tunes that too."""
    return extragradient(learning_rate, extrapolation=extrapolation, same_batch=same_batch)


_TABLE = (
    KnownMethod(implicit_lrsga, "implicit LRSGA"),
    KnownMethod(multi_lrsga, "MultiLRSGA"),
    KnownMethod(optax.sgd, "gradient descent"),
    KnownMethod(optax.optimistic_gradient_descent, "optimistic"),
    KnownMethod(extragradient, "extragradient"),
    KnownMethod(extragradient_plus, "EG+", compared_up_to=0),
    KnownMethod(sga, "SGA"),
    KnownMethod(consensus, "consensus"),
    # Each iteration of its linear solve takes a Jacobian product for each player.
    KnownMethod(competitive_gradient_descent, "CGD", compared_up_to=8),
    KnownMethod(lola, "LOLA", compared_up_to=0),
    KnownMethod(sos, "SOS", compared_up_to=0),
    KnownMethod(optax.adam, "Adam", compared_up_to=0, is_normalised=True),
    KnownMethod(optax.rmsprop, "RMSProp", compared_up_to=0, is_normalised=True),
)
KNOWN_METHODS = {method.build.__name__: method for method in _TABLE}
METHODS = {name: method.build for name, method in KNOWN_METHODS.items()}


def known_core(method: Callable[..., optax.GradientTransformation]) -> KnownMethod | None:
    """The known method, if any, inside wrappers and fixed settings."""
    while hasattr(method, "func"):
        method = method.func
    return next((known for known in _TABLE if known.build is method), None)

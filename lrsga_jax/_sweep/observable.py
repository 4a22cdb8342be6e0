"""Which operations of a trace can hang, raise or be seen from outside. Plain arithmetic cannot."""

from typing import Any

import jax
from jax.extend import core

_KNOWN = {
    primitive.name
    for module in (jax.lax, jax.lax.linalg, core.primitives)
    for primitive in vars(module).values()
    if isinstance(primitive, core.Primitive)
}
_KNOWN |= {"add_any", "stack", "unstack", "random_wrap", "random_unwrap", "random_clone", "geqrf", "platform_index"}
# These repeat until their numbers settle, which infinity or NaN may never do.
_ITERATIVE = {"while", "eig", "eigh", "svd", "schur", "igamma", "igammac", "igamma_grad_a", "random_gamma"}
CALLS = {"jit", "call", "eval_jaxpr", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_HARMLESS = (_KNOWN | CALLS) - _ITERATIVE
_LAPACK = {"lu", "cholesky", "triangular_solve", "qr", "geqrf", "householder_product", "eig", "eigh", "svd", "schur"}
_SMALL_MATRIX = 6


def is_large_factorization(equation: Any) -> bool:
    """On a CPU, batches of these can deadlock XLA's thread pool when several run at once."""
    is_lapack = equation.primitive.name in _LAPACK
    return is_lapack and max(max(x.aval.shape[-2:]) for x in equation.invars) > _SMALL_MATRIX


def inner_jaxprs(equation: Any) -> list[Any]:
    """The code that an equation runs. A linear solve also holds code that only its derivative would run."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return list(core.jaxprs_in_params(equation.params))


def has_references(jaxpr: Any) -> bool:
    """Whether it makes mutable arrays, which cannot pass from one `vmap` to the next."""
    return any(isinstance(x.aval, jax.ref.AbstractRef) for equation in jaxpr.eqns for x in equation.outvars)


def is_observable(equation: Any) -> bool:
    """True also for whatever JAX does not list as its own: callbacks, foreign calls and others' primitives."""
    if equation.effects or equation.primitive.name not in _HARMLESS or is_large_factorization(equation):
        return True
    return any(is_observable(inner) for jaxpr in inner_jaxprs(equation) for inner in jaxpr.eqns)

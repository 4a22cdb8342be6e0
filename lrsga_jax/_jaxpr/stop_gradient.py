"""Takes `stop_gradient` out of a trace, which leaves the same values with their true derivative.

In a loss, `stop_gradient` says what a player takes as given. Once F is traced it has done that job. It stays in the
trace all the same, where it would hide terms of H.
"""

import dataclasses
import weakref
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr.derivatives import Derivative, derivative_of, is_doubtful, is_library_rule
from lrsga_jax._jaxpr.equations import needed, walk
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, Program, trace_call

_NO_DERIVATIVE_NOTE = (
    "This needs the true derivative of the game gradient, also of what stop_gradient hides in the losses. Give that "
    "part a rule with jax.custom_jvp, or use a method that takes no derivative of F, such as multi_lrsga."
)
# JAX knows a jitted function by its trace, so an eager loop would compile again for each new copy. `None` stands for
# a trace that stays as it is.
_REWRITTEN: weakref.WeakKeyDictionary[PyTree, PyTree] = weakref.WeakKeyDictionary()


def with_true_derivative(function: Callable[..., PyTree], has_aux: bool = False) -> Callable[..., PyTree]:
    """The same function of `(w, *args)`, where w holds arrays.

    With `has_aux` it gives a tree like w and an auxiliary result, and what only that result needs stays stopped.
    """

    def rewritten(w: PyTree, *args: PyTree) -> PyTree:
        if not is_traced((w, args)):  # then nothing differentiates it
            return function(w, *args)
        closed, rebuild = trace_call(lambda w: function(w, *args), w)
        jaxpr = closed.jaxpr
        outputs = jaxpr.outvars[: len(jaxpr.invars)] if has_aux else jaxpr.outvars
        stripped = _stripped_jaxpr(jaxpr, set(map(id, needed(jaxpr, outputs))))
        try:
            return rebuild(jax.core.eval_jaxpr(stripped, closed.consts, *jax.tree.leaves(w)))
        except NO_DERIVATIVE as error:
            if stripped is not jaxpr:
                error.add_note(_NO_DERIVATIVE_NOTE)
            raise

    return rewritten


def without_stop_gradient(program: Program) -> Program:
    """The same for a program. One that would have no derivative is left as it is, and so counts as doubtful."""
    code = program.code
    if (jaxpr := _stripped_jaxpr(code.jaxpr)) is code.jaxpr:
        return program
    stripped = dataclasses.replace(program, code=dataclasses.replace(code, digest=f"{code.digest} true", jaxpr=jaxpr))
    return program if derivative_of(stripped) is Derivative.NONE else stripped


def _stripped_jaxpr(jaxpr: core.Jaxpr, only: set[int] | None = None) -> core.Jaxpr:
    """The very same object, if it stops nothing. `only` holds the ids of the equations that may change."""
    choices = (equation.invars for equation in jaxpr.eqns if equation.primitive.name == "select_n")
    pairs = {tuple(map(id, inputs[1:])) for inputs in choices}
    equations = [_stripped_equation(one, pairs) if only is None or id(one) in only else one for one in jaxpr.eqns]
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _stripped_equation(equation: core.JaxprEqn, selected_pairs: set[tuple[int, ...]]) -> core.JaxprEqn:
    if equation.primitive.name == "stop_gradient":
        (x,) = equation.invars
        (stopped,) = equation.outvars
        # Under vmap, `cond` gives each branch `select(is_taken, x, stop_gradient(x))`, to keep out the others' NaNs.
        if (id(stopped), id(x)) in selected_pairs and jnp.issubdtype(x.aval.dtype, jnp.floating):
            return _replaced_by(_without_nan_cotangents, equation)
        return equation.replace(primitive=core.primitives.copy_p)
    params = {name: _stripped_parameter(value) for name, value in equation.params.items()}
    stops = not _are_same([*params.values()], [*equation.params.values()])
    if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
        body = params["call_jaxpr"]
        # A rule for the identity can only bend the gradient, as in `optax.scale_gradient`. A user's rule for a body
        # that stops gradients may well stop them too. Any other rule is believed.
        stops = stops and not is_library_rule(equation) and not any(map(is_doubtful, walk(body.jaxpr)))
        return _replaced_by(core.jaxpr_as_fun(body), equation) if stops or not body.jaxpr.eqns else equation
    return equation.replace(params=params) if stops else equation


def _stripped_parameter(value: PyTree) -> PyTree:
    if type(value) is tuple:
        items = tuple(map(_stripped_parameter, value))
        return value if _are_same(items, value) else items
    if not isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return value
    if value not in _REWRITTEN:
        jaxpr = value if isinstance(value, core.Jaxpr) else value.jaxpr
        stripped = _stripped_jaxpr(jaxpr)
        result = stripped if value is jaxpr else core.ClosedJaxpr(stripped, value.consts)
        _REWRITTEN[value] = None if stripped is jaxpr else result
    return _REWRITTEN[value] or value


def _are_same(new: PyTree, old: PyTree) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _replaced_by(function: Callable[..., PyTree], equation: core.JaxprEqn) -> core.JaxprEqn:
    """One equation that calls the function, with the same inputs and outputs."""
    avals = (atom.aval for atom in equation.invars)
    types = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding, weak_type=x.weak_type) for x in avals]
    (call,) = jax.make_jaxpr(jax.jit(function))(*types).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _without_nan_cotangents(x: jax.Array) -> jax.Array:
    """The identity, as a linear solve, since only that takes a rule for its transpose and keeps forward mode."""
    return jax.lax.custom_linear_solve(lambda x: x, x, lambda _, x: x, lambda _, x: jnp.where(jnp.isnan(x), 0, x))

"""What a trace tells of its own derivative: whether JAX has one, and whether that can be untrue."""

import dataclasses
import enum
import functools
import weakref
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import optax
from jax.extend import core

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import CALLS, KNOWN, Trace, called, inner_jaxprs, interpret, needed, walk
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, Code, Program, trace_call

_TRUSTED_FOLDERS = tuple(Path(module.__file__ or "").parent for module in (jax, optax))
_COMPARISONS = {"lt", "le", "gt", "ge", "sign", "argmin", "argmax"}
_CLIPPING = {
    "max",
    "min",
    "clamp",
    "convert_element_type",
    "copy",
    "reshape",
    "squeeze",
    "broadcast_in_dim",
    "transpose",
}
# JAX differentiates these only in some of their forms.
_PARTIAL = {
    "eig",
    "qr",
    "svd",
    "reduce",
    "reduce_window",
    "scatter",
    "scatter-mul",
    "schur",
    "igamma_grad_a",
    "zeta",
    "regularized_incomplete_beta",
    "nextafter",
    "random_gamma",
}
_KEPT = 64


class Derivative(enum.IntEnum):
    NONE = 0
    DOUBTFUL = 1  # it has to be compared with a difference
    CERTAIN = 2


def derivative_of(program: Program) -> Derivative:
    """In its arguments, in forward mode, and for several directions at once."""
    return _derivative_of(program.code, len(program.constants))


@functools.lru_cache(maxsize=_KEPT)
def _derivative_of(code: Code, constants: int) -> Derivative:
    if code.has_rules or any(equation.primitive.name in _PARTIAL for equation in walk(code.jaxpr)):
        types = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in code.jaxpr.invars]
        try:
            traced = jax.make_jaxpr(functools.partial(_pushed_forward, code.jaxpr))(
                types[:constants], types[constants:]
            )
        except NO_DERIVATIVE:
            return Derivative.NONE
        if any(one.primitive.name == "custom_lin" for one in walk(traced.jaxpr)):  # reverse mode only
            return Derivative.NONE
    return Derivative.DOUBTFUL if any(map(is_doubtful, walk(code.jaxpr))) else Derivative.CERTAIN


def _pushed_forward(jaxpr: core.Jaxpr, constants: list[jax.Array], inputs: list[jax.Array]) -> list[jax.Array]:
    def of_floats(floats: dict[int, jax.Array]) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxpr, [], *constants, *(floats.get(place, x) for place, x in enumerate(inputs)))

    floats = {place: x for place, x in enumerate(inputs) if jax.dtypes.issubdtype(x.dtype, jax.numpy.floating)}
    directions = jax.tree.map(lambda x: jax.numpy.stack([x, x]), floats)
    return jax.vmap(lambda direction: jax.jvp(of_floats, (floats,), (direction,))[1])(directions)


def is_doubtful(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("custom_jvp"):
        return not is_library_rule(equation)
    if name in ("while", "scan"):  # a search such as bisection has a derivative, but not that of what it finds
        inside = (inner for jaxpr in inner_jaxprs(equation) for inner in walk(jaxpr))
        return any(one.primitive.name in _COMPARISONS and _reads_floats(one) for one in inside)
    return name == "stop_gradient" or name not in KNOWN


def is_library_rule(equation: core.JaxprEqn) -> bool:
    origin = Path(inner_jaxprs(equation)[0].debug_info.func_filename or "")
    return any(map(origin.is_relative_to, _TRUSTED_FOLDERS))


def _reads_floats(equation: core.JaxprEqn) -> bool:
    return jax.dtypes.issubdtype(equation.invars[0].aval.dtype, jax.numpy.floating)


# Equal code is walked once, which counts in a warm `solve`.
largest_array = functools.lru_cache(_KEPT)(lambda code: equations.largest_array(code.jaxpr))
operations = functools.lru_cache(_KEPT)(lambda code: equations.operations(code.jaxpr))


def does_more_than_clip(program: Program) -> tuple[bool, ...]:
    """For each leaf of the result, whether more has been done to the arguments than taking minima and maxima."""

    # The value that flows is `None` if it does not depend on the arguments, and else whether it is more than clipped.
    def apply(equation: core.JaxprEqn, given: list[bool | None]) -> list[bool | None]:
        name = equation.primitive.name
        if name in CALLS:
            return follow(*called(equation, given))
        is_clipped = name in _CLIPPING and given.count(False) == 1 and True not in given
        return [None if set(given) <= {None} else not is_clipped] * len(equation.outvars)

    def follow(trace: Trace, inputs: list[bool | None]) -> list[bool | None]:
        return interpret(trace, inputs, apply, lambda *_: None)

    constants = len(program.constants)
    inputs = [None] * constants + [False] * (len(program.code.jaxpr.invars) - constants)
    return tuple(state is not False for state in follow(program.code.jaxpr, inputs))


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

"""The true derivative of a trace: whether JAX has one, whether that can be untrue, and how to uncover it.

JAX differentiates the code as it is written. That is not the derivative of its values where a user's rule says
otherwise, where a loop searches as bisection does, or where `stop_gradient` hides a term. A trace with one of these is
*doubtful*, and its derivative has to be compared with a difference.

The last doubt can be removed. In a loss, `stop_gradient` says what a player takes as given, and once F is traced it has
done that job. It stays in the trace all the same, where it would hide terms of H. Taking it out leaves the same values
with their true derivative.
"""

import enum
import functools
import weakref
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.extend import core

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Equation, Trace, Values, has_custom_rule, is_float, names, types_of, walk
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, Code, Program, trace_call

_TRUSTED_FOLDERS = [*jax.__path__, *optax.__path__]
_COMPARISONS = names("lt le gt ge sign argmin argmax")
_CLIPPING = names("max min clamp convert_element_type copy reshape squeeze broadcast_in_dim transpose")
# JAX differentiates these only in some of their forms.
_PARTIAL = names("""
    eig igamma_grad_a nextafter qr random_gamma reduce reduce_window regularized_incomplete_beta scatter scatter-mul
    schur svd zeta
""")
_NO_DERIVATIVE_NOTE = (
    "This needs the true derivative of the game gradient, also of what stop_gradient hides in the losses. Give that "
    "part a rule with jax.custom_jvp, or use a method that takes no derivative of F, such as multi_lrsga."
)
# JAX knows a jitted function by its trace, so an eager loop would compile again for each new stripped copy.
_STRIPPED: weakref.WeakKeyDictionary[Trace, Trace] = weakref.WeakKeyDictionary()


class Derivative(enum.IntEnum):
    NONE = 0
    DOUBTFUL = 1  # it has to be compared with a difference
    CERTAIN = 2


def derivative_of(program: Program) -> Derivative:
    """In its arguments, in forward mode, and for several directions at once."""
    return _derivative_of(program.code, len(program.constants))


@functools.lru_cache(maxsize=64)
def _derivative_of(code: Code, constants: int) -> Derivative:
    def moved(direction: jax.Array, inputs: Values) -> Values:
        """The results, where all the arguments that are floats depend on the direction."""
        arguments = [x * direction.sum(dtype=x.dtype) if is_float(x) else x for x in inputs[constants:]]
        return [*filter(is_float, jax.core.eval_jaxpr(code.jaxpr, [], *inputs[:constants], *arguments))]

    if code.has_rules or _uses(code, _PARTIAL):
        try:
            # An array of JAX would join the caller's trace, on the first call only, and so change a store's digest.
            trial = jax.make_jaxpr(jax.jacfwd(moved))(np.ones(2), types_of(code.jaxpr.invars))
        except NO_DERIVATIVE:
            return Derivative.NONE
        if _uses(trial, {"custom_lin"}):  # reverse mode only
            return Derivative.NONE
    return Derivative.DOUBTFUL if any(map(_is_doubtful, walk(code))) else Derivative.CERTAIN


def _uses(trace: Trace, primitives: set[str]) -> bool:
    return any(equation.primitive.name in primitives for equation in walk(trace))


def _is_doubtful(equation: Equation) -> bool:
    name = equation.primitive.name
    if name.startswith("custom_jvp"):
        return not _has_library_rule(equation)
    if name in ("while", "scan"):  # a search such as bisection has a derivative, but not that of what it finds
        inside = equations.walk_inside(equation)
        return any(one.primitive.name in _COMPARISONS and is_float(one.invars[0].aval) for one in inside)
    return name == "stop_gradient" or name not in equations.KNOWN


def _has_library_rule(equation: Equation) -> bool:
    origin = Path(equation.params["call_jaxpr"].jaxpr.debug_info.func_filename or "")
    return any(map(origin.is_relative_to, _TRUSTED_FOLDERS))


def does_more_than_clip(program: Program) -> list[bool]:
    """For each leaf of the result, whether more has been done to the arguments than taking minima and maxima."""

    # The value that flows is `None` if it does not depend on the arguments, and else whether it is more than clipped.
    def apply(equation: Equation, given: Values) -> Values:
        name = equation.primitive.name
        if name in equations.CALLS:
            return follow(*equations.called(equation, given))
        flowing = [value for value in given if value is not None]
        is_clipped = name in _CLIPPING and flowing == [False]
        return [not is_clipped if flowing else None] * len(equation.outvars)

    def follow(trace: Trace, inputs: Values) -> Values:
        return equations.interpret(trace, inputs, apply, lambda *_: None)

    inputs = [None if place < len(program.constants) else False for place in range(len(program.code.jaxpr.invars))]
    return [value is not False for value in follow(program.code, inputs)]


def with_true_derivative(function: Callable[..., PyTree], has_aux: bool = False) -> Callable[..., PyTree]:
    """The same function of `(w, *args)` without `stop_gradient`, where w holds arrays.

    With `has_aux` it gives a tree like w and an auxiliary result, and what only that result needs stays stopped.
    """

    def rewritten(w: PyTree, *args: PyTree) -> PyTree:
        if not is_traced((w, args)):  # then nothing differentiates it
            return function(w, *args)
        leaves = jax.tree.leaves(w)
        closed, rebuild = trace_call(lambda w: function(w, *args), w)
        stripped = _stripped(closed, len(leaves if has_aux else closed.out_avals))
        try:
            return rebuild(core.jaxpr_as_fun(stripped)(*leaves))
        except NO_DERIVATIVE as error:
            if stripped is not closed:
                error.add_note(_NO_DERIVATIVE_NOTE)
            raise

    return rewritten


def without_stop_gradient(program: Program) -> Program:
    """The same for a program. One that would have no derivative is left as it is, and so counts as doubtful."""
    if not _hides(program.code):
        return program
    stripped = program.marked("stripped", jaxpr=_stripped(program.code.jaxpr))
    return program if derivative_of(stripped) is Derivative.NONE else stripped


def _hides(trace: Trace) -> bool:
    """Whether it may hide a part of its derivative."""
    return any(one.primitive.name == "stop_gradient" or _is_bent_identity(one) for one in walk(trace))


def _is_bent_identity(equation: Equation) -> bool:
    """A rule for a body that does nothing can only bend the gradient, as in `optax.scale_gradient`."""
    return has_custom_rule(equation) and not equation.params["call_jaxpr"].eqns


def _stripped(trace: Trace, outputs: int | None = None) -> Trace:
    """With nothing hidden, or nothing that its first so many outputs need. One that hides nothing stays itself."""
    if not _hides(trace):
        return trace
    wanted = set(trace.eqns if outputs is None else equations.needed(trace, outputs))
    choices = {tuple(map(id, one.invars[1:])) for one in wanted if one.primitive.name == "select_n"}
    stripped = [_stripped_equation(one, choices) if one in wanted else one for one in trace.eqns]
    return equations.with_equations(trace, stripped)


def _stripped_equation(equation: Equation, choices: set[tuple[int, ...]]) -> Equation:
    """`choices` has the ids of the cases of each selection in the same trace."""
    if equation.primitive.name == "stop_gradient":
        (x,) = equation.invars
        (stopped,) = equation.outvars
        # Under vmap, `cond` gives each branch `select(is_taken, x, stop_gradient(x))`, to keep out the others' NaNs.
        if (id(stopped), id(x)) in choices and is_float(x.aval):
            return _replaced_by(_without_nan_cotangents, equation)
        return equation.replace(primitive=core.primitives.copy_p)
    if has_custom_rule(equation):
        # A user's rule for a body that stops gradients may well stop them too. Any other rule is believed.
        body = _stripped(equation.params["call_jaxpr"])
        is_suspect = body is not equation.params["call_jaxpr"] and not _has_library_rule(equation)
        if _is_bent_identity(equation) or (is_suspect and not any(map(_is_doubtful, walk(body)))):
            return _replaced_by(core.jaxpr_as_fun(body), equation)
    elif any(map(_hides, core.jaxprs_in_params(equation.params))):
        return equation.replace(params=jax.tree.map(_stripped_parameter, equation.params))
    return equation


def _stripped_parameter(value: PyTree) -> PyTree:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr) and _hides(value):
        return _STRIPPED.get(value) or _STRIPPED.setdefault(value, _stripped(value))
    return value


def _replaced_by(function: Callable[..., PyTree], equation: Equation) -> Equation:
    """One equation that calls the function, with the same inputs and outputs."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*types_of(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _without_nan_cotangents(x: jax.Array) -> jax.Array:
    """The identity, as a linear solve, since only that takes a rule for its transpose and keeps forward mode."""
    return jax.lax.custom_linear_solve(lambda x: x, x, lambda _, x: x, lambda _, x: jnp.where(jnp.isnan(x), 0, x))

"""What a trace tells of its own derivative: whether JAX has one, and whether that can be untrue."""

import enum
import functools
from pathlib import Path

import jax
import optax
from jax.extend import core

from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.code import Code
from lrsga_jax._jaxpr.equations import CALLS, KNOWN, called, inner_jaxprs, walk
from lrsga_jax._jaxpr.interpreter import Trace, interpret
from lrsga_jax._jaxpr.program import NO_DERIVATIVE, Program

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

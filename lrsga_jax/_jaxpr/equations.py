"""Reading a trace: what its equations are, and the one loop that goes through them.

JAX records a function as a *trace* (a jaxpr): a list of *equations*, each of which applies one primitive operation.
Some hold traces of their own, such as the body of a loop or of a jitted call.

The first half of this module asks questions of a trace: how large it is, and whether it can hang, raise or be seen from
outside. The second half runs one. Whatever rewrites or analyses a trace gives `interpret` a rule for a single equation.
The values that flow through may be arrays, or anything that stands for them. A rule that meets a loop or a branch can
have it `traced_again`, so that the bodies are interpreted in the same way.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree

Trace: TypeAlias = Any  # a jaxpr, closed or not, or a `Code` that holds one
Equation: TypeAlias = core.JaxprEqn
Values: TypeAlias = list[Any]  # one for each input or output of an equation
Evaluated: TypeAlias = tuple[Values, PyTree]  # a body's results, and the state that a rule carries through it


def names(text: str) -> set[str]:
    """Of primitives, from a list with spaces between them."""
    return set(text.split())


# Listed by name, so that what a later JAX adds counts as unknown until someone has checked it.
_ARITHMETIC = names("""
    abs acos acosh acospi add add_any and approx_top_k argmax argmin asin asinh asinpi atan atan2 atan2pi atanh atanpi
    bessel_i0e bessel_i1e bitcast_convert_type broadcast_in_dim cbrt ceil clamp clz complex concatenate conj
    conv_general_dilated convert_element_type copy cos cosh cospi cumlogsumexp cummax cummin cumprod cumsum device_put
    digamma div dot_general dynamic_slice dynamic_update_slice empty2 eq eq_to erf erf_inv erfc exp exp2 exp2m1 expm1
    fft floor fma fmuladd gather ge gt imag integer_pow iota is_finite le le_to lgamma log log1p log2 log2p1 logistic lt
    lt_to lu_pivots_to_permutation max min mul mulhi name ne neg nextafter not one_minus_square optimization_barrier or
    pad platform_index polygamma polynomial population_count pow real reduce reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_prod reduce_sum reduce_window reduce_window_max reduce_window_min reduce_window_sum
    reduce_xor regularized_incomplete_beta rem reshape reshard rev round rsqrt scatter scatter-add scatter-max
    scatter-min scatter-mul scatter-sub select_and_gather_add select_and_scatter_add select_n sharding_constraint
    shift_left shift_right_arithmetic shift_right_logical sign sin sinh sinpi slice sort split sqrt square squeeze stack
    stage stop_gradient sub tan tanh tanpi threefry2x32 tile top_k transpose tridiagonal_solve unstack xor zeta
""")
# Each number of the result follows from the numbers at the same place in the operands.
ELEMENTWISE = names("""
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz convert_element_type cos cosh digamma
    div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p log2 logistic lt max
    min mul ne neg nextafter not one_minus_square or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor
""")
_RANDOM = {f"random_{name}" for name in names("bits clone fold_in gamma seed split unwrap wrap")}
_LAPACK = names("lu cholesky triangular_solve qr geqrf householder_product eig eigh svd schur")
# These repeat until their numbers settle, which infinity or NaN may never do.
_ITERATIVE = names("while eig eigh svd schur igamma igammac igamma_grad_a random_gamma")
# These run one inner trace once.
CALLS = names("jit call eval_jaxpr closed_call custom_jvp_call custom_vjp_call custom_linear_solve checkpoint remat2")
_CONTROL_FLOW = names("while cond scan")
MARK = "lrsga_evaluation"  # of tally.py
KNOWN = _ARITHMETIC | _RANDOM | _LAPACK | _ITERATIVE | CALLS | _CONTROL_FLOW | {MARK}

_SMALL_MATRIX = 6  # rows and columns


def jaxpr_of(trace: Trace) -> core.Jaxpr:
    return trace if isinstance(trace, core.Jaxpr) else trace.jaxpr


def types_of(atoms: Sequence[core.Var | core.Literal]) -> Values:
    return [atom.aval for atom in atoms]


def is_float(value: Any) -> bool:
    """Whether it is a real floating array, the type of one, or a Python float."""
    return jnp.issubdtype(getattr(value, "dtype", type(value)), jnp.floating)


def is_key(array_or_type: Any) -> bool:
    return jnp.issubdtype(array_or_type.dtype, jax.dtypes.prng_key)


def is_control_flow(equation: Equation) -> bool:
    """A choice by platform is none, since its other branches do not compile here."""
    return equation.primitive.name in _CONTROL_FLOW and equation.params.get("branches_platforms") is None


def has_custom_rule(equation: Equation) -> bool:
    """Whether its derivative is Python code that the trace does not show."""
    return equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))


def walk(trace: Trace) -> Iterator[Equation]:
    """Its equations, and those of all the traces that they hold."""
    for equation in jaxpr_of(trace).eqns:
        yield equation
        yield from walk_inside(equation)


def walk_inside(equation: Equation) -> Iterator[Equation]:
    for inner in core.jaxprs_in_params(equation.params):
        yield from walk(inner)


def bodies(equation: Equation) -> list[core.Jaxpr]:
    """The traces that an equation runs. A linear solve also holds some that only its derivative would run."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return [*core.jaxprs_in_params(equation.params)]


def largest_array(trace: Trace) -> int:
    """The numbers in the largest array that it computes."""
    return max((getattr(x.aval, "size", 0) for equation in walk(trace) for x in equation.outvars), default=1)


def operations(trace: Trace) -> float:
    """Roughly. A loop with no fixed length counts as endless."""
    total = 0.0
    for equation in jaxpr_of(trace).eqns:
        turns = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        sizes = (getattr(x.aval, "size", 1) for x in (*equation.invars, *equation.outvars))
        total += max(sizes, default=1) + turns * sum(map(operations, bodies(equation)))
    return total


def can_be_vmapped(trace: Trace) -> bool:
    """Whether `vmap` is known to give each lane what it would get alone."""
    return all(map(_can_be_vmapped, walk(trace)))


def _can_be_vmapped(equation: Equation) -> bool:
    name = equation.primitive.name
    if name in _RANDOM:  # other generators than Threefry draw for a whole batch from its first key
        keys = filter(is_key, types_of([*equation.invars, *equation.outvars]))
        return all(str(key.dtype) == "key<fry>" for key in keys)
    # A batch of convolutions may become one large one with zeros between the lanes, through which a NaN spreads.
    return name in KNOWN and name != "conv_general_dilated" and not equation.effects


def is_plain(trace: Trace) -> bool:
    """Whether it is plain arithmetic, which can be batched, and is harmless in a lane that holds garbage."""
    return can_be_vmapped(trace) and not any(map(_can_hang, walk(trace)))


def _can_hang(equation: Equation) -> bool:
    name = equation.primitive.name
    # On a CPU, batches of large factorisations can deadlock XLA's thread pool when several run at once.
    is_large = name in _LAPACK and any(max(x.aval.shape[-2:]) > _SMALL_MATRIX for x in equation.invars)
    return is_large or name in _ITERATIVE


def needed(trace: Trace, outputs: int | None = None) -> list[Equation]:
    """The equations that an effect or one of the first so many outputs depends on. By default all outputs count."""
    jaxpr = jaxpr_of(trace)
    wanted = set(map(id, jaxpr.outvars[:outputs]))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


def with_equations(trace: Trace, equations: list[Equation]) -> Trace:
    jaxpr = jaxpr_of(trace).replace(eqns=equations)
    return jaxpr if isinstance(trace, core.Jaxpr) else core.ClosedJaxpr(jaxpr, trace.consts)


def interpret(
    trace: Trace,
    inputs: Values,
    apply: Callable[[Equation, Values], Values],
    constant: Callable[[Any, Any], Any] = lambda atom, value: value,
) -> Values:
    """The trace's results. `constant` gives what stands for a literal or a closed-over array, when that is read."""
    jaxpr = jaxpr_of(trace)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    closed_over = dict(zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=False))

    def read(atom: core.Var | core.Literal) -> Any:
        if isinstance(atom, core.Literal):
            return constant(atom, atom.val)
        if atom not in values:
            values[atom] = constant(atom, closed_over.get(atom))
        return values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, apply(equation, [*map(read, equation.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def bind(equation: Equation, *arrays: Any) -> Values:
    """Apply an equation to other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def called(equation: Equation, inputs: Values) -> tuple[Trace, Values]:
    """The trace that one of the `CALLS` runs, and those of its inputs that go there."""
    params = equation.params
    if equation.primitive.name == "custom_linear_solve":
        lengths = params["const_lengths"]
        constants = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return params["jaxprs"].solve, constants + inputs[sum(lengths) :]
    return params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], inputs


def loop_parts(equation: Equation, inputs: Values) -> tuple[Values, Values, Values]:
    """The inputs of a loop in their three groups.

    A while loop has the condition's constants, the body's constants and the carry. A scan has constants, the carry and
    the stacked rows.
    """
    params = equation.params
    if equation.primitive.name == "while":
        first = params["cond_nconsts"]
        second = first + params["body_nconsts"]
    else:  # the parameters that would tell differ between versions of JAX
        body = params["jaxpr"].jaxpr
        second = _count_unstacked(equation.invars, body.invars)
        first = second - _count_unstacked(equation.outvars, body.outvars)
    return inputs[:first], inputs[first:second], inputs[second:]


def _count_unstacked(outer: Values, inner: Values) -> int:
    """Stacked rows have one more axis outside a scan than in its body."""
    return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))


def traced_again(
    equation: Equation,
    evaluate: Callable[..., Evaluated],
    inputs: Values,
    state: PyTree = None,
    lanes_last: bool = False,
) -> Evaluated:
    """A loop or a branch, with `evaluate(body, inputs, state)` for its bodies.

    Args:
        state: What the rule carries through the bodies, such as a counter. `None` adds nothing to the new trace.
        lanes_last: The carry and the condition have one more axis than in the trace, at their end.
    """
    params = equation.params
    if equation.primitive.name == "cond":
        branches = [functools.partial(evaluate, branch) for branch in params["branches"]]
        return jax.lax.switch(inputs[0], branches, inputs[1:], state)
    if equation.primitive.name == "scan":
        constants, start, stacked = loop_parts(equation, inputs)

        def step(now: Evaluated, row: Values) -> tuple[Evaluated, Values]:
            carry, state = now
            results, state = evaluate(params["jaxpr"], constants + carry + row, state)
            return (results[: len(start)], state), results[len(start) :]

        (carry, state), rows = jax.lax.scan(
            step, (start, state), stacked, params["length"], params["reverse"], params["unroll"]
        )
        return carry + rows, state

    for_condition, for_body, start = loop_parts(equation, inputs)

    def tested(carry: Values, state: PyTree) -> tuple[jax.Array, Evaluated]:
        (goes_on,), state = evaluate(params["cond_jaxpr"], for_condition + carry, state)
        return goes_on, (carry, state)

    def body(carry: Values, state: PyTree) -> Evaluated:
        return evaluate(params["body_jaxpr"], for_body + carry, state)

    is_batched = lanes_last or params["cond_jaxpr"].out_avals[0].ndim  # then each member has its own condition
    if state is None and not is_batched:
        return jax.lax.while_loop(lambda now: tested(*now)[0], lambda now: body(*now), (start, state))

    # The test moves into the body, where it can change the state and hold back the members that have ended.
    def body_and_test(now: tuple[jax.Array, Evaluated]) -> tuple[jax.Array, Evaluated]:
        goes_on, (carry, state) = now
        moved, state = body(carry, state)
        return tested(where_leading(goes_on, moved, carry, lanes_last), state)

    return jax.lax.while_loop(lambda now: now[0].any(), body_and_test, tested(start, state))[1]


def where_leading(mask: jax.Array, new: PyTree, old: PyTree, lanes_last: bool = False) -> PyTree:
    """`jnp.where` over two pytrees, with a mask along the first axes of their arrays, and perhaps along the last."""

    def chosen(a: jax.Array, b: jax.Array) -> jax.Array:
        return jnp.where(jnp.expand_dims(mask, range(mask.ndim - lanes_last, a.ndim - lanes_last)), a, b)

    return jax.tree.map(chosen, new, old)

"""What this library knows of a trace's equations, and which of them can hang, raise or be seen from outside."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from lrsga_jax._common.checks import PyTree

# Listed by name, so that what a later JAX adds counts as unknown until someone has checked it.
_ARITHMETIC = """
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
"""
# Each number of the result follows from the numbers at the same place in the operands.
_BY_PLACE = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp clz convert_element_type cos cosh digamma
    div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma log log1p log2 logistic lt max
    min mul ne neg nextafter not one_minus_square or population_count pow rem round rsqrt select_n shift_left
    shift_right_arithmetic shift_right_logical sign sin sinh sqrt square sub tan tanh xor
"""
ELEMENTWISE = frozenset(_BY_PLACE.split())
_RANDOM = {f"random_{name}" for name in ("bits", "clone", "fold_in", "gamma", "seed", "split", "unwrap", "wrap")}
_LAPACK = {"lu", "cholesky", "triangular_solve", "qr", "geqrf", "householder_product", "eig", "eigh", "svd", "schur"}
CALLS = {"jit", "call", "eval_jaxpr", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_CONTROL_FLOW = {"while", "cond", "scan"}
# These repeat until their numbers settle, which infinity or NaN may never do.
_ITERATIVE = {"while", "eig", "eigh", "svd", "schur", "igamma", "igammac", "igamma_grad_a", "random_gamma"}
MARK = "lrsga_evaluation"  # of tally.py
KNOWN = {*_ARITHMETIC.split(), *_RANDOM, *_LAPACK, *CALLS, *_CONTROL_FLOW, *_ITERATIVE, "custom_linear_solve", MARK}

_SMALL_MATRIX = 6

_Input = TypeVar("_Input")


def bind(equation: core.JaxprEqn, *arrays: jax.Array) -> list[jax.Array]:
    """Apply an equation to other inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def is_control_flow(equation: core.JaxprEqn) -> bool:
    """A choice by platform is none, since its other branches do not compile here."""
    return equation.primitive.name in _CONTROL_FLOW and equation.params.get("branches_platforms") is None


def scan_parts(equation: core.JaxprEqn) -> tuple[slice, slice, slice]:
    """Which inputs are constants, carried and stacked. The parameters that say so differ between versions of JAX."""

    def count_unstacked(outer: Sequence[core.Var | core.Literal], inner: Sequence[core.Var | core.Literal]) -> int:
        return sum(x.aval.ndim == y.aval.ndim for x, y in zip(outer, inner, strict=True))

    body = equation.params["jaxpr"].jaxpr
    carried = count_unstacked(equation.outvars, body.outvars)
    unstacked = count_unstacked(equation.invars, body.invars)
    return slice(unstacked - carried), slice(unstacked - carried, unstacked), slice(unstacked, None)


def inner_jaxprs(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    """The code that an equation runs. A linear solve also holds code that only its derivative would run."""
    if equation.primitive.name == "custom_linear_solve":
        return [equation.params["jaxprs"].solve.jaxpr]
    return list(core.jaxprs_in_params(equation.params))


def called(equation: core.JaxprEqn, inputs: list[_Input]) -> tuple[core.ClosedJaxpr, list[_Input]]:
    """The code that a call or a linear solve runs, and those of its inputs that go there."""
    params = equation.params
    if equation.primitive.name == "custom_linear_solve":
        lengths = params["const_lengths"]
        constants = inputs[lengths.matvec + lengths.vecmat :][: lengths.solve]
        return params["jaxprs"].solve, constants + inputs[sum(lengths) :]
    return params["call_jaxpr" if "call_jaxpr" in params else "jaxpr"], inputs


def walk(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Its equations, and those of all the code that they run."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from walk(inner)


def largest_array(jaxpr: core.Jaxpr) -> int:
    """The numbers in the largest array that it computes."""
    return max((getattr(x.aval, "size", 0) for equation in walk(jaxpr) for x in equation.outvars), default=1)


def operations(jaxpr: core.Jaxpr) -> float:
    """Roughly. A loop with no fixed length counts as endless."""
    total = 0.0
    for equation in jaxpr.eqns:
        turns = math.inf if equation.primitive.name == "while" else equation.params.get("length", 1)
        sizes = (getattr(x.aval, "size", 1) for x in (*equation.invars, *equation.outvars))
        total += max(sizes, default=1) + turns * sum(map(operations, inner_jaxprs(equation)))
    return total


def can_be_vmapped(jaxpr: core.Jaxpr) -> bool:
    """Whether `vmap` is known to give each lane what it would get alone."""
    return all(map(_can_be_vmapped, walk(jaxpr)))


def _can_be_vmapped(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _RANDOM:  # other generators than Threefry draw for a whole batch from its first key
        dtypes = (x.aval.dtype for x in (*equation.invars, *equation.outvars))
        return all(str(dtype) == "key<fry>" for dtype in dtypes if jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key))
    # A batch of convolutions may become one large one with zeros between the lanes, through which a NaN spreads.
    return name in KNOWN and name != "conv_general_dilated" and not equation.effects


def is_plain(jaxpr: core.Jaxpr) -> bool:
    """Whether it is plain arithmetic, which can be batched, and is harmless in a lane that holds garbage."""
    return all(map(_is_plain, walk(jaxpr)))


def _is_plain(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    # On a CPU, batches of large factorisations can deadlock XLA's thread pool when several run at once.
    if name in _LAPACK and max(max(x.aval.shape[-2:]) for x in equation.invars) > _SMALL_MATRIX:
        return False
    return name not in _ITERATIVE and _can_be_vmapped(equation)


def needed(jaxpr: core.Jaxpr, outputs: Sequence[core.Var | core.Literal] | None = None) -> list[core.JaxprEqn]:
    """The equations that an effect or one of the outputs depends on, in their order. By default all outputs count."""
    wanted = set(map(id, jaxpr.outvars if outputs is None else outputs))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]


Trace: TypeAlias = Any  # a jaxpr, closed or not
Evaluated: TypeAlias = tuple[list[Any], PyTree]  # a body's results, and the rule's state
Evaluator: TypeAlias = Callable[[Trace, list[Any], PyTree], Evaluated]


def interpret(
    trace: Trace,
    inputs: Sequence[Any],
    apply: Callable[[core.JaxprEqn, list[Any]], Sequence[Any]],
    constant: Callable[[Any, Any], Any] = lambda atom, value: value,
) -> list[Any]:
    """The trace's results. `constant` gives what stands for a literal or a closed-over array, when that is read."""
    jaxpr = getattr(trace, "jaxpr", trace)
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


def traced_again(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree = None) -> Evaluated:
    """A loop or a branch, with `evaluate` for its bodies. A state of `None` adds nothing to the new trace."""
    if equation.primitive.name == "while":
        return _while(equation, evaluate, inputs, state)
    if equation.primitive.name == "scan":
        return _scan(equation, evaluate, inputs, state)
    branches = [functools.partial(evaluate, branch) for branch in equation.params["branches"]]
    return jax.lax.switch(inputs[0], branches, inputs[1:], state)


def while_parts(equation: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The constants of the condition, those of the body, and the first carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def _while(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree) -> Evaluated:
    condition = equation.params["cond_jaxpr"]
    for_condition, for_body, start = while_parts(equation, inputs)

    def tested(carry: list[jax.Array], state: PyTree) -> tuple[jax.Array, Evaluated]:
        (goes_on,), state = evaluate(condition, [*for_condition, *carry], state)
        return goes_on, (carry, state)

    def body(carry: list[jax.Array], state: PyTree) -> Evaluated:
        return evaluate(equation.params["body_jaxpr"], [*for_body, *carry], state)

    is_batched = condition.out_avals[0].ndim > 0  # under `vmap` each member has its own condition
    if state is None and not is_batched:
        return jax.lax.while_loop(lambda now: tested(*now)[0], lambda now: body(*now), (start, state))

    # The test moves into the body, where it can change the state and hold back the members that have ended.
    def body_and_test(now: tuple[jax.Array, Evaluated]) -> tuple[jax.Array, Evaluated]:
        goes_on, (carry, state) = now
        moved, state = body(carry, state)
        return tested(where_leading(goes_on, moved, carry), state)

    return jax.lax.while_loop(lambda now: now[0].any(), body_and_test, tested(start, state))[1]


def _scan(equation: core.JaxprEqn, evaluate: Evaluator, inputs: list[Any], state: PyTree) -> Evaluated:
    params = equation.params
    constants, start, stacked = (inputs[part] for part in scan_parts(equation))

    def step(now: Evaluated, row: list[jax.Array]) -> tuple[Evaluated, list[jax.Array]]:
        carry, state = now
        results, state = evaluate(params["jaxpr"], [*constants, *carry, *row], state)
        return (results[: len(start)], state), results[len(start) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (carry, state), rows = jax.lax.scan(step, (start, state), stacked, **options)
    return [*carry, *rows], state


def where_leading(mask: jax.Array, new: PyTree, old: PyTree) -> PyTree:
    """`jnp.where` over two pytrees, with a mask that runs along the first axes of their arrays."""
    return jax.tree.map(lambda a, b: jnp.where(jnp.expand_dims(mask, range(mask.ndim, a.ndim)), a, b), new, old)

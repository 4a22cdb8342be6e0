"""A traced function as a value: a pytree whose leaves are its constants, and whose static part is its code.

`jax.jit` knows a function by its identity. It would compile again for each new optimizer object, and it would miss that
a global which a loss reads has changed. Tracing afresh at each call, and passing the trace as an argument, avoids both.
It also turns closed-over tracers into arguments.

Equal code compares equal, whichever Python objects it came from. For that the trace is spelled out as nested tuples.
Arrays stand there by their content, and all else compares as in JAX's own caches. An object that is new in each trace
has the code compiled again. So a doubt costs time, and never gives the answer for other code.

A function is traced with its Python floats themselves, so it may branch on them, and Python's arithmetic on them keeps
its full precision. They end up as literals. Those that count as *free* are then read from an array instead, so that a
new learning rate or a new cost needs no new compilation.
"""

import contextlib
import dataclasses
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Equation, Evaluated, Trace, Values, has_custom_rule, is_control_flow, types_of

IsFree = Callable[[Equation, int], bool]  # of an equation, and the place of a literal among its inputs
_Slots = dict[int, int]  # for the id of each free literal, its place in a program's `numbers`

NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError, jax.errors.UnexpectedTracerError)  # what JAX then raises
_NUMBERS = float | complex | np.generic | np.ndarray | jax.Array
_CHEAP_POWERS = (-1, -0.5, 0.5, 1, 2, 3)  # which XLA turns into products and roots
# The custom calls of JAX itself, whose code the versions of JAX and jaxlib settle. A name must match in full.
_ROUTINES = (
    "trsm|getrf|geqrf|geqp3|(or|un)[gm]qr|potrf|gesdd|gesvd[jp]?|(sy|he)(evd|trd)|syrk|geev|gees|gehrd|gtsv|csrlsvqr"
)
_JAX_CALLS = re.compile(
    rf"(lapack_[sdcz]|(cu|hip|oneapi)solver_)({_ROUTINES})_ffi"
    r"|(cu|hip|oneapi)sparse_(gtsv2|(coo|csr)_(fromdense|todense|matvec|matmat))_ffi(_v2)?"
    r"|(cu|hip|oneapi)hybrid_(eig_real|eig_comp|geqp3)"
    r"|(cpu|cu|hip|oneapi)_(threefry2x32|cholesky_update|digamma|lgamma|csr_sparse_dense)_ffi"
    r"|(cu|hip|oneapi)_(lu_pivots_to_permutation|tridiagonal_solve_perturbed)|tridiagonal_solve_perturbed_ffi"
    r"|(mhlo|stablehlo)\.\w+|Sharding|LayoutConstraint|AllocateBuffer|annotate_device_placement"
    r"|LuDecomposition|Qr|Eigh|ApproxTopK|ProductOfElementaryHouseholderReflectors"
)


@dataclasses.dataclass(frozen=True)
class Code:
    """A program's static part. The inputs of its jaxpr are the constants, and then the arguments."""

    identity: object
    out_tree: jax.tree_util.PyTreeDef
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    slots: _Slots = dataclasses.field(compare=False)

    @property
    def has_rules(self) -> bool:
        """For derivatives, in Python code that the trace does not show."""
        return any(has_custom_rule(one) or one.primitive.name not in equations.KNOWN for one in equations.walk(self))


class Fingerprint(NamedTuple):
    digest: str
    is_partial: bool  # there is code on the host or in another library, which the digest cannot see


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    constants: list[jax.Array]  # the arrays that the function closes over
    numbers: np.ndarray | None  # the values of its free literals
    code: Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *examples: PyTree, free: IsFree | None = None) -> "Program":
        # The lambda is new each time, which keeps JAX from reusing an earlier trace.
        with full_precision():
            closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        traced = closed.jaxpr
        jaxpr = traced.replace(constvars=[], invars=[*traced.constvars, *traced.invars])
        values = dict(_free_literals(jaxpr, free) if free else ())
        slots = {literal: slot for slot, literal in enumerate(values)}
        code = Code(_identity(jaxpr, slots), jax.tree.structure(shapes), jaxpr, slots)
        return cls([*closed.consts], np.array([*values.values()], jnp.result_type(float)) if values else None, code)

    def __call__(self, *args: PyTree) -> PyTree:
        code = self.code
        inputs = [*self.constants, *jax.tree.leaves(args)]
        if self.numbers is None:
            return code.out_tree.unflatten(jax.core.eval_jaxpr(code.jaxpr, [], *inputs))
        numbers = dict(zip(code.slots, jnp.unstack(jnp.asarray(self.numbers)), strict=True))

        def constant(atom: core.Literal, value: Any) -> Any:
            return numbers[id(atom)].astype(atom.aval.dtype) if id(atom) in numbers else value

        def apply(equation: Equation, given: Values) -> Values:
            if is_control_flow(equation):
                return equations.traced_again(equation, evaluate, given)[0]
            return equations.bind(equation, *given)

        def evaluate(trace: Trace, given: Values, _: None = None) -> Evaluated:
            return equations.interpret(trace, given, apply, constant), None

        return code.out_tree.unflatten(evaluate(code, inputs)[0])

    @property
    def shapes(self) -> PyTree:
        """Of its result."""
        types = types_of(self.code.jaxpr.outvars)
        return self.code.out_tree.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in types)

    def marked(self, *marks: object, **changes: Any) -> "Program":
        """With more to its code's identity, so that it shares no compiled code with the program as it was."""
        code = dataclasses.replace(self.code, identity=(self.code.identity, marks), **changes)
        return dataclasses.replace(self, code=code)

    def differentiable(self, *examples: PyTree) -> "Program":
        """The same, for compiled code that will differentiate it: then custom rules are part of its identity too."""
        if self.code.has_rules:
            for derivative in _pull_back, _push_forward:
                with contextlib.suppress(*NO_DERIVATIVE):
                    rules = Program.trace(derivative, self, *examples)
                    return self.marked(rules.code, _identity(rules.constants, {}))
        return self

    def fingerprint(self) -> Fingerprint:
        """Of the lowered code and all its data. Unlike the identity, it is equal in another process."""
        jaxpr = self.code.jaxpr
        function = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, [], *args), keep_unused=True)
        text = function.lower(*types_of(jaxpr.invars)).as_text()
        # Functions are numbered, so that renaming one is no change.
        numbers = {name: f"@{n}" for n, name in enumerate(re.findall(r"func\.func \w+ (@[^\s(]+)", text))}
        text = re.sub(r"@[^\s(]+", lambda found: numbers.get(found[0], found[0]), text)
        # A call that gives back no array, such as that of `jax.debug.print`, changes no number.
        calls = re.findall(r"custom_call @([^\s(]+).* -> .*tensor<", text)
        is_partial = not all(map(_JAX_CALLS.fullmatch, calls)) or "stablehlo.recv" in text  # a TPU's callback
        # The text need not show the arrays that a jitted function closes over: JAX may pass them as arguments.
        held = [word for word in jax.tree.leaves(self.code.identity) if isinstance(word, _Digest)]
        return Fingerprint(_digest_of(text, *held, *map(array_digest, self.constants)), is_partial)


def programs_in(tree: PyTree) -> list[Program]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Program))
    return [node for node in nodes if isinstance(node, Program)]


def _free_literals(jaxpr: core.Jaxpr, is_free: IsFree) -> Iterator[tuple[int, np.ndarray]]:
    """The id and the value of each, in loops and branches too. Those inside a call stay as they are."""
    for equation in jaxpr.eqns:
        for place, atom in enumerate(equation.invars):
            is_number = isinstance(atom, core.Literal) and not atom.aval.shape and equations.is_float(atom.aval)
            if is_number and is_free(equation, place):
                yield id(atom), np.asarray(atom.val, atom.aval.dtype)
        if is_control_flow(equation):
            for body in equations.bodies(equation):
                yield from _free_literals(body, is_free)


def _identity(value: Any, slots: _Slots) -> object:
    """Of a trace, a literal or an equation's parameter."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _identity_of_trace(value, slots)
    if isinstance(value, tuple | list):
        return tuple(_identity(item, slots) for item in value)
    if isinstance(value, _NUMBERS) and not is_traced(value):
        is_array = isinstance(value, jax.Array) or np.ndim(value)
        return array_digest(value) if is_array else np.asarray(value).tobytes()  # bytes tell −0 from 0
    try:
        hash(value)
    except TypeError:
        return object()
    return type(value), value  # the type tells 1 from True


def _identity_of_trace(trace: Trace, slots: _Slots) -> object:
    jaxpr = equations.jaxpr_of(trace)
    variables: dict[core.Var, int] = {}  # numbered as they appear

    def word(atom: core.Var | core.Literal) -> object:
        if not isinstance(atom, core.Literal):
            return atom.aval, variables.setdefault(atom, len(variables))
        return atom.aval, (f"free {slots[id(atom)]}" if id(atom) in slots else _identity(atom.val, {}))

    words = [_identity(getattr(trace, "consts", ()), {}), *map(word, [*jaxpr.constvars, *jaxpr.invars])]
    for equation in jaxpr.eqns:
        params = dict(equation.params)
        if has_custom_rule(equation):  # rules are new objects in each trace, and `differentiable` covers them
            params = {"call_jaxpr": params["call_jaxpr"]}
        elif equation.primitive.name == "jit":
            del params["name"]
        inner_slots = slots if is_control_flow(equation) else {}
        words += [equation.primitive, equation.ctx, *params, _identity([*params.values()], inner_slots)]
        words += map(word, [*equation.invars, *equation.outvars])
    return tuple(words), *map(word, jaxpr.outvars)


class _Digest(str):
    """Its own type, by which a fingerprint finds the arrays in an identity."""


def _digest_of(*words: str) -> _Digest:
    return _Digest(hashlib.sha256("\n".join(words).encode()).hexdigest())


def array_digest(value: Any) -> str:
    """Stores hold these digests, so the recipe must stay."""
    is_key = isinstance(value, jax.Array) and equations.is_key(value)
    array = np.asarray(jax.random.key_data(value) if is_key else value)
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()
    return _digest_of(str(array.dtype), str(array.shape), content)


def every_number(equation: Equation, place: int) -> bool:
    """Frees all floats but the exponents that XLA has a cheaper form for."""
    return not (equation.primitive.name == "pow" and place == 1 and equation.invars[1].val in _CHEAP_POWERS)


def factors(equation: Equation, place: int) -> bool:
    """Frees the factors, such as a rate. With −1, 0 or 1, XLA may leave the product out."""
    return equation.primitive.name in ("mul", "neg") and equation.invars[place].val not in (-1, 0, 1)


def _pull_back(program: Program, *inputs: PyTree) -> PyTree:
    value, pull_back = jax.vjp(program, *inputs)
    return pull_back(value)


def _push_forward(program: Program, *inputs: PyTree) -> PyTree:
    return jax.jvp(program, inputs, inputs)


def trace_call(function: Callable[..., PyTree], *inputs: PyTree) -> tuple[core.ClosedJaxpr, Callable[..., PyTree]]:
    """A trace to rewrite and run at once, and the function that gives the call's result from the trace's outputs.

    Unlike a `Program`, it costs no digest, and the result may hold anything beside arrays.
    """
    results = []

    def traced_leaves(*inputs: PyTree) -> list[jax.Array]:
        results.append(function(*inputs))
        return [*filter(is_traced, jax.tree.leaves(results[0]))]

    def rebuild(outputs: list[jax.Array]) -> PyTree:
        values = iter(outputs)
        return jax.tree.map(lambda leaf: next(values) if is_traced(leaf) else leaf, results[0])

    return jax.make_jaxpr(traced_leaves)(*inputs), rebuild


def full_precision() -> contextlib.AbstractContextManager[object]:
    """A context with full precision for the losses' own products too, unless the user chose one."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]

"""A traced function as a value: a pytree whose leaves are its constants, and whose static part is its code.

`jax.jit` knows a function by its identity. It would compile again for each new optimizer object, and it would miss that
a global which a loss reads has changed. Tracing afresh at each call, and passing the trace as an argument, avoids both.
It also turns closed-over tracers into arguments.

A function is traced with its Python floats themselves, so it may branch on them, and Python's arithmetic on them keeps
its full precision. They end up as literals. Those that count as *free* are then read from an array instead, so that a
new learning rate or a new cost needs no new compilation.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr.equations import KNOWN, Evaluated, Trace, bind, interpret, is_control_flow, traced_again

IsFree = Callable[[core.JaxprEqn, int], bool]  # of an equation, and the place of a literal among its inputs

_PLAIN_VALUES = int | float | complex | str | np.dtype | enum.Enum | None
_ARRAYS = (np.ndarray, np.generic, jax.Array)


@dataclasses.dataclass(frozen=True)
class Code:
    digest: str
    opaque: tuple[object, ...]  # what the digest cannot spell out
    out_tree: PyTreeDef
    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    free: tuple[core.Literal, ...] = dataclasses.field(compare=False)  # whose values are inputs, and no part of it
    arrays: tuple[str, ...] = dataclasses.field(compare=False)  # the digests of those that inner traces hold
    has_rules: bool = dataclasses.field(compare=False)  # for derivatives, in Python code that the trace does not show

    @classmethod
    def of(cls, jaxpr: core.Jaxpr, out_tree: PyTreeDef, is_free: IsFree | None = None) -> "Code":
        walk = _Walk()
        digest = digest_of(walk.jaxpr(jaxpr, is_free))
        free = tuple(literal for _, literal in walk.free.values())
        return cls(digest, tuple(walk.opaque), out_tree, jaxpr, free, tuple(walk.arrays), walk.has_rules)


def digest_of(words: Iterable[str]) -> str:
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def array_digest(value: jax.typing.ArrayLike | np.generic) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()
    return digest_of([str(array.dtype), str(array.shape), content])


@functools.lru_cache(maxsize=1024)
def _type_name(aval: jax.core.ShapedArray) -> str:
    return f"{aval.str_short()}{getattr(aval, 'weak_type', '')}"


class _Walk:
    """Gives the words of a trace, and notes what else it meets."""

    def __init__(self) -> None:
        self.opaque: list[object] = []
        self.free: dict[int, tuple[int, core.Literal]] = {}  # by the literal's id: its place, and itself
        self.arrays: list[str] = []
        self.has_rules = False

    def jaxpr(self, jaxpr: core.Jaxpr, is_free: IsFree | None) -> Iterator[str]:
        names: dict[core.Var, str] = {}

        def name_of(atom: core.Var | core.Literal) -> str:
            if isinstance(atom, core.Literal):
                return self.number(atom.val) + _type_name(atom.aval)
            return names.setdefault(atom, f"{len(names)}:{_type_name(atom.aval)}")

        yield from map(name_of, [*jaxpr.constvars, *jaxpr.invars])
        context = None
        for equation in jaxpr.eqns:
            if equation.ctx is not context:
                context = equation.ctx
                settings = repr(context)
            yield settings
            for place, atom in enumerate(equation.invars):
                if is_free and isinstance(atom, core.Literal) and _is_float(atom) and is_free(equation, place):
                    index, _ = self.free.setdefault(id(atom), (len(self.free), atom))
                    yield f"free {index}:{_type_name(atom.aval)}"
                else:
                    yield name_of(atom)
            yield from self.operation(equation, is_free if is_control_flow(equation) else None)
            yield from map(name_of, equation.outvars)
        yield "return"
        yield from map(name_of, jaxpr.outvars)

    def operation(self, equation: core.JaxprEqn, is_free: IsFree | None) -> Iterator[str]:
        primitive = equation.primitive
        is_custom = primitive.name.startswith(("custom_jvp", "custom_vjp"))
        self.has_rules |= is_custom or primitive.name not in KNOWN
        if primitive.name not in KNOWN:  # two of those may share a name
            self.opaque.append(primitive)
        yield primitive.name
        for name, value in sorted(equation.params.items()):
            # Rules are new objects in each trace. `Program.differentiable` covers them.
            is_rule = is_custom and name != "call_jaxpr"
            if not is_rule and (primitive.name, name) != ("jit", "name"):
                yield name
                yield from self.parameter(value, is_free)

    def parameter(self, value: object, is_free: IsFree | None) -> Iterator[str]:
        if isinstance(value, core.ClosedJaxpr):
            yield from self.parameter(list(value.consts), None)
            yield from self.jaxpr(value.jaxpr, is_free)
        elif isinstance(value, core.Jaxpr):
            yield from self.jaxpr(value, is_free)
        elif isinstance(value, tuple | list):
            yield f"({len(value)}"
            for item in value:
                yield from self.parameter(item, is_free)
        elif isinstance(value, _PLAIN_VALUES) and not isinstance(value, np.generic):
            yield repr(value)
        elif isinstance(value, _ARRAYS) and not isinstance(value, jax.core.Tracer):
            yield self.number(value)
        else:
            self.has_rules |= callable(value) and not isinstance(value, type | jax.sharding.Mesh)
            try:
                hash(value)
            except TypeError:
                value = object()
            self.opaque.append(value)
            yield "opaque"

    def number(self, value: jax.typing.ArrayLike | np.generic) -> str:
        if isinstance(value, jax.Array) or np.ndim(value):
            self.arrays.append(array_digest(value))
            return self.arrays[-1]
        scalar = np.asarray(value)
        return scalar.dtype.str + scalar.tobytes().hex()


def _is_float(literal: core.Literal) -> bool:
    return not literal.aval.shape and jax.dtypes.issubdtype(literal.aval.dtype, np.floating)


NO_DERIVATIVE = (TypeError, ValueError, NotImplementedError, jax.errors.UnexpectedTracerError)  # what JAX then raises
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


class Fingerprint(NamedTuple):
    digest: str
    is_partial: bool  # there is code on the host or in another library, which the digest cannot see


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    constants: list[jax.Array]
    numbers: jax.typing.ArrayLike | None  # the values of the code's free literals
    code: Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *examples: PyTree, free: IsFree | None = None) -> "Program":
        # The lambda is new each time, which keeps JAX from reusing an earlier trace.
        with full_precision():
            closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        traced = closed.jaxpr
        inputs = [*traced.constvars, *traced.invars]
        jaxpr = core.Jaxpr(
            [], inputs, traced.outvars, traced.eqns, traced.effects, traced.debug_info.with_unknown_names()
        )
        code = Code.of(jaxpr, jax.tree.structure(shapes), free)
        numbers = np.array([np.asarray(one.val, one.aval.dtype) for one in code.free], jnp.result_type(float))
        return cls(list(closed.consts), numbers if code.free else None, code)

    def __call__(self, *args: PyTree) -> PyTree:
        inputs = [*self.constants, *jax.tree.leaves(args)]
        if self.numbers is None:
            return self.code.out_tree.unflatten(jax.core.eval_jaxpr(self.code.jaxpr, [], *inputs))
        pairs = zip(self.code.free, jnp.unstack(jnp.asarray(self.numbers)), strict=True)
        numbers = {id(literal): number.astype(literal.aval.dtype) for literal, number in pairs}

        def apply(equation: core.JaxprEqn, given: list[jax.Array]) -> list[jax.Array]:
            return traced_again(equation, evaluate, given)[0] if is_control_flow(equation) else bind(equation, *given)

        def evaluate(trace: Trace, given: list[jax.Array], _: None = None) -> Evaluated:
            return interpret(trace, given, apply, lambda atom, value: numbers.get(id(atom), value)), None

        return self.code.out_tree.unflatten(evaluate(self.code.jaxpr, inputs)[0])

    @property
    def shapes(self) -> PyTree:
        """Of its result."""
        avals = (atom.aval for atom in self.code.jaxpr.outvars)
        return self.code.out_tree.unflatten(jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) for x in avals)

    def differentiable(self, *examples: PyTree) -> "Program":
        """The same, for compiled code that will differentiate it: then custom rules are part of its identity too."""
        if not self.code.has_rules:
            return self
        for derivative in _pull_back, _push_forward:
            with contextlib.suppress(*NO_DERIVATIVE):
                rules = Program.trace(derivative, self, *examples)
                data = object() if is_traced(rules) else tuple(map(array_digest, rules.constants))
                code = dataclasses.replace(self.code, opaque=(*self.code.opaque, rules.code, data))
                return dataclasses.replace(self, code=code)
        return self

    def fingerprint(self) -> Fingerprint:
        """Of the lowered code and all its data. It is equal in equal installations."""
        inputs = self.code.jaxpr.invars
        shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype, weak_type=x.aval.weak_type) for x in inputs]
        function = jax.jit(lambda *args: jax.core.eval_jaxpr(self.code.jaxpr, [], *args), keep_unused=True)
        text = function.lower(*shapes).as_text()
        # Functions are numbered, so that renaming one is no change.
        numbers = {name: f"@{n}" for n, name in enumerate(re.findall(r"func\.func \w+ (@[^\s(]+)", text))}
        text = re.sub(r"@[^\s(]+", lambda found: numbers.get(found[0], found[0]), text)
        # A call that gives back no array, such as that of `jax.debug.print`, changes no number.
        calls = re.findall(r"custom_call @([^\s(]+).* -> .*tensor<", text)
        is_partial = not all(map(_JAX_CALLS.fullmatch, calls)) or "stablehlo.recv" in text  # a TPU's callback
        # The text need not show the arrays that a jitted function closes over: JAX may pass them as arguments.
        return Fingerprint(digest_of([text, *self.code.arrays, *map(array_digest, self.constants)]), is_partial)


def every_number(equation: core.JaxprEqn, place: int) -> bool:
    """Frees all floats but the exponents that XLA has a cheaper form for."""
    return not (equation.primitive.name == "pow" and place == 1 and equation.invars[1].val in _CHEAP_POWERS)


def factors(equation: core.JaxprEqn, place: int) -> bool:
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

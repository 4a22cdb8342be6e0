"""The identity of a trace: equal code compares equal, whichever Python objects it came from.

A walk through the jaxpr spells out every equation, and the words are hashed. Whatever cannot be spelled out is kept
and compared as it is, as in JAX's own caches. Such an object is often new in each trace, and then the code is
compiled again. So a doubt costs time, and never gives the answer for other code.
"""

import dataclasses
import enum
import functools
import hashlib
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef

from lrsga_jax._jaxpr.equations import KNOWN, is_control_flow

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

"""A traced function as a value: its constants are leaves, and equal code compares equal.

`jax.jit` knows a function by its identity. It would compile again for each new optimizer object, and it
would miss that a global which a loss reads has changed. Tracing afresh and comparing the traces avoids
both. It also turns closed-over tracers into arguments.
"""

import dataclasses
import enum
import hashlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

PyTree = Any


_LIBRARY_CALLS = r"@(lapack_|cu|hip|mhlo\.|Sharding|Lu|Qr|Eigh|ApproxTopK|Householder|ProductOf)"


class Fingerprint(NamedTuple):
    digest: str
    has_callbacks: bool  # code on the host or in another library, which the digest cannot see


@dataclasses.dataclass(frozen=True)
class Code:
    digest: str
    # Whatever the digest cannot spell out in full is compared as it is, as in JAX's own caches. Such an object
    # is often new in each trace, and then the code is compiled again.
    opaque: tuple[Any, ...]
    out_tree: Any
    jaxpr: Any = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Program:
    constants: list[Any]
    code: Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def trace(cls, function: Callable[..., PyTree], *examples: PyTree) -> tuple["Program", PyTree]:
        """Trace `function`, and also give the shapes of its result."""
        # The lambda is new each time, which keeps JAX from reusing an earlier trace.
        closed, shapes = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*examples)
        jaxpr = core.Jaxpr(
            [],
            [*closed.jaxpr.constvars, *closed.jaxpr.invars],
            closed.jaxpr.outvars,
            closed.jaxpr.eqns,
            closed.jaxpr.effects,
            closed.jaxpr.debug_info.with_unknown_names(),
        )
        opaque: list[Any] = []
        digest = _digest(_describe_jaxpr(jaxpr, opaque))
        return cls(list(closed.consts), Code(digest, tuple(opaque), jax.tree.structure(shapes), jaxpr)), shapes

    def __call__(self, *args: PyTree) -> PyTree:
        results = jax.core.eval_jaxpr(self.code.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return self.code.out_tree.unflatten(results)

    def fingerprint(self) -> Fingerprint:
        """Of the lowered code, which leaves nothing out, and the constants. It is equal in equal installations."""
        jaxpr = self.code.jaxpr
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type) for v in jaxpr.invars]
        text = jax.jit(lambda *args: jax.core.eval_jaxpr(jaxpr, [], *args), keep_unused=True).lower(*shapes).as_text()
        # Functions are numbered, so that renaming one is no change.
        numbers = {name: f"@{n}" for n, name in enumerate(re.findall(r"func\.func \w+ (@[^\s(]+)", text))}
        text = re.sub(r"@[^\s(]+", lambda found: numbers.get(found[0], found[0]), text)
        calls = re.findall(r"custom_call (@[^\s(]+)", text)
        has_callbacks = any(not re.search(_LIBRARY_CALLS, call) for call in calls) or "stablehlo.send" in text
        return Fingerprint(_digest(iter([text, *map(array_digest, self.constants)])), has_callbacks)


def array_digest(value: Any) -> str:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    content = hashlib.sha256(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data).hexdigest()
    return _digest(iter([str(array.dtype), str(array.shape), content]))


def _digest(words: Iterator[str]) -> str:
    return hashlib.sha256("\n".join(words).encode()).hexdigest()


def _describe_jaxpr(jaxpr: Any, opaque: list[Any]) -> Iterator[str]:
    numbers: dict[Any, int] = {}

    def atom(variable: Any) -> str:
        if isinstance(variable, core.Literal):
            return array_digest(variable.val) + variable.aval.str_short()
        return f"{numbers.setdefault(variable, len(numbers))}:{variable.aval.str_short()}"

    yield from map(atom, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        opaque += equation.primitive, repr(equation.ctx)
        yield from map(atom, [*equation.invars, *equation.outvars])
        for name, value in sorted(equation.params.items()):
            # Programs are traced with their derivatives already taken, so rules for those do not matter.
            is_rule = equation.primitive.name.startswith(("custom_jvp", "custom_vjp")) and name != "call_jaxpr"
            is_label = name == "name" and equation.primitive is core.primitives.jit_p
            if not is_label and not is_rule:
                yield name
                yield from _describe(value, opaque)
    yield "return"
    yield from map(atom, jaxpr.outvars)


def _describe(value: Any, opaque: list[Any]) -> Iterator[str]:
    if isinstance(value, core.ClosedJaxpr):
        for constant in value.consts:
            yield from _describe(constant, opaque)
        yield from _describe_jaxpr(value.jaxpr, opaque)
    elif isinstance(value, core.Jaxpr):
        yield from _describe_jaxpr(value, opaque)
    elif isinstance(value, tuple | list):
        yield f"({len(value)}"
        for item in value:
            yield from _describe(item, opaque)
    elif isinstance(value, np.ndarray | np.generic | jax.Array) and not isinstance(value, jax.core.Tracer):
        yield array_digest(value)
    elif isinstance(value, int | float | complex | str | np.dtype | enum.Enum | None):
        yield repr(value)
    else:
        try:
            hash(value)
        except TypeError:
            value = object()
        opaque.append(value)
        yield "opaque"


@jax.jit
def call(program: Program, *args: PyTree) -> PyTree:
    return program(*args)


def full_precision() -> Any:
    """A context with full precision for the losses' own products too, unless the user chose one."""
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")  # type: ignore[attr-defined]

"""Evaluates code that was written for a mesh with explicit axes on one device.

With explicit axes a sharding is part of an array's type. So data that a function closes over puts the mesh into its
whole trace, and copying the arguments is not enough. The trace is replayed without its shardings instead.
"""

import functools
from collections.abc import Callable, Sequence

import jax
from jax.extend import core
from jax.sharding import AbstractMesh

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr.equations import CALLS, Trace, bind, called, interpret, is_control_flow, traced_again
from lrsga_jax._jaxpr.program import trace_call


def plain_arrays(tree: PyTree) -> PyTree:
    """With a plain copy of each array that belongs to a mesh."""

    def plain(leaf: PyTree) -> PyTree:
        is_on_mesh = not is_traced(leaf) and isinstance(getattr(leaf, "sharding", None), jax.NamedSharding)
        return jax.device_put(jax.device_get(leaf)) if is_on_mesh else leaf

    with jax.ensure_compile_time_eval():
        return jax.tree.map(plain, tree)


def unsharded(function: Callable[..., PyTree], mesh: AbstractMesh) -> Callable[..., PyTree]:
    """For calls outside any mesh. The function itself still sees `mesh`, which it may name in `out_sharding`."""

    def replayed(*args: PyTree, **keywords: PyTree) -> PyTree:
        with jax.sharding.use_abstract_mesh(mesh):
            closed, rebuild = trace_call(lambda: function(*args, **keywords))
        return plain_arrays(rebuild(_replay(mesh, closed)))

    return replayed


def _replay(mesh: AbstractMesh, trace: Trace, *inputs: jax.Array) -> list[jax.Array]:
    return interpret(trace, inputs, functools.partial(_apply, mesh), lambda _, value: plain_arrays(value))


def _apply(mesh: AbstractMesh, equation: core.JaxprEqn, inputs: list[jax.Array]) -> Sequence[jax.Array]:
    primitive = equation.primitive
    if primitive.name in ("reshard", "sharding_constraint", "device_put"):
        return inputs
    if primitive.name.startswith("custom_"):
        return _with_rules(mesh, equation)(*inputs)
    if primitive.name in CALLS:
        return _body(mesh, equation, *inputs)
    if is_control_flow(equation):
        return traced_again(equation, lambda body, given, _: (_replay(mesh, body, *given), None), inputs)[0]
    params = {name: None if name.endswith("sharding") else value for name, value in equation.params.items()}
    results = primitive.bind(*inputs, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _body(mesh: AbstractMesh, equation: core.JaxprEqn, *inputs: jax.Array) -> list[jax.Array]:
    body, given = called(equation, [*inputs])
    return _replay(mesh, body, *given)


def _with_rules(mesh: AbstractMesh, equation: core.JaxprEqn) -> Callable[..., list[jax.Array]]:
    """A call with rules for its derivative. Those were traced for the mesh too, and are replayed in the same way."""
    body = functools.partial(_body, mesh, equation)

    def original(*inputs: jax.Array) -> list[jax.Array]:
        specs = [atom.aval.sharding.spec for atom in equation.invars]
        return [jax.reshard(x, jax.P()) for x in bind(equation, *jax.reshard([*inputs], specs))]

    if equation.primitive.name.startswith("custom_vjp"):
        reverse = jax.custom_vjp(body)
        pull_back = unsharded(lambda inputs, cotangents: jax.vjp(original, *inputs)[1](cotangents), mesh)
        reverse.defvjp(lambda *inputs: (body(*inputs), inputs), pull_back)
        return reverse
    forward = jax.custom_jvp(body)
    forward.defjvp(unsharded(functools.partial(jax.jvp, original), mesh))
    return forward

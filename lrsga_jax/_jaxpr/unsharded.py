"""Evaluates code that was written for a mesh with explicit axes on one device.

With explicit axes a sharding is part of an array's type. So data that a function closes over puts the mesh into its
whole trace, and copying the arguments is not enough. The trace is replayed without its shardings instead.
"""

import functools
from collections.abc import Callable

import jax
from jax.sharding import AbstractMesh

from lrsga_jax._common.checks import PyTree, is_traced
from lrsga_jax._jaxpr import equations
from lrsga_jax._jaxpr.equations import Equation, Trace, Values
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
        return plain_arrays(rebuild(_replay(closed, [], mesh)))

    return replayed


def _replay(trace: Trace, inputs: Values, mesh: AbstractMesh) -> Values:
    def apply(equation: Equation, given: Values) -> Values:
        name = equation.primitive.name
        if name in ("reshard", "sharding_constraint", "device_put"):
            return given
        if name.startswith("custom_"):
            return _with_rules(equation, mesh)(*given)
        if name in equations.CALLS:
            return _replay(*equations.called(equation, given), mesh)
        if equations.is_control_flow(equation):
            return equations.traced_again(equation, lambda body, x, _: (_replay(body, x, mesh), None), given)[0]
        params = {key: None if key.endswith("sharding") else value for key, value in equation.params.items()}
        # A plain `bind`, since the equation's own context would bring the mesh back.
        return jax.tree.leaves(equation.primitive.bind(*given, **equation.primitive.get_bind_params(params)))

    return equations.interpret(trace, inputs, apply, lambda _, value: plain_arrays(value))


def _with_rules(equation: Equation, mesh: AbstractMesh) -> Callable[..., Values]:
    """A call with rules for its derivative. Those were traced for the mesh too, and are replayed in the same way."""

    def body(*inputs: jax.Array) -> Values:
        return _replay(*equations.called(equation, [*inputs]), mesh)

    def original(*inputs: jax.Array) -> Values:
        specs = [atom.aval.sharding.spec for atom in equation.invars]
        return jax.reshard(equations.bind(equation, *jax.reshard([*inputs], specs)), jax.P())

    if equation.primitive.name.startswith("custom_vjp"):
        reverse = jax.custom_vjp(body)
        pull_back = unsharded(lambda inputs, cotangents: jax.vjp(original, *inputs)[1](cotangents), mesh)
        reverse.defvjp(lambda *inputs: (body(*inputs), inputs), pull_back)
        return reverse
    forward = jax.custom_jvp(body)
    forward.defjvp(unsharded(functools.partial(jax.jvp, original), mesh))
    return forward

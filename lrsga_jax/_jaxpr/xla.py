"""What we tell XLA: which compiled code to keep, how hard to optimise it, and what not to fuse.

`Compiled` is `jax.jit` with a bound on the compiled code that is kept. JAX keeps thousands of executables for one
function. Each holds hundreds of memory maps, of which Linux gives a process 65,530. So here each piece of code gets a
jitted function of its own, and JAX frees the executable when that is dropped.

The functions at the end change no value, and only steer how XLA fuses, copies and stores. Each says what it prevents.
"""

import dataclasses
import functools
import re
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp

from lrsga_jax._common.checks import PyTree, is_accelerated, is_traced
from lrsga_jax._jaxpr.program import full_precision

MOST_KEPT = 64
# Never level 0. XLA computes a value again for each of its readers, and at that level LLVM fuses a product and a sum
# in only some of those copies. They then round differently, so no entry equals `v.max()`, whose
# derivative becomes 0/0.
_QUICK_COMPILE_OPTIONS = (("xla_backend_optimization_level", 1), ("xla_cpu_use_fusion_emitters", False))

_Value = TypeVar("_Value")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Static(Generic[_Value]):
    """An argument that is part of the code."""

    value: _Value


@dataclasses.dataclass(frozen=True)
class Compiled(Generic[_Value]):
    """A function of pytrees that reads nothing but its arguments. Use it as a decorator."""

    function: Callable[..., _Value]
    donated: tuple[int, ...] = ()
    options: tuple[tuple[str, int], ...] = ()  # of XLA

    def __call__(self, *args: PyTree) -> _Value:
        # Traced arguments may be differentiated, and compiled code would keep the first rules that it saw for that.
        with full_precision():
            return self.function(*args) if is_traced(args) else self._jitted(args)(*args)

    def quick_to_compile(self, is_brief: bool = True) -> "Compiled[_Value]":
        """For brief work on a CPU: compiled sooner, to slower code. Only outside JAX's transformations."""
        is_worth_it = is_brief and not is_accelerated()  # a GPU's compiler would take as long
        return dataclasses.replace(self, options=known_options(_QUICK_COMPILE_OPTIONS)) if is_worth_it else self

    def traced(self, *args: PyTree) -> jax.stages.Traced:
        """For its shapes, its trace or its executable, all of which are kept. The arguments may be mere shapes."""
        with full_precision():
            return self._jitted(args).trace(*args)

    def _jitted(self, args: PyTree) -> jax.stages.Wrapped:
        """The jitted function for such arguments."""
        leaves, structure = jax.tree.flatten(args)
        return _jitted(self, (structure, *(getattr(leaf, "shape", ()) for leaf in leaves)))


@functools.lru_cache(maxsize=MOST_KEPT)
def _jitted(compiled: Compiled[PyTree], key: Hashable) -> jax.stages.Wrapped:
    function = functools.wraps(compiled.function)(lambda *args: compiled.function(*args))
    return jax.jit(function, donate_argnums=compiled.donated, compiler_options=dict(compiled.options) or None)


@functools.cache
def known_options(options: tuple[tuple[str, int], ...]) -> tuple[tuple[str, int], ...]:
    """Those that this XLA knows."""

    def is_known(option: tuple[str, int]) -> bool:
        try:
            jax.jit(lambda: (), compiler_options=dict([option])).lower().compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return tuple(filter(is_known, options))


def fewer_copies(step: jax.stages.Traced) -> tuple[tuple[str, int], ...]:
    """Options for a loop over this step on a CPU. Without them XLA 0.10 copies its many small arrays at each turn.

    That takes as long as the step. But with them it may overwrite such an array before an inner loop has read it, and
    so gives wrong numbers. A scatter or a random draw can become such a loop. XLA 0.12 makes no such copies.
    """
    if jax.__version_info__ >= (0, 12) or re.search(r"stablehlo\.(while|case|\w*scatter)", step.lower().as_text()):
        return ()
    return (("xla_cpu_copy_insertion_use_region_analysis", True),)


def _never(values: PyTree) -> jax.Array:
    """False, though XLA cannot tell before it has the values."""
    return functools.reduce(jnp.logical_or, (((x < 0) & (x > 0)).any() for x in jax.tree.leaves(values)))


def copy_after(tree: PyTree, values: PyTree) -> PyTree:
    """A copy that waits for `values`.

    XLA overwrites a buffer only when data dependence shows that its readers are done, and else first copies it aside.
    On a CPU, `optimization_barrier` does not count for that.
    """
    never = _never(values)
    return jax.tree.map(lambda x: jnp.where(never, 0, x), tree)


def computed_once(tree: PyTree, values: PyTree) -> PyTree:
    """The same tree, kept in memory. `values` are any that are not constant.

    XLA repeats fused arithmetic for each reader, with all its loads, but it does not repeat a division.
    """
    never = _never(values)
    return jax.tree.map(lambda x: x / jnp.where(never, jax.lax.stop_gradient(x), 1), tree)


def start_of_sum(dtype: jax.typing.DTypeLike) -> jax.Array:
    """A zero that XLA does not drop. Its own sums start from +0, so −0 + −0 is +0 there, and `arctan2` can tell."""
    return jax.lax.optimization_barrier(jnp.zeros((), dtype))

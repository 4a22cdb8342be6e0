"""Taking a game off the user's mesh, for the sweeps and searches whose runs each live on one device."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
from jax.sharding import AbstractMesh

from lrsga_jax._game.game import Game, with_mapped_functions
from lrsga_jax._game.players import PyTree
from lrsga_jax._jaxpr.unsharded import plain_arrays, unsharded

_EXPLICIT_MESH: contextvars.ContextVar[AbstractMesh | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def leaving_mesh() -> Iterator[None]:
    """No mesh is set within. All that the user gave must then pass through `off_mesh`."""
    mesh = jax.sharding.get_abstract_mesh()
    token = _EXPLICIT_MESH.set(mesh if mesh.explicit_axes else _EXPLICIT_MESH.get())
    try:
        # JAX refuses to set a mesh under `jit`, where our callers have a clearer error to raise.
        with contextlib.nullcontext() if mesh.empty else jax.set_mesh(None):
            yield
    finally:
        _EXPLICIT_MESH.reset(token)


def off_mesh(value: PyTree) -> PyTree:
    """The same game, function or arrays, on one device."""
    if isinstance(value, Game):
        return with_mapped_functions(plain_arrays(value), off_mesh)
    if callable(value):
        return value if (mesh := _EXPLICIT_MESH.get()) is None else unsharded(value, mesh)
    return plain_arrays(value)

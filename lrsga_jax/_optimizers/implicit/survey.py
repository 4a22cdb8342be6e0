"""Probes: evaluations of F close to w, which measure the game and do not move the run."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._optimizers.implicit.model import Solver
from lrsga_jax._optimizers.implicit.scales import at_least, even_sizes

SMALL_GAME = 128  # variables, up to which a run opens by measuring all of H


class Kind(enum.IntEnum):
    NONE = 0
    JACOBIAN = 1  # each variable in turn, to measure M afresh
    SCALES = 2  # all at once at random, to learn how steep each row of F is
    CHECK = 3  # likewise, to see without M whether the residual is small beside that steepness


class Survey(NamedTuple):
    kind: jax.Array
    done: jax.Array  # probes evaluated so far
    response: jax.Array  # of each row of F to the largest random move, per relative change of w

    @classmethod
    def blank(cls, w: jax.Array) -> "Survey":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32), jnp.zeros_like(w))

    def is_a(self, kind: Kind) -> jax.Array:
        return self.kind == int(kind)

    @property
    def is_complete(self) -> jax.Array:
        size = len(self.response)
        # Among many rows, some would respond weakly to a few moves by chance.
        random = 3 if size <= SMALL_GAME else jnp.where(self.is_a(Kind.SCALES), 16, 6)
        return self.done >= jnp.where(self.is_a(Kind.JACOBIAN), size, random)

    def after(self, change: jax.Array, epsilon: float) -> "Survey":
        response = jnp.where(jnp.isfinite(change), jnp.abs(change), 0) / spacing(epsilon)
        return Survey(self.kind, self.done + 1, jnp.maximum(jnp.where(self.done > 0, self.response, 0), response))


def spacing(epsilon: float) -> float:
    """The relative length of a probe. It is generous, since a variable's own scale is only guessed."""
    return epsilon ** (1 / 3)


def next_probe(survey: Survey, solver: Solver, w: jax.Array, sizes: jax.Array, peak: jax.Array) -> jax.Array:
    relative, places = spacing(solver.players.epsilon), jnp.arange(len(w), dtype=jnp.uint32)
    done = survey.done.astype(jnp.uint32)
    # Signs from a hash. The second probe mirrors the first, so a variable on its bound moves too.
    mixed = (places + 1) * jnp.uint32(2654435761) + jnp.maximum(done, 1) * jnp.uint32(2246822519)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(3266489917)
    mixed = (mixed ^ (mixed >> 13)) * jnp.uint32(2246822519)
    signs = jnp.where(done == 0, 1, -1) * ((mixed >> 8).astype(w.dtype) / 2**23 - 1)
    random = (signs + jnp.sign(signs)) / 2 * jnp.where(survey.is_a(Kind.SCALES), even_sizes(sizes), sizes)
    single = jnp.where(places == done, at_least(jnp.abs(w), jnp.where(peak > 0, max(relative, 1e-3), 1) * sizes), 0)
    move = relative * jnp.where(survey.is_a(Kind.JACOBIAN), single, random)
    if solver.project is None:
        return w + move
    forwards, backwards = jax.lax.map(solver.project, jnp.stack([w + move, w - move]))
    is_blocked = jnp.where(places == done, (forwards - w) * 10 < move, False).any()
    return jnp.where(survey.is_a(Kind.JACOBIAN) & is_blocked, backwards, forwards)

"""Probes: evaluations of F close to w, which measure the game and do not move the run."""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lrsga_jax._optimizers.implicit.model import Stepper
from lrsga_jax._optimizers.implicit.scales import Rounding, at_least, even_sizes

SMALL_GAME = 128  # variables, up to which a run opens by measuring all of H
# Random probes in a survey. Among many rows, some would respond weakly to a few moves by chance.
_FEW_PROBES, _CHECK_PROBES, _SCALE_PROBES = 3, 6, 16
_SHORTEST_PROBE = 1e-3  # of one variable, as a share of its typical size
_BLOCKED = 10  # a probe that the sets shorten by this factor goes the other way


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
        return cls(kind=jnp.int32(Kind.NONE), done=jnp.int32(0), response=jnp.zeros_like(w))

    def is_a(self, kind: Kind) -> jax.Array:
        return self.kind == int(kind)

    @property
    def is_complete(self) -> jax.Array:
        size = len(self.response)
        random = _FEW_PROBES if size <= SMALL_GAME else jnp.where(self.is_a(Kind.SCALES), _SCALE_PROBES, _CHECK_PROBES)
        return self.done >= jnp.where(self.is_a(Kind.JACOBIAN), size, random)

    def after(self, change: jax.Array, epsilon: float) -> "Survey":
        response = jnp.where(jnp.isfinite(change), jnp.abs(change), 0) / Rounding(epsilon).probe
        return Survey(self.kind, self.done + 1, jnp.maximum(jnp.where(self.done > 0, self.response, 0), response))


def next_probe(survey: Survey, stepper: Stepper, w: jax.Array, sizes: jax.Array, peak: jax.Array) -> jax.Array:
    relative, places = Rounding(stepper.players.epsilon).probe, jnp.arange(len(w), dtype=jnp.uint32)
    done = survey.done.astype(jnp.uint32)
    # Signs from a hash. The second probe mirrors the first, so a variable on its bound moves too.
    mixed = (places + 1) * jnp.uint32(2654435761) + jnp.maximum(done, 1) * jnp.uint32(2246822519)
    mixed = (mixed ^ (mixed >> 15)) * jnp.uint32(3266489917)
    mixed = (mixed ^ (mixed >> 13)) * jnp.uint32(2246822519)
    signs = jnp.where(done == 0, 1, -1) * ((mixed >> 8).astype(w.dtype) / 2**23 - 1)
    random = (signs + jnp.sign(signs)) / 2 * jnp.where(survey.is_a(Kind.SCALES), even_sizes(sizes), sizes)
    single = jnp.where(
        places == done, at_least(jnp.abs(w), jnp.where(peak > 0, max(relative, _SHORTEST_PROBE), 1) * sizes), 0
    )
    move = relative * jnp.where(survey.is_a(Kind.JACOBIAN), single, random)
    if stepper.project is None:
        return w + move
    forwards, backwards = jax.lax.map(stepper.project, jnp.stack([w + move, w - move]))
    is_blocked = jnp.where(places == done, (forwards - w) * _BLOCKED < move, False).any()
    return jnp.where(survey.is_a(Kind.JACOBIAN) & is_blocked, backwards, forwards)

"""A game as compiled functions of flat coordinates, for NumPy and SciPy to call."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._analysis.diagnosis import spectra
from lrsga_jax._analysis.diagnosis.spectra import Operator
from lrsga_jax._common.linear import map_indices
from lrsga_jax._common.program import Program, call
from lrsga_jax._game.field import Field
from lrsga_jax._game.game import Game, has_sets, project
from lrsga_jax._game.players import Players

LARGEST_DENSE = 2000
_POWERS = 32  # of N = I − DP; local.py says what they are for


@jax.jit
def _form(product: Program, *args: jax.Array) -> jax.Array:
    size, dtype = len(args[0]), args[0].dtype
    return map_indices(lambda column: product(*args, jax.nn.one_hot(column, size, dtype=dtype)), size, size).T


class FlatGame:
    """A game's functions of flat coordinates. Each compiles on first use, and takes and gives NumPy arrays."""

    def __init__(self, game: Game, players: Players) -> None:
        self.game, self.players = game, players
        self._programs: dict[str, Program] = {}

    def _gradient(self, x: jax.Array) -> jax.Array:
        return self.players.flatten(self.game.gradient(self.players.unflatten(x)))

    def _project(self, x: jax.Array) -> jax.Array:
        return self.players.flatten(project(self.game, self.players.unflatten(x)))

    def _residual(self, x: jax.Array, step: jax.Array) -> jax.Array:
        w = self.players.unflatten(x)
        return self.players.flatten(Field.of(self.game).residual(w, self.game.gradient(w), step))

    def _jacobian(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        return jax.jvp(self._gradient, (x,), (vector,))[1]

    def _jacobian_transposed(self, x: jax.Array, vector: jax.Array) -> jax.Array:
        return jax.vjp(self._gradient, x)[1](vector)[0]

    def _powers(self, z: jax.Array, vector: jax.Array) -> tuple[jax.Array, jax.Array]:
        _, derivative = jax.linearize(self._project, z)

        def next_power(_: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            power = carry[0] - derivative(carry[0])
            return power, carry[1] + power

        return jax.lax.fori_loop(0, _POWERS, next_power, (vector, jnp.zeros_like(vector)))

    def _free(self, z: jax.Array, vector: jax.Array) -> jax.Array:
        return vector - self._powers(z, vector)[0]

    def _bending(self, z: jax.Array, vector: jax.Array) -> jax.Array:
        """γκ times a free vector."""
        first = vector - jax.jvp(self._project, (z,), (vector,))[1]
        # On a flat boundary this is rounding, which the caller's 1/γ would magnify.
        curved = jnp.abs(first).sum() > 64 * self.players.epsilon * jnp.abs(vector).sum()
        last, total = self._powers(z, vector)
        return jnp.where(curved, total - _POWERS * last, 0)

    def _run(self, runner: Any, name: str, args: tuple[Any, ...], extra: int = 0) -> np.ndarray:
        arrays = [np.asarray(arg, self.players.dtype) for arg in args]
        if name not in self._programs:
            with jax.default_matmul_precision("highest"):
                self._programs[name], _ = Program.trace(getattr(self, "_" + name), *arrays, *arrays[:extra])
        return np.asarray(runner(self._programs[name], *arrays), float)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        return self._run(call, "gradient", (x,))

    def project(self, x: np.ndarray) -> np.ndarray:
        return self._run(call, "project", (x,)) if has_sets(self.game) else x

    def residual(self, x: np.ndarray, step: float = 1.0) -> np.ndarray:
        return self._run(call, "residual", (x, step))

    def operator(self, name: str, x: np.ndarray, transposed: str | None = None) -> Operator:
        if len(x) <= LARGEST_DENSE:
            return self._run(_form, name, (x,), extra=1)
        return spectra.matrix_free(
            len(x),
            lambda vector: self._run(call, name, (x, vector)),
            lambda vector: self._run(call, transposed or name, (x, vector)),
        )

    def jacobian(self, x: np.ndarray) -> Operator:
        return self.operator("jacobian", x, "jacobian_transposed")

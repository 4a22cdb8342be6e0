"""`metrics=`: the user's own numbers about each run's end."""

from collections.abc import Callable, Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.batches import Batched
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._sweep.point import Point, Setup, Variant
from lrsga_jax._sweep.scalars import Scalars, check_names

_CALL = Scalars("metrics", "metric", "metrics(w, *args)", 'lambda w, *args: {"total": sum(w)}')


class Metrics:
    """Computed after the runs, from their ends. So the kernel is the same with and without them."""

    def __init__(
        self,
        function: Callable[..., Mapping[str, PyTree]],
        variants: list[Variant],
        setups: list[Setup],
        point: Point,
        taken: Collection[str],
    ) -> None:
        self.dtypes: dict[str, np.dtype] = {}
        self.sizes = [setup.choosers.dimension for setup in setups]

        def traced(variant: Variant, setup: Setup) -> Program:
            players = setup.choosers

            def measure(row: tuple[Point, jax.Array]) -> dict[str, jax.Array]:
                values = _CALL(function, self.dtypes, players.unflatten(row[1]), *variant.game_at(row[0]).args)
                self.dtypes = {name: np.dtype("f4" if x.dtype == jnp.float32 else "f8") for name, x in values.items()}
                return values

            return jax.device_put(Program.trace(measure, (point, np.zeros(players.dimension, players.dtype))))

        self.programs = [*map(traced, variants, setups)]
        self._batched = Batched(Program.__call__, setups[0].choosers.dtype)
        check_names(self.dtypes, taken, "metric")

    def __call__(self, points: dict[str, np.ndarray], w: np.ndarray, variants: np.ndarray) -> dict[str, np.ndarray]:
        """NaN where w is not finite: there a loop in the function might never end."""
        finite = (np.isfinite(w) | (np.arange(w.shape[1]) >= np.take(self.sizes, variants)[:, None])).all(1)
        results = {name: np.full(len(w), np.nan, dtype) for name, dtype in self.dtypes.items()}
        for variant in np.unique(variants[finite]):
            chosen = finite & (variants == variant)
            rows = {name: values[chosen] for name, values in points.items()}, w[chosen, : self.sizes[variant]]
            for name, values in self._batched(self.programs[variant], rows).items():
                results[name][chosen] = values
        return results

"""`metrics=`: the user's own numbers about each run's end."""

import functools
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._game.players import Players
from lrsga_jax._internals.batches import Batched
from lrsga_jax._internals.program import Program

_EXAMPLE = 'as in lambda w, *args: {"total": sum(w)}'


class Metrics:
    """Computed after the runs, from their ends. So the kernel is the same with and without them."""

    def __init__(
        self,
        function: Any,
        players: Players,
        args_at: Callable[[Any, dict[str, Any]], tuple[Any, ...]],
        places: list[Any],
        point: dict[str, Any],
        taken: Collection[str],
    ) -> None:
        """`places` has an entry for each of the job's programs. With it, `args_at` turns a point into the args."""
        if not callable(function):
            raise TypeError(f"metrics must be one function that gives a dict of scalars, {_EXAMPLE}.")
        self.dtypes: dict[str, np.dtype] = {}

        def traced(place: Any) -> Program:
            def measure(row: tuple[dict[str, Any], jax.Array]) -> dict[str, jax.Array]:
                values = _checked(_called(function, players.unflatten(row[1]), args_at(place, row[0])))
                if self.dtypes and self.dtypes.keys() != values.keys():
                    raise ValueError(f"metrics must give the same names for every run: {[*self.dtypes]}, {[*values]}.")
                self.dtypes = {name: np.dtype("f4" if x.dtype == jnp.float32 else "f8") for name, x in values.items()}
                return values

            return jax.device_put(Program.trace(measure, (point, np.zeros(players.dimension, players.dtype))))

        self.programs = [*map(functools.cache(traced), places)]
        self._batched = Batched(Program.__call__, players.dtype)
        _check_names(self.dtypes, taken)

    def __call__(self, points: dict[str, np.ndarray], w: np.ndarray, variants: np.ndarray) -> dict[str, np.ndarray]:
        """NaN where w is not finite: there a loop in the function might never end."""
        finite = np.isfinite(w).all(1)
        results = {name: np.full(len(w), np.nan, dtype) for name, dtype in self.dtypes.items()}
        for variant in np.unique(variants[finite]):
            chosen = finite & (variants == variant)
            rows = {name: values[chosen] for name, values in points.items()}, w[chosen]
            for name, values in self._batched(self.programs[variant], rows).items():
                results[name][chosen] = values
        return results

    def contradicts(
        self, stored: dict[str, np.ndarray], points: dict[str, np.ndarray], variants: np.ndarray, epsilon: float
    ) -> bool:
        """Whether the stored values differ from today's by more than rounding, as a nudge of w measures it."""
        w = stored["w"].astype(float)
        nudge = epsilon**0.5 * np.cos(np.arange(w.shape[1])) * np.maximum(np.abs(w), 1)
        with np.errstate(all="ignore"):
            found, *near = (self(points, w + sign * nudge, variants) for sign in (0, 1, -1))
            for name, values in found.items():
                noise = np.abs([other[name] - values for other in near]).max(0) + epsilon**0.5 * np.abs(values)
                if (np.abs(values - stored[name]) > noise).any():
                    return True
        return False


def _check_names(names: Collection[str], taken: Collection[str]) -> None:
    """Each names a folder of the store and a column of the table, and some systems ignore case."""
    seen = {name.casefold(): name for name in taken}
    for name in names:
        other = name if re.fullmatch(r"(w|curve)_\d+", name) else seen.get(name.casefold())
        if other is not None:
            raise ValueError(f"The metric's name {name!r} clashes with {other!r} in the results. Rename the metric.")
        seen[name.casefold()] = name
        is_plain = name.isprintable() and name == name.strip(" .") and not set(name) & set("/\\")
        if not (is_plain and 0 < len(name.encode()) <= 200) or name.startswith("__") or name == "zarr.json":
            raise ValueError(
                f"The metric's name {name!r} cannot name an array of a store. Use a short name without slashes, "
                "that has no dot or space at either end and does not start with two underscores."
            )


def _called(function: Callable[..., Any], w: Any, args: tuple[Any, ...]) -> Any:
    try:
        return function(w, *args)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            "metrics is compiled, and it uses a traced value as a Python or NumPy number. Use jax.numpy for the "
            "arithmetic, jnp.where in place of `if`, and jax.pure_callback for other code."
        ) from error
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise  # from inside the function
        raise ValueError(
            f"metrics is called as metrics(w, *args), with the game's {len(args)} args, but: {error}. "
            f"Let it take them, {_EXAMPLE}."
        ) from error


def _checked(values: Any) -> dict[str, jax.Array]:
    if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
        found = f"the keys {list(values)}" if isinstance(values, Mapping) else type(values).__name__
        raise ValueError(f"metrics must give a dict from names to scalars, {_EXAMPLE}, but it gave {found}.")
    for name, value in values.items():
        is_array = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | int | float)
        if not is_array or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = f"{jnp.result_type(value)} of shape {jnp.shape(value)}" if is_array else type(value).__name__
            raise ValueError(
                f"The metric {name!r} must be a real scalar, but it is {found}. "
                "Reduce it, as with .sum(), or give each entry a name of its own."
            )
    return {name: jnp.asarray(value) for name, value in values.items()}

"""What a sweep keeps of a run on request, besides its end.

`record` lists the steps at which the residual and the cost are kept, which gives *curves*. `track` is a function of the
user's that adds curves of named scalars. `metrics` is one that gives named scalars at the run's end.
"""

import collections
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import MOST_STEPS, PyTree
from lrsga_jax._jaxpr.xla import Static
from lrsga_jax._solve.solver import REVIEW_EVERY
from lrsga_jax._sweep.request import distinct_numbers

_MOST_RECORDS = 10**6
_EXAMPLES = {
    "metrics": 'metrics=lambda w, *args: {"total": sum(w)}',
    "track": 'track=lambda run: {"distance": optax.tree.norm(run.w)}',
}


class Curves(NamedTuple):
    """In a tile, each has a row for each run and a column for each record."""

    residual: jax.Array
    evaluations: jax.Array
    tracked: jax.Array | None  # with a last axis for the names


class Record(NamedTuple):
    steps: Any  # in ascending order
    stride: Static[int]  # which divides all the steps, and those of the reviews

    @classmethod
    def checked(cls, given: Any) -> "Record":
        listed = given.tolist() if hasattr(given, "tolist") else given
        steps = np.sort(distinct_numbers(listed, "record", "step", _MOST_RECORDS, MOST_STEPS))
        return cls(steps.astype(np.int32), Static(math.gcd(REVIEW_EVERY, *steps)))


class Run(NamedTuple):
    """A run at one of its steps."""

    w: PyTree
    average: PyTree  # of the iterates after the start
    state: PyTree  # the optimizer's
    args: tuple[PyTree, ...]  # of the exact game
    step: jax.Array


def at_end(name: str) -> str:
    return f"{name}_at_end"


def scalars(keyword: str, function: Any, *args: PyTree) -> dict[str, jax.Array]:
    """What the function given as `metrics` or `track` returns, checked. The names keep their order in a trace."""
    usage = f"{keyword} must be one function that gives a dict from names to scalars, as in {_EXAMPLES[keyword]}"
    try:
        values = function(*args)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{keyword} is compiled, and it uses a traced value as a Python or NumPy number. Use jax.numpy for the "
            "arithmetic, jnp.where in place of `if`, and jax.pure_callback for other code."
        ) from error
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise  # from inside the function, so the call itself was right
        raise ValueError(f"{usage}, but: {error}.") from error
    if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
        found = f"the keys {list(values)}" if isinstance(values, Mapping) else type(values).__name__
        raise ValueError(f"{usage}, but it gave {found}.")
    arrays = collections.OrderedDict()
    for name, value in values.items():
        is_array = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | int | float)
        if not is_array or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = f"{jnp.result_type(value)} of shape {jnp.shape(value)}" if is_array else type(value).__name__
            raise ValueError(
                f"In {keyword}, {name!r} must be a real scalar, but it is {found}. "
                "Reduce it, as with .sum(), or give each entry a name of its own."
            )
        arrays[name] = jnp.asarray(value)
    return arrays


def check_names(metrics: Collection[str], tracked: Collection[str], taken: Collection[str]) -> None:
    """Each of the user's names becomes a folder of the store and a column of the table.

    Some systems ignore the case of a folder's name. In the table, a variable with a last axis has columns such as
    `w_0` and `curve_100`.
    """
    seen = {name.casefold(): name for name in taken}
    for name in *metrics, *tracked, *map(at_end, tracked):
        if name.casefold() in seen:
            raise ValueError(
                f"The name {name!r} in metrics or track clashes with {seen[name.casefold()]!r}. Rename it."
            )
        seen[name.casefold()] = name
        is_plain = name.isprintable() and name == name.strip(" .") and not re.search(r"[/\\]|^__|^zarr\.json$", name)
        if not (is_plain and 0 < len(name.encode()) <= 200):
            raise ValueError(
                f"The name {name!r} in metrics or track cannot name an array of a store. Use a short name without "
                "slashes, that has no dot or space at either end and does not start with two underscores."
            )
    for name in seen.values():
        stem, _, number = name.rpartition("_")
        if number.isdigit() and (stem in tracked or (stem in ("w", "curve") and name not in taken)):
            raise ValueError(f"The name {name!r} clashes with a column of {stem!r} in the table. Rename one of them.")

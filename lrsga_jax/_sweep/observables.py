"""The user's own numbers about a run: `metrics` at its end, and `track` along the way. Both give named scalars."""

import collections
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree
from lrsga_jax._sweep.request import Observable

_CALLS = {"metrics": "metrics(w, *args)", "track": "track(run)"}
_EXAMPLES = {
    "metrics": 'lambda w, *args: {"total": sum(w)}',
    "track": 'lambda run: {"distance": optax.tree.norm(run.w)}',
}
_NOUNS = {"metrics": "metric", "track": "tracked value"}


class Run(NamedTuple):
    """A run at one of its steps."""

    w: PyTree
    average: PyTree  # of the iterates after the start
    state: PyTree  # the optimizer's
    args: tuple[PyTree, ...]  # of the exact game
    step: jax.Array


def at_end(name: str) -> str:
    return f"{name}_at_end"


def scalars(keyword: str, function: Observable | None, *args: PyTree) -> dict[str, jax.Array]:
    """What the function of this keyword gives, checked. The names keep their order in a trace."""
    example = f"as in {_EXAMPLES[keyword]}"
    if not callable(function):
        raise TypeError(f"{keyword} must be one function that gives a dict of scalars, {example}.")
    try:
        values = function(*args)
    except jax.errors.JAXTypeError as error:
        raise ValueError(
            f"{keyword} is compiled, and it uses a traced value as a Python or NumPy number. Use jax.numpy for the "
            "arithmetic, jnp.where in place of `if`, and jax.pure_callback for other code."
        ) from error
    except TypeError as error:
        if error.__traceback__ is None or error.__traceback__.tb_next is not None:
            raise  # from inside the function
        raise ValueError(f"{keyword} is called as {_CALLS[keyword]}, but: {error}. Write it {example}.") from error
    if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
        found = f"the keys {list(values)}" if isinstance(values, Mapping) else type(values).__name__
        raise ValueError(f"{keyword} must give a dict from names to scalars, {example}, but it gave {found}.")
    for name, value in values.items():
        is_array = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | int | float)
        if not is_array or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = f"{jnp.result_type(value)} of shape {jnp.shape(value)}" if is_array else type(value).__name__
            raise ValueError(
                f"The {_NOUNS[keyword]} {name!r} must be a real scalar, but it is {found}. "
                "Reduce it, as with .sum(), or give each entry a name of its own."
            )
    return collections.OrderedDict((name, jnp.asarray(value)) for name, value in values.items())


def check_names(keyword: str, names: Collection[str], taken: Collection[str]) -> None:
    """Each names a folder of the store and a column of the table, and some systems ignore case."""
    noun = _NOUNS[keyword]
    if keyword == "track":  # in a table, a tracked value has a column such as gap_100 for each step
        taken = [*taken, *(found[1] for name in [*names, *taken] if (found := re.fullmatch(r"(.*)_\d+", name)))]
        names = [*names, *map(at_end, names)]
    seen = {name.casefold(): name for name in taken}
    for name in names:
        other = name if re.fullmatch(r"(w|curve)_\d+", name) else seen.get(name.casefold())
        if other is not None:
            raise ValueError(f"The {noun}'s name {name!r} clashes with {other!r} in the results. Rename the {noun}.")
        seen[name.casefold()] = name
        is_plain = name.isprintable() and name == name.strip(" .") and not set(name) & set("/\\")
        if not (is_plain and 0 < len(name.encode()) <= 200) or name.startswith("__") or name == "zarr.json":
            raise ValueError(
                f"The {noun}'s name {name!r} cannot name an array of a store. Use a short name without slashes, "
                "that has no dot or space at either end and does not start with two underscores."
            )

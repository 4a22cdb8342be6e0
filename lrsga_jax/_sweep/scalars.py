"""The named scalars that a user's `metrics` and `track` give, checked."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree


class Scalars(NamedTuple):
    """The words for one kind of such functions, in errors."""

    keyword: str
    noun: str
    call: str
    example: str

    def __call__(self, function: Callable[..., PyTree], names: Collection[str], *args: PyTree) -> dict[str, jax.Array]:
        """`names` are those that it has given for other runs, if any."""
        keyword, example = self.keyword, f"as in {self.example}"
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
            raise ValueError(f"{keyword} is called as {self.call}, but: {error}. Write it {example}.") from error
        if not isinstance(values, Mapping) or not values or not all(isinstance(name, str) for name in values):
            found = f"the keys {list(values)}" if isinstance(values, Mapping) else type(values).__name__
            raise ValueError(f"{keyword} must give a dict from names to scalars, {example}, but it gave {found}.")
        if names and set(names) != set(values):
            raise ValueError(f"{keyword} must give the same names for every run: {[*names]}, {[*values]}.")
        return {name: self._scalar(name, values[name]) for name in names or values}

    def _scalar(self, name: str, value: PyTree) -> jax.Array:
        is_array = isinstance(value, jax.Array | np.ndarray | np.number | np.bool_ | int | float)
        if not is_array or jnp.ndim(value) or jnp.iscomplexobj(value):
            found = f"{jnp.result_type(value)} of shape {jnp.shape(value)}" if is_array else type(value).__name__
            raise ValueError(
                f"The {self.noun} {name!r} must be a real scalar, but it is {found}. "
                "Reduce it, as with .sum(), or give each entry a name of its own."
            )
        return jnp.asarray(value)


def check_names(names: Collection[str], taken: Collection[str], noun: str) -> None:
    """Each names a folder of the store and a column of the table, and some systems ignore case."""
    seen = {name.casefold(): name for name in taken}
    for name in names:
        other = name if re.fullmatch(r"(w|curve|curve_evaluations)_\d+", name) else seen.get(name.casefold())
        if other is not None:
            raise ValueError(f"The {noun}'s name {name!r} clashes with {other!r} in the results. Rename the {noun}.")
        seen[name.casefold()] = name
        is_plain = name.isprintable() and name == name.strip(" .") and not set(name) & set("/\\")
        if not (is_plain and 0 < len(name.encode()) <= 200) or name.startswith("__") or name == "zarr.json":
            raise ValueError(
                f"The {noun}'s name {name!r} cannot name an array of a store. Use a short name without slashes, "
                "that has no dot or space at either end and does not start with two underscores."
            )

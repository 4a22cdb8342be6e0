"""Which names of a grid go to which function."""

import inspect
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

_Value = TypeVar("_Value")


class Keywords(NamedTuple):
    known: list[str]
    needed: list[str]
    takes_any: bool


def keywords(function: Callable[..., object] | None) -> Keywords:
    parameters = [] if function is None else [*inspect.signature(function).parameters.values()]
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    needed = [p.name for p in named if p.default is p.empty]
    return Keywords([p.name for p in named], needed, any(p.kind is p.VAR_KEYWORD for p in parameters))


def for_method(
    method: Callable[..., object], args: Callable[..., object] | None, point: Mapping[str, _Value]
) -> dict[str, _Value]:
    """A method gets what it names. Its `**kwargs` get the rest, less what the game's `args` function names."""
    known, _, takes_any = keywords(method)
    for_game = keywords(args).known
    return {name: value for name, value in point.items() if name in known or (takes_any and name not in for_game)}

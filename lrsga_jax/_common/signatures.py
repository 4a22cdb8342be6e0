"""Which names of a grid go to which function."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import NamedTuple, TypeVar

_Value = TypeVar("_Value")


class Keywords(NamedTuple):
    known: list[str]
    needed: list[str]
    takes_any: bool


def keywords(function: Callable[..., object] | None) -> Keywords:
    parameters = [] if function is None else parameters_of(function)
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    needed = [p.name for p in named if p.default is p.empty]
    return Keywords([p.name for p in named], needed, any(p.kind is p.VAR_KEYWORD for p in parameters))


def named_by(function: Callable[..., object], point: Mapping[str, _Value]) -> dict[str, _Value]:
    return {name: point[name] for name in keywords(function).known if name in point}


def for_method(
    method: Callable[..., object], for_game: Collection[str], point: Mapping[str, _Value]
) -> dict[str, _Value]:
    """A method gets what it names. Its `**kwargs` get the rest, less what the game takes."""
    known, _, takes_any = keywords(method)
    return {name: value for name, value in point.items() if name in known or (takes_any and name not in for_game)}


def check_unshared(name: str, method: Callable[..., object], *of_game: Callable[..., object] | None) -> None:
    """A name that a method takes may or may not be meant to replace a default of the game's function or of `args`."""
    has_default = any(name in known and name not in needed for known, needed, _ in map(keywords, of_game))
    if has_default and (name in keywords(method).known or keywords(method).takes_any):
        raise ValueError(
            f"The grid's {name!r} could be the method's or the game's, which has a default for it. For the method's "
            f"alone, give a function for the game that does not take {name}. For the game's alone, give a method that "
            f'does not take it, also not as **kwargs; a sweep file can fix it, as in "method({name}=1.0)". '
            "For both, drop the game's default. To vary them apart, rename one."
        )


def taking(parameters: Iterable[inspect.Parameter], function: Callable[..., _Value]) -> Callable[..., _Value]:
    """Give a function of `**kwargs` a signature, by which the names of a grid find it. The first of a name counts."""
    by_name: dict[str, inspect.Parameter] = {}
    for one in parameters:
        if one.kind is not one.VAR_POSITIONAL:
            by_name.setdefault("**" if one.kind is one.VAR_KEYWORD else one.name, one)
    rest = [by_name.pop("**")] if "**" in by_name else []
    named = [one.replace(kind=one.KEYWORD_ONLY) for one in by_name.values()]
    function.__signature__ = inspect.Signature(named + rest)  # type: ignore[attr-defined]
    return function


def parameters_of(function: Callable[..., object]) -> list[inspect.Parameter]:
    return [*inspect.signature(function).parameters.values()]

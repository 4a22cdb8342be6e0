"""From a name that a user types to the thing that it names.

Games, methods and metrics are all named in the same two ways: by a built-in name such as `paper`, in any case, or as
`file.py:name`. The second runs the user's file and takes that name from it.

The names of a grid find their places in another way: each goes to the function whose signature has it. That may be the
method, the function that builds the game, or `args`.
"""

import functools
import inspect
import re
import runpy
import sys
import traceback
import types
from collections.abc import Callable, Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from lrsga_jax._common.checks import suggestion

_USER_MODULE = "_lrsga_user_"  # starts the `__name__` of each file that is run, which marks it in a traceback


def as_known(reference: str, known: Iterable[str]) -> str:
    """A known name's own spelling, whatever the case and with spaces or hyphens for underscores."""
    letters = re.sub(r"[\s_-]", "", reference).casefold()
    return next((name for name in known if name.replace("_", "").casefold() == letters), reference.strip())


def file_of(reference: str) -> Path:
    """The file of `file.py:name`."""
    return Path(reference.rpartition(":")[0]).expanduser()


def find(reference: str, folder: Path, kind: str, known: Mapping[str, Any]) -> Any:
    """One of `known`, or a name from a file whose path starts at `folder`. `kind` says in errors what is wanted."""
    reference = as_known(reference, known)
    if reference in known:
        return known[reference]
    file, _, name = reference.rpartition(":")
    if reference.endswith(".py"):
        raise ValueError(f"Say which name of {reference} to use, as in {reference}:{kind}.")
    if not file:
        raise ValueError(
            f"Unknown {kind} {reference!r}. {suggestion(reference, known)} Or name your own as file.py:name."
        )
    path = (folder / file_of(reference)).resolve()
    if not path.is_file():
        raise ValueError(f"Cannot read {path}: there is no such file. Check the path.")
    names = _run(path, path.read_bytes())
    if name not in names:
        public = [key for key, value in names.items() if key[0] != "_" and not isinstance(value, types.ModuleType)]
        raise ValueError(f"{path} defines no {name!r}. {suggestion(name, public)}")
    return names[name]


def find_function(reference: str, folder: Path, kind: str, known: Mapping[str, Any]) -> Callable[..., Any]:
    function = find(reference, folder, kind, known)
    if not callable(function):
        raise ValueError(f"{reference} must be a function, but it is a {type(function).__name__}.")
    return function


@functools.cache
def _run(path: Path, content: bytes) -> dict[str, Any]:
    """Run a user's file, once for each `content`. Not by `import`, whose cached bytecode can miss a quick edit."""
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours
    try:
        return runpy.run_path(str(path), run_name=_USER_MODULE + path.stem)
    except SyntaxError as error:
        place = f"{error.filename or path}, line {error.lineno or 1}"
        raise ValueError(f"Python cannot read {place}: {error.msg}. Check it, and save the file as UTF-8.") from error


def places_in_user_code(error: BaseException, *modules: str) -> list[tuple[str, int]]:
    """The files and lines of an error's traceback that lie in named files, or in these modules. The deepest is last."""
    return [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith((_USER_MODULE, *modules))
    ]


class Keywords(NamedTuple):
    known: list[str]  # the parameters that can be given by name
    needed: list[str]  # those of them that have no default
    takes_any: bool  # it has `**kwargs`


def keywords(function: Callable[..., object] | None) -> Keywords:
    parameters = [] if function is None else parameters_of(function)
    named = [p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    needed = [p.name for p in named if p.default is p.empty]
    return Keywords([p.name for p in named], needed, any(p.kind is p.VAR_KEYWORD for p in parameters))


def named_by(function: Callable[..., object], point: Mapping[str, Any]) -> dict[str, Any]:
    return {name: point[name] for name in keywords(function).known if name in point}


def for_method(method: Callable[..., object], for_game: Collection[str], point: Mapping[str, Any]) -> dict[str, Any]:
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


def taking(parameters: Iterable[inspect.Parameter], function: Callable[..., Any]) -> Callable[..., Any]:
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

"""From a name, or `file.py:name`, to the game or method."""

import ast
import contextlib
import functools
import re
import runpy
import sys
import traceback
import types
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from lrsga_jax import games
from lrsga_jax._common.checks import suggestion
from lrsga_jax._files.text import read_bytes
from lrsga_jax._game.game import Game
from lrsga_jax._optimizers.catalogue import METHODS
from lrsga_jax._optimizers.composed import WRAPPERS, Build, fixing, wrapped

GAMES = {name: getattr(games, name) for name in games.__all__}
_USER_MODULE = "_lrsga_user_"
_SETTING = re.compile(r"(\w+)\s*=\s*(.*)", re.DOTALL)


def find_game(reference: str, folder: Path) -> Game:
    return as_game(reference, find(reference, folder, "game", GAMES))


def as_game(reference: str, found: Game | Callable[..., Game], **settings: Any) -> Game:
    game = found(**settings) if callable(found) else found
    if not isinstance(game, Game):
        raise ValueError(f"{reference} must be a Game, or a function that gives one, but got {type(game).__name__}.")
    return game


def find_function(reference: str, folder: Path, kind: str, known: Mapping[str, Any]) -> Callable[..., Any]:
    function = find(reference, folder, kind, known)
    if not callable(function):
        raise ValueError(f"{reference} must be a function of the grid's values, but it is a {type(function).__name__}.")
    return function


def find_method(reference: str, folder: Path) -> Build:
    """Also of the forms `name(setting=value)` and `wrapper(method, setting=value)`. A wrapper alone wraps `sgd`."""
    call = re.fullmatch(r"(.*?[^\s(])\s*\((.*)\)", reference.strip(), re.DOTALL)
    if call is None and reference.count("(") != reference.count(")") and not (folder / file_of(reference)).is_file():
        raise ValueError(f"The brackets of {reference!r} do not match. Write it as in lookahead(sga, steps=3).")
    name, arguments = (reference, []) if call is None else (call[1], split_at_commas(call[2]))
    name = as_known(name, {**METHODS, **WRAPPERS})
    inner = None
    if name in WRAPPERS:
        has_inner = arguments and not _SETTING.fullmatch(arguments[0])
        inner = wrapped(name, find_method(arguments.pop(0) if has_inner else "sgd", folder))
    method = inner or find_function(name, folder, "method", {**METHODS, **WRAPPERS})
    return fixing(method, dict(_setting(text, name) for text in arguments))


def file_of(reference: str) -> Path:
    """The file of `file.py:name`."""
    return Path(reference.rpartition(":")[0]).expanduser()


def places_in_user_code(error: BaseException, *modules: str) -> list[tuple[str, int]]:
    """The files and lines of an error's traceback that lie in named files, or in these modules. The deepest is last."""
    return [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").startswith((_USER_MODULE, *modules))
    ]


def split_at_commas(text: str) -> list[str]:
    """Those outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _setting(text: str, method: str) -> tuple[str, Any]:
    if (found := _SETTING.fullmatch(text)) is not None:
        with contextlib.suppress(ValueError, SyntaxError):
            return found[1], ast.literal_eval(
                {"true": "True", "false": "False", "none": "None"}.get(found[2], found[2])
            )
    raise ValueError(f"{text!r} is no setting of {method}. Write a name and a plain value, as in memory=5.")


def as_known(reference: str, known: Mapping[str, Any]) -> str:
    """A known name's own spelling, whatever the case and with spaces or hyphens for underscores."""
    letters = re.sub(r"[\s_-]", "", reference).casefold()
    return next((name for name in known if name.replace("_", "").casefold() == letters), reference.strip())


def find(reference: str, folder: Path, kind: str, known: Mapping[str, Any]) -> Any:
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
    names = _run(path, read_bytes(path))
    if name not in names:
        public = [key for key, value in names.items() if key[0] != "_" and not isinstance(value, types.ModuleType)]
        raise ValueError(f"{path} defines no {name!r}. {suggestion(name, public)}")
    return names[name]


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

"""From a name that a user types to the thing that it names.

Games, methods and metrics are all named in the same two ways: by a built-in name such as `paper`, in any case, or as
`file.py:name`. The second runs the user's file and takes that name from it.
"""

import functools
import re
import runpy
import sys
import traceback
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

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

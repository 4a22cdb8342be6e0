"""What a sweep file may say, and errors that give the place of a mistake."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import Discriminator, Field, FiniteFloat, Tag

from lrsga_jax._cli._files.text import UNKNOWN, read_text
from lrsga_jax._common.checks import suggestion

_QUOTED_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)


def _unquoted(value: Any) -> Any:
    if not isinstance(value, str) or not _QUOTED_NUMBER.fullmatch(text := value.strip().replace("−", "-")):
        return value
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _whole(value: Any) -> Any:
    if isinstance(value, str) and re.fullmatch(r"\s*[1-9]\d{0,2}[.,]\d{3}\s*", value):
        raise ValueError(f"the mark in {value!r} may be for decimals or thousands. Write the digits alone.")
    value = _unquoted(value)
    # 1e4 is a float in TOML, and a natural way to write a count.
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _none_if_spelled(value: Any) -> Any:
    """TOML has no null."""
    return None if _folded(value) == "none" else value


Real = Annotated[FiniteFloat, pydantic.BeforeValidator(_unquoted)]
Whole = Annotated[int, pydantic.BeforeValidator(_whole)]
Count = Annotated[Whole, Field(ge=1)]


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


class _Table(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(strict=True, frozen=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in given if isinstance(given, dict) else ():
            if key not in known:
                raise _UnknownKey(key, f"unknown key. {suggestion(key, known)}")
        return given


class _UnknownKey(ValueError):
    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


class Range(_Table):
    first: Real = Field(alias="from")
    last: Real = Field(alias="to")
    count: Count
    scale: Annotated[Literal["linear", "log"], pydantic.BeforeValidator(_folded)] = "linear"

    @pydantic.model_validator(mode="after")
    def _positive_if_log(self) -> Self:
        if self.scale == "log" and min(self.first, self.last) <= 0:
            raise ValueError('a "log" scale needs from and to above zero.')
        return self


class _Interval(_Table):
    low: Real | list[Real] = -1.0
    high: Real | list[Real] = 1.0


class Random(_Interval):
    count: Count
    seed: Annotated[Whole, Field(ge=0, lt=2**32)] = 0


class Plane(_Interval):
    coordinates: Annotated[list[Whole], Field(min_length=2, max_length=2)] = [0, 1]
    count: Annotated[Whole, Field(ge=2)]


class Starts(_Table):
    points: Annotated[list[list[Real]], Field(min_length=1)] | None = None
    random: Random | None = None
    plane: Plane | None = None
    file: str | None = None

    @pydantic.model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise ValueError("give exactly one of points, random, plane and file.")
        return self


Values = Annotated[
    Annotated[Range, Tag("<range>")] | Annotated[list[Any], pydantic.BeforeValidator(_listed), Tag("<list>")],
    Discriminator(lambda value: "<range>" if isinstance(value, dict) else "<list>"),
]


Steps = Annotated[
    Annotated[Range, Tag("<range>")] | Annotated[list[Whole], Tag("<list>")],
    Discriminator(lambda value: "<range>" if isinstance(value, dict) else "<list>"),
]


Methods = Annotated[
    Annotated[dict[str, str], Field(min_length=1), Tag("<table>")]
    | Annotated[list[str], pydantic.BeforeValidator(_listed), Field(min_length=1), Tag("<list>")],
    Discriminator(lambda value: "<table>" if isinstance(value, dict) else "<list>"),
]


Seeds = Annotated[
    Annotated[Count, Tag("<count>")] | Annotated[list[Whole], Tag("<list>")],
    Discriminator(lambda value: "<list>" if isinstance(value, list) else "<count>"),
]


class SweepFile(_Table):
    game: str
    method: Methods = ["multi_lrsga"]
    args: str | None = None
    metrics: str | None = None
    track: str | None = None
    record: Steps | None = None
    seeds: Seeds | None = None
    tol: Annotated[Annotated[Real, Field(ge=0)] | None, pydantic.BeforeValidator(_none_if_spelled)] = 1e-6
    max_steps: Annotated[Whole, Field(ge=0)] = 10_000
    grid: dict[str, Values] = {}
    starts: Starts | None = None


class Source:
    """A sweep file's text and what it says."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path).replace("\xa0", " ")
        try:
            self.says = SweepFile.model_validate(self._parse())
        except pydantic.ValidationError as error:
            problems = dict(map(self._explain, reversed(error.errors())))  # the first of each place
            raise ValueError("\n".join(f"{place}: {text}" for place, text in reversed(problems.items()))) from None

    def _parse(self) -> dict[str, Any]:
        try:
            data = tomllib.loads(self.text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(
                f'{self.path} is not valid TOML: {error}. Text needs "straight quotes", paths need / and not \\, '
                "and numbers need a decimal point with a digit on each side."
            ) from None
        for number, line in enumerate(self.text.split("\n"), 1):
            code = line.partition("#")[0]
            if UNKNOWN in code:
                raise ValueError(f"{self.path}, line {number}: this is not UTF-8 text. Save the file as UTF-8.")
        return data

    def _explain(self, problem: Any) -> tuple[str, str]:
        keys = [
            key for key in problem["loc"] if isinstance(key, str) and not re.match(r"<|float$|list\[|function-", key)
        ]
        cause = problem.get("ctx", {}).get("error")
        if cause is not None:
            return self.place(*keys, *([cause.key] if isinstance(cause, _UnknownKey) else [])), str(cause)
        if problem["type"] == "missing":
            return self.place(*keys), "this key is missing."
        message = "Input should be a table" if problem["type"] == "model_type" else problem["msg"]
        return self.place(*keys), f"{message}, but got {problem['input']!r}."

    def place(self, *keys: str) -> str:
        """The file, the line if it can be found, and the key."""
        code, position = re.sub(r"#.*", "", self.text), None
        for key in keys:
            found = re.compile(rf"(?<![\w-]){re.escape(key)}[\"']?[ \t]*[=.\]]").search(code, position or 0)
            position = found.start() if found else position
        line = "" if position is None else f", line {code.count(chr(10), 0, position) + 1}"
        return f"{self.path}{line}, {'.'.join(keys)}"

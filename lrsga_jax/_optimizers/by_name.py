"""The methods that sweep files, commands and `compare` know by name, such as `lookahead(extragradient, steps=3)`.

Here a *method* is a function from settings to an optimizer, and a grid's names reach it through its signature. So a
method that is wrapped, or has some settings fixed, is a new function that takes the settings still free in any of its
parts. It names its inner method as `func`, as `functools.partial` does, and may have `ranges` for a comparison to tune.
"""

import ast
import contextlib
import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import suggestion
from lrsga_jax._common.names import as_known, file_of, find_function, keywords, parameters_of, taking
from lrsga_jax._game.players import InOrder, Players, PyTree
from lrsga_jax._optimizers.common import LearningRate
from lrsga_jax._optimizers.competitive import competitive_gradient_descent
from lrsga_jax._optimizers.frame import descend, transformation
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga
from lrsga_jax._optimizers.rivals import consensus, extragradient, sga
from lrsga_jax._optimizers.shaping import lola, sos
from lrsga_jax._optimizers.wrappers import alternating, lookahead, projected, with_extra_args

Build: TypeAlias = Callable[..., optax.GradientTransformation]  # a method

_CONSTANTS = {"true": True, "false": False, "none": None}  # as people write them in a TOML file


class KnownMethod(NamedTuple):
    build: Build
    label: str  # in tables and figures
    compared_up_to: float = float("inf")  # players, when a comparison names no methods
    is_normalised: bool = False  # it divides by the size of F, so its rate is a length
    takes_samples: bool = True


def extragradient_plus(
    learning_rate: LearningRate, extrapolation: LearningRate, same_batch: bool = True
) -> optax.GradientTransformationExtraArgs:
    """It needs its second rate, so a comparison tunes that too."""
    return extragradient(learning_rate, extrapolation=extrapolation, same_batch=same_batch)


def untuned_multi_lrsga(memory: int | None = None) -> optax.GradientTransformationExtraArgs:
    """It measures both rates, so a comparison tunes nothing."""
    return multi_lrsga(memory=memory)


_TABLE = (
    KnownMethod(implicit_lrsga, "implicit LRSGA", takes_samples=False),
    KnownMethod(multi_lrsga, "MultiLRSGA"),
    KnownMethod(untuned_multi_lrsga, "untuned MultiLRSGA", takes_samples=False),
    KnownMethod(optax.sgd, "gradient descent"),
    KnownMethod(optax.optimistic_gradient_descent, "optimistic"),
    KnownMethod(extragradient, "extragradient"),
    KnownMethod(extragradient_plus, "EG+", compared_up_to=0),
    KnownMethod(sga, "SGA"),
    KnownMethod(consensus, "consensus"),
    # Each iteration of its linear solve takes a Jacobian product for each player.
    KnownMethod(competitive_gradient_descent, "CGD", compared_up_to=8),
    KnownMethod(lola, "LOLA", compared_up_to=0),
    KnownMethod(sos, "SOS", compared_up_to=0),
    KnownMethod(optax.adam, "Adam", compared_up_to=0, is_normalised=True),
    KnownMethod(optax.rmsprop, "RMSProp", compared_up_to=0, is_normalised=True),
)
KNOWN_METHODS = {method.build.__name__: method for method in _TABLE}
METHODS = {name: method.build for name, method in KNOWN_METHODS.items()}


def known_core(method: Build) -> KnownMethod | None:
    """The known method, if any, inside wrappers and fixed settings."""
    while hasattr(method, "func"):
        method = method.func
    return next((known for known in _TABLE if known.build is method), None)


def two_timescale(inner: Build, learning_rate: float, ratio: float) -> optax.GradientTransformation:
    """The first player has the learning rate, and the others `ratio` times that."""
    core = known_core(inner)
    if core and core.build is competitive_gradient_descent:
        raise ValueError(
            "two_timescale cannot wrap competitive_gradient_descent, whose one rate also weighs the players' "
            "interaction. Use it alone, or wrap another method, such as extragradient."
        )

    def for_players(players: Players) -> optax.GradientTransformationExtraArgs:
        def rates(first: float) -> PyTree:
            each = jnp.where(jnp.arange(players.count) == 0, first, first * ratio)
            return each if players.are_rows else InOrder(each)

        # Our own methods take a rate for each player. Any other has its updates scaled afterwards.
        if core and not core.build.__module__.startswith("optax"):
            return with_extra_args(inner(learning_rate=rates(learning_rate)))
        return optax.chain(inner(learning_rate=learning_rate), descend(rates(-1.0)))

    return transformation(
        "two_timescale",
        lambda w: for_players(Players.of(w)).init(w),
        lambda call, state: call.passed_to(for_players(call.players), state),
    )


WRAPPERS: dict[str, Build] = {one.__name__: one for one in (projected, alternating, lookahead, two_timescale)}
# A comparison tunes these settings of a wrapper beside the rate.
_TUNED = {"lookahead": {"alpha": (0.05, 0.95)}, "two_timescale": {"ratio": (0.01, 100.0)}}


def wrapped(name: str, inner: Build) -> Build:
    """The method that puts a wrapper around another. If both take a setting, it goes to the wrapper."""
    wrapper = WRAPPERS[name]
    own = parameters_of(wrapper)[1:]

    def method(**settings: PyTree) -> optax.GradientTransformation:
        mine = {one.name: settings.pop(one.name) for one in own if one.name in settings}
        build = functools.partial(inner, **settings)
        # That one sets the inner method's learning rate itself, once it has seen the players.
        return wrapper(build if wrapper is two_timescale else build(), **mine)

    method = _derived(taking([*own, *parameters_of(inner)], method), inner)
    method.__name__ = f"{name}({method.__name__})"
    if name in _TUNED:
        vars(method)["ranges"] = _TUNED[name]
    return method


def fixing(inner: Build, fixed: Mapping[str, PyTree]) -> Build:
    """The method with some settings fixed. Unlike `functools.partial` it no longer takes them, so no grid can."""
    if not fixed:
        return inner
    free = [one for one in parameters_of(inner) if one.name not in fixed]
    method = _derived(taking(free, lambda **settings: inner(**settings, **fixed)), inner)
    if isinstance(ranges := getattr(inner, "ranges", None), Mapping):  # a comparison refuses any other kind
        vars(method)["ranges"] = {key: ends for key, ends in ranges.items() if key not in fixed}
    known, _, takes_any = keywords(inner)
    for key in fixed:
        if key not in known and not takes_any:
            raise ValueError(f"{method.__name__} has no setting {key!r}. {suggestion(key, known)}")
    return method


def _derived(method: Build, inner: Build) -> Build:
    """Hand on the inner method's name and ranges."""
    method.__name__ = getattr(inner, "__name__", "method")
    vars(method)["func"] = inner
    if hasattr(inner, "ranges"):
        vars(method)["ranges"] = inner.ranges
    return method


def find_method(reference: str, folder: Path) -> Build:
    """The method of `name`, `name(setting=value)` or `wrapper(method, setting=value)`. A wrapper alone wraps `sgd`.

    A name may be `file.py:name` or `Multi-LRSGA`, which Python cannot parse. So only the settings go to its parser.
    """
    name = reference
    arguments = []
    if call := re.fullmatch(r"(.*?[^\s(])\s*\((.*)\)", reference.strip(), re.DOTALL):
        name = call[1]
        arguments = split_at_commas(call[2])
    elif reference.count("(") != reference.count(")") and not (folder / file_of(reference)).is_file():
        raise ValueError(f"The brackets of {reference!r} do not match. Write it as in lookahead(sga, steps=3).")
    name = as_known(name, WRAPPERS)
    if name in WRAPPERS:
        names_inner = arguments and not re.match(r"\w+\s*=", arguments[0])
        method = wrapped(name, find_method(arguments.pop(0) if names_inner else "sgd", folder))
    else:
        method = find_function(name, folder, "method", {**METHODS, **WRAPPERS})
    return fixing(method, dict(_setting(text, name) for text in arguments))


def split_at_commas(text: str) -> list[str]:
    """The parts between those commas that stand outside all brackets."""
    parts = [""]
    depth = 0
    for character in text:
        depth += (character in "([{") - (character in ")]}")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts if part.strip()]


def _setting(text: str, method: str) -> tuple[str, Any]:
    with contextlib.suppress(ValueError, SyntaxError):
        match ast.parse(text).body:
            case [ast.Assign([ast.Name(name)], ast.Name(word))] if word in _CONSTANTS:
                return name, _CONSTANTS[word]
            case [ast.Assign([ast.Name(name)], value)]:
                return name, ast.literal_eval(value)
    raise ValueError(f"{text!r} is no setting of {method}. Write a name and a plain value, as in memory=5.")

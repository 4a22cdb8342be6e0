"""Methods that text can compose, as in `lookahead(extragradient, steps=3)`.

A method is a function from settings to an optimizer. A composed one takes the settings of all its parts that are not
fixed, names its inner method as `func`, as `functools.partial` does, and may have `ranges` for a comparison.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import optax

from lrsga_jax._common.checks import suggestion
from lrsga_jax._common.signatures import keywords, parameters_of, taking
from lrsga_jax._game.players import InOrder, PyTree
from lrsga_jax._optimizers.catalogue import known_core
from lrsga_jax._optimizers.common import required_params
from lrsga_jax._optimizers.competitive import competitive_gradient_descent
from lrsga_jax._optimizers.rates import Rate, descend
from lrsga_jax._optimizers.wrappers import alternating, lookahead, projected, with_extra_args

Build: TypeAlias = Callable[..., optax.GradientTransformation]
Settings: TypeAlias = Mapping[str, PyTree]


def _projected(inner: Build, settings: Settings) -> optax.GradientTransformation:
    return projected(inner(**settings))


def _alternating(inner: Build, settings: Settings) -> optax.GradientTransformation:
    return alternating(inner(**settings))


def _lookahead(inner: Build, settings: Settings, steps: int = 5, alpha: Rate = 0.5) -> optax.GradientTransformation:
    return lookahead(inner(**settings), steps, alpha)


def _two_timescale(
    inner: Build, settings: Settings, learning_rate: float, ratio: float
) -> optax.GradientTransformation:
    """The first player has the learning rate, and the others `ratio` times that."""
    core = known_core(inner)
    if core is not None and core.build is competitive_gradient_descent:
        raise ValueError(
            "two_timescale cannot wrap competitive_gradient_descent, whose one rate also weighs the players' "
            "interaction. Use it alone, or wrap another method, such as extragradient."
        )

    def for_players(params: PyTree) -> optax.GradientTransformationExtraArgs:
        _, players = required_params(params, "two_timescale")

        def rates(first: float) -> PyTree:
            each = jnp.where(jnp.arange(players.count) == 0, first, first * ratio)
            return each if players.are_rows else InOrder(each)

        if core is not None and not core.build.__module__.startswith("optax"):
            return with_extra_args(inner(learning_rate=rates(learning_rate), **settings))
        return optax.chain(inner(learning_rate=learning_rate, **settings), descend(rates(-1.0)))

    def update_fn(updates: PyTree, state: PyTree, params: PyTree = None, **extra_args: PyTree) -> tuple[PyTree, PyTree]:
        return for_players(params).update(updates, state, params, **extra_args)

    return optax.GradientTransformationExtraArgs(lambda params: for_players(params).init(params), update_fn)


class Wrapper(NamedTuple):
    apply: Build  # to an inner method, the settings for that, and its own
    ranges: Mapping[str, tuple[float, float]] = {}  # of its own setting, which a comparison tunes beside the rate


WRAPPERS = {
    "projected": Wrapper(_projected),
    "alternating": Wrapper(_alternating),
    "lookahead": Wrapper(_lookahead, {"alpha": (0.05, 0.95)}),
    "two_timescale": Wrapper(_two_timescale, {"ratio": (0.01, 100.0)}),
}


def wrapped(name: str, inner: Build) -> Build:
    """If both take a name, it goes to the wrapper."""
    apply, ranges = WRAPPERS[name]
    own = parameters_of(apply)[2:]

    def method(**settings: PyTree) -> optax.GradientTransformation:
        mine = {one.name: settings.pop(one.name) for one in own if one.name in settings}
        return apply(inner, settings, **mine)

    method = taking([*own, *parameters_of(inner)], method)
    return _described(
        method, f"{name}({getattr(inner, '__name__', 'method')})", inner, ranges or getattr(inner, "ranges", None)
    )


def fixing(inner: Build, fixed: Settings) -> Build:
    """Unlike `functools.partial`, it no longer takes those names, so no grid can overrule them."""
    if not fixed:
        return inner
    known, _, takes_any = keywords(inner)
    name = getattr(inner, "__name__", "method")
    if unknown := [key for key in fixed if key not in known and not takes_any]:
        raise ValueError(f"{name} has no setting {unknown[0]!r}. {suggestion(unknown[0], known)}")
    method = taking(
        (one for one in parameters_of(inner) if one.name not in fixed), lambda **free: inner(**free, **fixed)
    )
    ranges = getattr(inner, "ranges", None)
    return _described(method, name, inner, ranges and {key: ends for key, ends in ranges.items() if key not in fixed})


def _described(method: Build, name: str, inner: Build, ranges: Mapping[str, PyTree] | None) -> Build:
    method.__name__ = name
    vars(method).update({"func": inner} | ({} if ranges is None else {"ranges": ranges}))
    return method

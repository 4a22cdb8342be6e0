import functools
import math

import jax
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._compare import lineup
from lrsga_jax._compare.conditions import Units
from lrsga_jax._compare.markup import latex_text, markdown_text
from lrsga_jax._compare.methods import Method
from lrsga_jax._optimizers.by_name import METHODS

UNITS = Units(4.0, 2.0, 1.0)


def with_ranges(ranges):
    def method(learning_rate, momentum=0.5, tau=1.0):
        return optax.sgd(learning_rate, momentum)

    method.ranges = ranges
    return method


@pytest.mark.parametrize("settings", [4, 256, 256**2])
def test_every_method_gets_as_many_distinct_settings(settings):
    for name in METHODS.keys() - {"implicit_lrsga"}:
        grid = Method.of(name, METHODS[name]).grid(UNITS, settings)
        assert math.prod(len(set(values)) for values in grid.values()) == settings, name


@pytest.mark.parametrize(
    ("build", "ends"),
    [
        (lrsga.implicit_lrsga, {}),
        (lrsga.sga, {"learning_rate": (0.0025, 5), "tau": (0.0075, 50)}),
        (functools.partial(lrsga.sga, tau=2.0), {"learning_rate": (0.0025, 5)}),
        (optax.optimistic_gradient_descent, {"learning_rate": (0.0025, 5), "beta": (0.03, 100)}),
        (optax.adam, {"learning_rate": (1e-4, 1)}),
        (with_ranges({"momentum": (0, 0.9)}), {"learning_rate": (0.0025, 5), "momentum": (0, 0.9)}),
        (with_ranges({"learning_rate": (1, 2)}), {"learning_rate": (1, 2)}),
    ],
)
def test_which_rates_are_tuned_and_over_what(build, ends):
    grid = Method.of("mine", build).grid(UNITS, 16)
    assert {key: (values[0], values[-1]) for key, values in grid.items()} == ends
    assert all((np.diff(values) > 0).all() for values in grid.values())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda learning_rate, decay: None, "needs 'decay'. Give it a default, or a range"),
        (with_ranges({"momentun": (0, 1)}), "Did you mean 'momentum'"),
        (with_ranges({"momentum": (1, 0)}), "two finite numbers, low and high"),
        (with_ranges({"momentum": (0, 1), "tau": (0, 1)}), "At most two rates"),
        (with_ranges([0, 1]), "must be a dict"),
    ],
)
def test_a_method_that_cannot_be_tuned_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        Method.of("mine", build)


def test_markup_is_escaped():
    assert markdown_text("<b>[x](y)|`*\n\x1b") == r"\<b\>\[x\](y)\|\`\* \\x1b"
    assert latex_text("[\\input{x}~^--é中") == (
        r"{[}\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}-{}-é{[}U+4E2D]"
    )


@pytest.mark.parametrize(("size", "form"), [(3, ""), (2000, "memory=20")])
def test_the_implicit_step_has_limited_memory_on_a_large_game(size, form):
    game = lrsga.games.ring(size)
    method = lineup.built_in("implicit_lrsga", game)
    assert method.form == form and method.is_implicit_step and not method.ranges
    state = jax.eval_shape(method.build().init, game.w0)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) <= 50 * size

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import lrsga_jax as lrsga
from lrsga_jax._common.output import latex_text
from lrsga_jax._compare.conditions import Units
from lrsga_jax._compare.methods import Method, entrant
from lrsga_jax._optimizers.by_name import METHODS

UNITS = Units(4.0, 2.0, 1.0)


def with_ranges(ranges):
    def method(learning_rate, momentum=0.5, tau=1.0):
        return optax.sgd(learning_rate, momentum)

    method.ranges = ranges
    return method


@pytest.mark.parametrize("settings", [4, 256, 256**2])
def test_every_method_gets_as_many_distinct_settings(settings):
    for name in METHODS.keys() - {"implicit_lrsga", "untuned_multi_lrsga"}:
        grid = Method(name, name, METHODS[name]).grid(UNITS, settings)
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
    grid = Method("mine", "mine", build).grid(UNITS, 16)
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
        Method("mine", "mine", build)


def test_latex_is_escaped():
    assert latex_text("[\\input{x}~^--é中") == (
        r"{[}\textbackslash{}input\{x\}\textasciitilde{}\textasciicircum{}-{}-é{[}U+4E2D]"
    )


@pytest.mark.parametrize(("size", "form"), [(3, ""), (2000, "memory=20")])
def test_the_implicit_step_has_limited_memory_on_a_large_game(size, form):
    game = lrsga.games.ring(size)
    method = entrant(game, "implicit_lrsga")
    assert method.form == form and method.core is lrsga.implicit_lrsga and not method.ranges
    state = jax.eval_shape(method.build().init, game.w0)
    assert max(leaf.size for leaf in jax.tree.leaves(state)) <= 50 * size


@pytest.mark.parametrize(("players", "label"), [(128, "MultiLRSGA"), (129, "MultiLRSGA (memory=5)")])
def test_multi_lrsga_has_limited_memory_on_a_large_game(players, label):
    assert entrant(lrsga.games.ring(players), lrsga.multi_lrsga).label == label


@pytest.mark.slow
def test_methods_that_scale_each_coordinate_reach_the_equilibrium_on_a_simplex():
    """On F itself they stall, since its entries differ there but their steps do not."""
    methods = ["adam", "rmsprop", "lookahead(adam)"]
    result = lrsga.compare(two_simplices(), methods, budget=3000, starts=2, settings=16)
    assert set(result.table.form) == {"the natural residual"}
    for label, runs in result.runs.items():
        assert abs(runs.w - np.tile([0.6, 0.3, 0.1], 2)).max() < 2e-3, label


def two_simplices():
    """F is the same large number in each coordinate at the equilibrium, which lies inside the simplices."""

    def gradient(w):
        away = w - jnp.array([0.6, 0.3, 0.1])
        return 5 + away + 0.2 * jnp.stack([away[1], -away[0]])

    return lrsga.Game(w0=jnp.full((2, 3), 1 / 3), gradient=gradient, projections=optax.projections.projection_simplex)


def test_labels_and_errors_stay_text_in_every_table():
    def broken():
        raise ValueError("<i>50%</i> & $x_1$")

    label = "<b>[x](y)|`*\n\x1b"
    with pytest.warns(UserWarning, match="failed"):
        result = lrsga.compare(lrsga.games.bilinear(), {label: broken, "007": broken}, budget=2, starts=1)
    assert r"<b>[x](y)|`*\n\x1b " in repr(result) and "\n007 " in repr(result)
    markdown = result._report.as_markdown()
    assert r"| \<b\>\[x\](y)\|\`\*\\n\\x1b |" in markdown and r"\<i\>50%\</i\> \& \$x\_1\$" in markdown
    assert "<b>" not in result._repr_html_() and "&lt;i&gt;50%&lt;/i&gt; &amp; $x_1$" in result._repr_html_()
    latex, notes = result._report.as_latex()
    assert latex.startswith(r"\begin{tabular}") and latex.rstrip().endswith(r"\end{tabular}")
    assert r"\textless{}b\textgreater{}{[}x](y)\textbar{}" in latex and r"\& \$x\_1\$" in notes

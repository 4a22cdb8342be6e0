"""`track=`: the user's own numbers along each run."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lrsga_jax._common.checks import PyTree
from lrsga_jax._jaxpr.program import Program
from lrsga_jax._solve.solver import Progress
from lrsga_jax._sweep.point import Point, Setup, Variant, first_state_shapes
from lrsga_jax._sweep.scalars import Scalars, check_names

_CALL = Scalars("track", "tracked value", "track(run)", 'lambda run: {"distance": optax.tree.norm(run.w)}')


class Run(NamedTuple):
    """A run at one of its steps."""

    w: PyTree
    average: PyTree  # of the iterates after the start
    state: PyTree  # the optimizer's
    args: tuple[PyTree, ...]  # of the exact game
    step: jax.Array


def at_end(name: str) -> str:
    return f"{name}_at_end"


class Track(NamedTuple):
    names: list[str]
    programs: list[Program]  # for each setup: a point, scales, progress, the optimizer's state, the flat average

    @classmethod
    def of(
        cls,
        function: Callable[[Run], Mapping[str, PyTree]],
        variants: list[Variant],
        setups: list[Setup],
        example: Point,
        taken: Collection[str],
    ) -> "Track":
        names: list[str] = []

        def traced(variant: Variant, setup: Setup) -> Program:
            players = setup.choosers

            def measure(
                point: Point, scales: jax.Array | None, progress: Progress, state: PyTree, average: jax.Array
            ) -> jax.Array:
                _, problem = setup.build(point, scales)
                run = Run(
                    w=problem.split(progress.x)[0],
                    average=players.unflatten(average),
                    state=state,
                    args=variant.game_at(point).args,
                    step=progress.steps,
                )
                values = _CALL(function, names, run)
                names[:] = values
                return jnp.stack([value.astype(players.dtype) for value in values.values()])

            start = np.zeros(players.dimension, players.dtype)
            scales, state, _ = first_state_shapes(setup, example, start)
            seen = jax.eval_shape(lambda built, state: built[0].observe(built[1], state), setup.build.shapes, state)
            return Program.trace(measure, example, scales, state.progress, seen.optimizer_state, start)

        programs = [*map(traced, variants, setups)]
        # In a table, a tracked value has a column such as gap_100 for each step.
        columns = [found[1] for name in [*names, *taken] if (found := re.fullmatch(r"(.*)_\d+", name))]
        check_names([*names, *map(at_end, names)], [*columns, *taken], "tracked value")
        return cls(names, programs)

"""The cost of one optimizer step in float32, for the dense and limited-memory forms, however it is called."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _timing import print_table, race, timed

import lrsga_jax as lrsga

HALF = 500_000  # variables of each of two players
LOOP = 24  # steps of a scan or a solve
TILE = 32  # variables, after which the start of a training run repeats itself


def stepper(transformation: Any, shapes: Any) -> Callable[[], Any]:
    """One update a call, with donated state. Points and gradients keep changing, so that no pair is skipped."""
    random = np.random.default_rng(0)

    def draw() -> Any:
        parts = [jnp.asarray(random.standard_normal(shape, np.float32)) for shape in shapes]
        return parts[0] if len(parts) == 1 else tuple(parts)

    points = [draw() for _ in range(3)]
    # Three points of a monotone map, which L-BFGS accepts too.
    inputs = itertools.cycle([(jax.tree.map(lambda x: x + jnp.tanh(x), w), w) for w in points])
    # Copied, since optax's L-BFGS starts with leaves that share a buffer.
    state = jax.tree.map(jnp.copy, transformation.init(points[0]))
    update = jax.jit(transformation.update, donate_argnums=1)

    def step() -> Any:
        nonlocal state
        gradient, w = next(inputs)
        updates, state = update(gradient, state, w)
        return updates, state

    return step


def one_pass(d: int) -> Callable[[], jax.Array]:
    rewrite, matrix = jax.jit(lambda m: m * 1.0001 + 1e-9, donate_argnums=0), jnp.zeros((d, d))

    def step() -> jax.Array:
        nonlocal matrix
        matrix = rewrite(matrix)
        return matrix

    return step


def cheap_gradient(w: Any) -> Any:
    x, y = w
    return x + jnp.tanh(y), y - jnp.tanh(x)


def trainer(transformation: Any, size: int, steps: int = 1, donate: bool = True) -> Callable[[], Any]:
    """Whole training steps in one jitted call, which gives the new w."""
    optimizer, w = descending(transformation), tiled_start(size)

    def step(carry: Any, _: None = None) -> tuple[Any, None]:
        w, state = carry
        updates, state = optimizer.update(cheap_gradient(w), state, w)
        return (optax.apply_updates(w, updates), state), None

    def train(carry: Any) -> Any:
        return (step(carry) if steps == 1 else jax.lax.scan(step, carry, length=steps))[0]

    compiled = jax.jit(train, donate_argnums=0 if donate else ())
    carry = jax.tree.map(jnp.copy, (w, optimizer.init(w)))

    def call() -> Any:
        nonlocal carry
        carry = jax.block_until_ready(compiled(carry))
        return carry[0]

    return call


def solver(transformation: Any, size: int) -> Callable[[], Any]:
    game, optimizer = lrsga.Game(w0=tiled_start(size), gradient=cheap_gradient), descending(transformation)

    def call() -> Any:
        solution = lrsga.solve(game, optimizer, tol=0, max_steps=LOOP)
        assert solution.steps == LOOP
        return solution.w

    return call


def descending(transformation: Any) -> Any:
    return optax.chain(transformation, optax.scale(-0.02))


def tiled_start(size: int) -> Any:
    """A run from copies of a small start is copies of the small run, which checks it."""
    return tuple(jnp.tile(part, size // TILE) for part in np.random.default_rng(0).random((2, TILE), np.float32))


def table(contenders: dict[str, Callable[[], Any]]) -> None:
    timings = race(contenders, rounds=30)
    unit = next(iter(timings.values())).warm
    rows = ([name, f"{t.cold:.2f}", f"{t.warm * 1e3:.1f}", f"{t.warm / unit:.2f}"] for name, t in timings.items())
    print_table(["step", "first call, s", "warm, ms", "ratio to the first row"], rows)


def dense_step() -> None:
    contenders = {"one pass over M, d = 4096": one_pass(4096)}
    for name, shapes in {"4 leaves": [(1024,)] * 4, "4 rows": [(4, 1024)]}.items():
        dense, limited = (stepper(lrsga.scale_by_multi_lrsga(1.0, memory=memory), shapes) for memory in (None, 5))
        for _ in range(5):
            np.testing.assert_allclose(*(np.array(step()[0]) for step in (dense, limited)), atol=1e-4)
        contenders[f"dense, {name}"] = stepper(lrsga.scale_by_multi_lrsga(1.0), shapes)
    table(contenders)


def ways_to_call() -> None:
    # Each has the steps of a call, the contender, and whether that gives w.
    ways: dict[str, tuple[int, Callable[[Any], Any], bool]] = {
        "update alone, 2 leaves": (1, lambda method: stepper(method, [(HALF,)] * 2), False),
        "update alone, 2 rows": (1, lambda method: stepper(method, [(2, HALF)]), False),
        "update alone, 1000 rows": (1, lambda method: stepper(method, [(1000, 1000)]), False),
        "a training step, donated": (1, lambda method: trainer(method, HALF), True),
        "a training step, not donated": (1, lambda method: trainer(method, HALF, donate=False), True),
        "inside scan": (LOOP, lambda method: trainer(method, HALF, LOOP), True),
        "through solve": (LOOP, lambda method: solver(method, HALF), True),
    }
    methods = {"ours": lrsga.scale_by_multi_lrsga(1.0, memory=5), "theirs": optax.scale_by_lbfgs(5)}
    expected, rows = np.tile(trainer(methods["ours"], TILE, LOOP)(), HALF // TILE), []
    for way, (steps, build, gives_w) in ways.items():
        contenders = {name: build(method) for name, method in methods.items()}
        if gives_w:
            for _ in range(LOOP // steps):
                w = contenders["ours"]()
            np.testing.assert_allclose(np.array(w), expected, atol=1e-3, err_msg=way)
            del w  # the next call donates it
        ours, theirs = (timing.warm / steps for timing in race(contenders, rounds=max(3, 25 // steps)).values())
        rows.append([way, f"{ours * 1e3:.1f}", f"{theirs * 1e3:.1f}", f"{ours / theirs:.2f}"])
    print_table(["d = 10⁶, ms a step", "memory=5", "scale_by_lbfgs(5)", "ratio"], rows)


def ten_times_the_size() -> None:
    limited = lrsga.scale_by_multi_lrsga(1.0, memory=5)
    table({f"memory=5, d = {2 * size:,}": stepper(limited, [(size,)] * 2) for size in (HALF, 10 * HALF)})


def compiling() -> None:
    def compile_time(rows: int) -> str:
        game = lrsga.Game(lambda w: w * (w / 2 + jnp.roll(w, 1) - jnp.roll(w, -1)), jnp.ones(rows))
        return f"{timed(lambda: lrsga.solve(game, lrsga.multi_lrsga(0.1, 1.0), max_steps=0))[0]:.2f}"

    compile_time(4)  # pays for what the first compilation of a process loads
    print_table(["players (rows)", "compiling solve, s"], ([rows, compile_time(rows)] for rows in (3, 1000)))


if __name__ == "__main__":
    dense_step()
    ways_to_call()
    ten_times_the_size()
    compiling()

"""A user's program, written against release 0.2.0. Never edit it: it must keep giving the stored results.

`write(folder)`, with that release installed, wrote the results, the pickles and the unfinished store.
"""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0]).tolist()


def rounded(tree):
    return np.round(flat(tree), 5).tolist()


def paper_losses(w):
    (x1, x2), y, z = w
    return (
        (x1**2 + x2**2) / 2 + x1 * jnp.tanh(y) + 0.9 * x2 * jnp.tanh(z),
        y**2 / 2 - y * jnp.tanh(x1) + 0.8 * y * jnp.tanh(z),
        z**2 / 2 - 0.9 * z * jnp.tanh(x2) - 0.8 * z * jnp.tanh(y),
    )


OPTIMIZERS = {
    "multi_lrsga": lambda: lrsga.multi_lrsga(0.2, 0.8, max_correction=0.5),
    "limited": lambda: lrsga.multi_lrsga(0.2, 0.8, memory=2, same_batch=True),
    "implicit": lambda: lrsga.implicit_lrsga(),
    "implicit_limited": lambda: lrsga.implicit_lrsga(memory=3),
    "sga": lambda: lrsga.sga(0.2, 0.5, align=True),
    "extragradient": lambda: lrsga.extragradient(0.2),
    "consensus": lambda: lrsga.consensus(0.2, 0.5),
    "competitive": lambda: lrsga.competitive_gradient_descent(0.2),
    "lola": lambda: lrsga.lola(0.2, 0.3),
    "sos": lambda: lrsga.sos(0.2, 0.3),
}
HALF_WAY = 6


def own_loop(name, w=None, state=None):
    """`HALF_WAY` more steps on the paper's game."""
    optimizer, gradient = OPTIMIZERS[name](), lrsga.game_gradient(paper_losses)

    @jax.jit
    def step(w, state):
        updates, state = optimizer.update(gradient(w), state, w, gradient_fn=gradient, losses_fn=paper_losses)
        return optax.apply_updates(w, updates), state

    if w is None:
        w = lrsga.games.paper().w0
        state = optimizer.init(w)
    for _ in range(HALF_WAY):
        w, state = step(w, state)
    return w, state


def first_firm(q, cost):
    return (cost + q["a"] + q["b"] - 100) * q["a"]


def second_firm(q, cost):
    return (q["a"] + q["b"] - 60) * q["b"]


def total_less_30(w):
    return w.sum() - 30


def gap(w):
    return w[0] - w[1] - 2


def distances(w):
    return (w - 20) ** 2


def slopes(w, target):
    return w - target


def games_to_keep():
    """Their equilibria are (30, 15), (16, 14) and (2, 2)."""
    market = lrsga.Game(
        {"a": first_firm, "b": second_firm},
        {"a": 3.0, "b": 2.0},
        args=10.0,
        bounds=(None, {"a": 30.0, "b": None}),
        projections={"a": None, "b": optax.projections.projection_non_negative},
    )
    shared = lrsga.Game(distances, jnp.array([3.0, 2.0]), inequalities=total_less_30, equalities=gap)
    return [market, shared, lrsga.Game(w0=jnp.ones(2), gradient=slopes, args=2.0)]


def iterates():
    """Of the implicit step with each kind of set, and of a method with rates under shared constraints."""
    runs = {
        "bounds": lrsga.solve(lrsga.games.cournot(1.0), lrsga.implicit_lrsga(), record_every=1),
        "simplex": lrsga.solve(lrsga.games.unused_action(), lrsga.implicit_lrsga(), record_every=1),
        "shared": lrsga.solve(lrsga.games.river_basin(), lrsga.implicit_lrsga(), record_every=1),
        "rates": lrsga.solve(lrsga.games.river_basin(), lrsga.extragradient(0.5), max_steps=12, record_every=1),
    }
    return {
        name: [run.status.name, int(run.steps), rounded(jax.tree.map(lambda x: x[:13], run.trace.w))]
        for name, run in runs.items()
    }


def default_solver():
    solution = lrsga.solve(lrsga.games.river_basin(), w0=jnp.ones(3), tol=None, max_steps=500)
    inequalities, equalities = solution.multipliers
    return [solution.status.name, rounded(solution.w), rounded(inequalities), equalities, int(solution.evaluations) > 0]


def counted():
    return [
        int(lrsga.solve(lrsga.games.paper(), OPTIMIZERS[name](), max_steps=5).evaluations) for name in ("sga", "sos")
    ]


def responses():
    heads = jnp.array([1.0, 0.0])
    return lrsga.best_responses(lrsga.games.matrix_game(), (heads, heads))


def checks():
    w, gains, nash_conv = responses()
    listed = lrsga.equilibria(lrsga.games.matrix_game(-np.diag([3, 2]), -np.diag([2, 3])), starts=None, seed=0)
    return [rounded(w), rounded(gains), rounded(nash_conv), [rounded(one.w) for one in listed]]


def recorded():
    runs = lrsga.sweep(
        lrsga.games.cournot(),
        lrsga.multi_lrsga,
        {"learning_rate": [0.01, 0.5], "tax": [0.0, 2.0]},
        args=lambda tax: (tax,),
        max_steps=150,
        record=[0, 10],
        metrics=lambda w, tax: {"revenue": tax * w.sum()},
    )
    names = "status", "steps", "trend", "curve", "revenue"
    return {name: [list(runs[name].dims), runs[name].values.tolist()] for name in names}


def implicit_sweep(store=None, game=None):
    starts = tuple(np.random.RandomState(0).uniform(-2, 2, (2, 12)))
    return lrsga.sweep(game or lrsga.games.several_equilibria(), lrsga.implicit_lrsga, {}, starts=starts, store=store)


PARTS = iterates, default_solver, counted, checks, recorded


def write(folder):
    jax.config.update("jax_enable_x64", True)
    states = {name: own_loop(name) for name in OPTIMIZERS}
    results = {part.__name__: part() for part in PARTS}
    results["states"] = {name: [flat(states[name][0]), flat(own_loop(name, *states[name])[0])] for name in states}
    runs = implicit_sweep(folder / "unfinished.zarr")
    results["store"] = {name: runs[name].values.tolist() for name in ("status", "steps", "w")}
    for file in (folder / "unfinished.zarr").glob("*/c/1"):  # as if the sweep had been killed before this chunk
        if file.parent.parent.name in runs.data_vars:
            (file / "0" if file.is_dir() else file).unlink()
    (folder / "unfinished.zarr/status/seals/1").unlink()
    kept = {
        "states": states,
        "games": games_to_keep(),
        "solutions": [
            lrsga.solve(lrsga.games.river_basin(), record_every=5),
            lrsga.solve(lrsga.games.tandem(), lrsga.lola(0.1, alpha=0.1), max_steps=200),
            *lrsga.equilibria(lrsga.games.bilinear(), starts=4),
        ],
        "responses": responses(),
        "diagnosis": lrsga.diagnose(lrsga.games.false_attractor(), (0.0, 0.0)),
    }
    results["solutions"] = [[one.status.name, flat(one.w), flat(one.multipliers)] for one in kept["solutions"]]
    (folder / "results.json").write_text(json.dumps(results) + "\n")
    for name, value in kept.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

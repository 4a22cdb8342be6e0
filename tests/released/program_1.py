"""A user's program, written against release 0.1.0. Never edit it: it must keep giving the stored results.

`python program_1.py FOLDER`, with that release installed, wrote the results and the pickles.
"""

import contextlib
import copy
import dataclasses
import io
import json
import pickle
import runpy
import sys
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

import lrsga_jax as lrsga


def flat(tree):
    return np.asarray(ravel_pytree(tree)[0]).tolist()


def own_loop(optimizer, steps, w=None, state=None):
    game, update = lrsga.games.paper(), jax.jit(optimizer.update)
    w, state = (game.w0, optimizer.init(game.w0)) if w is None else (w, state)
    for _ in range(steps):
        updates, state = update(jax.jit(game.gradient)(w), state, w)
        w = optax.apply_updates(w, updates)
    return w, state


def optimizers():
    return {"dense": lrsga.multi_lrsga(0.2, 0.8), "limited": lrsga.multi_lrsga(0.2, tau=0.8, memory=2)}


def states():
    ends = {name: own_loop(optimizer, 10) for name, optimizer in optimizers().items()}
    return {
        name: {"w": flat(w), "leaves": [[list(x.shape), str(x.dtype), flat(x)] for x in jax.tree.leaves(state)]}
        for name, (w, state) in ends.items()
    } | {"matrices": flat(ends["dense"][1][0].matrices)}


def traced_run():
    return lrsga.solve(lrsga.games.paper(), lrsga.multi_lrsga(0.2), tol=1e-8, max_steps=500, record_every=25)


def given_rates():
    run, short = traced_run(), lrsga.solve(lrsga.games.bilinear(), lrsga.sga(0.1), w0=(2.0, 1.0), max_steps=5)
    rebuilt = lrsga.Solution(run.w, run.status, run.steps, run.residual, run.trace)
    steps, w, residual = rebuilt.trace
    return {
        "ends": [[one.status.name, int(one.steps), float(one.residual), flat(one.w)] for one in (run, short)],
        "trace": [steps.tolist(), flat(w), residual.tolist()],
    }


def no_rates():
    losses = {"a": lambda q, c: (c + q["a"] + q["b"] - 100) * q["a"], "b": lambda q, c: (q["a"] + q["b"] - 60) * q["b"]}
    sets = {"a": lambda q: jnp.clip(q, 0, 30), "b": None}
    game = lrsga.Game(losses, {"a": 1.0, "b": 1.0}, projections=sets, args=10.0)
    run = lrsga.solve(game, None, tol=1e-9, record_every=1)
    return [str(run.status), bool(run.residual <= 1e-9), np.round(flat(run.w), 6).tolist(), int(run.trace.steps[0])]


def derivative():
    total = jax.grad(lambda tax: lrsga.solve(lrsga.games.cournot(tax), lrsga.multi_lrsga(0.5), tol=1e-10).w.sum())
    return float(jax.jit(total)(2.0))


def diagnosed():
    return lrsga.diagnose(lrsga.games.paper(), (jnp.zeros(2), 0.0, 0.0), learning_rate=1e-3, tau=1.0)


def diagnosis():
    found = diagnosed()
    return [found.is_stationary, found.is_local_nash, found.is_stable, found.rotation, found.contraction]


def region():
    runs = lrsga.sweep(lrsga.games.paper(), lrsga.multi_lrsga, {"learning_rate": [0.2, 5.0], "tau": [0.0, 0.5]})
    return [list(runs.w.dims), runs.status.values.tolist(), runs.steps[0].values.tolist(), runs.rate[0].values.tolist()]


def tuned_by_the_command():
    printed = io.StringIO()
    line = mock.patch.object(sys, "argv", ["lrsga", "solve", "paper", "--json"])
    with line, contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        runpy.run_module("lrsga_jax", run_name="__main__")
    result = json.loads(printed.getvalue())
    keys = dict.fromkeys([*result, *(f"diagnosis.{key}" for key in result["diagnosis"])], True)
    wanted = "method", "learning_rate", "tau", "memory", "projection_step", "tol", "status", "steps"
    return {"keys": keys} | {key: result[key] for key in wanted}


PARTS = states, given_rates, no_rates, derivative, diagnosis, region, tuned_by_the_command

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    (folder / "results.json").write_text(json.dumps({part.__name__: part() for part in PARTS}) + "\n")
    kept = {
        "states": {name: own_loop(optimizer, 5) for name, optimizer in optimizers().items()},
        "solution": traced_run(),
        # That release could not pickle the function in this field.
        "diagnosis": dataclasses.replace(diagnosed(), _frozen_map=None),
        "game": lrsga.Game(w0=jnp.ones(2), gradient=copy.copy),
    }
    for name, value in kept.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(value))

"""Compile a sweep, `solve` and its derivative for an A100, without one. It needs the extra `gpu-compile`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import _a100
import gpu
import jax
import jax.numpy as jnp

import lrsga_jax as lrsga

MOST_KERNELS, MOST_BYTES = 2, 600  # of the region job: in a step, and in a run's step


def total_output(costs: jax.Array) -> jax.Array:
    def losses(q: jax.Array) -> jax.Array:
        return (costs - 100 + q.sum()) * q

    game = lrsga.Game(losses, jnp.ones_like(costs), bounds=(0, jnp.inf), inequalities=lambda q: q.sum() - 50)
    return lrsga.solve(game).w[0]


jax.config.update("jax_enable_x64", True)
region = gpu.of_sweep(gpu.job_of(gpu.CASES["region"]))
print("sweep:", region, flush=True)
if region["kernels_per_step"] > MOST_KERNELS or region["bytes_per_run_step"] > MOST_BYTES:
    sys.exit("The region job's step no longer fuses.")

noisy = gpu.job_of(gpu.CASES["sampled"], record=range(0, 501, 20), track=lambda run: {"size": abs(run.w).sum()})
print("sweep with noise and track:", gpu.compiled_sweep(noisy)[0], flush=True)

# A tiny game has an elimination of its own, and a larger one calls the device's library.
for name, function, firms in ("solve", total_output, 4), ("its derivative", jax.grad(total_output), 12):
    text = jax.jit(function).lower(_a100.placed(jnp.ones(firms))).compile().as_text()
    print(f"{name}: {_a100.Module(text).cost('entry').kernels} kernels and copies", flush=True)

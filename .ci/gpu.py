"""Compile a sweep, `solve` and its derivative for an A100, without one. It needs the extra `gpu-compile`."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "benchmarks"))

import _a100
import gpu
import jax
import jax.numpy as jnp

import lrsga_jax as lrsga

# For each job: the form that it must get, its most kernels in a step, and its most bytes in a run's step.
LIMITS = {"region": ("plain", 30, 3000), "million": ("fused", 2, 600)}


def total_output(costs: jax.Array) -> jax.Array:
    def losses(q: jax.Array) -> jax.Array:
        return (costs - 100 + q.sum()) * q

    game = lrsga.Game(losses, jnp.ones_like(costs), bounds=(0, jnp.inf), inequalities=lambda q: q.sum() - 50)
    return lrsga.solve(game).w[0]


jax.config.update("jax_enable_x64", True)
for job, (form, most_kernels, most_bytes) in LIMITS.items():
    found = gpu.of_sweep(gpu.job_of(gpu.CASES[job]))
    print(f"{job}: {found}", flush=True)
    if found["form"] != form or found["kernels_per_step"] > most_kernels or found["bytes_per_run_step"] > most_bytes:
        sys.exit(f"The {job} job must be {form}, with at most {most_kernels} kernels and {most_bytes} bytes a step.")

noisy = gpu.job_of(gpu.CASES["sampled"], record=range(0, 501, 20), track=lambda run: {"size": abs(run.w).sum()})
print("sweep with noise and track:", gpu.compiled_sweep(noisy)[0], flush=True)

# A tiny game has an elimination of its own, and a larger one calls the device's library.
for name, function, firms in ("solve", total_output, 4), ("its derivative", jax.grad(total_output), 12):
    text = jax.jit(function).lower(_a100.placed(jnp.ones(firms))).compile().as_text()
    print(f"{name}: {_a100.Module(text).cost('entry').kernels} kernels and copies", flush=True)

"""Seeded convex losses with a planted minimum that lies on kinks, and on faces of the feasible set.

A problem is built in its own units y = w / units, around the minimum y*. A linear term cancels one subgradient of the
kinked part there, together with the force of the constraints, so y* meets the conditions of Karush, Kuhn and Tucker.
All data are `args`, so the families share their compiled code.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax

import lrsga_jax as lrsga

SETS = "free", "box", "simplex", "ball", "linear", "curved"


def _sum_of_abs(xp, rows, z):
    return xp.abs(rows).sum()


def _max_of_affine(xp, rows, z):
    return rows.max()


def _max_of_quadratics(xp, rows, z):
    return (rows + np.linspace(0, 2, len(rows), dtype=z.dtype) * (z @ z)).max()


def _sum_of_norms(xp, rows, z):
    return xp.linalg.norm(rows.reshape(-1, 2), axis=1).sum()


def _worst_half(xp, rows, z):
    """The conditional value at risk, times the number of those rows."""
    return xp.sort(rows)[len(rows) // 2 :].sum()


FAMILIES = _sum_of_abs, _max_of_affine, _max_of_quadratics, _sum_of_norms, _worst_half


def _offsets_and_weights(family, count, random):
    """The rows at y*, which are zero on a kink, and their weights in a subgradient there."""
    gaps = random.uniform(0.05, 1, count)
    signs = np.resize([-1.0, 1.0], count)
    on_kink = np.repeat(random.random(count // 2) < random.uniform(0.2, 0.8), 2) | (np.arange(count) < 2)
    if family is _sum_of_abs:
        return ~on_kink * signs * gaps, np.where(on_kink, random.uniform(-0.9, 0.9, count), signs)
    if family is _sum_of_norms:
        lengths = np.linalg.norm(gaps.reshape(-1, 2), axis=1).repeat(2)
        return ~on_kink * gaps, np.where(on_kink, random.uniform(-0.6, 0.6, count), gaps / lengths)
    if family is _worst_half:
        return ~on_kink * signs * gaps, 0.5 + signs * np.where(on_kink, gaps[::2].repeat(2) / 3, 0.5)
    return ~on_kink * -gaps, on_kink * gaps / (on_kink @ gaps)


def _plain_loss(xp, family, y, data):
    z = y - data["planted"]
    return family(xp, data["table"] @ z + data["offsets"], z) - data["tilt"] @ z


def _loss(w, data):
    branches = [functools.partial(_plain_loss, jnp, family) for family in FAMILIES]
    return data["weight"] * jax.lax.switch(data["family"], branches, w[0] / data["units"], data)


def _linear(rows, w, data):
    return data["normals"][rows] @ (w[0] / data["units"] - data["planted"])


def _curved(w, data):
    return jnp.square(w[0] / data["units"]).sum() - jnp.square(data["planted"]).sum()


def _in_units(projection, units):
    return lambda x: projection(x / units) * units


def gains(kind, size, dtype, seed):
    """The gain that `best_responses` finds, the true one, and the size of the loss's terms."""
    random = np.random.default_rng([seed, size, SETS.index(kind)])
    family = FAMILIES[seed % len(FAMILIES)]
    decades = random.choice([0, 4])
    units = np.resize(10 ** random.uniform(-decades, decades, 1 if kind in ("simplex", "ball") else size), size)
    table = random.normal(size=(2 * size + 2, size))
    if seed % 3 == 2:  # nearly dependent columns
        table = table * np.geomspace(1, 1e-3, size) @ np.linalg.qr(random.normal(size=(size, size)))[0]
    offsets, weights = _offsets_and_weights(family, len(table), random)
    planted = random.uniform(0.2, 1, size)
    move = random.uniform(0.1, 1, size)
    force = np.zeros(size)
    if kind in ("box", "simplex", "linear"):
        at_zero = (random.random(size) < 0.3) & (np.arange(size) > 0)
        planted[at_zero] = 0
        force -= at_zero * random.uniform(0.1, 1, size)
    normals = random.normal(size=(3, size))
    options = {"bounds": (0, None)} if kind in ("box", "linear") else {}
    if kind == "simplex":
        planted /= planted.sum()
        move = random.dirichlet(np.ones(size)) - planted
        force += random.normal()
        options["projections"] = [_in_units(optax.projections.projection_simplex, dtype(units))]
    if kind in ("ball", "curved"):
        planted /= np.linalg.norm(planted)
        move = move / np.linalg.norm(move) - planted
        force += random.uniform(0.1, 2) * planted
        onto_ball = _in_units(optax.projections.projection_l2_ball, dtype(units))
        options = {"projections": [onto_ball]} if kind == "ball" else {"inequalities": _curved}
    if kind == "linear":
        normals[:2] *= -np.sign(normals[:2] @ move)[:, None]
        normals[2] = (size > 1) * (normals[2] - normals[2] @ move / (move @ move) * move)
        force += random.uniform(0.1, 1, 3) @ normals
        options["inequalities"] = functools.partial(_linear, slice(2))
        options["equalities"] = functools.partial(_linear, 2)
    data = {"planted": planted, "table": table, "offsets": offsets, "tilt": weights @ table + force, "units": units}
    data |= {"normals": normals, "weight": 10 ** random.uniform(-decades, decades)}
    args = {name: jnp.asarray(value, dtype) for name, value in data.items()}
    args["family"] = jnp.asarray(FAMILIES.index(family))
    w = dtype((planted + random.choice([1, 1, 1e-2, 1e-2, 0]) * move) * units)
    game = lrsga.Game((_loss,), (random.choice([dtype(units), w, 0 * w]),), args=(args,), **options)
    found = float(lrsga.best_responses(game, (w,)).nash_conv) / data["weight"]
    true = _plain_loss(np, family, w / units, data) - _plain_loss(np, family, planted, data)
    return found, true, np.abs(weights) @ (np.abs(table) @ planted + np.abs(offsets)) + np.abs(force) @ planted

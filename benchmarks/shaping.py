"""The experiments of the SOS paper (arXiv:1811.08469) on the prisoner's dilemma and the tandem game."""

import jax
import numpy as np
import optax
from _timing import print_table

import lrsga_jax as lrsga
from lrsga_jax._game.game import losses_of

STARTS, STEPS = 300, 200


def final_losses(game: lrsga.Game, optimizer: optax.GradientTransformation) -> tuple[np.ndarray, np.ndarray]:
    """Each run's losses and its end, from standard normal starts."""
    random = np.random.RandomState(0)
    starts = jax.tree.map(lambda x: random.standard_normal((STARTS, *x.shape)), game.w0)

    def run(start: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        w = lrsga.solve(game, optimizer, w0=start, tol=0, max_steps=STEPS).w
        return losses_of(game, w), w

    losses, w = jax.jit(jax.vmap(run))(starts)
    return np.stack(losses, 1), np.stack(w, 1)


def prisoners() -> None:
    # The paper's α = 1 is for the discounted sums, as in its authors' notebook. Only the report is normalised.
    sums, usual = (lrsga.games.iterated_prisoners_dilemma(normalized=flag) for flag in (False, True))
    cases = {
        "`sos(1, 1)`": (sums, lrsga.sos(1.0, 1.0)),
        "`lola(1, 1)`": (sums, lrsga.lola(1.0, 1.0)),
        "`optax.sgd(1)`": (sums, optax.sgd(1.0)),
        "`sga(1, align=True)`": (sums, lrsga.sga(1.0, align=True)),
        "`consensus(1)`": (sums, lrsga.consensus(1.0)),
        "`multi_lrsga(1, 1)`": (sums, lrsga.multi_lrsga(1.0, 1.0)),
        "`sos(1, 1)`, normalised losses": (usual, lrsga.sos(1.0, 1.0)),
        "`lola(1, 1)`, normalised losses": (usual, lrsga.lola(1.0, 1.0)),
        "`sos(25, 25)`, normalised losses": (usual, lrsga.sos(25.0, 25.0)),
        "`lola(25, 25)`, normalised losses": (usual, lrsga.lola(25.0, 25.0)),
    }
    rows = []
    for name, (game, optimizer) in cases.items():
        losses, w = final_losses(game, optimizer)
        losses = losses.mean(1) * (1 - game.args[0] if game is sums else 1)
        # Cooperate first and after CC, and defect after being cheated: CD for the first player, DC for the second.
        retaliates = (w[:, :, :2] > 0).all((1, 2)) & (w[:, 0, 2] < 0) & (w[:, 1, 3] < 0)
        shares = (f"{100 * np.mean(kind):.0f}" for kind in (losses < 1.25, retaliates, losses > 1.75))
        rows.append([name, f"{losses.mean():.2f}", f"{losses.std():.2f}", *shares])
    print_table(
        ["method", "normalised loss", "standard deviation", "% below 1.25", "% like tit for tat", "% above 1.75"], rows
    )


def tandem() -> None:
    rows = []
    for name, optimizer in {"SOS": lrsga.sos(0.1, 0.1, a=0.5, b=0.5), "LOLA": lrsga.lola(0.1, 0.1)}.items():
        losses, w = final_losses(lrsga.games.tandem(), optimizer)
        rows.append([name, f"{losses.mean():z.6f}", f"{w.sum(1).min():.6f} to {w.sum(1).max():.6f}"])
    print_table(["method", "mean loss", "x + y"], rows)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    prisoners()
    tandem()

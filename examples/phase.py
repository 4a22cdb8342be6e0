"""Phase portraits: a rotation, mixed strategies, and a shared constraint.

python examples/phase.py --out out/phase
"""

import argparse
from pathlib import Path

import optax
from matplotlib.figure import Figure

import lrsga_jax as lrsga


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/phase"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    methods = {"MultiLRSGA": lrsga.multi_lrsga(0.1, tau=1.0), "gradient descent": optax.sgd(0.1)}
    portraits = {
        "rotation": (lrsga.games.bilinear(), (0, 1), methods),
        # Flat coordinate 2 is the second player's first action.
        "mixed": (lrsga.games.matrix_game([[-3, 0], [0, -2]], [[-2, 0], [0, -3]]), (0, 2), None),
        "shared": (lrsga.games.river_basin(), (0, 1), {"implicit step": lrsga.implicit_lrsga()}),
    }
    for name, (game, coordinates, optimizers) in portraits.items():
        solutions: list[lrsga.Solution] | dict[str, lrsga.Solution]
        if optimizers is None:
            solutions = lrsga.equilibria(game)
        else:
            solutions = {label: lrsga.solve(game, one, record_every=1) for label, one in optimizers.items()}
        figure = Figure(figsize=(3.4, 3.8), layout="constrained")
        lrsga.plot.phase(game, figure.add_subplot(), coordinates=coordinates, solutions=solutions)
        figure.savefig(out / f"phase_{name}.png", dpi=200)


if __name__ == "__main__":
    main()

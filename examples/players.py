"""Where MultiLRSGA converges on a ring of h players, with the theorem's region for each h.

python examples/players.py --out out/players
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import lrsga_jax as lrsga

PLAYERS = [4, 12, 24]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("out/players"))
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)

    jax.config.update("jax_enable_x64", True)
    grid = {"players": PLAYERS, "learning_rate": np.geomspace(2e-3, 1, 129), "tau": np.geomspace(0.01, 30, 129)}
    runs = lrsga.sweep(lrsga.games.ring, lrsga.multi_lrsga, grid, max_steps=5000, refine=True)
    theory = {h: lrsga.diagnose(lrsga.games.ring(h), np.zeros((h, 1))) for h in PLAYERS}
    figure = Figure((7, 3.2), layout="constrained")
    for ax in lrsga.plot.region(runs, figure.subplots(1, len(PLAYERS)), theory=theory):
        ax.label_outer()
    figure.savefig(out / "players.png", dpi=200)


if __name__ == "__main__":
    main()

"""What `refine=True` saves on maps of 1024 × 1024, and how often the drawn map differs from the full one."""

import argparse
import functools
from typing import Any

import jax
import numpy as np
from _timing import print_table, timed
from matplotlib.figure import Figure

import lrsga_jax as lrsga

# Each with its ranges of η and τ, and its most steps. The last has a ragged edge.
MAPS = {
    "paper": (lrsga.games.paper, (1e-3, 4), (0, 4), 5000),
    "four_player": (lrsga.games.four_player, (1e-2, 1), (0, 4), 1000),
    "dirac_gan": (lrsga.games.dirac_gan, (3e-2, 4), (0, 8), 1000),
}


def is_coloured(runs: Any) -> np.ndarray:
    return ~np.ma.getmaskarray(lrsga.plot.region(runs, Figure().add_subplot()).collections[0].get_array())


def row(name: str, side: int) -> list[str]:
    game, etas, taus, max_steps = MAPS[name]
    grid = {"learning_rate": np.geomspace(*etas, side), "tau": np.linspace(*taus, side)}
    sweep = functools.partial(lrsga.sweep, game(), lrsga.multi_lrsga, grid, max_steps=max_steps, progress=False)
    sweep(refine=True)  # compiles for both
    refined_seconds, refined = timed(lambda: sweep(refine=True))
    full_seconds, full = timed(sweep)
    assert refined.equals(full.where(refined.status.notnull()))
    shares = (
        refined.status.count() / full.status.size,
        refined.steps.sum() / full.steps.astype(float).sum(),
        np.mean(is_coloured(refined) != is_coloured(full)),
    )
    return [name, *(f"{100 * float(share):.2g}" for share in shares), f"{refined_seconds:.1f}", f"{full_seconds:.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=1024)
    side = parser.parse_args().side
    jax.config.update("jax_enable_x64", True)
    header = ["game", "% of runs", "% of steps", "% of cells drawn wrongly", "refined, s", "full, s"]
    print_table(header, (row(name, side) for name in MAPS))


if __name__ == "__main__":
    main()

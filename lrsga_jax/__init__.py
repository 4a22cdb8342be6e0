"""Nash equilibria of differentiable games in JAX, with MultiLRSGA (arXiv:2605.03263)."""

import importlib as _importlib
import typing as _typing

from lrsga_jax import games
from lrsga_jax._analysis.best_responses import best_responses
from lrsga_jax._analysis.diagnose import Diagnosis, diagnose
from lrsga_jax._analysis.equilibria import equilibria
from lrsga_jax._common.provenance import VERSION as _VERSION
from lrsga_jax._compare import compare
from lrsga_jax._compare.tune import tune
from lrsga_jax._game.game import Game
from lrsga_jax._game.gradient import game_gradient
from lrsga_jax._optimizers.competitive import competitive_gradient_descent
from lrsga_jax._optimizers.dense import random_mixed_blocks
from lrsga_jax._optimizers.implicit import implicit_lrsga
from lrsga_jax._optimizers.multi_lrsga import multi_lrsga, scale_by_multi_lrsga
from lrsga_jax._optimizers.rivals import consensus, extragradient, scale_by_sga, sga
from lrsga_jax._optimizers.shaping import lola, sos
from lrsga_jax._optimizers.wrappers import alternating, lookahead, projected
from lrsga_jax._solve import solve
from lrsga_jax._solve.solution import Solution, Status
from lrsga_jax._sweep.sweep import load_sweep, sweep

__version__ = _VERSION

__all__ = [
    "Diagnosis",
    "Game",
    "Solution",
    "Status",
    "alternating",
    "best_responses",
    "compare",
    "competitive_gradient_descent",
    "consensus",
    "diagnose",
    "equilibria",
    "extragradient",
    "game_gradient",
    "games",
    "implicit_lrsga",
    "load_sweep",
    "lola",
    "lookahead",
    "multi_lrsga",
    "plot",
    "projected",
    "random_mixed_blocks",
    "scale_by_multi_lrsga",
    "scale_by_sga",
    "sga",
    "solve",
    "sos",
    "sweep",
    "tune",
]

if _typing.TYPE_CHECKING:
    from lrsga_jax import plot
else:

    def __getattr__(name: str) -> _typing.Any:
        if name == "plot":  # Matplotlib loads on first use
            return _importlib.import_module("lrsga_jax.plot")
        raise AttributeError(f"module 'lrsga_jax' has no attribute {name!r}")

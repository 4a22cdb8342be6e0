"""Games from outside the catalogue, written for no solver in particular. Enable float64 before building one."""

from collections.abc import Callable

from . import complementarity, contests, feedback, finite, markets
from .common import Problem, Sets

__all__ = ["PROBLEMS", "Problem", "Sets"]

PROBLEMS: dict[str, Callable[[], Problem]] = {
    build.__name__: build for kind in (complementarity, feedback, markets, contests, finite) for build in kind.BUILDERS
}

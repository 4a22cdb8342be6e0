"""What a header may call the coordinates of a game."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from lrsga_jax._game.players import Players

Name = tuple[str | int, ...]  # keys as text, and positions as numbers


def names_of(players: Players) -> list[Name]:
    def part(key: Any) -> str | int:
        if isinstance(key, jax.tree_util.SequenceKey):
            return key.idx
        return str(key.name if isinstance(key, jax.tree_util.GetAttrKey) else key.key)

    names: list[Name] = []
    for path, leaf in jax.tree.leaves_with_path(players.treedef.unflatten(range(len(players.shapes)))):
        keys, shape = tuple(map(part, path)), players.shapes[leaf]
        indices = np.ndindex(*(size for size in shape if size != 1)) if math.prod(shape) else ()
        names += [keys + index or (0,) for index in indices]
    return names


def label(name: Name) -> str:
    """Such as `north`, `x[1]` or `w[0][1]`."""
    text = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in name)
    return text[1:] if isinstance(name[0], str) else f"w{text}"


def spellings(names: Sequence[Name]) -> list[list[str]]:
    """Ways to name every coordinate, the most literal first. A header keeps to one of them."""

    def counted(first: int, pad: bool = False) -> list[str]:
        whole = (name + (0,) * (pad and isinstance(name[-1], str)) for name in names)
        return ["_".join(str(part + first) if isinstance(part, int) else part for part in name) for name in whole]

    flat = [[f"w_{index + first}" for index in range(len(names))] for first in (0, 1)]
    prefixed = [[f"w_{text}" for text in counted(first)] for first in (0, 1)]
    if isinstance(names[0][0], int):
        ways = [flat[0], *prefixed, flat[1]]
    else:
        ways = [counted(0), flat[0], counted(1), *prefixed, flat[1]]
        if any(len(name) > 1 for name in names):
            players = [str(name[0]) for name in names]
            within = [(player, index) for player, own in itertools.groupby(players) for index, _ in enumerate(own)]
            ways += [counted(0, pad=True), counted(1, pad=True)]
            ways += [[f"{player}_{index + first}" for player, index in within] for first in (0, 1)]
            # A player's name may stand over each of their columns, unless those have names to tell them apart.
            ways += [players] * all(isinstance(part, int) for name in names for part in name[1:])
            last = [str(name[-1]) for name in names]
            ways += [last] * (len(set(last)) == len(last) and all(isinstance(name[-1], str) for name in names))
    return [list(way) for way in dict.fromkeys(map(tuple, ways))]

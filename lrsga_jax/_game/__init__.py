"""A game: its players, its gradient and its strategy sets."""

from lrsga_jax._game.game import Game

__all__ = ["Game"]  # pickles of release 0.1.0 look for it here

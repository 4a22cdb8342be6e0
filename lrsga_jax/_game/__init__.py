"""A game: its players, its gradient and its strategy sets."""

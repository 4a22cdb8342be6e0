"""What a point of a game is."""

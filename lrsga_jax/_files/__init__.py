"""Sweep files: their text, their schema, and the code and starts that they name."""

"""Sweep files and tables of starts."""

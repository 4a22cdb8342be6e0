"""Checks, linear algebra, traced programs and progress, which know nothing of games."""

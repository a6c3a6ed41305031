"""Marcet's algorithm as published, against a Numba loop that does the same."""

"""Filters: the likelihood of data under a solution, and what lies behind the data."""

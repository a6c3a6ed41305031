"""Families of ψ, regressions and integration rules."""

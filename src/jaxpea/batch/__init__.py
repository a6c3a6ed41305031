"""Solve a model at many parameter values."""

from jaxpea.batch.sweep import sweep

__all__ = ["sweep"]

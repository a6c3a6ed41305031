"""Draws from a density that is dear to evaluate. Nothing here knows of economic models."""

from jaxpea.estimation.likelihood.sampling.draws import Draws
from jaxpea.estimation.likelihood.sampling.run import sample, with_gradient
from jaxpea.estimation.likelihood.sampling.store import Store

__all__ = ["Draws", "Store", "sample", "with_gradient"]

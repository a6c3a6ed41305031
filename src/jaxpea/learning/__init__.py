"""Agents who estimate their forecasting rule while they use it."""

from jaxpea.learning.gain import DecreasingGain
from jaxpea.learning.minimal_state import MinimalState
from jaxpea.learning.projection import ProjectionFacility
from jaxpea.learning.real_time import learn
from jaxpea.learning.result import Learning, Outcome
from jaxpea.learning.rules import RecursiveLeastSquares, Rule, StochasticGradient
from jaxpea.learning.stability import Stability, e_stability

__all__ = [
    "DecreasingGain",
    "Learning",
    "MinimalState",
    "Outcome",
    "ProjectionFacility",
    "RecursiveLeastSquares",
    "Rule",
    "Stability",
    "StochasticGradient",
    "e_stability",
    "learn",
]

"""Forecasting rules for economies with expectations feedback (Wenzelburger 2006)."""

from jaxpea.feedback.aml import AML
from jaxpea.feedback.exchange import ExchangeEconomy
from jaxpea.feedback.law import Law
from jaxpea.feedback.linear import LinearLaw
from jaxpea.feedback.market import AssetMarket, Chartist
from jaxpea.feedback.mediator import LearningMediator
from jaxpea.feedback.msv import solve_msv
from jaxpea.feedback.no_updating import NoUpdating
from jaxpea.feedback.orbit import Orbit, OrbitStatus
from jaxpea.feedback.pullback import random_fixed_point
from jaxpea.feedback.robbins_monro import RobbinsMonro
from jaxpea.feedback.rules import Adaptive, Naive, Rule
from jaxpea.feedback.simulation import simulate

__all__ = [
    "AML",
    "Adaptive",
    "AssetMarket",
    "Chartist",
    "ExchangeEconomy",
    "Law",
    "LearningMediator",
    "LinearLaw",
    "Naive",
    "NoUpdating",
    "Orbit",
    "OrbitStatus",
    "RobbinsMonro",
    "Rule",
    "random_fixed_point",
    "simulate",
    "solve_msv",
]

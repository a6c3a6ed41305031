"""Calibration, and estimation by moments, by likelihood and by Burnside's (1993) quadrature."""

from jaxpea.estimation.assets import AssetPrices, price_assets
from jaxpea.estimation.autoregression import GaussianVAR
from jaxpea.estimation.bayes import Posterior, posterior
from jaxpea.estimation.burnside import estimate_burnside
from jaxpea.estimation.calibration import Calibration, calibrate
from jaxpea.estimation.covariance import newey_west
from jaxpea.estimation.estimate import estimate
from jaxpea.estimation.existence import NormBounds, norm_bounds
from jaxpea.estimation.likelihood import log_likelihood
from jaxpea.estimation.maximum import Maximum, maximum_likelihood
from jaxpea.estimation.priors import Prior
from jaxpea.estimation.result import Estimate
from jaxpea.estimation.smoothing import Smoothed, smooth

__all__ = [
    "AssetPrices",
    "Calibration",
    "Estimate",
    "GaussianVAR",
    "Maximum",
    "NormBounds",
    "Posterior",
    "Prior",
    "Smoothed",
    "calibrate",
    "estimate",
    "estimate_burnside",
    "log_likelihood",
    "maximum_likelihood",
    "newey_west",
    "norm_bounds",
    "posterior",
    "price_assets",
    "smooth",
]

"""Calibration, and estimation by moments, by likelihood and by Burnside's (1993) quadrature."""

from jaxpea.estimation.burnside.assets import AssetPrices, price_assets
from jaxpea.estimation.burnside.autoregression import GaussianVAR
from jaxpea.estimation.burnside.estimator import estimate_burnside
from jaxpea.estimation.burnside.existence import NormBounds, norm_bounds
from jaxpea.estimation.calibration import Calibration, calibrate
from jaxpea.estimation.likelihood.bayes import Posterior, posterior
from jaxpea.estimation.likelihood.maximum import Maximum, maximum_likelihood
from jaxpea.estimation.likelihood.priors import Prior
from jaxpea.estimation.likelihood.smoothing import Smoothed, smooth
from jaxpea.estimation.likelihood.value import log_likelihood
from jaxpea.estimation.moments.covariance import newey_west
from jaxpea.estimation.moments.estimate import estimate
from jaxpea.estimation.moments.result import Estimate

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

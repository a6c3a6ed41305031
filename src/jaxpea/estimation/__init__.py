"""Calibration, the method of moments, and Burnside's (1993) quadrature method."""

from jaxpea.estimation.assets import AssetPrices, price_assets
from jaxpea.estimation.autoregression import GaussianVAR
from jaxpea.estimation.burnside import estimate_burnside
from jaxpea.estimation.calibration import Calibration, calibrate
from jaxpea.estimation.covariance import newey_west
from jaxpea.estimation.estimate import estimate
from jaxpea.estimation.existence import NormBounds, norm_bounds
from jaxpea.estimation.likelihood import log_likelihood
from jaxpea.estimation.result import Estimate

__all__ = [
    "AssetPrices",
    "Calibration",
    "Estimate",
    "GaussianVAR",
    "NormBounds",
    "calibrate",
    "estimate",
    "estimate_burnside",
    "log_likelihood",
    "newey_west",
    "norm_bounds",
    "price_assets",
]

"""Dynare's helper for a prior that is stated by its mode."""

import math
from collections.abc import Callable

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import Array, Value

Moments = tuple[float, float]


def _gamma(mode: float, t: float) -> Moments:
    """Of the shape 1 + t."""
    return (1 + t) * mode / t, (1 + t) * (mode / t) ** 2


def _inverse_gamma(mode: float, t: float) -> Moments:
    """Of the shape 2 + t."""
    mean = mode * (3 + t) / (1 + t)
    return mean, mean**2 / t


def _root_of_inverse_gamma(mode: float, t: float) -> Moments:
    """Its square is inverse gamma of the shape 1 + t."""
    scale = mode**2 * (1.5 + t)
    mean = math.sqrt(scale) * math.exp(math.lgamma(0.5 + t) - math.lgamma(1 + t))
    return mean, scale / t - mean**2


def _beta(mode: float, t: float) -> Moments:
    """Its two shapes add up to 2 + t."""
    mean = (1 + mode * t) / (2 + t)
    return mean, mean * (1 - mean) / (3 + t)


_FAMILIES: dict[float, Callable[[float, float], Moments]] = dict(
    enumerate([_gamma, _inverse_gamma, _root_of_inverse_gamma, _beta], 1)
)


def _mean(mode: float, variance: float, kind: float, low: float = 0, high: float = 1) -> float:
    """In each family, the variance at a given mode falls as t rises."""
    from scipy.optimize import brentq

    if (moments := _FAMILIES.get(kind)) is None:
        raise Unknowable("the distribution must be 1, 2, 3 or 4")
    width = high - low if moments is _beta else 1
    mode, variance = (mode - low) / width, variance / width**2
    if not 0 < mode < (1 if moments is _beta else math.inf):
        raise Unknowable("the mode must lie within the distribution's ends")
    if moments is _root_of_inverse_gamma and variance == math.inf:
        return low + moments(mode, 1e-300)[0]
    log_t = brentq(lambda x: moments(mode, math.exp(x))[1] - variance, -30, 14, xtol=1e-14)
    return low + width * moments(mode, math.exp(log_t))[0]  # pyright: ignore[reportArgumentType]


@built_in("mode_and_variance_to_mean")
def _mode_and_variance_to_mean(m: Machine, *values: Value) -> list[Array]:
    return m.numbers.without_formula(lambda *x: _mean(*(np.asarray(a).item() for a in x)), *values)

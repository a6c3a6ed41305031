"""Mediator 0 when she must learn the others' excess demand (Wenzelburger 2006, §7.7.2)."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.recursive_least_squares import RecursiveFit
from jaxpea.data.arguments import read_positive, read_range
from jaxpea.equilibrium.names import Values
from jaxpea.feedback.mean_variance import Fundamentals, Matrix, Vector


class Knowledge(NamedTuple):
    """`theta` is θ' of (7.53), and `errors` are the a-posteriori stand-ins for past noise.

    `fit` regresses the regressors and the others' holdings on the instruments. `prior` is the size
    of a typical change in each regressor, squared, and `precision` her first belief.
    """

    theta: Float[Array, "terms K"]
    errors: Float[Array, "N K"]
    fit: RecursiveFit
    prior: Float[Array, " terms"]
    precision: Matrix


class Situation(NamedTuple):
    """What mediator 0 knows before trading. `expected` is her old forecast, ex dividend."""

    period: Array
    shares: Float[Array, "H mediators"]
    history: Float[Array, "L K"]
    expected: Vector


class LearningMediator(eqx.Module):
    """Estimates the others' demand by AML (7.58), and forecasts by (7.59) and (7.60).

    She knows the supply, the households' shares, the chartists' number of lags, and the covariance
    and order of the noise.

    Args:
        prices: `(low, high)`, between which her forecasts are censored. By default they may move
            from the start by twice its size, or by 30 standard deviations if that is more.
        dither: noise on her demand, relative to the noise traders'. It fades like t^(-1/2).
        instrumented: the price is a regressor in (7.56), but moves with that equation's error, so
            least squares is biased. By default her own forecast is its instrument. False gives the
            book's scheme.
    """

    prices: Any
    dither: Float[Array, ""]
    instrumented: bool = eqx.field(static=True)

    def __init__(self, *, prices: Any = None, dither: Any = 1.0, instrumented: bool = True) -> None:
        self.prices = None if prices is None else read_range("`prices`", prices)
        self.dither = read_positive("`dither`", dither, zero=True)
        self.instrumented = bool(instrumented)

    def _init(self, market: Fundamentals, precision: Matrix) -> Knowledge:
        (chartists, lags, k), order = market.trends.shape, len(market.moving_average)
        variances = jnp.diag(jnp.linalg.inv(precision))
        prices = jnp.tile(variances, len(market.population) * chartists * (lags + 1))
        prior = jnp.concatenate([prices, jnp.tile(jnp.diag(market.noise), order)])
        fit = RecursiveFit(jnp.zeros((len(prior), len(prior) + k)), 1e-2 * jnp.diag(prior))
        return Knowledge(jnp.zeros((len(prior), k)), jnp.zeros((order, k)), fit, prior, precision)

    def _beliefs(
        self,
        market: Fundamentals,
        known: Knowledge,
        at: Situation,
        old: Matrix,
        draw: Vector,
        bounds: tuple[Vector, Vector],
    ) -> tuple[Vector, Matrix, Bool[Array, ""], Bool[Array, ""]]:
        """The forecast, the precision, whether that is from (7.60), and whether the censor acts."""
        tolerance = market.tolerances(at.shares)[0]
        estimated = estimates(market, known, at)
        others = -estimated["price"] / market.gross
        others = (others + others.T) / 2
        precision, exists = market.perfect_precision(old, tolerance, others)
        # At a stable fixed point her slope exceeds the others'. An estimate that puts it far below
        # would hand the market to the chartists, and keeping the old belief would make that last.
        margin = jax.lax.stop_gradient(2 * tolerance * precision - others)
        exists &= jnp.isfinite(jnp.linalg.cholesky(margin)).all()
        precision = jnp.where(exists, precision, known.precision)
        slope = tolerance * precision
        wanted = market.first_moment(at.expected, slope, estimated["excess"])
        forecast = jnp.clip(wanted, *bounds)
        size = self.dither / jnp.sqrt(1 + at.period / 100)
        dither = jnp.linalg.solve(slope, size * jnp.linalg.cholesky(market.noise) @ draw)
        return forecast + dither, precision, exists, (forecast != wanted).any()

    def _updated(
        self, known: Knowledge, at: Situation, forecast: Vector, price: Vector, held: Vector
    ) -> Knowledge:
        """Two-stage least squares. `held` is the supply, less her own portfolio."""
        regressors, terms = _regressors(known, at, price), len(known.theta)
        instruments = _regressors(known, at, forecast) if self.instrumented else regressors
        # Early errors are poor stand-ins for the noise, so early periods get less weight.
        gain, (first, moments) = 2 / (at.period + 3), known.fit
        # Once shares settle, the terms of different households are collinear.
        moments += gain * 1e-11 * jnp.diag(jnp.diag(moments))
        error = jnp.concatenate([regressors, held]) - instruments @ first
        fit = RecursiveFit(first, moments).updated(instruments, error, gain)
        products = fit.coefficients[:, :terms].T @ fit.moments @ fit.coefficients
        ridge = 0.1 * gain * jnp.diag(known.prior)
        theta = jnp.linalg.solve(products[:, :terms] + ridge, products[:, terms:])
        errors = jnp.vstack([held - regressors @ theta, known.errors])
        return known._replace(theta=theta, errors=errors[:-1], fit=fit)


def _regressors(known: Knowledge, at: Situation, price: Vector) -> Float[Array, " terms"]:
    """(7.55), with a set of terms for each pair of a household type and a chartist."""
    prices = jnp.vstack([price, at.history]).ravel()
    return jnp.concatenate([jnp.kron(at.shares[:, 1:].ravel(), prices), known.errors.ravel()])


def estimates(market: Fundamentals, known: Knowledge, at: Situation) -> Values:
    """The others' estimated excess demand at the expected price, and its slopes."""
    (_, lags, k), weights = market.trends.shape, at.shares[:, 1:].ravel()
    prices, errors = jnp.split(known.theta, [len(weights) * (lags + 1) * k])
    slopes = jnp.einsum("g,glmk->lkm", weights, prices.reshape(len(weights), lags + 1, k, k))
    moving_average = errors.reshape(len(known.errors), k, k).swapaxes(1, 2)
    excess = _regressors(known, at, at.expected) @ known.theta - market.supply
    return Values(excess=excess, price=slopes[0], lags=slopes[1:], moving_average=moving_average)

"""A simulated asset market (Wenzelburger 2006, eqs. 7.38 and 7.61), and its portfolio theory."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.equilibrium.names import Values
from jaxpea.feedback.mean_variance import Fundamentals, Matrix, Vector
from jaxpea.feedback.mediator import Knowledge, LearningMediator, Situation, estimates
from jaxpea.feedback.orbit import OrbitStatus
from jaxpea.numerics.arrays import by_precision, largest, or_one, safe_sqrt

_TRACK_RECORD = 20


class MarketPath(eqx.Module):
    """The result of `AssetMarket.simulate`, one row a period. Mediator 0 comes first.

    Attributes:
        price: p_t, ex dividend. Forecasts are of q = p + `dividend`.
        noise: ξ_t, the noise traders' holdings.
        forecasts, covariances: each mediator's mean and covariance of q_{t+1}.
        portfolios: what each mediator holds after trading.
        shares: η of (7.27), by household type and mediator.
        wealth: what each mediator invests (7.2).
        returns: what each earned on last period's portfolio (7.25).
        mean, covariance: the true conditional moments of q_{t+1}.
        second_moments: whether (7.37) gave a covariance matrix. If not, mediator 0 kept her old one
            or, if she is learning, went back to her first.
        demand: the others' expected `excess` demand at the price that mediator 0 had forecast, and
            its slopes on `price`, on `lags` of q, and on the noise's `moving_average`.
        learned: a learning mediator's estimates of these, and whether she was `censored`.
    """

    price: Float[Array, "t K"]
    dividend: Float[Array, "t K"]
    noise: Float[Array, "t K"]
    forecasts: Float[Array, "t mediators K"]
    covariances: Float[Array, "t mediators K K"]
    portfolios: Float[Array, "t mediators K"]
    shares: Float[Array, "t H mediators"]
    wealth: Float[Array, "t mediators"]
    returns: Float[Array, "t mediators"]
    mean: Float[Array, "t K"]
    covariance: Float[Array, "t K K"]
    second_moments: Bool[Array, " t"]
    demand: Values
    learned: Values | None
    status: Int[Array, ""]
    failed_at: Int[Array, ""]
    _gross: Float[Array, ""]

    @property
    def complete(self) -> Bool[Array, ""]:
        return self.status == OrbitStatus.COMPLETE

    @property
    def message(self) -> str:
        if int(self.status) == OrbitStatus.COMPLETE:
            return "The path is complete."
        if int(self.status) == OrbitStatus.INVALID_PARAMETERS:
            return "`dividends` is not a distribution. Check its sizes and probabilities."
        if self.learned is None and not self.second_moments[: int(self.failed_at) - 1].all():
            return (
                f"By period {int(self.failed_at)} prices have exploded, after mediator 0's perfect "
                "rule for second moments ceased to exist. More noise, or chartists who believe in "
                "more risk, would keep it in being (Lemma 7.2)."
            )
        return (
            f"By period {int(self.failed_at)} prices have exploded. See market.stability(), at the "
            "last shares if households switch: too few chartists, or too many, leave a bubble."
        )

    @property
    def reference(self) -> Float[Array, "t K"]:
        """The reference portfolio (7.11), which is efficient under the true moments."""
        return jnp.linalg.solve(self.covariance, self._excess[..., None])[..., 0]

    @property
    def reference_premium(self) -> Float[Array, " t"]:
        """Its risk premium, which is also its variance (7.14) and its squared Sharpe ratio."""
        return jnp.sum(self._excess * self.reference, axis=-1)

    @property
    def premia(self) -> Float[Array, "t mediators"]:
        """Each mediator's true expected return, less the interest rate."""
        return jnp.einsum("...ik,...k->...i", self.portfolios, self._excess) / self.wealth

    @property
    def betas(self) -> Float[Array, "t mediators"]:
        """The slope of each mediator's return on that of the reference portfolio (Theorem 7.1)."""
        risk = jnp.einsum("...kl,...l->...k", self.covariance, self.reference)
        variance = jnp.sum(self.reference * risk, axis=-1)[..., None]
        return jnp.einsum("...ik,...k->...i", self.portfolios, risk) / self.wealth / variance

    @property
    def sharpe_ratios(self) -> Float[Array, "t mediators"]:
        """The true conditional ratios (7.19). None exceeds the root of `reference_premium`."""
        x = self.portfolios
        variance = jnp.einsum("...ik,...kl,...il->...i", x, self.covariance, x)
        return self.premia * self.wealth / or_one(safe_sqrt(variance))

    @property
    def _excess(self) -> Float[Array, "t K"]:
        return self.mean - self._gross[..., None, None] * self.price

    def __repr__(self) -> str:
        return f"MarketPath(price={self.price.shape}, status={self.status})"


class _State(NamedTuple):
    """`positions` are last period's portfolios per unit of wealth. Returns are excess returns."""

    history: Float[Array, "L K"]
    innovations: Float[Array, "N K"]
    forecast: Vector
    precision: Matrix
    price: Vector
    positions: Float[Array, "mediators K"]
    mean_return: Float[Array, " mediators"]
    variance: Float[Array, " mediators"]
    known: Any


def trade(
    market: Fundamentals,
    mediator: LearningMediator | None,
    start: Vector,
    precision: Matrix,
    exogenous: tuple[Array, Array, Array],
    burn_in: int,
) -> MarketPath:
    """`exogenous` holds ε, dividends and dither, for one period more than the path."""
    (chartists, lags, k), gross = market.trends.shape, market.gross
    covariance = jnp.linalg.inv(precision)
    reach = jnp.maximum(2 * abs(start), 30 * jnp.sqrt(jnp.diag(covariance)))
    bounds = (mediator and mediator.prices) or (start - reach, start + reach)

    def period(s: _State, exogenous: tuple[Array, ...]) -> tuple[_State, dict[str, Any]]:
        t, innovation, dividend, draw = exogenous
        # A Sharpe ratio from a handful of returns can be anything.
        sharpe = jnp.where(t > _TRACK_RECORD, s.mean_return / or_one(safe_sqrt(s.variance)), 0)
        shares = market.shares(sharpe)
        a, at = market.tolerances(shares), Situation(t, shares, s.history, s.forecast - dividend)
        trends = market.chartists(s.history)
        expected_noise = jnp.einsum("nkl,nl->k", market.moving_average, s.innovations)
        known: Knowledge = s.known
        learned = None

        def excess_demand(slopes: Array) -> Vector:
            chartists = market.demands(slopes[1:], trends, at.expected).sum(axis=0)
            return chartists + expected_noise - market.supply

        if mediator is None:
            own, exists = market.second_moment(s.precision, a)
            slopes = a[:, None, None] * market.all_precisions(own)
            forecast = market.first_moment(at.expected, slopes[0], excess_demand(slopes))
        else:
            beliefs = mediator._beliefs(market, known, at, s.precision, draw, bounds)
            forecast, own, exists, censored = beliefs
            slopes = a[:, None, None] * market.all_precisions(own)
            learned = Values(estimates(market, known, at) | dict(censored=censored))

        forecasts, noise = jnp.vstack([forecast, trends]), expected_noise + innovation
        price = market.price(slopes, forecasts, noise)
        portfolios, wealth = market.demands(slopes, forecasts, price), market.endowment @ shares
        if mediator is not None:
            known = mediator._updated(known, at, forecast, price, market.supply - portfolios[0])

        excess = s.positions @ (price + dividend - gross * s.price)
        gain, surprise = 1 / jnp.maximum(t, 1), excess - s.mean_return
        response = jnp.linalg.inv(gross * slopes.sum(axis=0))
        row = dict(
            price=price,
            dividend=dividend,
            noise=noise,
            forecasts=forecasts,
            covariances=jnp.linalg.inv(market.all_precisions(own)),
            portfolios=portfolios,
            shares=shares,
            wealth=wealth,
            returns=gross - 1 + excess,
            mean=price + dividend - response @ innovation,
            covariance=response @ market.noise @ response.T,
            second_moments=exists,
            demand=Values(
                excess=excess_demand(slopes),
                price=-gross * slopes[1:].sum(axis=0),
                lags=jnp.einsum("ikm,ilm->lkm", slopes[1:], market.trends),
                moving_average=market.moving_average,
            ),
            learned=learned,
        )
        return _State(
            history=jnp.vstack([price + dividend, s.history])[:-1],
            innovations=jnp.vstack([innovation, s.innovations])[:-1],
            forecast=forecast,
            precision=own,
            price=price,
            positions=portfolios / or_one(wealth)[:, None],
            mean_return=s.mean_return + gain * surprise,
            variance=(1 - gain) * (s.variance + gain * surprise**2),
            known=known,
        ), row

    first = _State(
        history=jnp.broadcast_to(start, (lags, k)),
        innovations=jnp.zeros((len(market.moving_average), k)),
        forecast=start,
        precision=precision,
        price=start,
        positions=jnp.zeros((chartists + 1, k)),
        mean_return=jnp.zeros(chartists + 1),
        variance=jnp.zeros(chartists + 1),
        known=mediator and mediator._init(market, precision),
    )
    dates = jnp.arange(len(exogenous[0]))
    rows = jax.lax.scan(period, first, (dates, *exogenous))[1]
    # A period computes the moments of its own price, which belong to the row before.
    moments = {name: rows.pop(name)[1:] for name in ("mean", "covariance")}
    # Beyond this, the noise is lost in the rounding of the prices.
    huge = by_precision(1e12, 1e6) * largest(reach)
    exploded = largest(rows["price"], 1) > huge
    failed, when = exploded.any(), jnp.argmax(exploded)

    def finished(x: Array) -> Array:
        late = (failed & (dates[:-1] >= when)).reshape(-1, *[1] * (x.ndim - 1))
        return (x if x.dtype == bool else jnp.where(late, jnp.nan, x))[burn_in:]

    return MarketPath(
        **jax.tree.map(finished, jax.tree.map(lambda x: x[:-1], rows) | moments),
        status=jnp.where(failed, np.int32(OrbitStatus.DIVERGED), np.int32(0)),
        failed_at=jnp.where(failed, when + 1, -1),
        _gross=gross,
    )

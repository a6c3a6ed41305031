"""The asset market with heterogeneous beliefs (Wenzelburger 2006, chapter 7)."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxpea.data.arguments import read_array, read_matrices, read_positive, read_range
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.equilibrium.shocks import Normal, Shock, Uniform
from jaxpea.errors import InputError, require_count, warn
from jaxpea.feedback.mean_variance import Fundamentals, benchmark
from jaxpea.feedback.mediator import LearningMediator
from jaxpea.feedback.noise import Noise
from jaxpea.feedback.orbit import OrbitStatus, raise_failure
from jaxpea.feedback.trading import MarketPath, trade
from jaxpea.feedback.white_noise import read_covariance, read_white_noise, white_noise
from jaxpea.numerics.arrays import real
from jaxpea.numerics.spectrum import eigenvalues
from jaxpea.runtime import compiled, is_traced


class Chartist(eqx.Module):
    """A mediator who forecasts q_{t+1} by Σ_l trend[l] · q_{t-1-l}, as in (7.40).

    Args:
        trend: for each lag, one number or one per asset.
        covariance: her constant belief, a matrix or its diagonal. By default, mediator 0's.
    """

    trend: Array
    covariance: Array | None

    def __init__(self, trend: Any, *, covariance: Any = None) -> None:
        trend = read_array("`trend`", trend)
        if trend.ndim > 2 or not trend.size:
            raise InputError(
                f"`trend` must have shape (lags,) or (lags, assets), not {trend.shape}."
            )
        self.trend = trend.reshape(-1, 1) if trend.ndim < 2 else trend
        self.covariance = None if covariance is None else read_array("`covariance`", covariance)


class MarketStability(eqx.Module):
    """The linear market of §7.6, in which shares and covariances are constant.

    Attributes:
        roots: the eigenvalues of (7.42), by increasing modulus.
        stable: whether all lie inside the unit circle, so that prices have a random fixed point
            that attracts every orbit (Propositions 7.2 and 7.3).
        mean_price: of q, cum dividend, at that fixed point. It repels orbits if not `stable`.
        covariance: mediator 0's constant belief.
        second_moments: whether it is correct. If no constant belief is, it is that of Lemma 7.1.
    """

    roots: Complex[Array, " n"]
    stable: Bool[Array, ""]
    mean_price: Float[Array, " K"]
    covariance: Float[Array, "K K"]
    second_moments: Bool[Array, ""]


class AssetMarket(eqx.Module):
    """K risky assets, which mediators trade for mean-variance households, and noise traders.

    Mediator 0 is rational or learns. The others are chartists.

    Args:
        supply: of each asset, per young household.
        dividends: their values, or a `Normal`, `Uniform` or `MarkovChain`. Each is known a period
            before it is paid.
        interest: the safe net rate r.
        noise: ε, a `Normal` or `Uniform` with mean zero. Noise traders hold ξ = ε + Σ C ε_lagged.
        moving_average: the matrices C. A number stands for a multiple of the identity.
        risk_aversion, population, endowment, intensity: one number, or one per household type.
            `population` is relative. `intensity` is that of the logit choice (7.27).
    """

    _market: Fundamentals
    _dividends: ShockProcess
    _kind: type = eqx.field(static=True)

    def __init__(
        self,
        *,
        supply: Any,
        dividends: Any,
        interest: Any,
        noise: Normal | Uniform,
        chartists: Sequence[Chartist] | Chartist = (),
        moving_average: Any = (),
        risk_aversion: Any = 1.0,
        population: Any = 1.0,
        endowment: Any = 1.0,
        intensity: Any = 0.0,
    ) -> None:
        supply = read_array("`supply`", supply)
        if supply.ndim > 1 or not supply.size:
            raise InputError(f"`supply` needs one number per asset, not shape {supply.shape}.")
        k = supply.size
        self._kind, covariance = read_white_noise("noise", noise, k)
        lagged = read_matrices("moving_average", moving_average)
        lagged = lagged * np.eye(k, dtype=lagged.dtype) if lagged.shape[1:] == (1, 1) else lagged
        if lagged.shape[1:] != (k, k):
            raise InputError(f"`moving_average` must hold numbers or {k}×{k} matrices.")
        households = dict(
            risk_aversion=risk_aversion,
            population=population,
            endowment=endowment,
            intensity=intensity,
        )
        types = max(read_array(f"`{name}`", x).size for name, x in households.items())
        households = {
            name: read_positive(f"`{name}`", x, (types,), zero=name == "intensity")
            for name, x in households.items()
        }
        households["population"] = households["population"] / households["population"].sum()
        self._market = Fundamentals(
            supply=supply.reshape(k),
            gross=read_positive("1 + `interest`", 1 + read_array("`interest`", interest, ())),
            noise=read_covariance("The covariance of `noise`", covariance, k),
            moving_average=lagged,
            **households,
            **_chartists(chartists, k),
        )
        self._dividends = _dividends(dividends, k)

    def stability(self, shares: Any = None) -> MarketStability:
        """The market at constant `shares`, such as `path.shares[-1]`. By default they are equal."""
        market = self._market
        if shares is not None:
            shape = len(market.population), len(market.follows) + 1
            shares = read_positive("`shares`", shares, shape, zero=True)
            if not is_traced(shares) and not (shares.sum(axis=1).all() and shares[:, 0].any()):
                raise InputError("`shares` must place every household, and some with mediator 0.")
        return _stability(self, shares)

    def simulate(
        self,
        periods: int,
        *,
        mediator: LearningMediator | None = None,
        seed: Any = 0,
        start: Any = None,
        burn_in: int = 0,
        throw: bool = True,
    ) -> MarketPath:
        """A path on which mediator 0 uses the perfect rules (7.32) and (7.37), or learns them.

        Args:
            start: past prices cum dividend, and mediator 0's first forecast. By default it is the
                `mean_price` of `stability()`, whose `covariance` is her first one.
            throw: outside `jit` and `vmap`, exploding prices raise `SolveError`.
        """
        require_count("periods", periods)
        require_count("burn_in", burn_in, 0)
        k = len(self._market.supply)
        if mediator is not None:
            self._check(mediator)
        start = None if start is None else read_array("`start`", start, (k,))
        shape = burn_in + periods + 1, 2 * k + self._dividends.draws
        (draws,) = normal_draws(seed, Use.SIMULATE, (shape,))
        path = _simulate(self, mediator, start, draws, burn_in=burn_in)
        if throw:
            raise_failure(path)
        if not is_traced(path) and path.complete:
            _warn_of_doubts(path)
        return path

    def _check(self, mediator: object) -> None:
        if not isinstance(mediator, LearningMediator):
            raise InputError(f"`mediator` must be LearningMediator() or None, not {mediator!r}.")
        if real() != np.float64:
            raise InputError(
                "LearningMediator regresses on nearly collinear prices, which float32 cannot "
                'resolve. Start with jax.config.update("jax_enable_x64", True).'
            )
        if any(self._market.follows):
            raise InputError(
                "Mediator 0 can learn only a linear demand. Give each Chartist a `covariance`."
            )
        if not self._market.follows and not len(self._market.moving_average):
            raise InputError("Without chartists or a `moving_average` there is nothing to learn.")
        if mediator.prices is not None:
            read_range("`prices`", mediator.prices, self._market.supply.shape)

    def __repr__(self) -> str:
        chartists, _, assets = self._market.trends.shape[-3:]
        return f"AssetMarket(assets={assets}, chartists={chartists})"


def _chartists(chartists: Any, k: int) -> dict[str, Any]:
    chartists = [chartists] if isinstance(chartists, Chartist) else chartists
    if not isinstance(chartists, Sequence) or not all(isinstance(c, Chartist) for c in chartists):
        raise InputError(f"`chartists` must be a list of Chartist(...), not {chartists!r}.")
    library: Any = jnp if is_traced(chartists) else np
    lags = max((len(c.trend) for c in chartists), default=0)
    trends, precisions = [], []
    for i, chartist in enumerate(chartists):
        trend = read_array(f"The trend of chartist {i}", chartist.trend, (len(chartist.trend), k))
        trends.append(library.pad(trend, ((0, lags - len(trend)), (0, 0))))
        believed = 1.0 if chartist.covariance is None else chartist.covariance
        covariance = read_covariance(f"The covariance of chartist {i}", believed, k)
        precisions.append(library.linalg.inv(covariance))
    return dict(
        trends=library.asarray(trends).reshape(len(chartists), lags, k),
        precisions=library.asarray(precisions).reshape(len(chartists), k, k),
        follows=tuple(c.covariance is None for c in chartists),
    )


def _dividends(dividends: Any, k: int) -> ShockProcess:
    """One draw that all assets share, or one for each."""
    if not isinstance(dividends, Shock):
        mean, one = read_array("`dividends`", dividends, (k,)), np.ones(1)
        chain: Any = mean[None], np.zeros((1, k)), one[None], one, np.zeros(3, bool)
        return ShockProcess(mean, jnp.zeros((k, 0)), *chain, uniform=0)
    noise = Noise.of(dict(dividends=dividends), {})
    if noise.layout.shapes[0] not in ((), (k,)):
        raise InputError(f"`dividends` has shape {noise.layout.shapes[0]}, for {k} assets.")
    return noise.checked_process({})


def _benchmark(asset_market: AssetMarket, shares: Array | None) -> Any:
    market = asset_market._market
    shares = jnp.ones((1, len(market.follows) + 1)) if shares is None else shares
    shares = market.population[:, None] * shares / shares.sum(axis=1, keepdims=True)
    dividend = jnp.broadcast_to(asset_market._dividends.mean, market.supply.shape)
    return benchmark(market, shares, dividend)


@compiled()
def _stability(market: AssetMarket, shares: Array | None) -> MarketStability:
    linear = _benchmark(market, shares)
    roots = eigenvalues(linear.matrix)
    return MarketStability(
        roots=roots[jnp.argsort(abs(roots))],
        stable=(abs(roots) < 1).all(),
        mean_price=linear.mean_price,
        covariance=jnp.linalg.inv(linear.precision),
        second_moments=linear.second_moments,
    )


@compiled("burn_in")
def _simulate(
    market: AssetMarket,
    mediator: LearningMediator | None,
    start: Array | None,
    draws: Array,
    burn_in: int,
) -> MarketPath:
    linear, k = _benchmark(market, None), len(market._market.supply)
    noise = Noise.of(dict(e=white_noise(market._kind, "noise")), dict(noise=market._market.noise))
    innovations = noise.process(dict(noise=market._market.noise)).path(draws[:, :k])[0]
    dividends = jnp.broadcast_to(market._dividends.path(draws[:, 2 * k :])[0], innovations.shape)
    path = trade(
        market._market,
        mediator,
        linear.mean_price if start is None else start,
        linear.precision,
        (innovations, dividends, draws[:, k : 2 * k]),
        burn_in,
    )
    invalid = np.int32(OrbitStatus.INVALID_PARAMETERS)
    status = jax.lax.select(market._dividends.faults.any(), invalid, path.status)
    return dataclasses.replace(path, status=status)


def _warn_of_doubts(path: MarketPath) -> None:
    """A learner is judged on the last quarter of the path."""
    late = slice(0 if path.learned is None else len(path.price) * 3 // 4, None)
    allowed = 0 if path.learned is None else 0.1
    if (share := 1 - np.asarray(path.second_moments)[late].mean()) > allowed:
        warn(
            f"In {100 * share:.3g}% of the periods mediator 0 found no covariance matrix that "
            "makes her second moments correct: see path.second_moments. More noise, or chartists "
            "who believe in more risk, would allow one (Lemma 7.2)."
        )
    if path.learned and (share := np.asarray(path.learned["censored"])[late].mean()) > allowed:
        warn(
            f"{share:.0%} of mediator 0's late forecasts are censored, and so biased. Widen "
            "LearningMediator(prices=...), and check market.stability(path.shares[-1])."
        )

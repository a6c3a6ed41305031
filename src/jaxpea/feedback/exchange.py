"""The overlapping-generations exchange economy (Wenzelburger 2006, chapter 6)."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.integration import GaussHermite
from jaxpea.data.arguments import read_positive, read_range
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.shocks import MarkovChain, Normal, Shock, Uniform
from jaxpea.equilibrium.tracing import call_users
from jaxpea.errors import InputError, SolveError, Status
from jaxpea.feedback.inversion import first_root
from jaxpea.feedback.law import Law, checked_process
from jaxpea.feedback.robbins_monro import RobbinsMonro
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.sieve import scaled
from jaxpea.numerics.arrays import by_precision
from jaxpea.runtime import compiled, is_traced

_GRID = 33


@dataclasses.dataclass(frozen=True)
class _Market:
    savings: Callable[..., Any]

    def __call__(self, p: Any, now: Any, forecast: Any, shock: Any) -> dict[str, Array]:
        """The temporary equilibrium map (6.3), solved for the expected inflation factor."""
        expected = forecast[2].p
        inflation = _positive_root(
            lambda x: self.saved(now.w_next, x) * expected / (x * p.money) - 1
        )
        return dict(p=expected / inflation, w=now.w_next, w_next=shock.w)

    def saved(self, w: Array, inflation: Array) -> Array:
        saved = call_users("`savings`", self.savings, w=w, inflation=inflation)
        if jnp.shape(saved) != ():
            raise InputError("`savings` must return one number.")
        return saved

    def perfect(self, money: Array, w: Array, price: Array) -> Array:
        """(6.7): the forecast at which the young buy the money at this price."""
        return price * _positive_root(lambda x: self.saved(w, x) * price / money - 1)


def _positive_root(function: Callable[[Array], Array]) -> Array:
    guesses = jnp.array([0.0, -0.5, 0.5, -2.0, 2.0])[:, None]
    log = first_root(lambda x: function(jnp.exp(x[0]))[None], guesses, jnp.full((5, 1), 0.5))
    return jnp.exp(log[0])


def _domain(p: Any, now: Any) -> list[Array]:
    return [now.p > 0, now.w_next > 0, p.money / now.p <= now.w * (1 + by_precision(1e-9, 1e-5))]


class ExchangeEconomy(Law):
    """The price p clears money / p = savings(w, expected next price / p), as in (6.2).

    The young see their endowment before the forecast is issued, and both come before the price.
    So the state holds `p`, the endowment `w` at which it formed, and `w_next`, and the law reads
    `forecast[2].p`. The shock `w` is the next value of `w_next`.

    Args:
        savings: from `(w, inflation)` to the real savings of the young, where `inflation` is the
            expected gross factor.
        endowment: of the young, a `Uniform`, `MarkovChain` or `Normal`.
        money: the stock of it, which is the law's one parameter.
    """

    def __init__(self, savings: Callable[..., Any], *, endowment: Shock, money: Any = 1.0) -> None:
        market, money = _Market(savings), read_positive("`money`", money)
        options: dict[str, Any] = dict(
            parameters=dict(money=money), shocks=dict(w=endowment), domain=_domain
        )
        super().__init__(market, start=dict(p=1.0, w=1.0, w_next=1.0), **options)
        if self._form.noise.layout.shape["w"]:
            raise InputError("`endowment` must be one number in each period.")
        w = checked_process(self).mean[0]
        saved = market.saved(w, jnp.ones(()))
        if not is_traced(saved) and not 0 < saved <= w:
            raise InputError(
                f"At the mean endowment {w:.4g} and no inflation, `savings` is {saved:.4g}. It "
                "must be positive for money to have a value, and cannot exceed the endowment."
            )
        self._start = jnp.stack([money / saved, w, w])

    def perfect_rule(self) -> Rule:
        """The rule (6.7), under which each price equals the forecast that the old had made."""
        return _Perfect()

    def invariant_interval(self, *, throw: bool = True) -> tuple[Array, Array]:
        """The smallest interval of prices that the perfect rule never leaves (Proposition 6.2).

        If there is none it raises `SolveError`. Under `jit`, or with `throw=False`, it is NaN.
        """
        if self._form.noise.named(Normal):
            raise InputError(
                "A normal endowment has no bounds, so no interval is invariant. Use pea.Uniform or "
                "pea.MarkovChain."
            )
        low, high = _interval(self)
        known = jax.lax.stop_gradient(low)
        if throw and not is_traced(known) and np.isnan(known):
            raise SolveError(
                "No interval of prices is invariant under the perfect rule. Savings must rise with "
                "the endowment, and with expected inflation at an elasticity above 1/2. If they "
                "do, narrow the range of the endowment.",
                Status.EXPLOSIVE,
            )
        return low, high

    def log_lipschitz(self, prices: Any = None) -> Float[Array, ""]:
        """E sup log |∂Ψ/∂p| over an interval, by default the invariant one (Theorem 6.1).

        If it is negative, the orbits that start in an invariant interval all merge.
        """
        ends = self.invariant_interval() if prices is None else read_range("`prices`", prices, ())
        return _log_lipschitz(self, *ends)

    def learning_rule(self, prices: Any, **options: Any) -> Rule:
        """The scheme (6.13), which learns the perfect rule from endowments, prices and forecasts.

        The censor map keeps forecasts within `prices`, a pair (low, high) that should hold the
        invariant interval. The first estimate is the starting forecast. The options are those of
        `RobbinsMonro`, and `lipschitz` limits the slope in the old forecast alone, as in (6.12).
        """
        low, high = read_range("`prices`", prices, ())
        read_positive("The lower of `prices`", low)
        endowments = _endowments(self)
        spread = 1e-3 * endowments.max()
        states = dict(w_next=(endowments.min() - spread, endowments.max() + spread))
        ranges: dict[str, Any] = dict(states=states, forecasts=dict(p=(low, high)))
        defaults: dict[str, Any] = dict(dither=0.05, terms=_terms)
        return _Learning(**ranges, **defaults | options)


def _terms(period: Array) -> Array:
    """The data hold no noise, so the basis can grow faster than it does by default."""
    return 3 + jnp.sqrt(period)


def _market(law: Law) -> _Market:
    if not isinstance(law._form.motion, _Market):
        raise InputError("This rule is for an ExchangeEconomy. For another law, see NoUpdating.")
    return law._form.motion


class _Perfect(Rule):
    _inverts: ClassVar[bool] = True

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        old = seen.previous[2].p
        newest = _market(law).perfect(law.parameters["money"], seen.now.w_next, old)
        return Values(p=[old, newest]), None


class _Learning(RobbinsMonro):
    """By (6.11), the forecast just issued was the perfect one for the price that it brought."""

    def _shape(self, law: Law) -> tuple[int, int]:
        _market(law)
        return 1, 1

    def _origin(self, seen: Observation) -> Array:
        """The middle of a wide range may be a forecast at which no price clears the market."""
        return scaled(seen.previous[2].p, self._sieve.bounds).clip(-0.9, 0.9)

    def _datum(self, memory: Any, seen: Observation) -> tuple[Array, Array, Array]:
        point = scaled(jnp.stack([seen.now.w, seen.now.p]), self._sieve.ranges)
        return point, jnp.zeros(0), scaled(seen.previous[2].p, self._sieve.bounds) - memory.origin


@compiled()
def _endowments(law: Law) -> Array:
    """Values that cover the endowment's range."""
    process, noise = law._process, law._form.noise
    if noise.named(MarkovChain):
        return process.values[:, 0]
    reach = 3**0.5 if noise.named(Uniform) else 3.0
    return process.mean[0] + reach * process.loading[0, 0] * jnp.linspace(-1, 1, _GRID)


@compiled()
def _interval(law: Law) -> tuple[Array, Array]:
    """Both conditions of Proposition 6.2 bind, which is one equation in the ratio of the ends."""
    market, money, endowments = _market(law), law._parameters["money"], _endowments(law)
    poor, rich = endowments.min(), endowments.max()

    def slack(log_ratio: Array) -> Array:
        ratio = jnp.exp(log_ratio)
        return market.saved(poor, ratio) / (ratio * market.saved(rich, 1 / ratio)) - 1

    trials = jnp.geomspace(1e-5, 10.0, 600)
    enough = jax.vmap(slack)(trials) >= 0
    guess = trials[jnp.argmax(enough)].reshape(1, 1)
    ratio = jnp.exp(first_root(lambda x: slack(x[0])[None], guess, 0.05 + guess)[0])
    low = money / market.saved(poor, ratio)
    # The proposition assumes that the rule is monotone. This check does not.
    prices = low * jnp.linspace(1, ratio, _GRID)
    images = jax.vmap(jax.vmap(market.perfect, (None, None, 0)), (None, 0, None))(
        money, endowments, prices
    )
    margin = 1 + by_precision(1e-8, 1e-4)
    invariant = enough.any() & ((images * margin >= low) & (images <= low * ratio * margin)).all()
    factor = jnp.where(invariant, 1, jnp.nan)
    return low * factor, low * ratio * factor


@compiled()
def _log_lipschitz(law: Law, low: Array, high: Array) -> Array:
    market, money, process = _market(law), law._parameters["money"], law._process

    def steepest(w: Array) -> Array:
        slope = jax.jacfwd(market.perfect, 2)
        slopes = jax.vmap(slope, (None, None, 0))(money, w, jnp.linspace(low, high, _GRID))
        return jnp.log(abs(slopes).max())

    if law._form.noise.named(MarkovChain):
        return process.stationary @ jax.vmap(steepest)(_endowments(law))
    values, weights = law._form.noise.outcomes(process, jnp.zeros((), int), GaussHermite(15))
    return weights @ jax.vmap(steepest)(values[:, 0])

"""The distributions that a model's shocks may have."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpea.data.arguments import read_array
from jaxpea.equilibrium import discretization
from jaxpea.equilibrium.names import Namespace
from jaxpea.errors import InputError, require_count
from jaxpea.numerics.arrays import epsilon, or_one, safe_sqrt
from jaxpea.runtime import is_traced

Setting = ArrayLike | list[Any] | tuple[Any, ...] | Callable[[Any], Any]
"""A number, an array, or a function of the parameters `p` that returns one."""


def evaluate(setting: Setting, p: Namespace) -> Array:
    return jnp.asarray(setting(p) if callable(setting) else setting, dtype=float)


@dataclasses.dataclass(frozen=True)
class Description:
    """A shock at given parameter values. A Markov chain also has the last two fields."""

    mean: Array
    std: Array
    correlation: Array | None = None
    values: Array | None = None
    transition: Array | None = None


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Normal:
    """An independent normal draw each period, by default standard.

    An array `std`, or `shape`, makes an array of independent shocks, and `cov` a correlated
    vector. To correlate two named shocks, use `Model(correlations=...)`.
    """

    std: Setting | None = None
    mean: Setting = 0.0
    cov: Setting | None = None
    shape: int | tuple[int, ...] = ()

    def describe(self, p: Namespace) -> Description:
        correlation = None
        if self.cov is None:
            std = evaluate(1.0 if self.std is None else self.std, p)
        elif self.std is not None:
            raise InputError("give `std` or `cov`, not both.")
        else:
            cov = evaluate(self.cov, p)
            if cov.ndim != 2 or cov.shape[0] != cov.shape[1]:
                raise InputError(f"`cov` must be a square matrix, not of shape {cov.shape}.")
            variances = jnp.diag(cov)
            std = jnp.where(variances < 0, jnp.nan, safe_sqrt(variances))
            scaled = cov / jnp.outer(or_one(std), or_one(std))
            correlation = jnp.where(jnp.eye(len(cov), dtype=bool), 1.0, scaled)
        mean, std, _ = jnp.broadcast_arrays(evaluate(self.mean, p), std, jnp.zeros(self.shape))
        return Description(mean, std, correlation)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Uniform:
    """An independent uniform draw each period, between `low` and `high`."""

    low: Setting = 0.0
    high: Setting = 1.0
    shape: int | tuple[int, ...] = ()

    def describe(self, p: Namespace) -> Description:
        low, high, _ = jnp.broadcast_arrays(
            evaluate(self.low, p), evaluate(self.high, p), jnp.zeros(self.shape)
        )
        return Description((low + high) / 2, (high - low) / 12**0.5)


@dataclasses.dataclass(frozen=True, eq=False)
class MarkovChain:
    """A shock that moves from `values[i]` to `values[j]` with probability `transition[i][j]`.

    Each value may be an array. The steady state is taken at the chain's long-run mean.
    """

    values: Setting
    transition: Setting

    @classmethod
    def rouwenhorst(cls, states: int, persistence: Setting, std: Setting) -> "MarkovChain":
        """The AR(1) x' = persistence · x + ε, with zero mean, by Rouwenhorst's (1995) method.

        The chain has exactly the variance and the autocorrelation of x, at any persistence.

        Args:
            states: how many values the chain takes, at least 2.
            persistence: above -1 and below 1. A number, or a function of `p`.
            std: the unconditional standard deviation, that of x. The innovation ε has
                std · √(1 - persistence²). A number, or a function of `p`.
        """
        settings = _Autoregression(discretization.rouwenhorst, states, persistence, std)
        return cls(settings.values, settings.transition)

    @classmethod
    def tauchen(
        cls, states: int, persistence: Setting, std: Setting, *, width: Setting = 3.0
    ) -> "MarkovChain":
        """The AR(1) x' = persistence · x + ε, with zero mean, by Tauchen's (1986) method.

        The chain's variance and autocorrelation only approximate those of x, and poorly if it has
        few states and a high persistence. `rouwenhorst` matches both.

        Args:
            states: how many values the chain takes, at least 2.
            persistence: above -1 and below 1. A number, or a function of `p`.
            std: the unconditional standard deviation, that of x. The normal innovation ε has
                std · √(1 - persistence²). A number, or a function of `p`.
            width: the values run from -width · std to width · std. A number, or a function of `p`.
        """
        settings = _Autoregression(discretization.tauchen, states, persistence, std, width=width)
        return cls(settings.values, settings.transition)

    def describe(self, p: Namespace) -> Description:
        values, transition = evaluate(self.values, p), evaluate(self.transition, p)
        if values.ndim == 0 or transition.shape != (len(values), len(values)):
            raise InputError(
                f"`transition` has shape {transition.shape} and `values` has shape "
                f"{values.shape}. It needs one row and one column per value."
            )
        weights = stationary_distribution(transition)
        mean = jnp.tensordot(weights, values, 1)
        # A mean that is zero but for rounding would leave a random walk without a steady state.
        rounding = jnp.abs(mean) < 8 * epsilon() * jnp.tensordot(weights, jnp.abs(values), 1)
        mean -= jax.lax.stop_gradient(jnp.where(rounding, mean, 0))
        std = safe_sqrt(jnp.tensordot(weights, (values - mean) ** 2, 1))
        return Description(mean, std, None, values, transition)


Shock = Normal | Uniform | MarkovChain

_RANGES: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "persistence": ("above -1 and below 1", lambda x: abs(x) < 1),
    "std": ("at least 0", lambda x: x >= 0),
    "width": ("positive", lambda x: x > 0),
}


class _Autoregression:
    """The values and the transition matrix of a discretized AR(1), as functions of `p`."""

    def __init__(
        self,
        method: Callable[..., discretization.Chain],
        states: int,
        persistence: Setting,
        std: Setting,
        **options: Setting,
    ) -> None:
        require_count("`states`", states, 2)
        self._method, self._states = method, int(states)
        self._settings = {"persistence": persistence, "std": std} | options
        for name, setting in self._settings.items():
            if not callable(setting):
                number = _single(name, read_array(f"`{name}`", setting, dtype=float))
                allowed, holds = _RANGES[name]
                if not is_traced(number) and not holds(number):
                    raise InputError(f"`{name}` must be {allowed}, not {setting!r}.")

    def values(self, p: Namespace) -> Array:
        return self._chain(p)[0]

    def transition(self, p: Namespace) -> Array:
        return self._chain(p)[1]

    def _chain(self, p: Namespace) -> discretization.Chain:
        numbers = {name: _single(name, evaluate(x, p)) for name, x in self._settings.items()}
        valid = jnp.array([_RANGES[name][1](x) for name, x in numbers.items()]).all()
        std = numbers.pop("std")
        values, transition = self._method(self._states, **numbers)
        # Traced parameters cannot raise. A NaN matrix is reported as INVALID_PARAMETERS.
        return std * values, jnp.where(valid, transition, jnp.nan)


def _single(name: str, array: Array) -> Array:
    if array.shape:
        raise InputError(f"`{name}` must be one number, not an array of shape {array.shape}.")
    return array


def stationary_distribution(transition: Float[Array, "n n"]) -> Float[Array, " n"]:
    n = len(transition)
    return jnp.linalg.solve((jnp.eye(n) - transition + 1).T, jnp.ones(n))

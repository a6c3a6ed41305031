"""The distributions that a model's shocks may have."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpea.arrays import or_one, safe_sqrt
from jaxpea.equilibrium.names import Namespace
from jaxpea.errors import InputError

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
    standardised_values: Array | None = None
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

    def describe(self, p: Namespace) -> Description:
        values, transition = evaluate(self.values, p), evaluate(self.transition, p)
        if values.ndim == 0 or transition.shape != (len(values), len(values)):
            raise InputError(
                f"`transition` has shape {transition.shape} and `values` has shape "
                f"{values.shape}. It needs one row and one column per value."
            )
        weights = stationary_distribution(transition)
        mean = jnp.tensordot(weights, values, 1)
        std = safe_sqrt(jnp.tensordot(weights, (values - mean) ** 2, 1))
        return Description(mean, std, None, (values - mean) / or_one(std), transition)


Shock = Normal | Uniform | MarkovChain


def stationary_distribution(transition: Float[Array, "n n"]) -> Float[Array, " n"]:
    n = len(transition)
    return jnp.linalg.solve((jnp.eye(n) - transition + 1).T, jnp.ones(n))

"""What learning needs of an economy, whether it is nonlinear or linearised."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout, Values
from jaxpea.learning.rules import Beliefs, Observation
from jaxpea.numerics.arrays import by_precision, largest, safe_sqrt

Coefficients = Float[Array, "regimes terms m"]


def or_typical(std: Float[Array, " m"]) -> Float[Array, " m"]:
    """Standard deviations in natural units. What is constant takes the largest, or else 0.01."""
    moves = std > 1e-7 + by_precision(1e-6, 1e-3) * largest(std)
    return jnp.where(moves, std, jnp.where(moves.any(), largest(std), 0.01))


class Memory(NamedTuple):
    """A period, as the next one needs it. `regime` picks the coefficients that were used."""

    now: Float[Array, " n"]
    shock: Float[Array, " u"]
    regime: Int[Array, ""]
    point: Float[Array, " d"]
    features: Float[Array, " terms"]
    forecasts: Float[Array, " forecasts"]


class Basis(NamedTuple):
    """The coefficients that users see are `fixed` + `unit` · `matrix` @ coefficients."""

    matrix: Float[Array, "plain terms"]
    unit: Float[Array, " m"]
    fixed: Float[Array, "plain m"]

    def change(self, coefficients: Float[Array, "*batch terms m"]) -> Array:
        return self.unit * jnp.sum(self.matrix[..., None] * coefficients[..., None, :, :], axis=-2)


class Range(NamedTuple):
    """Where the states go at the fixed point: log deviations if `logged`, else deviations."""

    middle: Float[Array, " states"]
    half_width: Float[Array, " states"]

    @classmethod
    def between(cls, low: Array, high: Array) -> "Range":
        half = (high - low) / 2
        # A state that is constant at the fixed point may still move while agents learn.
        return cls((low + high) / 2, jnp.maximum(half, jnp.clip(largest(half) / 4, 1e-6, 0.05)))


class Environment(eqx.Module):
    """An economy in which agents learn, described at the fixed point of their learning.

    `moments` are those of the regressors in each regime. `metric` gives the squared distance of
    coefficients from the fixed point, and `jacobian` is that of G in the coefficients that vary.
    """

    fixed_point: Beliefs
    moments: Float[Array, "regimes #m terms terms"]
    metric: Float[Array, "regimes m terms terms"]
    jacobian: Float[Array, "learned learned"]
    basis: Basis
    range: Range
    status: Int[Array, ""]

    @property
    @abc.abstractmethod
    def economy(self) -> Economy: ...

    @property
    @abc.abstractmethod
    def learned(self) -> Layout:
        """The names of what is forecast by the columns of the coefficients."""

    @property
    @abc.abstractmethod
    def forecast_names(self) -> Layout: ...

    @abc.abstractmethod
    def terms(self) -> tuple[str, ...]:
        """The names of the regressors, in the basis that users see."""

    @abc.abstractmethod
    def explained(self) -> dict[str, str]:
        """For each column, what the regressors add up to."""

    @abc.abstractmethod
    def before_start(self, now: Float[Array, " n"]) -> Memory: ...

    @abc.abstractmethod
    def period(
        self, beliefs: Beliefs, last: Memory, shock: Array, regime: Array
    ) -> tuple[Memory, Bool[Array, ""]]:
        """The temporary equilibrium under these beliefs, and whether it exists."""

    @abc.abstractmethod
    def observe(self, beliefs: Beliefs, last: Memory, new: Memory) -> Observation:
        """`beliefs` hold the coefficients of `last.regime` alone."""

    @abc.abstractmethod
    def drift(self, coefficients: Coefficients) -> Coefficients:
        """G(β) - β, or NaN if the economy has no stationary distribution under β."""

    @abc.abstractmethod
    def deviations(self, now: Float[Array, " n"]) -> Float[Array, " states"]:
        """The states that matter to the future, in the coordinates of `range`."""

    @abc.abstractmethod
    def from_plain(self, given: Float[Array, "regimes plain m"]) -> Coefficients: ...

    @abc.abstractmethod
    def from_solution(self, solution: Any) -> Coefficients: ...

    @abc.abstractmethod
    def proportional(self) -> Coefficients:
        """The change that doubles each plain coefficient of the fixed point."""

    @abc.abstractmethod
    def upward(self) -> Coefficients:
        """A change that raises each forecast by the same share of its standard deviation."""

    def from_plain_moments(self, moments: Float[Array, "plain plain"]) -> Array:
        return jnp.broadcast_to(
            self.basis.matrix.T @ moments @ self.basis.matrix, self.moments.shape
        )

    def size(self, change: Coefficients) -> Float[Array, ""]:
        """The root mean square change in the forecasts, in standard deviations of their targets."""
        columns = change.mT
        return safe_sqrt(jnp.sum(self.metric * columns[..., None] * columns[..., None, :]))

    def distance(self, beliefs: Beliefs) -> Float[Array, ""]:
        return self.size(beliefs.coefficients - self.fixed_point.coefficients)

    def plain(self, coefficients: Float[Array, "*batch regimes terms m"]) -> Values:
        """By name, with the terms on the last axis, and one for regimes only if there are any."""
        basis, named = self.basis, Values()
        plain = basis.fixed + basis.unit * (basis.matrix @ coefficients)
        if plain.shape[-3] == 1:
            plain = plain[..., 0, :, :]
        for name, values in self.learned.view(plain).items():
            named[name] = jnp.moveaxis(values, plain.ndim - 2, -1)
        return named

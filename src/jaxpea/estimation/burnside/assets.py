"""The quadrature solution of v = E K (1 + v') (Burnside 1993, §3)."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxpea.approximation.integration import GaussHermite, Monomial, Sobol
from jaxpea.errors import InputError, SolveError, Status, in_users_code, require_count, warn
from jaxpea.estimation.burnside.autoregression import (
    GaussianVAR,
    Standardised,
    line_rule,
    product_rule,
)
from jaxpea.numerics.arrays import map_in_chunks
from jaxpea.runtime import compiled, is_traced

Kernel = Callable[[Array, Array], Any]
"""K(ξ, ξ'), a number or one for each asset."""


def kernel_at(kernel: Kernel, process: Standardised, x: Array, y: Array) -> Float[Array, "*assets"]:
    try:
        return jnp.asarray(kernel(process.level(x), process.level(y)), float)
    except Exception as error:
        file = getattr(getattr(kernel, "__code__", None), "co_filename", None)
        raise InputError(f"In `kernel`: {in_users_code(error, file)}") from None


def operator_row(
    kernel: Kernel, process: Standardised, nodes: int, x: Float[Array, " s"]
) -> Float[Array, "*assets nodes"]:
    """ψ(y_j, x) ω_j: the kernel, times the conditional density over the weighting one."""
    _, y, weights = product_rule(nodes, len(x))
    ahead = process.motion @ x
    values = jax.vmap(functools.partial(kernel_at, kernel, process, x), out_axes=-1)(jnp.asarray(y))
    return values * jnp.exp(np.log(weights) + y @ ahead - ahead @ ahead / 2)


def operator_matrix(
    kernel: Kernel, process: Standardised, nodes: int
) -> Float[Array, "*assets n n"]:
    x = jnp.asarray(product_rule(nodes, len(process.mean))[1])
    return jax.vmap(functools.partial(operator_row, kernel, process, nodes), out_axes=-2)(x)


class AssetPrices(eqx.Module):
    """Price-dividend ratios. An asset's are NaN where its discounted dividends have no sum.

    Attributes:
        values: the ratios at the `states`, which are the nodes.
    """

    values: Float[Array, "nodes *assets"]
    _process: Standardised
    _kernel: Any
    _nodes: int = eqx.field(static=True)

    @property
    def states(self) -> Float[Array, "nodes s"]:
        return self._process.level(jnp.asarray(self._rule()[0]))

    @property
    def exists(self) -> Bool[Array, "*assets"]:
        return jnp.isfinite(self.values).all(axis=0)

    def step(self, states: ArrayLike) -> Float[Array, "..."]:
        """The step function (8): each node's value, on the cell that has the node's weight."""
        x = self._standard(states)
        places = jnp.searchsorted(jnp.asarray(self._edges()[1:-1]), x, side="right")
        found = self.values[places @ self._nodes ** np.arange(x.shape[-1])[::-1]]
        unknown = jnp.isnan(x).any(axis=-1).reshape(places.shape[:-1] + (1,) * self.exists.ndim)
        return found * jnp.where(unknown, jnp.nan, 1)

    def smooth(self, states: ArrayLike) -> Float[Array, "..."]:
        """The right side of the equation at any state, with the nodes' values under the sum."""
        return self._smooth(self._standard(states))

    def mean(self, *, step: bool = False) -> Float[Array, "*assets"]:
        """The population mean of the smooth extension, or of the step function."""
        if step:
            return jnp.tensordot(self._cell_probabilities(), self.values, 1)
        return self.expectation(lambda _, ratio: ratio)

    def expectation(self, function: Callable[[Array, Array], Any]) -> Any:
        """The population mean of `function(ξ, v)`."""
        x, weights = self._rule()
        x = jnp.asarray(x) @ self._process.spread.T
        values = jax.vmap(function)(self._process.level(x), self._smooth(x))
        return jax.tree.map(lambda value: jnp.tensordot(weights, value, 1), values)

    def expectation_of_pairs(self, function: Callable[..., Any], *, lag: int = 1) -> Any:
        """The population mean of `function(ξ, v, later ξ, later v)`, such as a return."""
        require_count("lag", lag)
        process, size = self._process, len(self._process.mean)
        rule = GaussHermite(min(self._nodes + 4, 20)) if size < 3 else Monomial(5)
        draws, weights = rule.arrays((size, 0))
        motion, spread = jnp.linalg.matrix_power(process.motion, lag), process.spread
        surprise = jnp.linalg.cholesky(spread @ spread.T - motion @ spread @ (motion @ spread).T)
        x = jnp.repeat(draws @ spread.T, len(draws), axis=0)
        y = x @ motion.T + jnp.tile(draws @ surprise.T, (len(draws), 1))
        values = jax.vmap(function)(
            process.level(x), self._smooth(x), process.level(y), self._smooth(y)
        )
        return jax.tree.map(lambda v: jnp.tensordot(jnp.kron(weights, weights), v, 1), values)

    def error(self) -> Float[Array, "*assets"]:
        """The smooth extension's mean relative residual, under another rule than its own."""
        process, size = self._process, len(self._process.mean)
        draws, weights = (GaussHermite(9) if size < 3 else Monomial(5)).arrays((size, 0))
        x = draws @ process.spread.T
        y = (x @ process.motion.T)[:, None] + draws
        at = functools.partial(kernel_at, self._kernel, process)
        payoff = jax.vmap(jax.vmap(at, (None, 0)))(x, y) * (1 + self._smooth(y))
        gaps = jnp.abs(jnp.tensordot(weights, payoff, (0, 1)) / self._smooth(x) - 1)
        return jnp.tensordot(jnp.abs(weights), gaps, 1)

    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        return product_rule(self._nodes, len(self._process.mean))[1:]

    def _standard(self, states: ArrayLike) -> Float[Array, "*batch s"]:
        states, size = jnp.asarray(states, float), len(self._process.mean)
        if size > 1 and states.shape[-1:] != (size,):
            raise InputError(f"`states` needs a last axis of {size}, and has shape {states.shape}.")
        # In one dimension, the last axis may be left out.
        plain = size == 1 and (states.ndim < 2 or states.shape[-1] != 1)
        return self._process.standard(states[..., None] if plain else states)

    def _smooth(self, x: Array) -> Array:
        def at(x: Array) -> Array:
            row = operator_row(self._kernel, self._process, self._nodes, x)
            return jnp.sum(row * jnp.moveaxis(1 + self.values, 0, -1), axis=-1)

        values = map_in_chunks(at, 2**21 // len(self.values), x.reshape(-1, x.shape[-1]))
        return values.reshape(x.shape[:-1] + self.values.shape[1:])

    def _edges(self) -> np.ndarray:
        from scipy.special import ndtri

        lower = ndtri(np.cumsum(line_rule(self._nodes)[1])[: (self._nodes - 1) // 2])
        return np.concatenate([[-1e3], lower, [0.0] * (1 - self._nodes % 2), -lower[::-1], [1e3]])

    def _cell_probabilities(self) -> Float[Array, " nodes"]:
        """Under the stationary law, one coordinate after another. Exact in one dimension."""
        from scipy.special import ndtr as uniform

        spread, edges, size = self._process.spread, self._edges(), len(self._process.mean)
        places = np.indices((self._nodes,) * size).reshape(size, -1, 1)
        shares = uniform(Sobol(256).rule(0, size)[0]) if size > 1 else np.full((1, 1), 0.5)
        chance, drawn = jnp.ones((places.shape[1], len(shares))), []
        for i, place in enumerate(places):
            shift = sum(spread[i, j] * draw for j, draw in enumerate(drawn))
            low, high = (ndtr((edges[place + end] - shift) / spread[i, i]) for end in (0, 1))
            chance *= high - low
            drawn.append(ndtri(jnp.clip(low + shares[:, i] * (high - low), 1e-7, 1 - 1e-7)))
        return chance.mean(axis=1)


@compiled()
def _summed(matrix: Array, weights: Any, standard: Standardised) -> Float[Array, "nodes *assets"]:
    identity = jnp.eye(matrix.shape[-1])

    def summed(matrix: Array) -> Array:
        return jnp.linalg.solve(identity - matrix, matrix.sum(axis=-1, keepdims=True))[..., 0]

    # The series T 1 + T² 1 + ... converges just if this is not negative. Rounding blurs far nodes.
    bound = summed(jnp.abs(jax.lax.stop_gradient(matrix)))
    sums = (bound @ weights >= 0) & standard.sound
    return jnp.moveaxis(summed(matrix) * jnp.where(sums, 1, jnp.nan)[..., None], -1, 0)


def price_assets(
    kernel: Kernel, process: GaussianVAR, *, nodes: int | None = None, throw: bool = True
) -> AssetPrices:
    """Solve v(ξ) = E K(ξ, ξ') (1 + v(ξ')) for each asset, as the linear system (I - T) a = T 1.

    Args:
        kernel: `(now, lead)` to K, such as β exp((1 - γ) lead[0]), or to one K for each asset.
        nodes: of the Gauss-Hermite rule, in each dimension.
        throw: outside `jit` and `vmap`, raise `SolveError` if some price is not finite.
    """
    standard = Standardised.of(process)
    nodes, _, weights = product_rule(nodes, len(standard.mean))
    values = _summed(operator_matrix(kernel, standard, nodes), weights, standard)
    prices = AssetPrices(values, standard, jax.tree_util.Partial(kernel), nodes)
    if is_traced(values):
        return prices
    if not prices.exists.all():
        if throw:
            raise SolveError(
                "A price is not finite: its discounted dividends have no sum, or `kernel` is "
                "undefined at a node. See norm_bounds, and discount more.",
                Status.EXPLOSIVE,
                prices,
            )
    elif (error := float(prices.error().max())) > 1e-3:
        warn(f"With {nodes} nodes the prices miss their equation by {error:.1e}. Use more nodes.")
    return prices

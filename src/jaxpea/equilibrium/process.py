"""All of a model's shocks as one process: independent innovations and one Markov chain."""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.equilibrium.names import Layout, Namespace
from jaxpea.equilibrium.shocks import (
    MarkovChain,
    Normal,
    Setting,
    Shock,
    Uniform,
    evaluate,
    stationary_distribution,
)
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.numerics.matrices import product

_DISCRETIZED = (
    " A chain from `rouwenhorst` or `tauchen` needs -1 < persistence < 1 and std ≥ 0, and one from "
    "`tauchen` a positive width and enough states to move between them."
)
FAULTS = (
    "A shock's standard deviation is negative or not a number. Check `std`, `cov`, `low` and "
    "`high`, and that a Markov chain has one long-run distribution." + _DISCRETIZED,
    "The shocks' correlations are not those of a distribution: the matrix must be symmetric and "
    "positive semi-definite.",
    "Each row of a Markov chain's transition matrix must be non-negative and add up to 1."
    + _DISCRETIZED,
)


class ShockProcess(eqx.Module):
    """u = values[regime] + loading · ε, where the regime is the state of the chain.

    `values` holds a chain's values exactly as given, and `offsets` the same less the `mean`.

    Every source of randomness is a standard normal draw: one for each normal entry, one for each
    uniform entry and, if there is a chain, a last one that moves it.
    """

    mean: Float[Array, " u"]
    loading: Float[Array, "u innovations"]
    values: Float[Array, "regimes u"]
    offsets: Float[Array, "regimes u"]
    transition: Float[Array, "regimes regimes"]
    stationary: Float[Array, " regimes"]
    faults: Bool[Array, " 3"]
    uniform: int = eqx.field(static=True)

    @property
    def innovations(self) -> int:
        return self.loading.shape[-1]

    @property
    def regimes(self) -> int:
        return self.transition.shape[-1]

    @property
    def draws(self) -> int:
        return self.innovations + (self.regimes > 1)

    def scaled(self, factor: Array | float) -> "ShockProcess":
        """A factor of 1 changes no digit."""
        values = self.values + (factor - 1) * self.offsets if self.regimes > 1 else self.values
        scaled = (factor * self.loading, values, factor * self.offsets)
        return eqx.tree_at(lambda s: (s.loading, s.values, s.offsets), self, scaled)

    def value(self, draw: Float[Array, " draws"], regime: Int[Array, ""]) -> Float[Array, " u"]:
        innovation = draw[: self.innovations]
        if self.uniform:
            flat = 3**0.5 * jax.lax.erf(innovation[-self.uniform :] / 2**0.5)
            innovation = jnp.concatenate([innovation[: -self.uniform], flat])
        return self.values[regime if self.regimes > 1 else 0] + product(innovation, self.loading)

    def regime(
        self, probabilities: Float[Array, " regimes"], draw: Float[Array, " draws"]
    ) -> Int[Array, ""]:
        if self.regimes == 1:
            return jnp.zeros((), jnp.int32)
        level = (1 + jax.lax.erf(draw[-1] / 2**0.5)) / 2
        return jnp.sum(level > jnp.cumsum(probabilities)[:-1], dtype=jnp.int32)

    def path(
        self, draws: Float[Array, "t draws"], first: Float[Array, " regimes"] | None = None
    ) -> tuple[Float[Array, "t u"], Int[Array, " t"]]:
        """Shocks and regimes over time. `first` is the distribution of the first regime."""

        def move(probabilities: Array, draw: Array) -> tuple[Array, Array]:
            regime = self.regime(probabilities, draw)
            return self.transition[regime], regime

        if self.regimes == 1:
            regimes = jnp.zeros(len(draws), jnp.int32)
        else:
            regimes = jax.lax.scan(move, self.stationary if first is None else first, draws)[1]
        return jax.vmap(self.value)(draws, regimes), regimes

    def autoregression(self) -> tuple[Float[Array, " u"], Float[Array, "u u"]]:
        """Each shock's first autocorrelation, and the covariance that it leaves unexplained."""
        covariance = self.loading @ self.loading.T
        if self.regimes == 1:
            return jnp.zeros_like(self.mean), covariance
        weighted = self.offsets.T * self.stationary
        chain = weighted @ self.offsets
        persistence = jnp.diag(weighted @ self.transition @ self.offsets) / or_one(jnp.diag(chain))
        surprise = self.offsets[None] - persistence * self.offsets[:, None]
        joint = self.stationary[:, None] * self.transition
        return persistence, covariance + jnp.einsum("ij,iju,ijv->uv", joint, surprise, surprise)


def assemble(
    shocks: Mapping[str, Shock],
    correlations: Mapping[tuple[str, str], Setting],
    layout: Layout,
    p: Namespace,
) -> dict[str, Any]:
    """The arrays of a `ShockProcess`. Sizes come from the parameters `stderr.NAME`."""
    described = {name: shock.describe(p) for name, shock in shocks.items()}
    normal, uniform, chains = (
        [name for name, shock in shocks.items() if isinstance(shock, kind)]
        for kind in (Normal, Uniform, MarkovChain)
    )
    std = p["shock_scale"] * layout.join({name: p[f"stderr.{name}"] for name in shocks})

    root, improper = np.eye(layout.size), False
    blocks = {name: d.correlation for name, d in described.items() if d.correlation is not None}
    if blocks or correlations:
        matrix = jnp.eye(layout.size)
        for name, block in blocks.items():
            matrix = matrix.at[np.ix_(layout.index([name]), layout.index([name]))].set(block)
        for pair, setting in correlations.items():
            i, j = _pair(pair, layout, normal)
            matrix = matrix.at[[i, j], [j, i]].set(evaluate(setting, p))
        root = jnp.linalg.cholesky(matrix + by_precision(1e-14, 1e-6) * np.eye(layout.size))
        improper = jnp.isnan(root).any() | (jnp.abs(matrix - matrix.T) > 1e-6).any()

    matrices = [jnp.asarray(described[name].transition) for name in chains]
    regimes = np.array(list(np.ndindex(*map(len, matrices))))
    mean = layout.join({name: d.mean for name, d in described.items()})
    values, offsets = jnp.tile(mean, (len(regimes), 1)), jnp.zeros((len(regimes), layout.size))
    for name, states in zip(chains, regimes.T, strict=True):
        place, own = layout.index([name]), jnp.ravel(described[name].std)
        given = jnp.asarray(described[name].values)[states].reshape(len(regimes), -1)
        excess, gaps = _excess(std[place], own), (given - mean[place]) * (own > 0)
        values = values.at[:, place].set(given + excess * gaps)
        offsets = offsets.at[:, place].set((1 + excess) * gaps)
    wrong_rows = [(m < 0).any() | ~(jnp.abs(m.sum(axis=1) - 1) < 1e-6).all() for m in matrices]
    matrices = [m / m.sum(axis=1, keepdims=True) for m in matrices]
    return {
        "mean": mean,
        "loading": std[:, None] * root[:, layout.index(normal + uniform)],
        "values": values,
        "offsets": offsets,
        "transition": functools.reduce(jnp.kron, matrices, np.ones((1, 1))),
        "stationary": functools.reduce(
            jnp.kron, map(stationary_distribution, matrices), np.ones(1)
        ),
        "faults": jnp.array([~(std >= 0).all(), improper, jnp.array(wrong_rows).any()]),
    }


def _excess(wanted: Array, own: Array) -> Array:
    """wanted / own - 1, which is exactly zero where the two differ only by rounding."""
    excess = jnp.where(own > 0, wanted / or_one(own) - 1, 0)
    is_rounding = jnp.abs(excess) < by_precision(1e-12, 1e-5)
    return excess - jax.lax.stop_gradient(jnp.where(is_rounding, excess, 0))


def _pair(pair: tuple[str, str], layout: Layout, normal: list[str]) -> tuple[int, int]:
    if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"`correlations` needs pairs of two shocks as keys, not {pair!r}.")
    layout.check("shock", pair)
    for name in pair:
        if name not in normal or layout.shape[name]:
            raise InputError(f"`correlations` takes scalar normal shocks, and '{name}' is not one.")
    return layout.span[pair[0]].start, layout.span[pair[1]].start

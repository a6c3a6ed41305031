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
    """u = mean + loading · ε + offsets[regime], where the regime is the state of the chain.

    Every source of randomness is a standard normal draw: one for each normal entry, one for each
    uniform entry and, if there is a chain, a last one that moves it.
    """

    mean: Float[Array, " u"]
    loading: Float[Array, "u innovations"]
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
        scaled = (factor * self.loading, factor * self.offsets)
        return eqx.tree_at(lambda s: (s.loading, s.offsets), self, scaled)

    def value(self, draw: Float[Array, " draws"], regime: Int[Array, ""]) -> Float[Array, " u"]:
        innovation = draw[: self.innovations]
        if self.uniform:
            flat = 3**0.5 * jax.lax.erf(innovation[-self.uniform :] / 2**0.5)
            innovation = jnp.concatenate([innovation[: -self.uniform], flat])
        value = self.mean + product(innovation, self.loading)
        return value + self.offsets[regime] if self.regimes > 1 else value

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
    offsets = jnp.zeros((len(regimes), layout.size))
    for name, states in zip(chains, regimes.T, strict=True):
        values = jnp.asarray(described[name].standardised_values)[states]
        offsets = offsets.at[:, layout.index([name])].set(values.reshape(len(regimes), -1))
    wrong_rows = [(m < 0).any() | ~(jnp.abs(m.sum(axis=1) - 1) < 1e-6).all() for m in matrices]
    matrices = [m / m.sum(axis=1, keepdims=True) for m in matrices]
    return {
        "mean": layout.join({name: d.mean for name, d in described.items()}),
        "loading": std[:, None] * root[:, layout.index(normal + uniform)],
        "offsets": std * offsets,
        "transition": functools.reduce(jnp.kron, matrices, np.ones((1, 1))),
        "stationary": functools.reduce(
            jnp.kron, map(stationary_distribution, matrices), np.ones(1)
        ),
        "faults": jnp.array([~(std >= 0).all(), improper, jnp.array(wrong_rows).any()]),
    }


def _pair(pair: tuple[str, str], layout: Layout, normal: list[str]) -> tuple[int, int]:
    if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(f"`correlations` needs pairs of two shocks as keys, not {pair!r}.")
    layout.check("shock", pair)
    for name in pair:
        if name not in normal or layout.shape[name]:
            raise InputError(f"`correlations` takes scalar normal shocks, and '{name}' is not one.")
    return layout.span[pair[0]].start, layout.span[pair[1]].start

"""Burnside's (1993, §4) estimator of the one-tree economy, from five moment conditions."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.equilibrium.names import Values
from jaxpea.errors import InputError, require_count, unknown
from jaxpea.estimation.burnside.assets import price_assets
from jaxpea.estimation.burnside.autoregression import GaussianVAR
from jaxpea.estimation.moments.gmm import Evidence, MomentProblem, fit_moments
from jaxpea.estimation.moments.result import Estimate, conclude
from jaxpea.estimation.observables import named_series
from jaxpea.estimation.optimise.least_squares import Box
from jaxpea.runtime import compiled, is_traced

_PARAMETERS = "mu", "rho", "sigma", "beta", "gamma"
_SERIES = "growth", "pd_ratio", "bond_price"
_REFINED_NODES = 32


class _Conditions(MomentProblem):
    names: ClassVar[tuple[str, ...]] = (  # pyright: ignore[reportIncompatibleVariableOverride]
        "mean(ε)",
        "mean(ε*growth(-1))",
        "mean(ε^2)",
        "mean(pd_ratio)",
        "mean(bond_price)",
    )
    data: Values
    nodes: int = eqx.field(static=True)
    step: bool = eqx.field(static=True)

    def known_terms(self) -> None:
        return None

    def sides(self, values: Array) -> tuple[Array, Array]:
        """The series that the data give, and what the model says their means are."""
        mu, rho, sigma, beta, gamma = values
        growth, ratio, bond = (self.data[name] for name in _SERIES)
        residual = growth[1:] - mu - rho * growth[:-1]
        prices = price_assets(
            lambda _, lead: beta * jnp.exp((1 - gamma) * lead[0]),
            GaussianVAR(mu, rho, sigma**2),
            nodes=self.nodes,
        )
        riskless = beta * jnp.exp(-gamma * mu / (1 - rho) + (gamma * sigma) ** 2 / (2 - 2 * rho**2))
        series = residual, residual * growth[:-1], residual**2, ratio[1:], bond[1:]
        means = 0.0, 0.0, sigma**2, prices.mean(step=self.step), riskless
        return jnp.stack(series, axis=1), jnp.array(means)

    def __call__(self, values: Array, memory: Any) -> tuple[Array, tuple[Any, Evidence]]:
        series, means = self.sides(values)
        return series.mean(axis=0) - means, (memory, Evidence(None, series - means))


@compiled()
def _start(data: Values) -> Array:
    """Least squares for the process, and β and γ from both prices as if growth were independent."""
    growth, ratio, bond = (data[name] for name in _SERIES)
    rho = jnp.cov(growth[1:], growth[:-1])[0, 1] / growth[:-1].var(ddof=1)
    mu = growth[1:].mean() - rho * growth[:-1].mean()
    sigma, mean = jnp.std(growth[1:] - rho * growth[:-1]), mu / (1 - rho)
    long_run, discount = (sigma / (1 - rho)) ** 2, ratio.mean() / (1 + ratio.mean())
    gamma = jnp.linspace(-20, 60, 161)
    beta = discount * jnp.exp((gamma - 1) * mean - (1 - gamma) ** 2 * long_run / 2)
    riskless = beta * jnp.exp(-gamma * mean + (gamma * sigma) ** 2 / (2 - 2 * rho**2))
    # Where two values of γ fit, this takes the one nearer to zero.
    best = jnp.argmin(jnp.abs(jnp.log(riskless / bond.mean())) + 1e-4 * jnp.abs(gamma))
    return jnp.stack([mu, rho, sigma, beta[best], gamma[best]])


@compiled()
def _sides(problem: _Conditions, values: Array) -> tuple[Array, Array]:
    series, means = problem.sides(values)
    return series.mean(axis=0), series.mean(axis=0) - means


def estimate_burnside(
    data: Any,
    *,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    nodes: int = 4,
    lags: int | None = 5,
    throw: bool = True,
) -> Estimate:
    """Estimate mu, rho, sigma, beta and gamma. The defaults are those of his Table 1.

    Args:
        data: as for `estimate`, with the series `growth` (in logs), `pd_ratio` and `bond_price`.
        columns: their headers, where these differ.
        nodes: of the step function whose mean is matched. `refinement` is the movement of the
            estimates under the smooth extension of a far finer one.
        lags: of the Newey-West covariance.
    """
    require_count("nodes", nodes, 2)
    for name in columns or ():
        if name not in _SERIES:
            raise InputError(f"In `columns`: {unknown('series', name, _SERIES)}")
    observed = named_series(data, sheet, list(_SERIES), dict(columns or {}))
    problem = _Conditions(Values(observed.data), nodes, True)
    low = jnp.array([-jnp.inf, -0.999, 0, 0, -jnp.inf])
    box = Box(low, jnp.array([jnp.inf, 0.999, jnp.inf, jnp.inf, jnp.inf]))
    fixed = jax.lax.stop_gradient(problem)
    start = _start(fixed.data)
    # With as many conditions as parameters, weights only help the search.
    fit, inference = fit_moments(fixed, start[None], box, "diagonal", lags, 200)
    best = fit.best
    if is_traced(problem):
        # One Newton step of no length gives the estimates their derivative in the data.
        gaps = _sides(problem, best.values)[1]
        values = best.values + inference.influence @ (gaps - jax.lax.stop_gradient(gaps))
        fit = fit._replace(best=best._replace(values=values))
    finer = dataclasses.replace(fixed, nodes=max(_REFINED_NODES, 2 * nodes), step=False)
    moments, refined = _sides(finer, best.values)
    in_data = Values(zip(problem.names, moments, strict=True))
    return conclude(_PARAMETERS, box, in_data, fit, inference, refined, observed.notes, throw)

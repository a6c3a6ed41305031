"""The generalised method of moments: weights, standard errors and the J test."""

import abc
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.errors import InputError, Status, listing, unknown
from jaxpea.estimation.moments.covariance import automatic_lags, newey_west
from jaxpea.estimation.optimise.identification import identify
from jaxpea.estimation.optimise.least_squares import (
    Box,
    Fit,
    Problem,
    continued,
    is_cut_short,
    lowest,
    minimise,
)
from jaxpea.numerics.arrays import by_precision, or_one
from jaxpea.runtime import is_traced, tiered
from jaxpea.solver.solution import Solution

Weights = Literal["identity", "diagonal", "optimal"]


class Evidence(NamedTuple):
    """The details of a trial. The gaps vary across samples as the mean of `terms` does."""

    solution: Solution | None
    terms: Float[Array, "t q"]


class MomentProblem(Problem):
    """Gaps between the data and the model, whose details are `Evidence`."""

    noise: ClassVar[float] = 0.0
    """What simulation adds to the variance of the gaps, as a share of it."""

    names: eqx.AbstractVar[tuple[str, ...]]

    @abc.abstractmethod
    def known_terms(self) -> Float[Array, "t q"] | None:
        """The terms, if they do not depend on the parameters. A first step is then not needed."""


class Inference(NamedTuple):
    """`influence` takes a change in the gaps to the change that it makes in the estimates."""

    covariance: Float[Array, "p p"]
    influence: Float[Array, "p q"]
    unidentified: Bool[Array, " p"]
    gap_errors: Float[Array, " q"]
    j_statistic: Float[Array, ""]
    j_degrees: Int[Array, ""]
    j_p_value: Float[Array, ""]
    lags: Int[Array, ""]


def fit_moments(
    problem: MomentProblem, starts: Array, box: Box, weights: Weights, lags: Any, max_steps: int
) -> tuple[Fit, Inference]:
    if weights not in (known := ("identity", "diagonal", "optimal")):
        raise InputError(unknown("weights", weights, known))
    root, terms, first = jnp.eye(len(problem.names)), problem.known_terms(), None
    if terms is None and weights != "identity":
        first = lowest(minimise(problem, root, starts, box, max_steps))
        if is_cut_short(first) or (not is_traced(first) and np.isinf(first.cost)):
            return first, infer(first, root, lags, problem.noise)
        terms = first.best.details.terms
        starts = starts.at[0].set(first.best.values)
    if terms is not None and weights != "identity":
        root = _weight_root(terms, lags, weights, problem.names)
    fit = lowest(minimise(problem, root, starts, box, max_steps))
    fit = fit if first is None else continued(first, fit)
    return fit, infer(fit, root, lags, problem.noise)


def _weight_root(terms: Array, lags: Any, weights: Weights, names: tuple[str, ...]) -> Array:
    root, std, least, direction = _whitening(newey_west(terms, lags=lags), weights == "optimal")
    if is_traced(root):
        return root
    if not (varies := np.asarray(std) > 0).all():
        raise InputError(f"'{names[np.argmin(varies)]}' does not vary in the data. Leave it out.")
    if weights == "optimal" and not float(least) > by_precision(1e-11, 1e-5):
        together = (n for n, x in zip(names, np.asarray(direction), strict=True) if abs(x) > 0.1)
        raise InputError(
            f"The moments {listing(together)} move together in the data, so there are no optimal "
            "weights. Leave one out, or use diagonal weights."
        )
    return root


@tiered("optimal")
def _whitening(covariance: Array, optimal: bool) -> tuple[Array, Array, Any, Any]:
    """The root of the weights, the standard deviations, and the least principal component."""
    std = jnp.sqrt(jnp.diag(covariance))
    if not optimal:
        return jnp.diag(1 / std), std, None, None
    variances, directions = jnp.linalg.eigh(covariance / jnp.outer(std, std))
    return (directions / jnp.sqrt(variances)).T / std, std, variances[0], directions[:, 0]


@tiered()
def infer(fit: Fit, root: Float[Array, "q q"], lags: Any, noise: Any) -> Inference:
    """The sandwich (D'WD)⁻¹ D'W S W D (D'WD)⁻¹, and Hansen's test in a form for any weights."""
    values, gaps, slopes, _, (_, terms) = fit.best
    lags = automatic_lags(terms) if lags is None else jnp.asarray(lags)
    spread = (1 + noise) * newey_west(terms, lags=lags) / len(terms)
    std, settled = jnp.sqrt(jnp.diag(spread)), fit.status == Status.CONVERGED
    identified = identify(root @ slopes, values)
    influence, known = -identified.inverse @ root, settled & ~identified.unidentified
    covariance = jnp.where(jnp.outer(known, known), influence @ spread @ influence.T, jnp.nan)

    # The gaps that no change in the parameters can close, against their own covariance.
    unit = or_one(std)
    beyond = jnp.eye(len(gaps)) - identify(slopes / unit[:, None], values).range
    left = jnp.nan_to_num(beyond @ (spread / jnp.outer(unit, unit)) @ beyond)
    variances, directions = jnp.linalg.eigh(left)
    kept = variances > by_precision(1e-10, 1e-5)
    scores = (directions.T @ (gaps / unit)) ** 2 / jnp.where(kept, variances, jnp.inf)
    statistic, degrees = jnp.where(settled, scores.sum(), jnp.nan), kept.sum()
    p_value = jnp.where(
        degrees > 0, jax.scipy.special.gammaincc(degrees / 2, statistic / 2), jnp.nan
    )
    return Inference(
        covariance, influence, identified.unidentified, std, statistic, degrees, p_value, lags
    )

"""What a stretch of the simulated chains says about the moments, and how stretches add up."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.names import Values


class ColumnMoments(NamedTuple):
    """`variance` is never filtered. A gap is by how much one chain's estimate exceeds that of all.

    The chains are independent, so their gaps give standard errors at any persistence.
    """

    mean: Float[Array, " q"]
    variance: Float[Array, " q"]
    covariance: Float[Array, "q q"]
    autocovariance: Float[Array, "lags q"]
    mean_gaps: Float[Array, "chains q"]
    variance_gaps: Float[Array, "chains q"]


class Tally(NamedTuple):
    """`binding` holds each chain's share of periods in which a constraint binds."""

    columns: ColumnMoments
    binding: Values
    unsolved: Float[Array, ""]
    filtered: Bool[Array, ""]


def pooled(tallies: Sequence[Tally]) -> Tally:
    """One tally for stretches of equal length. Their means' spread adds to the second moments."""
    if len(tallies) == 1:
        return tallies[0]
    stacked = jax.tree.map(lambda *x: np.stack(x), *tallies)
    average = jax.tree.map(lambda x: x.mean(axis=0).astype(x.dtype), stacked)
    columns = average.columns
    shifts = stacked.columns.mean - columns.mean
    variance = columns.variance + np.mean(shifts**2, axis=0)
    if average.filtered:
        return average._replace(columns=columns._replace(variance=variance))
    between = shifts.T @ shifts / len(shifts)
    cross = np.mean(stacked.columns.mean_gaps * shifts[:, None], axis=0)
    columns = columns._replace(
        variance=variance,
        covariance=columns.covariance + between,
        autocovariance=columns.autocovariance + np.diag(between),
        variance_gaps=columns.variance_gaps + 2 * cross,
    )
    return average._replace(columns=columns)

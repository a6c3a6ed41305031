"""Moments as weighted averages: over the data, over simulations, or over quadrature nodes."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.dynamics.formulas import MOMENTS, Formula, evaluate
from jaxpea.runtime import tiered

Leaf = Callable[[Formula], Array]


def weighted_moments(
    formulas: tuple[Formula, ...], leaf: Leaf, average: Callable[[Array], Array]
) -> Float[Array, "q *chains"]:
    """`average` takes a series of shape (t, chains), which lags may have shortened."""

    def series(formula: Formula) -> Array:
        return evaluate(formula, leaf)

    def moment(formula: Formula) -> Array:
        if formula.op not in MOMENTS[:3]:
            return leaf(formula)
        if formula.op == "mean":
            return average(series(formula.parts[0]))
        a, b = (x - average(x) for x in map(series, (formula.parts[0], formula.parts[-1])))
        b = b[: len(b) - (formula.value or 0)]
        length = min(len(a), len(b))
        return average(a[len(a) - length :] * b[len(b) - length :])

    values = [evaluate(formula, moment) for formula in formulas]
    return jnp.stack(jnp.broadcast_arrays(*values))


def time_average(series: Array) -> Array:
    return series.mean(axis=0, keepdims=True)


@tiered("formulas")
def data_moments(
    data: Mapping[str, Any], *, formulas: tuple[Formula, ...]
) -> tuple[Float[Array, " q"], Float[Array, "t q"]]:
    """The moments, and each period's influence on them, which is their slope on its weight."""

    def at(weights: Array) -> tuple[Array, Array]:
        def average(series: Array) -> Array:
            last = weights[len(weights) - len(series) :, None]
            return jnp.sum(last * series, axis=0, keepdims=True) / last.sum()

        values = weighted_moments(formulas, lambda x: data[x.value][:, None], average).ravel()
        return values, values

    periods = len(next(iter(data.values())))
    slopes, values = jax.jacrev(at, has_aux=True)(jnp.ones(periods))
    return values, periods * slopes.T

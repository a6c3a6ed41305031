"""The values of formulas such as `mean(k/y)` in the stationary distribution."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.dynamics.ergodic import Ergodic
from jaxpea.dynamics.formulas import Formula, columns, evaluate, find
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.moments import Columns, column_moments, is_bounded
from jaxpea.equilibrium.economy import Economy
from jaxpea.runtime import tiered


def needs_simulation(formulas: tuple[Formula, ...]) -> bool:
    return bool(find(formulas, "mean", "cov", "autocov"))


def leaves_of(economy: Economy, now: Float[Array, "*t n"]) -> Callable[[Formula], Array]:
    structure = economy.structure

    def leaf(formula: Formula) -> Array:
        if formula.op == "parameter":
            return economy.parameters[structure.parameters.labels.index(formula.value)]
        if formula.op == "steady_state":
            return evaluate(formula.parts[0], leaves_of(economy, economy.steady))
        return now[..., structure.variables.labels.index(formula.value)]

    return leaf


@tiered("formulas")
def statistics_of(
    law: LawOfMotion, sample: Ergodic | None, *, formulas: tuple[Formula, ...]
) -> Float[Array, " formulas"]:
    wanted, values = find(formulas, "mean", "cov", "autocov"), {}
    for depth in sorted({moment.depth for moment in wanted}):
        assert sample is not None
        values |= _moments(law.economy, sample, [x for x in wanted if x.depth == depth], depth)
    other = leaves_of(law.economy, law.economy.steady)
    return jnp.array(
        [evaluate(f, lambda x: values[x] if x in values else other(x)) for f in formulas]
    )


def _moments(
    economy: Economy, sample: Ergodic, wanted: list[Formula], depth: int
) -> dict[Formula, Any]:
    series = list(dict.fromkeys(part for moment in wanted for part in moment.parts))
    solved = sample.path.fault < 0
    now = jnp.where(solved[..., None], sample.path.now, economy.steady).swapaxes(0, 1)
    kept = len(now) - depth
    solved = functools.reduce(jnp.logical_and, (solved[:, i : i + kept] for i in range(depth + 1)))

    def at_rest(steady: Array) -> Array:
        return jnp.stack([evaluate(x, leaves_of(economy, steady)) for x in series])

    loading = jax.jacfwd(at_rest)(economy.steady)
    found = column_moments(
        economy,
        Columns(
            values=columns(series, leaves_of(economy, now), (kept, len(solved))),
            solved=solved[..., None],
            linear=sample.linear[:, depth:],
            bounded=is_bounded(economy, sample.path),
            loading=jnp.where(jnp.isfinite(loading), loading, 0),
        ),
        lags=max((moment.value for moment in wanted if moment.op == "autocov"), default=0),
    )

    def value(moment: Formula) -> Array:
        i, j = series.index(moment.parts[0]), series.index(moment.parts[-1])
        if moment.op == "mean":
            return found.mean[i]
        return found.autocovariance[moment.value - 1, i] if moment.value else found.covariance[i, j]

    return {moment: value(moment) for moment in wanted}

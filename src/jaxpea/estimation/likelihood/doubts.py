"""Warnings of data that have a likelihood, and yet do not suit the model or its solution."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.dynamics.ergodic import ergodic_sample
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import listing, warn
from jaxpea.estimation.likelihood.filtering.smoother import Means
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.filtering.unit_roots import free_series
from jaxpea.numerics.arrays import largest, take
from jaxpea.runtime import tiered
from jaxpea.solver.messages import FARTHEST

# A mean is far off by so many of the series' standard deviations, and of its own standard errors.
_STDS, _STANDARD_ERRORS = 2, 8
_FEWEST_PERIODS = 20
_CHAINS = 256


def warn_of_means(space: StateSpace) -> None:
    """The yardstick is the data's own persistence. An estimate would stretch the model's to fit."""
    history = space.history
    if history.demeaned or history.drifts:
        return
    means, wanders, offsets = map(np.asarray, _at_rest(space))
    series = [x[np.isfinite(x)] for x in (np.asarray(history.values) - offsets).T]
    suspects = [i for i in np.flatnonzero(~wanders) if _is_far(series[i], means[i])]
    if suspects and not space.law.is_first_order:
        # Risk may be what keeps the economy away from its steady state.
        means = np.asarray(_simulated_means(space))
    found = [
        f"'{history.names[i]}' ({series[i].mean():.3g} against {round(means[i], 12):.3g})"
        for i in suspects
        if _is_far(series[i], means[i])
    ]
    if found:
        warn(
            f"The data's mean is far from the model's: {listing(found)}. The model can explain "
            "that only by large or lasting shocks, which biases estimates. Check the units, give "
            "the observable a constant, or demean the data (`prefilter=1` in a .mod file)."
        )


def _is_far(series: Float[np.ndarray, " t"], mean: float) -> bool:
    if len(series) < _FEWEST_PERIODS or not (std := series.std()) > 0:
        return False
    centred = (series - series.mean()) / std
    persistence = centred[1:] @ centred[:-1] / len(series)
    error = np.sqrt((1 + persistence) / (1 - persistence) / len(series))
    return abs(series.mean() - mean) / std > max(_STDS, _STANDARD_ERRORS * error)


@tiered()
def _at_rest(space: StateSpace) -> tuple[Float[Array, " m"], Bool[Array, " m"], Array]:
    """The observables' steady state, those that a unit root frees from it, and their trends."""
    economy = space.law.economy
    loading = jnp.nan_to_num(jax.jacfwd(space.at_rest)(economy.steady))
    wanders = economy.linear_covariance(loading)[1] | free_series(space)
    return space.at_rest(economy.steady), wanders, space.offsets()


@tiered()
def _simulated_means(space: StateSpace) -> Float[Array, " m"]:
    now = ergodic_sample(space.law, space.depth + 2, _CHAINS, 0).path.now
    return jnp.nanmean(jax.vmap(space.measured)(take(now, space.read)), axis=0)


def warn_of_far_states(space: StateSpace, means: Means) -> None:
    if space.law.is_first_order:
        return
    reach = np.nan_to_num(_reach(space.law, means))
    if (far := np.flatnonzero(reach > FARTHEST)).size:
        dates = space.history.dates
        warn(
            f"In {len(far)} of {len(dates)} periods the smoothed states lie beyond the points on "
            f"which ψ was fitted: in period {dates[np.argmax(reach)]}, {reach.max():.1f} times as "
            "far out. The results there may be inaccurate. The shocks may be too small for these "
            "data, or their units wrong. Otherwise solve with points=pea.ShortRuns(start) from "
            "such states."
        )


@tiered()
def _reach(law: LawOfMotion, means: Means) -> Float[Array, " t"]:
    """How far each period's argument of ψ lies out in its frame."""
    structure = law.structure
    if structure.state is None:
        x = take(means.variables, structure.variables.index(structure.arguments.names))
    else:
        state = structure.state
        lags = jnp.vstack([means.first, take(means.variables[:-1], structure.state_index)])
        x = jax.vmap(lambda lag, u: state.flat(law.economy.inputs(lag=lag, shock=u)))(
            lags, means.shocks
        )
    return largest(law.frame(law.inputs.coordinate(x)), axis=1)

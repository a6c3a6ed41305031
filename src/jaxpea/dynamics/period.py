"""One period: this period's variables from last period's states and this period's shocks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from jaxpea.dynamics.core import Given, implicit, overlaid, solve_core
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.recursive import Known, fill_in
from jaxpea.equilibrium.ordering import Pairs
from jaxpea.numerics.arrays import first_undefined, take
from jaxpea.numerics.complementarity import vanished


class Period(NamedTuple):
    """`fault` is -1, or the entry of the equations that could not be met."""

    now: Float[Array, " n"]
    point: Float[Array, " d"]
    fault: Int[Array, ""]


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a loop over periods. A gradient keeps their roots, and is quicker to redo the rest."""
    policy = jax.checkpoint_policies.save_only_these_names("root")
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def solve_period(law: LawOfMotion, given: Given, *, rough: bool = False) -> Period:
    """Reporting variables stay at the steady state until `report` fills them in."""
    structure, economy = law.structure, law.economy
    if structure.state is not None:
        x = structure.state.flat(economy.inputs(lag=given.lag, shock=given.shock))
        point = law.inputs.coordinate(x)
        now = _closed_form(law, x, point, given.regime, given.shift)
        return Period(now, point, first_undefined(now))
    if law.is_first_order:
        return _by_first_order(law, given)
    shift = jnp.zeros(structure.expectations.size) + given.shift
    core, fault = checkpoint_name(
        solve_core(*jax.lax.stop_gradient((law, given._replace(shift=shift))), rough), "root"
    )
    # The steady state stands in for a failed period, whose NaN would spoil every gradient.
    solved = fault < 0
    given = given._replace(
        lag=jnp.where(solved, given.lag, take(economy.steady, structure.state_index)),
        shock=jnp.where(solved, given.shock, economy.shocks.mean),
    )
    law = law.replace(economy=economy.for_period(solved))
    core = implicit(law, given, core)
    now, point, _ = _completed(structure.tail, law, given, Period(core.now, core.point, fault))
    return Period(jnp.where(solved, now, jnp.nan), jnp.where(solved, point, jnp.nan), fault)


def _by_first_order(law: LawOfMotion, given: Given) -> Period:
    """A reporting variable may have left its domain, so the states among them are not read."""
    structure, economy = law.structure, law.economy
    deciding = structure.states.mask(structure.core_states.names)
    past = jnp.where(deciding, given.lag - take(economy.steady, structure.state_index), 0)
    change = economy.transition @ past + economy.impact @ (given.shock - economy.shocks.mean)
    if law.drift is not None:
        change += law.drift
    reporting = structure.variables.mask(name for name, _ in structure.reporting)
    # A failed solve is marked by its coefficients.
    now = economy.steady + jnp.where(reporting, 0, change) + 0 * law.coefficients.sum()
    if structure.discrete:
        # Reporting variables may compare these, which the first order gives only to rounding.
        values = dict(structure.variables.view(now))
        inputs = {**economy.inputs(lag=given.lag, shock=given.shock), "now": values}
        for one in structure.discrete:
            values[one.name] = one.formula(inputs)
        now = structure.variables.join(values) + 0 * law.coefficients.sum()
    point = law.inputs.coordinate(take(now, structure.variables.index(structure.arguments.names)))
    return Period(now, point, first_undefined(now))


def report(law: LawOfMotion, given: Given, period: Period) -> Period:
    if (vanishing := law.structure.vanishing).any():
        least = np.exp(vanished()) * law.chart.centre
        at_zero = vanishing & law.chart.logged & (jnp.abs(period.now) < least)
        period = period._replace(now=jnp.where(at_zero, 0, period.now))
    return _completed(law.structure.reporting, law, given, period)


def _completed(pairs: Pairs, law: LawOfMotion, given: Given, period: Period) -> Period:
    if not pairs:
        return period
    expected = law.outputs.level(law.forecast(period.point, given.regime) + given.shift)
    known = Known(law.economy, given.lag, given.shock, expected)
    return period._replace(now=fill_in(pairs, known, period.now))


def variables_at(
    law: LawOfMotion, point: Array, regime: Array, shift: Array | float = 0.0
) -> Array:
    """As much of a period as φ and the next period read, from the argument of ψ."""
    structure, x = law.structure, law.inputs.level(point)
    if structure.has_discrete_arguments:
        group = "now" if structure.state is None else "x"
        x = law.economy.with_chains_exact(group, structure.arguments, x, regime)
    if structure.state is not None:
        return _closed_form(law, x, point, regime, shift)
    return overlaid(law, structure.arguments.view(x))


def _closed_form(
    law: LawOfMotion, x: Array, point: Array, regime: Array, shift: Array | float
) -> Array:
    assert law.structure.period is not None
    expected = law.outputs.level(law.forecast(point, regime) + shift)
    return law.structure.period.flat(law.economy.inputs(x=x, E=expected))

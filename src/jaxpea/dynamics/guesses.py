"""Where the search for a period's unknowns begins."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.dynamics.guide import Guide, LinearGuide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.numerics.matrices import product


def first_guess(
    law: LawOfMotion, lag: Array, shock: Array, regime: Array
) -> Float[Array, " unknowns"]:
    if isinstance(law.guide, LinearGuide):
        return product(causes(law, lag, shock), law.guide.slopes)
    return (_by_first_order if law.guide is None else _by_knots)(law, lag, shock, regime)


def causes(law: LawOfMotion, lag: Array, shock: Array) -> Float[Array, " causes"]:
    """A constant, last period's states in their units, and the shocks less their means."""
    structure, chart = law.structure, law.chart
    chart = Chart(chart.centre, chart.unit, chart.logged & ~structure.vanishing)
    past = chart.take(structure.state_index).coordinate(lag)
    counts = jnp.isfinite(past) & structure.states.mask(structure.core_states.names)
    return jnp.concatenate(
        [jnp.ones(1), jnp.where(counts, past, 0), shock - law.economy.shocks.mean]
    )


def _by_knots(
    law: LawOfMotion, lag: Array, shock: Array, regime: Array
) -> Float[Array, " unknowns"]:
    """The roots that the solve found after the nearest knots, at the nearest node."""
    structure, guide = law.structure, law.guide
    assert isinstance(guide, Guide)
    assert isinstance(law.psi, Piecewise)
    past, centre = structure.states.view(lag), structure.arguments.view(law.inputs.centre)
    before = structure.arguments.join({name: past.get(name, x) for name, x in centre.items()})
    x = jnp.nan_to_num(law.frame(law.inputs.coordinate(before)))
    node = guide.nearest_node(shock - law.economy.shocks.values[regime])
    return guide.root(law.psi, x, regime, node)


def _by_first_order(
    law: LawOfMotion, lag: Array, shock: Array, regime: Array
) -> Float[Array, " unknowns"]:
    """The first-order rule, corrected for what ψ adds to it there. Risk can shift ψ a long way."""
    structure, economy = law.structure, law.economy
    unknowns, arguments = (
        structure.variables.index(part.names)
        for part in (structure.tearing.unknowns, structure.arguments)
    )
    states, unit = law.chart.take(structure.state_index), law.chart.unit[:, None]
    past = states.unit * states.coordinate(lag)
    v = jnp.concatenate([jnp.where(jnp.isfinite(past), past, 0), shock - economy.shocks.mean])
    response, on_beliefs = economy.linear_motion()[2] / unit, (economy.on_beliefs / unit)[unknowns]
    believed = law.forecast(jnp.sum(response[arguments] * v, axis=1), regime)
    excess = law.outputs.unit * believed - jnp.sum(economy.linear_forecast() * v, axis=1)
    return jnp.sum(response[unknowns] * v, axis=1) + jnp.sum(on_beliefs * excess, axis=1)

"""One period: this period's variables from last period's states and this period's shocks."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float, Int

from jaxpea.arrays import largest, moving_parts, take
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.recursive import Known, fill_in
from jaxpea.equilibrium.ordering import Pairs
from jaxpea.roots import newton, newton_step, with_jacobian


class Period(NamedTuple):
    """`fault` is -1, or the entry of the equations that could not be met."""

    now: Float[Array, " n"]
    point: Float[Array, " d"]
    fault: Int[Array, ""]


class Given(NamedTuple):
    """What a period takes as given. `shift` is added to ψ, to differentiate with respect to it."""

    lag: Float[Array, " states"]
    shock: Float[Array, " u"]
    regime: Int[Array, ""]
    shift: Float[Array, " m"] | float = 0.0


def recomputed(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a loop over periods. A gradient keeps their roots, and is quicker to redo the rest."""
    policy = jax.checkpoint_policies.save_only_these_names("root")
    return jax.checkpoint(function, prevent_cse=False, policy=policy)


def solve_period(law: LawOfMotion, given: Given) -> Period:
    """Reporting variables stay at the steady state until `report` fills them in."""
    structure, economy = law.structure, law.economy
    if structure.state is not None:
        x = structure.state.flat(economy.inputs(lag=given.lag, shock=given.shock))
        point = law.inputs.coordinate(x)
        now = _closed_form(law, x, point, given.regime, given.shift)
        return Period(now, point, first_undefined(now))
    shift = jnp.zeros(structure.expectations.size) + given.shift
    w, fault = _solve_core(*jax.lax.stop_gradient((law, given._replace(shift=shift))))
    w, fault = checkpoint_name((w, fault), "root")
    # The steady state stands in for a failed period, whose NaN would spoil every gradient.
    solved = fault < 0
    given = given._replace(
        lag=jnp.where(solved, given.lag, take(economy.steady, structure.state_index)),
        shock=jnp.where(solved, given.shock, economy.shocks.mean),
    )
    w = _implicit(law, given, jnp.where(solved, w, 0))
    period = Period(
        _levels(law, w), take(w, structure.core.index(structure.arguments.names)), fault
    )
    now, point, _ = _completed(structure.tail, law, given, period)
    return Period(jnp.where(solved, now, jnp.nan), jnp.where(solved, point, jnp.nan), fault)


def report(law: LawOfMotion, given: Given, period: Period) -> Period:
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
    if structure.state is not None:
        return _closed_form(law, x, point, regime, shift)
    return _overlaid(law, structure.arguments.view(x))


def first_undefined(values: Array) -> Int[Array, ""]:
    places = jnp.where(jnp.isfinite(values), len(values), jnp.arange(len(values)))
    first = jnp.min(places, initial=len(values))
    return jnp.where(first == len(values), -1, first).astype(jnp.int32)


def _closed_form(
    law: LawOfMotion, x: Array, point: Array, regime: Array, shift: Array | float
) -> Array:
    assert law.structure.period is not None
    expected = law.outputs.level(law.forecast(point, regime) + shift)
    return law.structure.period.flat(law.economy.inputs(x=x, E=expected))


def _overlaid(law: LawOfMotion, values: Mapping[str, Array]) -> Array:
    variables = law.structure.variables
    return variables.join({**variables.view(law.economy.steady), **values})


def _levels(law: LawOfMotion, w: Float[Array, " core"]) -> Float[Array, " n"]:
    structure = law.structure
    if structure.core == structure.variables:
        return law.chart.level(w)
    chart = law.chart.take(structure.variables.index(structure.core.names))
    return _overlaid(law, structure.core.view(chart.level(w)))


def _residual(law: LawOfMotion, given: Given, w: Array, forecast: Array | None = None) -> Array:
    structure = law.structure
    if forecast is None:
        point = take(w, structure.core.index(structure.arguments.names))
        forecast = law.forecast(point, given.regime)
    expected = law.outputs.level(forecast + given.shift)
    inputs = law.economy.inputs(now=_levels(law, w), lag=given.lag, shock=given.shock, E=expected)
    return structure.g.flat(inputs, structure.core_equations.names)


def _linearised(law: LawOfMotion, given: Given, w: Array) -> tuple[Array, Array]:
    """The residual and its Jacobian. The costly ψ is differentiated in its arguments alone."""
    index = law.structure.core.index(law.structure.arguments.names)
    forecast, slope = with_jacobian(lambda point: law.forecast(point, given.regime), w[index])

    def local(near: Array) -> Array:
        return _residual(law, given, near, forecast + jnp.sum(slope * (near - w)[index], axis=1))

    return with_jacobian(local, w)


def _guess(law: LawOfMotion, given: Given) -> Float[Array, " core"]:
    """The first-order rule, corrected for what ψ adds to it there. Risk can shift ψ a long way."""
    structure, economy = law.structure, law.economy
    core, states = (
        structure.variables.index(structure.core.names),
        law.chart.take(structure.state_index),
    )
    past = states.unit * states.coordinate(given.lag)
    v = jnp.concatenate([jnp.where(jnp.isfinite(past), past, 0), given.shock - economy.shocks.mean])
    unit = law.chart.unit[core, None]
    w = jnp.sum(economy.linear_motion()[2][core] / unit * v, axis=1)
    believed = law.forecast(w[structure.core.index(structure.arguments.names)], given.regime)
    excess = law.outputs.unit * believed - jnp.sum(economy.linear_forecast() * v, axis=1)
    return w + jnp.sum(economy.on_beliefs[core] / unit * excess, axis=1)


# One trace then serves the simulations, the integrals and their derivatives.
@jax.jit
def _solve_core(law: LawOfMotion, given: Given) -> tuple[Array, Array]:
    structure = law.structure
    logged = law.chart.logged[structure.variables.index(structure.core.names)]
    root = newton(functools.partial(_linearised, law, given), _guess(law, given), logged)
    rows = structure.equations.index(structure.core_equations.names)
    errors = largest(root.error[None], axis=0)
    worst = jnp.max(jnp.where(errors == errors.max(), rows, 0))
    return root.x, jnp.where(root.found, -1, worst).astype(jnp.int32)


@jax.custom_jvp
def _implicit(law: LawOfMotion, given: Given, w: Float[Array, " core"]) -> Float[Array, " core"]:
    """The root `w`, as a function of the law and of what the period takes as given."""
    return w


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    w = _implicit(*primals)
    causes, changes, rebuild = moving_parts(primals[:2], tangents[:2])
    push = jax.jvp(lambda causes: _residual(*rebuild(causes), w=w), (causes,), (changes,))[1]
    return w, newton_step(_linearised(*primals[:2], w=w)[1], push)

"""Run a law under a rule (Wenzelburger 2006, eq. 2.14)."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.data.arguments import read_dict
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.queries import gather
from jaxpea.equilibrium.shocks import MarkovChain
from jaxpea.errors import InputError, require_count, warn
from jaxpea.feedback.law import Law, Points, checked_process
from jaxpea.feedback.orbit import Orbit, OrbitStatus, raise_failure
from jaxpea.feedback.rules import Observation, Rule, first_observation, read_rule
from jaxpea.numerics.arrays import by_precision, largest, real, select
from jaxpea.runtime import compiled, is_traced


def simulate(
    law: Law,
    rule: Rule | Callable[..., Any],
    periods: int,
    *,
    seed: Any = 0,
    start: Mapping[str, Any] | None = None,
    forecasts: Mapping[str, Any] | None = None,
    shocks: Mapping[str, Any] | None = None,
    burn_in: int = 0,
    throw: bool = True,
) -> Orbit:
    """An orbit of the law under a rule. One seed gives every rule the same shocks.

    Args:
        rule: a `Rule`, or a function from `(p, now, previous)` to a dict of forecasts.
        start: the state in period 0, by default the law's.
        forecasts: those made in the period before the start, by default the starting values.
        shocks: the value or path of some shocks. The others are drawn from `seed`.
        throw: outside `jit` and `vmap` a failed orbit raises `SolveError`. With False, read
            `status` instead.
    """
    rule = read_rule(law, rule)
    require_count("periods", periods)
    require_count("burn_in", burn_in, 0)
    state, previous = law._read(start, forecasts)
    if state.ndim > 1 or previous.ndim > 1:
        raise InputError("`start` and `forecasts` must be one point. For several, use jax.vmap.")
    form = law._form
    shape = 1 + burn_in + periods, form.noise.draws + form.targets.size
    (draws,) = normal_draws(seed, Use.SIMULATE, (shape,))
    given = _given(law, draws, shocks) if read_dict("shocks", shocks) else None
    orbit = _simulate(law, rule, state, previous, draws, given, burn_in=burn_in)
    if not is_traced(orbit.status):
        if int(orbit.status) == OrbitStatus.INVALID_PARAMETERS and throw:
            checked_process(law)
        if throw:
            raise_failure(orbit)
        if int(orbit.status) == OrbitStatus.COMPLETE and not is_traced(orbit.report):
            doubt = rule._doubt({name: np.asarray(x) for name, x in orbit.report.items()})
            if doubt:
                warn(doubt)
    return orbit


@compiled()
def _drawn(law: Law, draws: Array) -> tuple[Float[Array, "t u"], Int[Array, " t"]]:
    return law._process.path(draws[:, : law._form.noise.draws])


def _given(law: Law, draws: Array, shocks: Any) -> tuple[Array, Array]:
    noise, (drawn, regimes), periods = law._form.noise, _drawn(law, draws), len(draws) - 1
    noise.layout.check("shock", shocks)
    for name, path in shocks.items():
        shape = noise.layout.shape[name]
        if np.ndim(path) > len(shape) and np.shape(path)[: np.ndim(path) - len(shape)] != (
            periods,
        ):
            raise InputError(
                f"`shocks['{name}']` must be one value, or a path of shape {(periods, *shape)}."
            )
    later = jnp.broadcast_to(gather("shock", noise.layout, shocks, drawn[1:]), drawn[1:].shape)
    if set(shocks) & set(noise.named(MarkovChain)):
        regimes = regimes.at[1:].set(noise.regime_of(checked_process(law), later))
    return drawn.at[1:].set(later), regimes


def fault(law: Law, rule: Rule, state: Array, forecasts: Array) -> Int[Array, ""]:
    """The `OrbitStatus` of one period."""
    huge = by_precision(1e100, 1e17)
    no_forecast = OrbitStatus.NO_INVERSE if rule._inverts else OrbitStatus.NO_FORECAST
    checks = [
        (jnp.isnan(state).any(), OrbitStatus.LEFT_DOMAIN),
        (largest(state) > huge, OrbitStatus.DIVERGED),
        (~law._form.inside(law._parameters, state), OrbitStatus.LEFT_DOMAIN),
        (jnp.isnan(forecasts).any(), no_forecast),
        (largest(forecasts) > huge, OrbitStatus.DIVERGED),
    ]
    return jnp.select([x for x, _ in checks], [np.int32(x) for _, x in checks], np.int32(0))


@compiled("burn_in")
def _simulate(
    law: Law,
    rule: Rule,
    state: Array,
    previous: Array,
    draws: Array,
    given: tuple[Array, Array] | None,
    burn_in: int,
) -> Orbit:
    form, process = law._form, law._process
    shocks, regimes = process.path(draws[:, : form.noise.draws]) if given is None else given
    dates = jnp.arange(len(draws))

    def period(carry: tuple[Array, Array, Any], exogenous: tuple[Array, ...]) -> tuple[Any, Any]:
        (state, previous, memory), (date, dither, shock, regime, later) = carry, exogenous
        seen = Observation(date, dither, form, state, previous, shock, regime)
        forecasts, kept = rule._issue(law, memory, seen)
        _check_memory(rule, memory, kept)
        row = state, forecasts, Values({**rule.report(law, kept), **rule._inspect(seen)})
        return (law._next(state, forecasts, later), forecasts, kept), row

    memory = rule.init(law, first_observation(law, state, previous, shocks[0], regimes[0]))
    exogenous = dates, draws[:, form.noise.draws :], shocks, regimes, jnp.roll(shocks, -1, axis=0)
    end, (states, forecasts, report) = jax.lax.scan(period, (state, previous, memory), exogenous)

    faults = jax.vmap(fault, (None, None, 0, 0))(law, rule, states, forecasts)
    faults = jnp.where(process.faults.any(), np.int32(OrbitStatus.INVALID_PARAMETERS), faults)
    first = jnp.argmax(faults > 0)
    failed = faults[first] > 0
    # The state in which a rule fails, or which is out of bounds, is still shown.
    states = select((failed & (dates > first))[:, None], jnp.nan, states)
    forecasts = select((failed & (dates >= first))[:, None], jnp.nan, forecasts)
    last = states[jnp.maximum(first - (~jnp.isfinite(states[first])).any(), 0)]
    learned = jax.tree.map(
        lambda x: x * jnp.where(failed, jnp.nan, 1) if x.dtype == real() else x,
        jax.tree.map(jnp.asarray, rule._learned(law, end[2])),
    )
    return Orbit(
        status=faults[first],
        failed_at=jnp.where(failed, first, -1),
        report=jax.tree.map(lambda x: x[1 + burn_in :], report),
        learned=learned,
        _law=law,
        _path=Points(*(x[burn_in:] for x in (states, forecasts, shocks, regimes))),
        _last=last,
        _regimes=process.regimes,
    )


def _check_memory(rule: Rule, before: Any, after: Any) -> None:
    shapes = [jax.tree.map(jnp.shape, memory) for memory in (before, after)]
    if shapes[0] != shapes[1]:
        raise InputError(
            f"{type(rule).__name__}.step returns a memory of shape {shapes[1]}, and `init` one of "
            f"shape {shapes[0]}. They must agree."
        )

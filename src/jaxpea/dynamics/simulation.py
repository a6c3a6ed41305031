"""Run a law of motion through time."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import Given, recomputed, report, solve_period
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.equilibrium.units import rough_scale
from jaxpea.numerics.arrays import moving_parts, take
from jaxpea.numerics.matrices import cholesky
from jaxpea.runtime import full_precision

_LARGEST_COPIED = 12


class Path(NamedTuple):
    lag: Float[Array, "*t states"]
    shock: Float[Array, "*t u"]
    regime: Int[Array, "*t"]
    now: Float[Array, "*t n"]
    point: Float[Array, "*t d"]
    fault: Int[Array, "*t"]


def step(
    law: LawOfMotion,
    lag: Array,
    shock: Array,
    regime: Array,
    *,
    reports: bool = True,
    rough: bool = False,
) -> Path:
    given = Given(lag, shock, regime)
    period = solve_period(law, given, rough=rough)
    now, point, fault = report(law, given, period) if reports else period
    return Path(lag, shock, regime, jnp.where(fault < 0, now, jnp.nan), point, fault)


def simulate(
    law: LawOfMotion,
    start: Float[Array, " states"],
    shocks: Float[Array, "t u"],
    regimes: Int[Array, " t"],
    *,
    restart: bool = False,
) -> Path:
    """With `restart`, a period that cannot be solved is followed by the steady state, not NaN.

    A local law may never come near the steady state, and goes back to `start`.
    """
    states = law.structure.state_index
    afresh = take(law.economy.steady, states) if law.guide is None else start

    def advance(lag: Array, exogenous: tuple[Array, Array]) -> tuple[Array, Path]:
        period = step(law, lag, *exogenous)
        now = take(period.now, states)
        return jnp.where(period.fault < 0, now, afresh) if restart else now, period

    return jax.lax.scan(recomputed(advance), start, (shocks, regimes))[1]


@jax.custom_jvp
def panel(
    law: LawOfMotion,
    starts: Float[Array, "chains states"],
    shocks: Float[Array, "t chains u"],
    regimes: Int[Array, "t chains"],
) -> Path:
    """Many simulations side by side, each of which restarts after an unsolved period."""
    run = functools.partial(simulate, law, restart=True)
    return jax.vmap(run, (0, 1, 1), 1)(starts, shocks, regimes)


@functools.partial(panel.defjvp, symbolic_zeros=True)
@full_precision
def _panel_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Path, Path]:
    """Each chain moves a copy of the law's small arrays, so that a gradient sums over the chains
    once, and not in every period."""
    causes, changes, rebuild = moving_parts(primals[0], tangents[0])
    chains = len(primals[1])
    axes = [0 if x.size <= _LARGEST_COPIED else None for x in changes]
    copies = [
        x if axis is None else jnp.broadcast_to(x, (chains, *x.shape))
        for x, axis in zip(changes, axes, strict=True)
    ]
    moves = (
        jnp.zeros_like(x) if isinstance(dx, SymbolicZero) else dx
        for x, dx in zip(primals[1:3], tangents[1:3], strict=True)
    )

    def chain(start: Array, shocks: Array, regimes: Array, *changes: Any) -> tuple[Path, Path]:
        def run(causes: list[Array], start: Array, shocks: Array) -> Path:
            return simulate(rebuild(causes), start, shocks, regimes, restart=True)

        return jax.jvp(run, (causes, start, shocks), changes)

    return jax.vmap(chain, (0, 1, 1, axes, 0, 1), 1)(*primals[1:], copies, *moves)


def linear_root(economy: Economy) -> Float[Array, "v v"]:
    """A root of the first-order covariance of (Δs, Δu), cut at 1,024 periods for unit roots."""
    motion, innovation, _ = economy.linear_motion()
    unit = jnp.append(economy.unit[economy.structure.state_index], rough_scale(economy.stderrs))
    covariance = accumulated_covariance(motion, innovation, 10) / jnp.outer(unit, unit)
    return unit[:, None] * cholesky(covariance)


def states_from(
    law: LawOfMotion, deviations: Float[Array, "*batch v"]
) -> Float[Array, "*batch states"]:
    """First-order deviations as levels, log-linear where a state keeps its sign."""
    chart = law.chart.take(law.structure.state_index)
    return chart.level(deviations[..., : law.structure.states.size] / chart.unit)

"""Evaluate, one after another, variables that each have an equation of their own."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.inversion import Inversion
from jaxpea.equilibrium.ordering import Pairs
from jaxpea.equilibrium.program import Inputs
from jaxpea.numerics.arrays import by_precision, largest, select
from jaxpea.numerics.matrices import solve_small
from jaxpea.runtime import full_precision

_SWEEPS = 60


class Known(NamedTuple):
    economy: Economy
    lag: Float[Array, " states"]
    shock: Float[Array, " u"]
    expected: Float[Array, " m"]

    def inputs(self, values: dict[str, Array]) -> Inputs:
        inputs = self.economy.inputs(lag=self.lag, shock=self.shock, E=self.expected)
        return {**inputs, "now": values}

    def residual(self, values: dict[str, Array], equation: str) -> Array:
        return self.economy.structure.g.flat(self.inputs(values), [equation])

    def own_slope(self, values: dict[str, Array], name: str, equation: str) -> tuple[Array, Array]:
        def own(flat: Array) -> tuple[Array, Array]:
            residual = self.residual(values | {name: flat.reshape(values[name].shape)}, equation)
            return residual, residual

        return jax.jacfwd(own, has_aux=True)(values[name].ravel())


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def fill_in(pairs: Pairs, known: Known, now: Float[Array, " n"]) -> Float[Array, " n"]:
    """Sweeps over the equations, in order: a formula where there is one, or else a Newton step.

    A variable whose equation has no root is NaN, and spoils only those that read it.
    """
    g, variables = known.economy.structure.g, known.economy.structure.variables
    own = variables.subset(name for name, _ in pairs)
    unit, tolerance = variables.view(known.economy.unit), by_precision(1e-8, 1e-4)
    formulas = {name: Inversion.of(g, name, equation) for name, equation in pairs}
    linear = {name: g.is_linear(equation, ("now", name)) for name, equation in pairs}

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, lengths = {**variables.view(now), **own.view(carry[0])}, {}
        for name, equation in pairs:
            if formula := formulas[name]:
                value = formula(known.inputs(values))
                values[name] = jnp.where(jnp.isfinite(value), value, jnp.nan)
                lengths[name] = jnp.zeros(())
                continue
            slope, residual = known.own_slope(values, name, equation)
            old, step = values[name], -solve_small(slope, residual).reshape(values[name].shape)
            lengths[name] = step / (unit[name] + jnp.abs(old))
            if not linear[name] and ("now", name) in g.positive([equation]):
                step = jnp.where(step / old < -0.9, -0.9 * old, step)
                lengths[name] = step / old
            elif not linear[name]:
                step /= jnp.maximum(1, jnp.abs(lengths[name]))
            values[name] = old + step
        return own.join(values), own.join(lengths), carry[2] + 1

    start = own.join(variables.view(now)), jnp.ones(own.size), jnp.zeros((), jnp.int32)
    if all(formulas[name] or linear[name] for name, _ in pairs):
        found = sweep(start)[0]
    else:
        found, lengths, _ = jax.lax.while_loop(
            lambda carry: (largest(jnp.nan_to_num(carry[1])) > tolerance) & (carry[2] < _SWEEPS),
            sweep,
            start,
        )
        found = jnp.where(jnp.abs(lengths) <= tolerance, found, jnp.nan)
    return variables.join({**variables.view(now), **own.view(found)})


@fill_in.defjvp
@full_precision
def _fill_in_jvp(
    pairs: Pairs, primals: tuple[Known, Array], tangents: tuple[Known, Array]
) -> tuple[Array, Array]:
    known, now = primals[0], fill_in(pairs, *primals)
    economy, structure = known.economy, known.economy.structure
    values, changes = structure.variables.split(now), structure.variables.split(tangents[1])
    calm = known._replace(lag=economy.steady[structure.state_index], shock=economy.shocks.mean)
    for name, equation in pairs:
        # Only what the equation reads is differentiated, which keeps a long tail quick to trace.
        read = sorted(structure.g.reads("now", [equation]))
        at, moves, steady = (
            {n: group[n] for n in read}
            for group in (values, changes, structure.variables.view(economy.steady))
        )
        # An undefined variable is differentiated at the steady state, and so spoils no other.
        defined = jnp.isfinite(values[name]).all()
        at, lag, shock = select(defined, (at, *known[1:3]), (steady, *calm[1:3]))
        here = known._replace(lag=lag, shock=shock)
        residual = functools.partial(Known.residual, equation=equation)
        push = jax.jvp(residual, (here, at), (tangents[0], moves))[1]
        step = solve_small(here.own_slope(at, name, equation)[0], push)
        changes[name] = jnp.where(defined, changes[name] - step.reshape(at[name].shape), 0)
    return now, structure.variables.join(changes)

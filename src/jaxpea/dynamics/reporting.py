"""Evaluate the variables on which nothing in a period depends."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.arrays import by_precision, largest, solve_small
from jaxpea.equilibrium.economy import Economy

_SWEEPS = 60


def report(
    economy: Economy, now: Float[Array, " n"], lag: Array, shock: Array
) -> Float[Array, " n"]:
    """Complete a period. A variable whose equation has no root is NaN, and spoils no other."""
    return _report(economy, now, lag, shock) if economy.structure.reporting else now


def _equation(
    economy: Economy, values: dict[str, Array], lag: Array, shock: Array, equation: str
) -> Array:
    inputs = {**economy.inputs(lag=lag, shock=shock), "now": values}
    return economy.structure.g.flat(inputs, [equation])


def _own_slope(
    economy: Economy, values: dict[str, Array], lag: Array, shock: Array, name: str, equation: str
) -> tuple[Array, Array]:
    def own(flat: Array) -> tuple[Array, Array]:
        changed = values | {name: flat.reshape(values[name].shape)}
        residual = _equation(economy, changed, lag, shock, equation)
        return residual, residual

    return jax.jacfwd(own, has_aux=True)(values[name].ravel())


@jax.custom_jvp
def _report(economy: Economy, now: Array, lag: Array, shock: Array) -> Array:
    """Sweeps of one Newton step per equation, in order. Most are linear, and exact at once."""
    structure = economy.structure
    variables = structure.variables
    unit, tolerance = variables.view(economy.unit), by_precision(1e-8, 1e-4)

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        values, lengths = dict(variables.view(carry[0])), dict.fromkeys(variables.names, 0.0)
        for name, equation in structure.reporting:
            slope, residual = _own_slope(economy, values, lag, shock, name, equation)
            old, step = values[name], -solve_small(slope, residual).reshape(values[name].shape)
            if ("now", name) in structure.g.positive([equation]):
                step = jnp.where(step / old < -0.9, -0.9 * old, step)
                length = step / old
            else:
                length = step / (unit[name] + jnp.abs(old))
                if not structure.g.is_linear(equation, ("now", name)):
                    step /= jnp.maximum(1, jnp.abs(length))
            values[name], lengths[name] = old + step, length  # pyright: ignore[reportArgumentType]
        return variables.join(values), variables.join(lengths), carry[2] + 1

    start = now, jnp.ones_like(now), jnp.zeros((), jnp.int32)
    if all(
        structure.g.is_linear(equation, ("now", name)) for name, equation in structure.reporting
    ):
        return sweep(start)[0]
    now, lengths, _ = jax.lax.while_loop(
        lambda carry: (largest(jnp.nan_to_num(carry[1])) > tolerance) & (carry[2] < _SWEEPS),
        sweep,
        start,
    )
    return jnp.where(jnp.abs(lengths) <= tolerance, now, jnp.nan)


@_report.defjvp
def _report_jvp(
    primals: tuple[Economy, Array, Array, Array], tangents: tuple[Economy, Array, Array, Array]
) -> tuple[Array, Array]:
    (economy, _, lag, shock), variables = primals, primals[0].structure.variables
    now = _report(*primals)
    values, changes = dict(variables.view(now)), dict(variables.view(tangents[1]))
    for name, equation in economy.structure.reporting:
        slope, _ = _own_slope(economy, values, lag, shock, name, equation)
        push = jax.jvp(
            lambda *given, equation=equation: _equation(*given, equation),  # pyright: ignore[reportCallIssue]
            (economy, values, lag, shock),
            (tangents[0], changes, *tangents[2:]),
        )[1]
        changes[name] -= solve_small(slope, push).reshape(values[name].shape)
    return now, variables.join(changes)

"""Turn the states and shocks that a user names into flat vectors."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.process import ShockProcess
from jaxpea.errors import InputError, listing, unknown
from jaxpea.numerics.arrays import or_one, real, safe_sqrt
from jaxpea.runtime import is_traced


def gather(kind: str, layout: Layout, given: Mapping[str, Any] | None, default: Array) -> Array:
    """`default`, with the named entries replaced. Leading axes of the values broadcast."""
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise InputError(f"The {kind}s must be a dict from names to values, not {given!r}.")
    layout.check(kind, given)
    library = jnp if is_traced((default, dict(given))) else np
    parts = []
    for name, shape in layout.shape.items():
        span = layout.span[name]
        if name not in given:
            parts.append(library.asarray(default)[..., span.start : span.stop])
            continue
        try:
            value = library.asarray(given[name], dtype=real())
            batch = value.shape[: max(value.ndim - len(shape), 0)]
            parts.append(library.broadcast_to(value, batch + shape).reshape(*batch, len(span)))
        except (TypeError, ValueError):
            raise InputError(f"The {kind} '{name}' needs numbers of shape {shape}.") from None
        if library is np and not np.isfinite(value).all():
            raise InputError(f"The {kind} '{name}' is not finite.")
    batch = _broadcast(parts)
    parts = [library.broadcast_to(part, (*batch, part.shape[-1])) for part in parts]
    return library.concatenate(parts, axis=-1) if parts else default  # pyright: ignore[reportReturnType]


def _broadcast(parts: list[Any]) -> tuple[int, ...]:
    shapes = [part.shape[:-1] for part in parts]
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise InputError(f"The values given do not broadcast together: shapes {shapes}.") from None


def read_states(
    economy: Economy, states: Mapping[str, Any] | None
) -> Float[Array, "*batch states"]:
    """States that are not named stand at the steady state."""
    structure = economy.structure
    if isinstance(states, Mapping) and set(structure.states.names) <= set(states):
        # A whole period, such as the steady state or a row of a simulation, is a fine state.
        others = set(structure.variables.names) - set(structure.states.names)
        states = {name: value for name, value in states.items() if name not in others}
    for name in states if isinstance(states, Mapping) else ():
        if name in structure.variables.names and name not in structure.states.names:
            raise InputError(
                f"'{name}' is not a state. The states are {listing(structure.states.names)}."
            )
    steady = economy.steady if is_traced(economy.steady) else np.asarray(economy.steady)
    return gather("state", structure.states, states, steady[structure.state_index])  # pyright: ignore[reportArgumentType]


def read_point(
    economy: Economy, states: Mapping[str, Any] | None, shocks: Mapping[str, Any] | None
) -> tuple[Float[Array, "*batch states"], Float[Array, "*batch u"]]:
    """States and shocks with the same leading axes. Shocks that are not named are at their mean."""
    parts = [
        read_states(economy, states),
        gather("shock", economy.structure.shocks, shocks, economy.shocks.mean),
    ]
    batch, library = _broadcast(parts), jnp if is_traced(parts) else np
    lag, shock = (library.broadcast_to(part, (*batch, part.shape[-1])) for part in parts)
    return lag, shock  # pyright: ignore[reportReturnType]


def read_regime(economy: Economy, shock: Float[Array, "*batch u"]) -> Int[Array, "*batch"]:
    structure = economy.structure
    return regime_of(economy.shocks, shock, structure.shocks, structure.chains)


def regime_of(
    process: ShockProcess, shock: Float[Array, "*batch u"], layout: Layout, chains: Sequence[str]
) -> Any:
    """The state of the Markov chain that has these values."""
    if not chains:
        return np.zeros(shock.shape[:-1], np.int32)
    library, index = jnp if is_traced((process, shock)) else np, layout.index(chains)
    values = library.asarray(process.values)[:, index]
    sizes = abs(values).max(axis=0)
    gaps = abs(library.asarray(shock)[..., None, index] - values) / (sizes + (sizes == 0))
    gaps = gaps.max(axis=-1)
    if not is_traced(gaps):
        matches = np.sum(gaps <= 1e-5, axis=-1)
        if np.any(matches == 0) or (np.any(matches > 1) and np.ptp(values, axis=0).all()):
            raise InputError(
                f"The Markov shock {listing(chains)} must be given a value that names "
                f"one of its states: {np.squeeze(values).tolist()}."
            )
    return gaps.argmin(axis=-1).astype(np.int32)


def shock_entry(economy: Economy, name: str) -> int:
    labels = economy.structure.shocks.labels
    if name not in labels:
        raise InputError(unknown("shock", name, labels))
    return labels.index(name)


def impulse(economy: Economy, name: str) -> Float[Array, " u"]:
    """One standard deviation of a shock, with what it brings of the shocks declared after it."""
    structure, process = economy.structure, economy.shocks
    entry = shock_entry(economy, name)
    if structure.shocks.mask(structure.chains)[entry]:
        std = safe_sqrt(process.stationary @ process.offsets[:, entry] ** 2)
        return jnp.zeros_like(process.mean).at[entry].set(std)
    return process.loading[:, structure.innovation_rows.index(entry)]


def read_surprise(
    economy: Economy, name: str, size: Any, value: Any
) -> tuple[Float[Array, " u"], Float[Array, "2 regimes"]]:
    """What a shock adds to u, and the first regime's distribution with it and without."""
    structure, process = economy.structure, economy.shocks
    entry = shock_entry(economy, name)
    if not structure.shocks.mask(structure.chains)[entry]:
        unit = impulse(economy, name)
        if value is not None:
            size = (value - process.mean[entry]) / or_one(unit[entry])
            unit = unit.at[entry].set(or_one(unit[entry]))
        return size * unit, jnp.stack([process.stationary] * 2)
    values = process.values[:, entry]
    wanted = jnp.where(size < 0, values.min(), values.max()) if value is None else value
    matches = jnp.abs(values - wanted) <= 1e-5 * jnp.abs(values).max()
    if not is_traced(matches) and not matches.any():
        raise InputError(f"'{name}' takes the values {np.unique(values).tolist()}, not {value}.")
    struck = matches * process.stationary / (matches @ process.stationary)
    return jnp.zeros_like(process.mean), jnp.stack([struck, process.stationary])

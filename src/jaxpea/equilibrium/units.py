"""The scale of each variable, read from the slopes of the equations and the sizes of their terms.

A change in a variable matters to an equation if it moves it by as much as its terms are large.
The least such change is in the variable's own units, whatever those of the equations are.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.first_order import LinearSystem
from jaxpea.numerics.arrays import by_precision, largest, or_one

STDS_PER_UNIT = 100
"""A variable that only shocks give a scale is measured as a log is, in which they move it by 1%."""
# The scales are rough, so one within this factor of 1 is taken for 1.
_ROUGHNESS = 16
# A variable may barely enter the equations at the steady state, yet matter away from it.
_MOST_REACHES = 1e3


def rough_scale(size: Any, library: Any = jnp) -> Any:
    """A scale that follows `size` wherever that is far from 1. A size of zero tells nothing."""
    return library.where(size > 0, size / library.clip(size, 1 / _ROUGHNESS, _ROUGHNESS), 1)


def _least_change(sizes: Any, slopes: Any, library: Any = jnp) -> Any:
    """Infinite for a variable that stands in no equation with a size."""
    matters = (sizes[:, None] > 0) & (slopes > 0)
    changes = sizes[:, None] / library.where(matters, slopes, 1)
    return library.where(matters, changes, np.inf).min(axis=0, initial=np.inf)


def scales_at_zero(
    slopes: Float[Any, "sides n"],
    terms: Float[Any, " sides"],
    firm: Bool[Any, " sides"],
    z: Float[Any, " n"],
    signed: Bool[Any, " n"],
    library: Any = jnp,
) -> Float[Any, " n"]:
    """The scale that each variable has even where it is zero, as a multiplier often is.

    `terms` is the size of each side of each static equation. Only a `firm` side, whose terms do not
    all vanish with the variables that are not `signed`, has a size that rounding cannot have made.
    The others take theirs from the variables that they share with firm ones.
    """
    slopes, level = library.where(library.isfinite(slopes), abs(slopes), 0), abs(z)
    sizes = library.where(firm, terms + (slopes * level).max(axis=1), 0)
    direct = _least_change(sizes, slopes, library)
    known = library.where(library.isfinite(direct) & ~signed, library.maximum(direct, level), 0)
    shared = _least_change((slopes * known).max(axis=1), slopes, library)
    scale = library.where(library.isfinite(direct), direct, shared)
    scale = rough_scale(library.where(library.isfinite(scale), scale, 0), library)
    # A slope that is zero but for rounding would give a scale beyond any in the model.
    return library.minimum(scale, library.maximum(1, library.maximum(level.max(), sizes.max())))


def natural_units(
    system: LinearSystem,
    steady: Float[Array, " n"],
    at_zero: Float[Array, " n"],
    stds: Float[Array, " u"],
    positive: np.ndarray,
    states: np.ndarray,
) -> Float[Array, " n"]:
    """For each variable, the least change that matters to some equation, as a power of two.

    Equations have their sizes from the steady state. Where that is zero, as in a model that is
    written in deviations, the shocks give the scale.
    """
    system, steady, stds = jax.lax.stop_gradient((system, steady, stds))
    slopes = (abs(system.lead) + abs(system.now)).at[:, states].add(abs(system.lag))
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    reach = STDS_PER_UNIT * _reach(slopes, abs(system.shock[:, : len(stds)]) @ stds)
    usual = jnp.maximum(at_zero, reach)
    # A calibration that is right to so many digits leaves about this much in place of a zero.
    level = jnp.where((abs(steady) > by_precision(1e-6, 1e-5) * usual) | positive, abs(steady), 0)
    sizes = largest(slopes * level, axis=1)
    rounding = by_precision(1e-9, 1e-5) * largest(slopes * (usual * ~positive), axis=1)
    unit = _least_change(jnp.where(sizes > rounding, sizes, 0), slopes)
    unit = jnp.where(
        jnp.isfinite(unit),
        jnp.minimum(unit, _MOST_REACHES * jnp.maximum(level, usual)),
        reach,
    )
    # What neither the steady state nor a shock reaches is measured by the variables that it moves.
    shared = _least_change(largest(slopes * unit, axis=1), slopes)
    shared = jnp.minimum(rough_scale(jnp.where(jnp.isfinite(shared), shared, 0)), largest(unit))
    return 2 ** jnp.round(jnp.log2(or_one(jnp.where(unit > 0, unit, shared))))


def _reach(slopes: Float[Array, "n n"], pushes: Float[Array, " n"]) -> Float[Array, " n"]:
    """About how far these pushes on the equations move each variable, or zero if they do not."""
    # Uneven factors keep slopes from cancelling, as they do at a unit root.
    rows = or_one(slopes.max(axis=1))
    matrix = slopes / rows[:, None] * _uneven(len(slopes))
    inverse = jnp.linalg.inv(matrix)
    # An entry that a step of refinement would change is rounding, in the place of a zero.
    change = jnp.matmul(
        inverse,
        jnp.matmul(matrix, inverse, precision="highest") - np.eye(len(rows)),
        precision="highest",
    )
    inverse = jnp.where(abs(change) < 0.01 * abs(inverse), abs(inverse), 0)
    return jnp.sum(inverse * (pushes / rows), axis=1)


def _uneven(n: int) -> Float[np.ndarray, "n n"]:
    return np.exp(0.3 * np.sin(np.arange(n * n, dtype=float) ** 2)).reshape(n, n)

"""Array operations that JAX lacks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, Int

_MOST_SLICES = 8


def real() -> np.dtype:
    """The floating-point type in force."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def by_precision(double: float, single: float) -> float:
    return double if real() == np.float64 else single


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def in_any_lane(condition: Array) -> Array:
    """Under `vmap`, one answer for the whole batch, so that a `cond` on it can still skip work."""
    return condition


@in_any_lane.def_vmap
def _in_any_lane_batched(_size: int, _batched: Any, condition: Array) -> tuple[Array, bool]:
    return in_any_lane(condition.any(axis=0)), False


def take(x: Float[Array, "*batch n"], index: np.ndarray) -> Float[Array, "*batch taken"]:
    """x[..., index] by slices, if few will do. The derivative of a gather is a slow scatter."""
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if not len(index) or len(runs) > _MOST_SLICES:
        return x[..., index]
    return jnp.concatenate([x[..., run[0] : run[-1] + 1] for run in runs], axis=-1)


def or_one(divisor: Array) -> Array:
    return jnp.where(divisor == 0, 1, divisor)


def safe_sqrt(x: Array) -> Array:
    """A square root whose derivative at zero is zero, and which keeps NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def largest(x: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """The largest magnitude: zero if there is none, infinite if one is NaN."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), axis=axis, initial=0.0)


def first_undefined(values: Array) -> Int[Array, ""]:
    """The place of the first entry that is not finite, or -1."""
    places = jnp.where(jnp.isfinite(values), len(values), jnp.arange(len(values)))
    first = jnp.min(places, initial=len(values))
    return jnp.where(first == len(values), -1, first).astype(jnp.int32)


def over_regimes(function: Callable[[Array], Any], regimes: int) -> Any:
    """`vmap` over the regimes. Each `vmap` traces its loops again, so one regime goes without."""
    if regimes == 1:
        return jax.tree.map(lambda x: x[None], function(jnp.int32(0)))
    return jax.vmap(function)(jnp.arange(regimes, dtype=jnp.int32))


def in_lanes_of(x: Array, tree: Any) -> Any:
    """`tree`, batched whenever `x` is. A loop that starts so is traced fewer times by `vmap`."""
    either = x.sum() > 0
    return jax.tree.map(lambda leaf: jax.lax.select(either, leaf, leaf), tree)


def map_in_chunks(function: Callable[..., Any], chunk: int, *rows: Any) -> Any:
    """`vmap` over at most `chunk` rows at a time, tracing `function` once."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= chunk:
        return jax.vmap(function)(*rows)
    chunks = -(-count // chunk)
    index = np.minimum(np.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)
    results = jax.lax.map(
        lambda part: jax.vmap(function)(*part), jax.tree.map(lambda x: x[index], rows)
    )
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], results)


def moving_parts(
    primals: Any, tangents: Any
) -> tuple[list[Array], list[Array], Callable[[list[Array]], Any]]:
    """For a `custom_jvp` with symbolic zeros: the leaves that move, their tangents, and the
    function that puts such leaves back among the others."""
    (leaves, tree), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    places = [
        i
        for i, change in enumerate(changes)
        if not isinstance(change, SymbolicZero) and jnp.issubdtype(change.dtype, jnp.floating)
    ]

    def rebuild(moving: list[Array]) -> Any:
        new = dict(zip(places, moving, strict=True))
        return tree.unflatten([new.get(i, leaf) for i, leaf in enumerate(leaves)])

    return [leaves[i] for i in places], [changes[i] for i in places], rebuild

"""A local ψ: cubic pieces between knots, whose coefficients are its values at the knots."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpea.approximation.psi import Psi
from jaxpea.errors import InputError, require_count
from jaxpea.numerics.arrays import or_one

FEWEST_KNOTS = 4
# The last cell of a narrow box can slope the wrong way, so ψ leaves the box along a longer secant.
_SECANT_SHARE = 0.2
# Comparing with every knot makes one kernel, where bisection makes several.
_MOST_COMPARED = 64


class Stencil(NamedTuple):
    """The knots of one axis that bear on a point, and their weights."""

    knots: Int[Array, " width"]
    weight: Float[Array, " width"]


class Piecewise(Psi):
    """Cubic pieces on a grid that the solver places, with `knots` in each argument, or a count for
    each. A value depends on the nearest knots alone, so a kink or a long tail spoils no other
    region. Beyond the grid ψ is linear.
    """

    knots: int | tuple[int, ...] = eqx.field(static=True)
    axes: tuple[Float[Array, " _"], ...]

    def __init__(self, knots: int | Sequence[int] = 32) -> None:
        several = isinstance(knots, Sequence)
        for count in knots if several else [knots]:
            require_count("knots", count, FEWEST_KNOTS)
        self.knots = tuple(map(int, knots)) if several else int(knots)
        self.axes = ()

    def counts(self, dimension: int) -> tuple[int, ...]:
        if isinstance(self.knots, int):
            return (self.knots,) * dimension
        if len(self.knots) != dimension:
            raise InputError(
                f"`knots` has {len(self.knots)} counts, and ψ has {dimension} arguments."
            )
        return self.knots

    def terms(self, dimension: int) -> int:
        return math.prod(self.counts(dimension))

    def init(self, dimension: int, key: PRNGKeyArray) -> Self:
        return self.on([jnp.linspace(-1, 1, count) for count in self.counts(dimension)])

    def on(self, axes: Sequence[Array]) -> Self:
        """A copy with its knots at these places."""
        return eqx.tree_at(lambda psi: psi.axes, self, tuple(axes), is_leaf=_is_empty)

    def grid(self) -> Float[Array, "terms d"]:
        if not self.axes:
            return jnp.zeros((1, 0))
        return jnp.stack([x.ravel() for x in jnp.meshgrid(*self.axes, indexing="ij")], axis=1)

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        rows = (
            jnp.zeros_like(axis).at[index].add(weight)
            for axis, (index, weight) in zip(self.axes, self.stencils(x), strict=True)
        )
        return functools.reduce(jnp.kron, rows, jnp.ones(1))

    def stencils(self, x: Float[Array, " d"]) -> list[Stencil]:
        return [_cubic(axis, x[i]) for i, axis in enumerate(self.axes)]

    def corners(self, x: Float[Array, " d"]) -> list[Stencil]:
        """For linear interpolation at the point of the box that is nearest to x."""
        return [_linear(axis, jnp.clip(x[i], -1, 1)) for i, axis in enumerate(self.axes)]

    def read(
        self, table: Float[Array, "layers terms m"], layer: Array | int, stencils: list[Stencil]
    ) -> Float[Array, " m"]:
        """Interpolate in one layer of a table of values at the knots."""
        rows = jnp.asarray(layer, jnp.int32)
        for axis, stencil in zip(self.axes, stencils, strict=True):
            rows = rows[..., None] * len(axis) + stencil.knots
        values = jax.lax.collapse(table, 0, 2).at[rows].get(mode="promise_in_bounds")
        for _, weight in stencils:
            values = functools.reduce(jnp.add, map(jnp.multiply, weight, values))
        return values

    def filled(self, table: Float[Array, "*layers terms k"]) -> Float[Array, "*layers terms k"]:
        """Without NaN, if a layer has any number: linear across a gap, and flat past the last."""
        values = table.reshape(math.prod(table.shape[:-2]), *map(len, self.axes), table.shape[-1])
        for i, axis in enumerate(self.axes, 1):
            known, last = jnp.isfinite(values).all(axis=-1, keepdims=True), len(axis) - 1
            place = jax.lax.broadcasted_iota(jnp.int32, known.shape, i)
            below = jax.lax.cummax(jnp.where(known, place, -1), i)
            above = jax.lax.cummin(jnp.where(known, place, last + 1), i, reverse=True)
            ends = jnp.where(below < 0, above, below), jnp.where(above > last, below, above)
            left, right = (jnp.clip(end, 0, last) for end in ends)
            share = (_at(axis, place) - _at(axis, left)) / or_one(
                _at(axis, right) - _at(axis, left)
            )
            low, high = (jnp.take_along_axis(values, end, i, mode="clip") for end in (left, right))
            values = low + share * (high - low)
        return values.reshape(table.shape)


def _is_empty(node: object) -> bool:
    return isinstance(node, tuple) and not node


def _cell(axis: Array, x: Array) -> Int[Array, ""]:
    inner = jax.lax.stop_gradient((axis[1:-1], x))
    method = "compare_all" if len(axis) <= _MOST_COMPARED else "scan_unrolled"
    return jnp.searchsorted(*inner, method=method).astype(jnp.int32)


def _at(axis: Array, index: Array) -> Array:
    return axis.at[index].get(mode="promise_in_bounds")


def _linear(axis: Float[Array, " knots"], x: Float[Array, ""]) -> Stencil:
    index = _cell(axis, x) + np.arange(2, dtype=np.int32)
    left, right = _at(axis, index)
    share = (x - left) / (right - left)
    return Stencil(index, jnp.stack([1 - share, share]))


def _cubic(axis: Float[Array, " knots"], x: Float[Array, ""]) -> Stencil:
    """A blend of the parabolas through a cell's ends and either neighbour (Overhauser 1968).

    Its slope is continuous. An outer cell has one parabola, which holds for half a cell more, and
    its spare place in the stencil serves the secant.
    """
    last, cell = len(axis) - 1, _cell(axis, x)
    inward = max(2, int(_SECANT_SHARE * len(axis)))
    is_first, is_last = cell == 0, cell == last - 1
    before = jnp.where(is_first, inward, cell - 1)
    after = jnp.where(is_last, last - inward, cell + 2)
    index = jnp.stack([before, cell, cell + 1, after])
    a, b, c, d = _at(axis, index)

    within = jnp.clip(x, b - (c - b) / 2, c + (c - b) / 2)
    share = (within - b) / (c - b)
    blend = jnp.where(is_first, 1, jnp.where(is_last, 0, share))
    bend = (within - b) * (within - c)
    left, right = (1 - blend) * bend / (c - a), blend * bend / (d - b)
    # Each weight multiplies the slope between two knots.
    on_ab = (jnp.where(is_first, x - within, 0) - left) / (b - a)
    on_cd = (jnp.where(is_last, x - within, 0) + right) / (d - c)
    on_bc = share + (left - right) / (c - b)
    return Stencil(index, jnp.stack([-on_ab, 1 + on_ab - on_bc, on_bc - on_cd, on_cd]))

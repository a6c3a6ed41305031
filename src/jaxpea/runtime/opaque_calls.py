"""Calls whose derivatives are programs like any other.

Under `grad` alone, JAX would compile each derivative of a `jit` itself, with none of our options
and however little it has to compute. Here the forward pass, the linear map and its transpose are
each a function of their own, and the caller decides how to run it.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

Mask = tuple[bool, ...]


class Runner(NamedTuple):
    """How to `run` a function on a list of arrays, and to find the `shapes` of what it returns."""

    run: Callable[[Any, list[Any]], Any]
    shapes: Callable[[Any, list[Any]], Any]


_call = Primitive("opaque_call")
_call.multiple_results = True


def opaque_call(runner: Runner, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`. Equal functions must be equal objects, to share their programs."""
    leaves, tree = jax.tree.flatten(arguments)
    flat = _OnLeaves(function, tree)
    shapes = runner.shapes(flat, [*map(jax.typeof, leaves)])
    return jax.tree.structure(shapes).unflatten(_call.bind(*leaves, runner=runner, flat=flat))


@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    function: Callable[..., Any]
    tree: Any

    def __call__(self, leaves: Sequence[Array]) -> Any:
        return self.function(*self.tree.unflatten(leaves))


def _merged(mask: Mask, if_true: Sequence[Any], if_false: Sequence[Any]) -> list[Any]:
    sources = iter(if_false), iter(if_true)
    return [next(sources[x]) for x in mask]


def _parted(mask: Mask, values: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    others = (not x for x in mask)
    return [*itertools.compress(values, mask)], [*itertools.compress(values, others)]


@dataclasses.dataclass(frozen=True)
class _Linearised:
    """Returns the results, and the linear map from the `moving` arguments to those that move."""

    flat: _OnLeaves
    moving: Mask

    def __call__(self, causes: list[Array], others: list[Array]) -> tuple[list[Array], Any]:
        def function(causes: list[Array]) -> list[Array]:
            return jax.tree.leaves(self.flat(_merged(self.moving, causes, others)))

        results, linear = jax.linearize(function, causes)
        moves = _depends_on_inputs(jax.make_jaxpr(linear)(causes).jaxpr)
        moves = (
            x and jnp.issubdtype(y.dtype, jnp.floating) for x, y in zip(moves, results, strict=True)
        )
        return results, jax.tree_util.Partial(_Selected(tuple(moves)), linear)


def _depends_on_inputs(jaxpr: Any) -> list[bool]:
    reached = set(jaxpr.invars)
    for step in jaxpr.eqns:
        if any(not isinstance(x, Literal) and x in reached for x in step.invars):
            reached.update(step.outvars)
    return [not isinstance(x, Literal) and x in reached for x in jaxpr.outvars]


@dataclasses.dataclass(frozen=True)
class _Selected:
    """A result that does not move gets None, so that nothing is differentiated by it later."""

    moves: Mask

    def __call__(self, linear: Any, changes: list[Array]) -> list[Array | None]:
        return [x if moves else None for x, moves in zip(linear(changes), self.moves, strict=True)]


def _applied(linear: Any, changes: list[Array]) -> list[Array | None]:
    return linear(changes)


def _jvp(primals: Any, tangents: Any, *, runner: Runner, flat: _OnLeaves) -> tuple[Any, Any]:
    moving = tuple(not isinstance(x, ad.Zero) for x in tangents)
    results, linear = opaque_call(runner, _Linearised(flat, moving), *_parted(moving, primals))
    changes = opaque_call(runner, _applied, linear, _parted(moving, tangents)[0])
    zeros = (ad.Zero(jax.typeof(x).to_tangent_aval()) for x in results)
    return results, [zero if x is None else x for x, zero in zip(changes, zeros, strict=True)]


@dataclasses.dataclass(frozen=True)
class _Transposed:
    """From the cotangents of the `wanted` results to those of the `linear` arguments."""

    flat: _OnLeaves
    linear: Mask
    types: tuple[Any, ...]
    wanted: Mask

    def __call__(self, others: list[Array], cotangents: list[Array]) -> list[Array]:
        def function(changes: list[Array]) -> list[Array]:
            results = jax.tree.leaves(self.flat(_merged(self.linear, changes, others)))
            return _parted(self.wanted, results)[0]

        return jax.linear_transpose(function, [*self.types])(cotangents)[0]


def _transpose(cotangents: Any, *arguments: Any, runner: Runner, flat: _OnLeaves) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    wanted = tuple(not isinstance(x, ad.Zero) for x in cotangents)
    (unknown, others), given = _parted(linear, arguments), _parted(wanted, cotangents)[0]
    if not given:
        return [None] * len(arguments)
    transposed = _Transposed(flat, linear, tuple(x.aval for x in unknown), wanted)
    return _merged(linear, opaque_call(runner, transposed, others, given), [None] * len(others))


@dataclasses.dataclass(frozen=True)
class _Batched:
    flat: _OnLeaves
    axes: tuple[int | None, ...]

    def __call__(self, leaves: list[Array]) -> list[Array]:
        return jax.tree.leaves(jax.vmap(self.flat, ([*self.axes],))(leaves))


def _batch(_: Any, arrays: Any, axes: Any, *, runner: Runner, flat: _OnLeaves) -> tuple[Any, Any]:
    if all(axis is None for axis in axes):
        results = _call.bind(*arrays, runner=runner, flat=flat)
        return results, [None] * len(results)
    results = opaque_call(runner, _Batched(flat, tuple(axes)), [*arrays])
    return results, [0] * len(results)


def _run(*arrays: Any, runner: Runner, flat: _OnLeaves) -> list[Array]:
    return jax.tree.leaves(runner.run(flat, [*arrays]))


def _shapes(*types: Any, runner: Runner, flat: _OnLeaves) -> list[Any]:
    shapes = jax.tree.leaves(runner.shapes(flat, [*types]))
    return [jax.core.ShapedArray(x.shape, x.dtype) for x in shapes]  # pyright: ignore[reportAttributeAccessIssue]


_call.def_impl(_run)
_call.def_abstract_eval(_shapes)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.fancy_primitive_batchers[_call] = _batch
mlir.register_lowering(_call, mlir.lower_fun(_run))

"""A function of one point, which takes in every `vmap` around it and is batched last.

`vmap` traces each loop again several times, and leaves a point's few numbers on the last axis,
where a CPU cannot vectorise. Here each of those numbers becomes a vector over the points. The
interpreter batches the function in its own way. Derivatives and large functions get `vmap`. So does
an accelerator, which runs that as fast and compiles it in a third of the time.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxpea.runtime.jaxprs import all_steps, is_plain
from jaxpea.runtime.kernels.emission import emit, in_lanes
from jaxpea.runtime.kernels.graph import Graph, Node, Unsuitable, ancestors
from jaxpea.runtime.kernels.joining import as_one_kernel
from jaxpea.runtime.kernels.unrolling import Unroller, Value
from jaxpea.runtime.tracers import is_traced
from jaxpea.runtime.xla_options import JOINS_KERNELS

Axes = tuple[tuple[int, tuple[bool, ...]], ...]
"""For each `vmap`, outermost first: its size, and the arguments that it runs over."""

# The points go in blocks that stay in the CPU's cache.
_BLOCK = 128
# The time to compile grows faster than the number of nodes.
_MOST_NODES = 4000

_lanewise = Primitive("lanewise")
_lanewise.multiple_results = True


def lanewise(function: Callable[..., Any], *arguments: Any, fewest: float = 1) -> Any:
    """`function(*arguments)`. What differs between points must be an argument, not closed over.

    With under `fewest` points XLA gets it by `vmap`, which compiles sooner and can look up tables.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if closed.effects:
        return jax.tree.unflatten(
            jax.tree.structure(shapes), jaxpr_as_fun(closed)(*jax.tree.leaves(arguments))
        )
    jaxpr, pairs = closed.jaxpr, list(zip(closed.jaxpr.constvars, closed.consts, strict=True))
    shared, fixed = ({v: x for v, x in pairs if is_traced(x) == kind} for kind in (True, False))
    jaxpr = jaxpr.replace(
        constvars=list(fixed),
        invars=[*shared, *jaxpr.invars],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    results = _lanewise.bind(
        *shared.values(),
        *jax.tree.leaves(arguments),
        jaxpr=ClosedJaxpr(jaxpr, list(fixed.values())),
        shared=len(shared),
        axes=(),
        fewest=fewest,
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _mapped(*arrays: Array, jaxpr: ClosedJaxpr, axes: Axes, **__: Any) -> list[Array]:
    function = jaxpr_as_fun(jaxpr)
    for _, mapped in reversed(axes):
        function = jax.vmap(function, tuple(0 if x else None for x in mapped))
    return function(*arrays)


def _on_cpu(
    *arrays: Array, jaxpr: ClosedJaxpr, shared: int, axes: Axes, fewest: float
) -> list[Array]:
    with contextlib.suppress(Unsuitable):
        if math.prod(size for size, _ in axes) >= fewest:
            return _model_by_model(arrays, jaxpr, shared, axes)
    return _mapped(*arrays, jaxpr=jaxpr, axes=axes)


def _model_by_model(arrays: Any, jaxpr: ClosedJaxpr, shared: int, axes: Axes) -> list[Array]:
    """An axis along which the shared arrays differ is a loop around the kernel."""
    if not any(any(mapped[:shared]) for _, mapped in axes):
        return _in_blocks(arrays, jaxpr, axes)

    def one(rows: list[Array | None]) -> list[Array]:
        chosen = [x if row is None else row for x, row in zip(arrays, rows, strict=True)]
        return _model_by_model(chosen, jaxpr, shared, axes[1:])

    return jax.lax.map(
        one, [x if is_mapped else None for x, is_mapped in zip(arrays, axes[0][1], strict=True)]
    )


def _in_blocks(arrays: Any, jaxpr: ClosedJaxpr, axes: Axes) -> list[Array]:
    sizes = [size for size, _ in axes]
    if not (count := math.prod(sizes)) or not all(map(is_plain, jaxpr.out_avals)):
        raise Unsuitable
    # Rounding to a whole number would magnify the last digit of our own logs and powers.
    writes_out = not any(map(_rounds, all_steps(jaxpr)))
    unroller = Unroller(Graph(_MOST_NODES, writes_out=writes_out))
    blocks = math.ceil(count / _BLOCK)
    lanes = min(count, -(-count // (8 * blocks)) * 8)
    inputs, columns = [], {}
    for i, (x, aval) in enumerate(zip(arrays, jaxpr.in_avals, strict=True)):
        if not any(present := [mapped[i] for _, mapped in axes]):
            inputs.append(Value(unroller.graph, aval, shared=x))
            continue
        if not is_plain(aval):
            raise Unsuitable(aval)
        x = jnp.expand_dims(x, np.flatnonzero(np.logical_not(present)).tolist())
        x = jnp.broadcast_to(x, (*sizes, *aval.shape)).reshape(count, *aval.shape)
        x = jnp.concatenate([x, x[: blocks * lanes - count]]).reshape(blocks, lanes, *aval.shape)
        columns[node := Node("variable", (), aval.dtype)] = jnp.moveaxis(x, 1, -1)
        inputs.append(Value(unroller.graph, aval, node=node))
    outputs = unroller.run(jaxpr, inputs)
    tables = [x.node is not None and x.shared is None for x in outputs]
    wanted = [
        [x.node] if table else list(x.entries.flat)
        for x, table in zip(outputs, tables, strict=True)
    ]

    entries = [x for part in wanted for x in part]
    used = ancestors(entries, lambda _: False)
    columns = {node: columns[node] for node in used if node in columns}
    common = {node: jnp.asarray(node.detail) for node in used if node.operation == "shared"}

    def kernel(shared: list[Array], rows: list[Array]) -> list[Array]:
        def block(_: None, row: list[Array]) -> tuple[None, list[Array]]:
            given = dict(zip([*common, *columns], [*shared, *row], strict=True))
            return None, [in_lanes(x, lanes) for x in emit(entries, given, lanes)]

        return jax.lax.scan(block, None, rows, length=blocks)[1]

    given = [*common.values()], [*columns.values()]
    flat, results = iter(as_one_kernel(kernel, *given) if JOINS_KERNELS else kernel(*given)), []
    for part, aval in zip(wanted, jaxpr.out_avals, strict=True):
        parts = [jnp.moveaxis(next(flat), -1, 1) for _ in part]
        x = jnp.stack(parts, axis=-1) if parts else jnp.zeros(0, aval.dtype)
        results.append(x.reshape(blocks * lanes, *aval.shape)[:count].reshape(*sizes, *aval.shape))
    return results


def _rounds(step: Any) -> bool:
    if step.primitive.name != "convert_element_type":
        return step.primitive.name == "floor"
    return jnp.issubdtype(step.invars[0].aval.dtype, jnp.floating) and jnp.issubdtype(
        step.outvars[0].aval.dtype, jnp.integer
    )


def _shapes(*_: Any, jaxpr: ClosedJaxpr, axes: Axes, **__: Any) -> list[Any]:
    sizes = [size for size, _ in axes]
    return [x.update(shape=(*sizes, *x.shape), weak_type=False) for x in jaxpr.out_avals]


def _batched(
    axis: Any, arrays: Any, dimensions: Any, *, axes: Axes, **options: Any
) -> tuple[Any, list[Any]]:
    if all(d is None for d in dimensions):
        results = _lanewise.bind(*arrays, axes=axes, **options)
        return results, [None] * len(results)
    pairs = list(zip(arrays, dimensions, strict=True))
    results = _lanewise.bind(
        *(x if d is None else jnp.moveaxis(x, d, 0) for x, d in pairs),
        axes=((axis.size, tuple(d is not None for d in dimensions)), *axes),
        **options,
    )
    return results, [0] * len(results)


def _jvp(primals: Any, tangents: Any, **options: Any) -> tuple[Any, Any]:
    moves = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def function(moving: dict[int, Any]) -> list[Array]:
        return _mapped(*(dict(enumerate(primals)) | moving).values(), **options)

    return jax.jvp(function, ({i: primals[i] for i in moves},), (moves,))


_lanewise.def_impl(_mapped)
# From JAX 0.12, some operations must be expanded before lowering, and so must what holds them.
_lanewise.to_lojax = _mapped  # pyright: ignore
_lanewise.def_abstract_eval(_shapes)
batching.fancy_primitive_batchers[_lanewise] = _batched
ad.primitive_jvps[_lanewise] = _jvp
mlir.register_lowering(_lanewise, mlir.lower_fun(_mapped))
mlir.register_lowering(_lanewise, mlir.lower_fun(_on_cpu), platform="cpu")

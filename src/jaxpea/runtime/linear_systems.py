"""Solving linear systems is one operation, so that the interpreter can call LAPACK for it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

Method = Callable[[Array, Array], Array]

SOLVE = Primitive("solve")


def solved_by(
    method: Method, matrix: Float[Array, "*batch n n"], columns: Float[Array, "*batch n k"]
) -> Float[Array, "*batch n k"]:
    """X with `matrix` X = `columns`. XLA runs the `method`, which must take batches.

    X is all NaN unless both it and the matrix are finite, since methods differ in those cases.
    """
    dtype = jnp.result_type(matrix, columns)
    return SOLVE.bind(matrix.astype(dtype), columns.astype(dtype), method=method)


def program_of(step: Any) -> Any:
    """What XLA would run for the step."""
    types = (var.aval for var in step.invars)
    return jax.make_jaxpr(functools.partial(_solved, **step.params))(*types)


@functools.partial(jax.jit, static_argnames="method")
def _solved(matrix: Array, columns: Array, *, method: Method) -> Array:
    x = method(matrix, columns)
    is_sound = jnp.isfinite(matrix).all(axis=(-2, -1)) & jnp.isfinite(x).all(axis=(-2, -1))
    return jnp.where(is_sound[..., None, None], x, jnp.nan)


def _batched(arrays: Any, axes: Any, *, method: Method) -> tuple[Array, int]:
    """The axes of a batch stay in front, where NumPy's routine expects them."""
    pairs = list(zip(arrays, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    return SOLVE.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs), method=method), 0


def _jvp(primals: Any, tangents: Any, *, method: Method) -> tuple[Array, Array]:
    x = SOLVE.bind(*primals, method=method)
    of_matrix, of_columns = map(ad.instantiate_zeros, tangents)
    change = of_columns - jnp.matmul(of_matrix, x, precision="highest")
    return x, SOLVE.bind(primals[0], change, method=method)


SOLVE.def_impl(_solved)
SOLVE.def_abstract_eval(lambda _, columns, method: columns.update(weak_type=False))
batching.primitive_batchers[SOLVE] = _batched
ad.primitive_jvps[SOLVE] = _jvp
mlir.register_lowering(SOLVE, mlir.lower_fun(_solved, multiple_results=False))

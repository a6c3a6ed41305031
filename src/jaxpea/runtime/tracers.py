"""Whether values are known, or hidden by a transformation."""

import contextlib
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state


def is_traced(tree: Any) -> bool:
    """Whether values are hidden by `jit`, `vmap` or `grad`, so that they cannot be checked."""
    kinds = set(map(type, jax.tree_util.tree_leaves(tree)))
    return any(issubclass(kind, jax.core.Tracer) for kind in kinds)  # pyright: ignore[reportAttributeAccessIssue]


def constant(tree: Any) -> Any:
    """Without its derivatives. Under `grad` alone, its values are then known."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def is_staged(values: Any = None) -> bool:
    """Whether a call on these values would be traced: they are, or it stands inside a `jit`."""
    is_transformed = get_opaque_trace_state() != _UNTRANSFORMED
    return is_traced(values) or (is_transformed and is_traced(_any_result()))


def at_once() -> contextlib.AbstractContextManager[Any]:
    """Within it, calls on known values give known results, also inside a `jit`."""
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


@jax.jit
def _any_result() -> int:
    return 0


with at_once():
    _UNTRANSFORMED = get_opaque_trace_state()

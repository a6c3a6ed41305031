"""Whether values are known, or hidden by a transformation."""

from typing import Any

import jax


def is_traced(tree: Any) -> bool:
    """Whether values are hidden by `jit`, `vmap` or `grad`, so that they cannot be checked."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))  # pyright: ignore[reportAttributeAccessIssue]


def constant(tree: Any) -> Any:
    """Without its derivatives. Under `grad` alone, its values are then known."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def is_staged(values: Any = None) -> bool:
    """Whether a call on these values would be traced: they are, or it stands inside a `jit`."""
    return is_traced(values) or is_traced(_any_result())


@jax.jit
def _any_result() -> int:
    return 0

"""Run a loop of small operations on a CPU as one kernel.

XLA otherwise launches each operation on its own and passes some to other threads, which costs as
much as their arithmetic. It joins the very smallest loops itself, by the marks that are set here.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

# XLA hands other operations, and larger arrays, to libraries that such a kernel cannot call.
_PLAIN = frozenset(
    """
    abs add add_any and broadcast_in_dim clamp concatenate cond convert_element_type copy cos
    custom_jvp_call div dynamic_slice eq erf exp expm1 gather ge gt integer_pow iota is_finite jit
    le log log1p logistic lt max min mul ne neg not or pad pow reduce_and reduce_max reduce_min
    reduce_or reduce_sum rem reshape rsqrt scan select_n sign sin slice split sqrt square squeeze
    stack stop_gradient sub tanh transpose unstack while
    """.split()  # noqa: SIM905
)
_LARGEST = 4000


def in_one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """`loop(*arguments)`. It is compiled as usual unless all that it does is plain and small."""
    joined = jax.jit(loop)
    if not _is_plain(joined.trace(*arguments).jaxpr.jaxpr):
        return joined(*arguments)
    return _marked(joined(*arguments))


def as_one_kernel(loop: Callable[..., Any], *arguments: Any) -> Any:
    """For use in a lowering rule, on a loop that is plain and closes over no array."""

    def kernel(*arguments: Any) -> Any:
        # XLA aborts on an argument that it finds to be unused.
        return loop(*arguments), [x.ravel()[:1] for x in jax.tree.leaves(arguments)]

    # It would also move a constant argument inside, which leaves that one unused.
    return _marked(jax.jit(kernel)(*jax.lax.optimization_barrier(arguments))[0])


def _marked(results: Any) -> Any:
    """Marking one result marks the call that made it."""
    (first, *others), tree = jax.tree.flatten(results)
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return tree.unflatten([first, *others])


def _is_plain(jaxpr: Jaxpr) -> bool:
    return all(
        step.primitive.name in _PLAIN
        and all(map(_is_plain, jaxprs_in_params(step.params)))
        and not (step.primitive.name.startswith("reduce") and _size(step.invars[0]) > _LARGEST)
        for step in jaxpr.eqns
    )


def _size(variable: Any) -> int:
    return variable.aval.size

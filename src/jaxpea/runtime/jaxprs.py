"""What the readers of JAX's traced programs need to know, in every version of JAX."""

import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
COPIES = frozenset({"copy", "device_put", "name", "optimization_barrier", "stop_gradient"})
"""The operations that return their arguments."""

_TYPES = frozenset(
    map(np.dtype, ["bool", "int8", "int32", "uint32", "int64", "float32", "float64"])
)
# These parameters give hints to the compiler, or repeat what the types of the step say.
_HINTS = frozenset(
    """
    sharding out_sharding memory_space unroll unique_indices indices_are_sorted use_magma
    shape new_sizes dtype new_dtype index_dtype weak_type preferred_element_type
    num_consts num_carry ft_in ft_out
    """.split()  # noqa: SIM905
)
# These change nothing as long as their values pass the test.
_USUAL: dict[str, Callable[[Any, Any], bool]] = {
    "branches_platforms": lambda *_: True,  # The branch's index comes from `platform_index`.
    "conjugate_a": lambda _, step: step.invars[0].aval.dtype.kind != "c",
    "is_stable": lambda x, step: x or len(step.invars) == 1,
    "pivoting": lambda x, _: not x,
    "precision": lambda x, _: isinstance(x, tuple | jax.lax.Precision),
    "rounding_method": lambda x, _: x.name == "TO_NEAREST_EVEN",
    "sort_eigenvalues": lambda x, _: x,
    "subset_by_index": lambda x, step: tuple(x) == (0, step.invars[0].aval.shape[-1]),
    "update_consts": lambda x, _: not x,
    "update_jaxpr": lambda _, step: step.primitive.name == "scatter-add",
}
_MODES = "CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"


def options_for(rule: Callable[..., Any] | None, step: Any) -> dict[str, Any] | None:
    """The parameters of the step that the rule declares, as its keyword-only arguments.

    None if the step has another that may bear on its result: it is then for XLA. A parameter whose
    value is None has not been set, which is how newer versions of JAX bring in theirs.
    """
    wanted, given = _keywords(rule), step.params
    for name, value in given.items():
        if value is None or name in _HINTS:
            continue
        if name == "mode" and getattr(value, "name", None) not in _MODES:
            return None
        if not (name in wanted or (name in _USUAL and _USUAL[name](value, step))):
            return None
    return {name: given[name] for name in wanted} if given.keys() >= wanted.keys() else None


@functools.cache
def _keywords(rule: Callable[..., Any] | None) -> dict[str, None]:
    found = inspect.signature(rule).parameters.values() if rule else ()
    return dict.fromkeys(x.name for x in found if x.kind is x.KEYWORD_ONLY)


def is_plain(aval: Any) -> bool:
    """Whether it is an array of the usual numbers: not complex, say, and no random key."""
    return isinstance(aval, jax.core.ShapedArray) and aval.dtype in _TYPES  # pyright: ignore[reportAttributeAccessIssue]


def called(step: Any) -> Any:
    """The program that the step runs, if that is all that it does. Otherwise None."""
    return step.params.get(_CALLS.get(step.primitive.name))


def all_steps(jaxpr: Any) -> Iterator[Any]:
    """Those of the program, and those inside its calls, loops and branches."""
    for step in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield step
        yield from inner_steps(step)


def inner_steps(step: Any) -> Iterator[Any]:
    for inner in jaxprs_in_params(step.params):
        yield from all_steps(inner)


def scan_counts(step: Any) -> tuple[int, int]:
    """The numbers of a scan's fixed and carried arguments. Only a series has one axis more."""
    body = step.params["jaxpr"]
    given, carried = (
        sum(var.aval.ndim == own.ndim for var, own in zip(*pair, strict=True))
        for pair in ((step.invars, body.in_avals), (step.outvars, body.out_avals))
    )
    return given - carried, carried

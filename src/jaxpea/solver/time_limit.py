"""The option `time_limit` of the functions that solve."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ParamSpec, TypeVar

import jax

from jaxpea.errors import InputError
from jaxpea.runtime import constant, deadline, is_staged, is_traced

P = ParamSpec("P")
R = TypeVar("R")


def within_time_limit(function: Callable[P, R]) -> Callable[P, R]:
    """Run the whole of a function under the deadline that its keyword `time_limit` sets."""

    @functools.wraps(function)
    def limited(*args: P.args, **kwargs: P.kwargs) -> R:
        seconds: Any = kwargs.get("time_limit")
        with deadline.within(seconds):
            if seconds is not None and is_staged(constant(list(_tracers((args, kwargs))))):
                raise InputError(
                    "No clock can be read under jit or vmap. Leave `time_limit` out, and bound "
                    "the work with iteration=pea.Newton(max_steps=...)."
                )
            return function(*args, **kwargs)

    return limited


def is_limited() -> bool:
    return deadline.seconds_left() < float("inf")


def _tracers(tree: Any) -> Iterator[Any]:
    """JAX cannot flatten a dict whose keys do not sort, such as formulas beside functions."""
    for leaf in jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Mapping)):
        if isinstance(leaf, Mapping):
            yield from _tracers(list(leaf.values()))
        elif is_traced(leaf):
            yield leaf

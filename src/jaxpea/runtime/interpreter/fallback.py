"""An operation that has no rule in NumPy is compiled by itself."""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import jaxprs_in_params

from jaxpea.runtime.interpreter.arithmetic import flushed
from jaxpea.runtime.interpreter.factoring import Declined


class ByXla:
    def __init__(self, primitive: Any, parameters: dict[str, Any]) -> None:
        self._primitive, self._parameters = primitive, parameters

    @functools.cached_property
    def _program(self) -> Callable[..., Any]:
        return _jitted(self._primitive, **self._parameters)

    def __call__(self, *arrays: Any) -> Any:
        with np.errstate(under="ignore"):
            return flushed(jax.tree.map(np.asarray, self._program(*arrays)))

    def __reduce__(self) -> tuple[Any, ...]:
        name = self._primitive.name
        if _public(name) is not self._primitive or list(jaxprs_in_params(self._parameters)):
            raise pickle.PicklingError(f"{name} has no public name, or holds a program.")
        return _by_name, (name, self._parameters)


def or_by_xla(rule: Callable[..., Any], by_xla: ByXla, *arrays: Any) -> Any:
    try:
        return rule(*arrays)
    except Declined:
        return by_xla(*arrays)


@functools.lru_cache(256)
def _jitted(primitive: Any, /, **parameters: Any) -> Callable[..., Any]:
    """Equal operations share their compiled programs."""
    return jax.jit(functools.partial(primitive.bind, **primitive.get_bind_params(parameters)))


def _public(name: str) -> Any:
    return getattr(jax.lax, f"{name}_p", None) or getattr(jax.lax.linalg, f"{name}_p", None)


def _by_name(name: str, parameters: dict[str, Any]) -> ByXla:
    return ByXla(_public(name), parameters)

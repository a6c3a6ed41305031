"""Turn what a user passes into arrays, and arrays into what a user's functions read."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.arrays import is_traced, real
from jaxpea.equilibrium.names import Namespace
from jaxpea.errors import InputError


def read_array(role: str, value: Any, shape: tuple[int, ...] | None = None) -> Any:
    """Finite real numbers, in NumPy unless they are traced."""
    library = jnp if is_traced(value) else np
    try:
        array = library.asarray(value)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{role} must be a real number or an array of them, not {value!r}.")
    if library is np and not np.isfinite(array).all():
        raise InputError(f"{role} is {value}. It must be finite.")
    if shape is not None:
        try:
            array = library.broadcast_to(array, shape)
        except ValueError:
            raise InputError(f"{role} must have shape {shape}, not {array.shape}.") from None
    return array.astype(real())


def read_positive(role: str, value: Any, shape: tuple[int, ...] = (), *, zero: bool = False) -> Any:
    array = read_array(role, value, shape)
    if not is_traced(array) and not np.all(array >= 0 if zero else array > 0):
        raise InputError(f"{role} must be {'at least 0' if zero else 'positive'}, not {value!r}.")
    return array


def read_dict(role: str, value: Any) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping) or not all(isinstance(name, str) for name in value):
        raise InputError(f"`{role}` must be a dict from names to values, not {value!r}.")
    return dict(value)


def read_range(role: str, value: Any, shape: tuple[int, ...] | None = None) -> tuple[Any, Any]:
    try:
        low, high = value
    except (TypeError, ValueError):
        raise InputError(f"{role} must be a pair (low, high), not {value!r}.") from None
    low, high = (read_array(role, end, shape) for end in (low, high))
    if not is_traced((low, high)) and not np.all(low < high):
        raise InputError(f"{role} must have low < high, not {value!r}.")
    return low, high


def read_matrices(role: str, value: Any) -> Any:
    """A stack of matrices. A number is a 1×1 matrix, and one matrix is a stack of one."""
    array = read_array(f"`{role}`", value)
    if array.ndim > 3:
        raise InputError(f"`{role}` must be a list of matrices, not of shape {array.shape}.")
    return (
        array.reshape(array.size, 1, 1) if array.ndim < 2 else array.reshape(-1, *array.shape[-2:])
    )


class Lookup(Mapping[str, Array]):
    """Values that are fetched, and so seen to be wanted, only when they are read."""

    def __init__(self, names: tuple[str, ...], fetch: Callable[[str], Array]) -> None:
        self._names, self._fetch = names, fetch

    def __getitem__(self, name: str) -> Array:
        return self._fetch(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Forecasts:
    """`forecast[j].y` is the forecast of y, j periods ahead."""

    def __init__(self, names: tuple[str, ...], fetch: Callable[[str, int], Array]) -> None:
        self._names, self._fetch = names, fetch

    @classmethod
    def of(cls, values: Mapping[str, Array]) -> "Forecasts":
        def fetch(name: str, lead: int) -> Array:
            if lead > len(values[name]):
                raise InputError(
                    f"The law reads forecasts of '{name}' up to {len(values[name])} periods "
                    f"ahead, so there is none for {lead}."
                )
            return values[name][lead - 1]

        return cls(tuple(values), fetch)

    def __getitem__(self, lead: int) -> Namespace:
        if not isinstance(lead, numbers.Integral) or lead < 1:
            raise InputError(
                f"Forecasts count periods ahead from 1, as in forecast[1].y, not {lead!r}."
            )
        return Namespace("variable", Lookup(self._names, lambda n: self._fetch(n, int(lead))))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise InputError(f"Say how far ahead a forecast looks, as in forecast[1].{name}.")

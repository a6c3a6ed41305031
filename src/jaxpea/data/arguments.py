"""Turn what a user passes into checked arrays."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.errors import InputError
from jaxpea.numerics.arrays import real
from jaxpea.runtime import is_traced


def read_array(
    role: str, value: Any, shape: tuple[int, ...] | None = None, *, dtype: Any = None
) -> Any:
    """Finite numbers, in NumPy unless they are traced. By default in the precision in force."""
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
    return array.astype(dtype or real())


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

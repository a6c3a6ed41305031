"""Vector noise with mean zero, held as a parameter so that it can change without compiling."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.data.arguments import read_array, read_positive
from jaxpea.equilibrium.shocks import Normal, Uniform
from jaxpea.errors import InputError
from jaxpea.runtime import is_traced


def read_white_noise(role: str, shock: Any, size: int) -> tuple[type, Any]:
    """The kind of a shock, and its covariance matrix."""
    shock = Normal() if shock is None else shock
    if not isinstance(shock, Normal | Uniform):
        raise InputError(
            f"`{role}` must be pea.Normal(...) or pea.Uniform(...), not {shock!r}. It is "
            "independent over time."
        )
    if any(callable(getattr(shock, field.name)) for field in dataclasses.fields(shock)):
        raise InputError(f"`{role}` takes numbers here, not functions of the parameters.")
    if isinstance(shock, Uniform):
        low, high = (
            read_array(f"A bound of `{role}`", x, (size,)) for x in (shock.low, shock.high)
        )
        mean = low + high
        std = read_positive(f"The width of `{role}`", high - low, (size,), zero=True) / 12**0.5
        covariance = std**2 * np.eye(size)
    else:
        mean = read_array(f"The mean of `{role}`", shock.mean)
        covariance = _covariance(role, shock, size)
    if not is_traced(mean) and np.any(mean != 0):
        raise InputError(f"`{role}` must have mean zero. Move its mean into the other terms.")
    return Uniform if isinstance(shock, Uniform) else Normal, covariance


def _covariance(role: str, shock: Normal, size: int) -> Any:
    if shock.cov is None:
        std = 1.0 if shock.std is None else shock.std
        return read_positive(f"The std of `{role}`", std, (size,), zero=True) ** 2 * np.eye(size)
    if shock.std is not None:
        raise InputError(f"`{role}`: give `std` or `cov`, not both.")
    return read_covariance(f"The cov of `{role}`", shock.cov, size, singular=True)


def read_covariance(role: str, value: Any, size: int, *, singular: bool = False) -> Any:
    """A matrix, or its diagonal."""
    matrix = read_array(role, value)
    if matrix.ndim < 2:
        matrix = read_array(role, matrix, (size,)) * np.eye(size, dtype=matrix.dtype)
    if matrix.shape != (size, size):
        raise InputError(f"{role} must have shape {(size, size)}, not {matrix.shape}.")
    if not is_traced(matrix):
        least = np.linalg.eigvalsh(matrix)[0] + singular * (1e-7 * abs(matrix).max() + 1e-30)
        if least <= 0 or abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
            raise InputError(f"{role} must be symmetric and positive {'semi-' * singular}definite.")
    return matrix


@functools.cache
def white_noise(kind: type, parameter: str) -> Normal | Uniform:
    """The shock whose covariance is a parameter. It is one object, so programs are shared."""
    if kind is Normal:
        return Normal(cov=lambda p: p[parameter])

    def reach(p: Any) -> Any:
        return jnp.sqrt(3 * jnp.diag(p[parameter]))

    return Uniform(low=lambda p: -reach(p), high=reach)

"""The beliefs and the moment matrix with which agents start."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.errors import InputError, listing
from jaxpea.learning.environment import Coefficients, Environment
from jaxpea.learning.scalars import real_number
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled, is_traced
from jaxpea.solver.solution import Solution

_DISTANCE = 0.5


def starting_coefficients(
    environment: Environment, beliefs: Any, offset: Any, distance: Any
) -> Coefficients:
    if sum(choice is not None for choice in (beliefs, offset, distance)) > 1:
        raise InputError("Give only one of `beliefs`, `offset` and `distance`.")
    if isinstance(beliefs, Solution):
        if not is_traced(beliefs.status) and np.ndim(beliefs.status) == 0 and not beliefs.converged:
            raise InputError(f"`beliefs` is a failed solve. {beliefs.message}")
        coefficients = environment.from_solution(beliefs)
    elif beliefs is not None:
        coefficients = _from_plain(environment, _read(environment, beliefs))
    else:
        share = 0.0 if offset is None else real_number("offset", offset)
        length = _DISTANCE if distance is None else real_number("distance", distance)
        if not is_traced(length) and length < 0:
            raise InputError(f"`distance` must be zero or positive, not {distance}.")
        coefficients = _displaced(environment, share, length if offset is None else 0.0)
    if (
        not is_traced(coefficients)
        and not np.isfinite(coefficients).all()
        and not environment.status
    ):
        raise InputError(
            "These starting beliefs are undefined at the fixed point's states, or no such beliefs "
            "exist. Give the coefficients as `beliefs`."
        )
    return coefficients


@compiled()
def _displaced(environment: Environment, offset: Any, distance: Any) -> Coefficients:
    upward = environment.upward()
    length = jnp.where(distance == 0, 1, environment.size(upward))
    change = offset * environment.proportional() + distance / length * upward
    return environment.fixed_point.coefficients + change


@compiled()
def _from_plain(environment: Environment, given: dict[str, Array]) -> Coefficients:
    """Forecasts that are not named stay at the fixed point."""
    named = environment.plain(environment.fixed_point.coefficients) | given
    regimes, terms = len(environment.moments), len(environment.basis.matrix)
    columns = [named[name].reshape(regimes, -1, terms) for name in environment.learned.names]
    return environment.from_plain(jnp.concatenate(columns, axis=1).mT)


def _read(environment: Environment, beliefs: Any) -> dict[str, Array]:
    learned = environment.learned
    if not isinstance(beliefs, Mapping):
        if len(learned.names) > 1:
            raise InputError(
                f"`beliefs` must be a dict from {listing(learned.names)} to coefficients."
            )
        beliefs = dict.fromkeys(learned.names, beliefs)
    learned.check("forecast", beliefs)
    regimes, terms = len(environment.moments), len(environment.basis.matrix)
    given = {}
    for name, value in beliefs.items():
        shape = (regimes,) * (regimes > 1) + learned.shape[name] + (terms,)
        array = _array(f"`beliefs` for '{name}'", value)
        fits = array.ndim <= len(shape) and array.shape == shape[len(shape) - array.ndim :]
        if not fits or (array.ndim == 0 and terms > 1):
            names = "" if is_traced(environment) else f", for {listing(environment.terms())}"
            raise InputError(
                f"`beliefs` for '{name}' has shape {array.shape}, and needs shape {shape}: "
                f"{terms} coefficients on the last axis{names}."
            )
        given[name] = (jnp if is_traced(array) else np).broadcast_to(array, shape)
    return given


def starting_moments(environment: Environment, moments: Any) -> Array:
    if moments is None:
        return environment.moments
    terms, matrix = len(environment.basis.matrix), _array("`moments`", moments)
    if matrix.ndim == 0:
        matrix = real_number("moments", moments, 0) * np.eye(terms, dtype=real())
    if matrix.shape != (terms, terms):
        raise InputError(
            f"`moments` must be a number, or a matrix of shape {(terms, terms)} with a row for "
            f"each term, not of shape {matrix.shape}."
        )
    if not is_traced(matrix) and not (
        np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix).min() > 0
    ):
        raise InputError("`moments` must be symmetric and positive definite.")
    return _from_plain_moments(environment, matrix)


@compiled()
def _from_plain_moments(environment: Environment, moments: Array) -> Array:
    return environment.from_plain_moments(moments)


def _array(place: str, value: Any) -> Any:
    if is_traced(value):
        return jnp.asarray(value, float)
    try:
        array = np.asarray(jax.device_get(value), real())
    except (TypeError, ValueError):
        raise InputError(f"{place} must be numbers, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{place} must be finite.")
    return array

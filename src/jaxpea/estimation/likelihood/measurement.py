"""Measurement errors, as parameters `stderr.NAME` and `corr.NAME.NAME` beside the model's own.

`cov.NAME.NAME` is a covariance that a file states, and that stays while the sizes move.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.data.arguments import read_array, read_dict
from jaxpea.data.observation import Observation
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing, unknown
from jaxpea.estimation.likelihood.history import History
from jaxpea.runtime import is_traced

# A free error of no given size starts at this share of its series' standard deviation.
_FIRST_SHARE = 0.3


def read_errors(
    file: Observation,
    history: History,
    given: Mapping[str, Any] | None,
    free: Iterable[str] = (),
    values: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """By parameter: the file's, then those `given` by observable, then any among the `values`."""
    names, values = history.names, values or {}
    for name in (given := read_dict("measurement_errors", given)):
        if name not in names:
            raise InputError(f"In `measurement_errors`: {unknown('observable', name, names)}")
    stated = {f"stderr.{name}": x for name, x in (dict(file.errors) | given).items()}
    stated |= {f"corr.{a}.{b}": x for a, b, x in file.error_correlations}
    stated |= values
    errors = {}
    for name, series in zip(names, history.values.T, strict=True):
        if (key := f"stderr.{name}") in free and not stated.get(key):
            errors[key] = _FIRST_SHARE * np.nanstd(series)
        elif key in stated:
            errors[key] = _size(key, stated[key])
    for key in (f"corr.{a}.{b}" for a in names for b in names if a != b):
        if key in stated or key in free:
            errors[key] = stated.get(key, 0.0)
    for a, b, covariance in file.error_covariances:
        if {a, b} <= {*names} and not errors.keys() & {f"corr.{a}.{b}", f"corr.{b}.{a}"}:
            errors[f"cov.{a}.{b}"] = covariance
    return errors


def _size(key: str, value: Any) -> Any:
    size = read_array(f"The measurement error '{key}'", value, dtype=float)
    if size.shape or not (is_traced(size) or 0 <= size < np.inf):
        raise InputError(f"The measurement error '{key}' needs one size, of zero or more.")
    return size


def covariance_of(errors: Mapping[str, Any], names: tuple[str, ...]) -> Float[Array, "m m"]:
    xp: Any = jnp if is_traced(dict(errors)) else np

    def matrix(kind: str) -> Any:
        def entry(a: str, b: str) -> Any:
            return errors.get(f"{kind}.{a}.{b}", errors.get(f"{kind}.{b}.{a}", 0.0))

        return xp.array([[entry(a, b) for b in names] for a in names])

    stds = xp.array([errors.get(f"stderr.{name}", 0.0) for name in names])
    return xp.outer(stds, stds) * (xp.eye(len(names)) + matrix("corr")) + matrix("cov")


def require_enough_shocks(
    structure: Structure, history: History, errors: Mapping[str, Any]
) -> None:
    sizes = {name: errors.get(f"stderr.{name}", 0) for name in history.names}
    exact = np.array([not is_traced(x) and x == 0 for x in sizes.values()])
    seen = np.ones((1, 1), bool) if is_traced(history.values) else ~np.isnan(history.values)
    # In the first period the states are uncertain too, so that a stock may be seen beside its flow.
    seen = np.asarray(seen)[min(1, len(seen) - 1) :]
    if (count := (seen & exact).sum(axis=1).max()) > (shocks := structure.shocks.size):
        names = np.array(history.names)[exact].tolist()
        raise InputError(
            f"Too few shocks: {count} series ({listing(names)}) are observed without error, and "
            f"the model has {shocks} shock{'s' * (shocks != 1)}, so the data have no likelihood "
            f"(stochastic singularity). Drop {count - shocks} of the series, or give as many a "
            "measurement error, in `measurement_errors` or with --measurement-error NAME=SIZE."
        )

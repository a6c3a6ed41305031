"""Check an option that is one real number, and may be traced."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxpea.errors import InputError
from jaxpea.runtime import is_traced


def real_number(name: str, value: Any, above: float = -math.inf, below: float = math.inf) -> Any:
    """`value` as a float strictly between the bounds. A traced one is NaN outside them."""
    if is_traced(value) and getattr(value, "shape", None) == ():
        return jnp.where((value > above) & (value < below), value, jnp.nan).astype(float)
    array = np.asarray(value if np.isscalar(value) or np.shape(value) == () else None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"`{name}` must be one number, not {value!r}. For many, use jax.vmap.")
    if not above < float(array) < below:
        limits = [f"above {above:g}"] * (above > -math.inf) + [f"below {below:g}"] * (
            below < math.inf
        )
        raise InputError(f"`{name}` must be {' and '.join(limits) or 'finite'}, not {value}.")
    return float(array)

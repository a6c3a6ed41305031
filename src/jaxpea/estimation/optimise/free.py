"""The parameters that a search may move: their names, bounds and starting values."""

import math
import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.model import Model, Settings
from jaxpea.equilibrium.selection import Selection, selectable
from jaxpea.errors import InputError, require_count, unknown
from jaxpea.estimation.optimise.least_squares import Box, typical
from jaxpea.numerics.arrays import real
from jaxpea.runtime import is_traced

Free = str | Iterable[str] | Mapping[str, tuple[float | None, float | None] | None]
Starts = int | Mapping[str, Any] | None

_SUPPORTS = dict(beta_pdf=(0.0, 1.0), gamma_pdf=(0.0, math.inf), weibull_pdf=(0.0, math.inf))
_SUPPORTS |= {f"inv_gamma{n}_pdf": (0.0, math.inf) for n in ("", "1", "2")}


class Freedom(NamedTuple):
    """`names` are those of `selection`, followed by any that the model itself does not have."""

    names: tuple[str, ...]
    selection: Selection
    box: Box
    starts: Float[Array, "starts p"]


def read_free(
    model: Model,
    settings: Settings,
    free: Free,
    starts: Starts,
    others: Mapping[str, float] | None = None,
) -> Freedom:
    """`others` gives the starting values of parameters that the model does not hold."""
    layout, others = model._structure.parameters, others or {}
    free = [free] if isinstance(free, str) else free
    if not isinstance(free, Iterable) or not (free := _bounds_by_name(free)):
        raise InputError("`free` must name the parameters to move, such as ['beta', 'rho'].")
    for name in free:
        if name not in others and name not in selectable(layout):
            raise InputError(unknown("parameter", name, [*selectable(layout), *others]))
    selection = Selection.of(layout, (name for name in free if name not in others))
    names = selection.names + tuple(name for name in free if name in others)
    low, high = np.transpose([_bounds(model, name, free[name]) for name in names]).astype(real())
    own = selection.out_of(resolve_parameters(model._structure, settings))
    start = jnp.concatenate([own, jnp.array([others[n] for n in names if n in others], float)])
    every = _starts(names, start, low, high, starts)
    for i, name in enumerate(() if is_traced(every) else names):
        for value in np.asarray(every)[:, i]:
            if not low[i] <= value <= high[i]:
                raise InputError(
                    f"'{name}' starts at {value:g}, outside its bounds ({low[i]:g}, {high[i]:g}). "
                    "Give it a value between them, in `parameters` or with --set."
                )
    return Freedom(names, selection, Box(jnp.asarray(low), jnp.asarray(high)), every)


def _bounds_by_name(free: Iterable[str]) -> dict[str, Any]:
    return dict(free) if isinstance(free, Mapping) else dict.fromkeys(free)


def _bounds(model: Model, name: str, given: Any) -> tuple[float, float]:
    """Those given, or else a .mod file's, or else those that the kind of parameter implies."""
    low, high = (-1.0, 1.0) if name.startswith("corr.") else (-math.inf, math.inf)
    low = 0.0 if name.startswith("stderr.") or name == "shock_scale" else low
    if row := getattr(model, "estimated_params", {}).get(name):
        low, high = _SUPPORTS.get(row.prior, (low, high))
        low, high = (low if row.low is None else row.low), (high if row.high is None else row.high)
    try:
        ends = (None, None) if given is None else given
        low, high = (d if x is None else float(x) for x, d in zip(ends, (low, high), strict=True))
    except (TypeError, ValueError):
        low = math.nan
    if not low < high:
        raise InputError(
            f"The bounds of '{name}' must be a pair (low, high), not {given or (low, high)!r}. "
            "Starting values go in `parameters`."
        )
    return low, high


def _starts(
    names: tuple[str, ...], start: Array, low: np.ndarray, high: np.ndarray, starts: Starts
) -> Array:
    if starts is None:
        return start[None]
    if isinstance(starts, numbers.Integral):
        from scipy.stats import qmc

        require_count("starts", starts)
        unit = qmc.Sobol(len(names), rng=0).random_base2(int(starts).bit_length())[
            : int(starts) - 1
        ]
        bounded, near = np.isfinite(high - low), 0.3 * typical(start)
        left = jnp.where(bounded, low, jnp.maximum(low, start - near))
        right = jnp.where(bounded, high, jnp.minimum(high, start + near))
        return jnp.vstack([start, left + (right - left) * (0.05 + 0.9 * unit)])
    if not isinstance(starts, Mapping):
        raise InputError(f"`starts` must be a count, or arrays by parameter, not {starts!r}.")
    for name in starts:
        if name not in names:
            raise InputError(f"In `starts`: {unknown('free parameter', name, names)}")
    try:
        columns = [jnp.asarray(starts.get(n, start[i]), float) for i, n in enumerate(names)]
        every = jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, columns)), axis=1)
    except (TypeError, ValueError):
        every = jnp.zeros(0)
    if every.ndim != 2 or not len(every):
        raise InputError("`starts` needs lists of numbers, all of one length.")
    return every

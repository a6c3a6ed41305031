"""Formulas for series and their moments, evaluated alike on simulations and on data."""

import operator
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.dynamics.filters import hp_cycle

MOMENTS = "mean", "cov", "autocov", "steady_state"
ARITHMETIC = dict(
    Add=operator.add,
    Sub=operator.sub,
    Mult=operator.mul,
    Div=jnp.divide,
    Pow=jnp.power,
    Lt=operator.lt,
    LtE=operator.le,
    Gt=operator.gt,
    GtE=operator.ge,
)
FUNCTIONS = dict(
    log=jnp.log, exp=jnp.exp, sqrt=jnp.sqrt, abs=jnp.abs, min=jnp.minimum, max=jnp.maximum
)
_OPERATIONS: dict[str, Callable[..., Any]] = {**ARITHMETIC, **FUNCTIONS, "neg": operator.neg}


class Formula(NamedTuple):
    """An operation on `parts`. `value` is a leaf's number or name, a lag, or a filter's λ."""

    op: str
    parts: tuple["Formula", ...] = ()
    value: Any = None

    @property
    def depth(self) -> int:
        """The periods that lags take from the start of a series."""
        return max((x.depth for x in self.parts), default=0) + (self.op == "lag" and self.value)

    @property
    def span(self) -> int:
        """The periods between the first and the last that a moment reads at once."""
        own = self.value if self.op in ("lag", "autocov") else 0
        return max((x.span for x in self.parts), default=0) + own

    def replaced(self, variables: Mapping[str, "Formula"]) -> "Formula":
        if self.op == "variable":
            return variables.get(self.value, self)
        return self._replace(parts=tuple(part.replaced(variables) for part in self.parts))


def number(value: float) -> Formula:
    return Formula("number", value=float(value))


def find(formulas: Iterable[Formula], *operations: str) -> list[Formula]:
    """The distinct outermost parts that are one of these operations."""
    found = ([x] if x.op in operations else find(x.parts, *operations) for x in formulas)
    return list(dict.fromkeys(part for parts in found for part in parts))


def is_affine(formula: Formula) -> bool:
    """In the variables and their lags."""
    if formula.op == "variable" or not find([formula], "variable"):
        return True
    varying = [part for part in formula.parts if find([part], "variable")]
    is_scaled = len(varying) == 1 and (
        formula.op == "Mult" or (formula.op == "Div" and varying[0] is formula.parts[0])
    )
    is_sum = formula.op in ("Add", "Sub", "neg", "lag")
    return (is_scaled or is_sum) and all(map(is_affine, varying))


def evaluate(formula: Formula, leaf: Callable[[Formula], Any]) -> Array:
    """`leaf` gives the variables, parameters and moments. A series has the shape (t, chains)."""
    if formula.op == "number":
        return jnp.asarray(formula.value)
    if formula.op in ("variable", "parameter", *MOMENTS):
        return jnp.asarray(leaf(formula))
    parts = [evaluate(part, leaf) for part in formula.parts]
    if formula.op == "lag":
        return parts[0][: -formula.value] if parts[0].ndim else parts[0]
    if formula.op == "hp":
        return hp_cycle(parts[0], formula.value) if parts[0].ndim else 0 * parts[0]
    # Series end in the same period, whatever their lags took from the start.
    length = min((len(x) for x in parts if x.ndim), default=0)
    parts = [x[len(x) - length :] if x.ndim else x for x in parts]
    if formula.op == "Pow" and formula.parts[1].op == "number" and formula.parts[1].value % 1 == 0:
        return parts[0] ** int(formula.parts[1].value)
    return _OPERATIONS[formula.op](*parts).astype(float)


def columns(
    series: Iterable[Formula], leaf: Callable[[Formula], Any], shape: tuple[int, int]
) -> Float[Array, "chains t q"]:
    """The last periods of each series, for a `shape` of (t, chains)."""
    values = (evaluate(formula, leaf) for formula in series)
    last = [jnp.broadcast_to(x[len(x) - shape[0] :] if x.ndim else x, shape).T for x in values]
    return jnp.stack(last, axis=-1)

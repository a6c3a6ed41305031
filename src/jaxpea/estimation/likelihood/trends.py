"""What `observation_trends` adds to each observable."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.data.observation import Observation
from jaxpea.dynamics.formulas import Formula, columns, find, number
from jaxpea.errors import InputError


class Trend(NamedTuple):
    """As in Dynare, a variable's trend is its slope times the period's number.

    `formulas` give each observable's trend from those of the variables, and `first` is the number
    of the first period.
    """

    slopes: tuple[tuple[str, Callable[[Any], Any]], ...]
    formulas: tuple[Formula, ...]
    first: int

    def __call__(self, p: Any, periods: int) -> Float[Array, "periods m"]:
        depth = max(formula.depth for formula in self.formulas)
        time = (self.first + jnp.arange(-depth, periods, dtype=float))[:, None]

        def leaf(x: Formula) -> Array:
            return p[x.value] if x.op == "parameter" else dict(self.slopes)[x.value](p) * time

        return columns(self.formulas, leaf, (periods, 1))[0]


def trend_of(file: Observation, observables: Mapping[str, Formula], first: int) -> Trend | None:
    """`observables` are in the model's variables. None if no trend reaches them."""
    formulas = tuple(_passed(file, name, formula) for name, formula in observables.items())
    return Trend(file.trends, formulas, first) if find(formulas, "variable") else None


def _passed(file: Observation, name: str, formula: Formula) -> Formula:
    """The trend of a formula that is linear in the trending series. Its other terms have none."""
    read = [leaf.value for leaf in find([formula], "variable") if leaf.value in dict(file.trends)]
    if not read or formula.op == "steady_state":
        return number(0)
    level = Formula("variable", value=read[0])
    if formula == (Formula("log", (level,)) if file.loglinear else level):
        return level
    if formula.op in ("Add", "Sub", "neg", "lag"):
        return formula._replace(parts=tuple(_passed(file, name, x) for x in formula.parts))
    varies = [bool(find([part], "variable")) for part in formula.parts]
    if (formula.op == "Mult" and not all(varies)) or (formula.op == "Div" and not varies[1]):
        parts = (_passed(file, name, x) if find([x], "variable") else x for x in formula.parts)
        return formula._replace(parts=tuple(parts))
    raise InputError(
        f"The observable '{name}' is not linear in {'the log of ' * file.loglinear}'{read[0]}', to "
        "which `observation_trends` adds a trend. Use a transform such as 'diff', or write the "
        "trend into the model."
    )

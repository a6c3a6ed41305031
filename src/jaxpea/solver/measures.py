"""What a user asks to have computed from each solution: formulas, or functions of it."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpea.dynamics.formula_text import read_statistic
from jaxpea.dynamics.formulas import Formula
from jaxpea.equilibrium.names import Values
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, in_users_code
from jaxpea.solver.solution import Solution

Measure = str | Callable[[Solution], Any]
Wanted = Measure | Iterable[Measure] | Mapping[str, Measure]


class Measures(NamedTuple):
    names: tuple[str, ...]
    sources: tuple[Formula | Callable[[Solution], Any], ...]

    @classmethod
    def of(cls, structure: Structure, wanted: Wanted) -> "Measures":
        if isinstance(wanted, Mapping):
            named: dict[str, Any] = {str(name): measure for name, measure in wanted.items()}
        else:
            named = {}
            for one in [wanted] if isinstance(wanted, str) or callable(wanted) else wanted:
                name = one.strip() if isinstance(one, str) else getattr(one, "__name__", "function")
                while named.get(name, one) != one:
                    name += "'"
                named[name] = one
        labels = structure.variables.labels, structure.parameters.labels
        sources = (x if callable(x) else read_statistic(x, *labels) for x in named.values())
        return cls(tuple(named), tuple(sources))

    def on(self, solution: Solution, periods: int, chains: int, seed: Any) -> Values:
        formulas = tuple(source for source in self.sources if isinstance(source, Formula))
        found = solution._statistics(formulas, periods, chains, seed) if formulas else ()
        values = dict(zip(formulas, found, strict=True))
        return Values(
            {
                name: values[source]
                if isinstance(source, Formula)
                else _call(name, source, solution)
                for name, source in zip(*self, strict=True)
            }
        )


def _call(name: str, function: Callable[[Solution], Any], solution: Solution) -> Any:
    try:
        value = function(solution)
    except Exception as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        raise InputError(f"In '{name}': {in_users_code(error, file)}") from None
    try:
        return jnp.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"'{name}' must return a number or an array, not {type(value).__name__}."
        ) from None

"""The steady state at one moment of a file. It is searched for only when something reads it."""

import functools
from collections.abc import Callable, Mapping

import numpy as np

from jaxpea.dynare.expressions import ZERO, Node, number, rewrite, substituted
from jaxpea.dynare.formulas import Problem, Unknowable, or_nan
from jaxpea.dynare.source import Place
from jaxpea.dynare.steady.causes import cause
from jaxpea.dynare.steady.search import Found, Search
from jaxpea.dynare.steady.static import Equations, Static

# The residual up to which Dynare takes a steady state as it is given.
_DYNARES_TOLERANCE = 6e-6
# In large units, rounding alone exceeds that. It stays below this share of an equation's terms.
_ROUNDING = 1e-13


class SteadyState:
    """`given` holds the formulas of the parameters and of the shocks, by their static leaves.

    The search starts from `guess`. What the .mod file itself says is `stated`.
    """

    def __init__(
        self,
        static: Callable[[], Static],
        given: Mapping[Node, Node],
        guess: Mapping[str, Node],
        stated: Mapping[str, Node],
        place: Place,
    ) -> None:
        self._static, self.given, self.guess, self._place = static, given, guess, place
        self.stated = {name: rewrite(x, _as_stated) for name, x in stated.items()}

    def leaf(self, name: str) -> Node:
        return Node("late", value=(self, name))

    @functools.cached_property
    def equations(self) -> Equations:
        return Equations(self._static(), {leaf: or_nan(x) for leaf, x in self.given.items()})

    @functools.cached_property
    def guesses(self) -> dict[str, Node]:
        """Of every variable of the system. A multiplier starts from the last that was found."""
        earlier = next((x.value[0] for x in self.guess.values() if x.op == "late"), None)

        def level(name: str, _: int) -> Node:
            if name in self.guess:
                return self.guess[name]
            return self.given.get(Node("steady", value=name)) or (
                earlier.leaf(name) if earlier else ZERO
            )

        known = dict(self.given)
        return {
            n: substituted(x, known) for n, x in self._static().system.with_auxiliary(level).items()
        }

    @functools.cached_property
    def start(self) -> np.ndarray:
        """An earlier search that failed hands on its own guess."""

        def usable(leaf: Node) -> Node:
            if leaf.op == "late" and leaf.value[0].found.culprit is not None:
                return rewrite(leaf.value[0].guesses[leaf.value[1]], usable)
            return leaf

        return np.array([or_nan(rewrite(x, usable)) for x in self.guesses.values()])

    @functools.cached_property
    def found(self) -> Found:
        return Search(self.equations).run(np.where(np.isfinite(self.start), self.start, 0))

    def left_over(self) -> list[int]:
        """The equations that the guess does not meet."""
        with np.errstate(all="ignore"):
            rows = [self.equations.row(i, self.start) for i in range(len(self.start))]
        return [
            i
            for i, (residual, size) in enumerate(rows)
            if abs(residual) > max(_DYNARES_TOLERANCE, _ROUNDING * size)
        ]

    def number(self, name: str) -> float:
        if self.found.culprit is not None:
            why = cause(self.equations, self.start)
            reason = f"{self._place}: a later line reads this steady state. {why}"
            raise Unknowable(reason, is_placed=True)
        return self.found.values[self._static().variables.index(name)]

    def is_as_guessed(self, name: str) -> bool:
        index = self._static().variables.index(name)
        return bool(np.isclose(self.start[index], self.found.values[index], rtol=1e-7, atol=1e-12))

    def formula(self, name: str) -> Node:
        """Through which a change of the parameters moves the steady state."""
        try:
            self.number(name)
        except Unknowable as error:
            return Node("unknown", value=str(error))
        return self._formulas[name]

    @functools.cached_property
    def _formulas(self) -> dict[str, Node]:
        static, (values, held, idle, _) = self._static(), self.found
        free = [name for i, name in enumerate(static.variables) if i not in held]
        problem = Problem(np.delete(values, held))
        kept = {
            name: self.guesses[name] if self.is_as_guessed(name) else number(values[i])
            for i, name in enumerate(static.variables)
            if i in held
        }
        unknowns = kept | dict(zip(free, problem.unknowns, strict=True))
        known = {**self.given, **{Node("steady", value=name): x for name, x in unknowns.items()}}
        residuals = (substituted(x, known) for i, x in enumerate(static.residuals) if i not in idle)
        return kept | dict(zip(free, problem.root(residuals), strict=True))


def _as_stated(leaf: Node) -> Node:
    return leaf.value[0].stated.get(leaf.value[1], ZERO) if leaf.op == "late" else leaf

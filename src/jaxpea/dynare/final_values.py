"""The parameters, shock means and steady-state guesses with which a file ends."""

import math

from jaxpea.dynare.expressions import ZERO, Node, leaves, rewrite, substituted
from jaxpea.dynare.reader import ModFile
from jaxpea.dynare.system import System
from jaxpea.dynare.values import require_known


class FinalValues:
    """A file's final values, checked as the model asks for them."""

    def __init__(self, file: ModFile) -> None:
        self._file = file
        self._formulas = file.workspace.formulas()
        self._numbers: dict[Node, Node] = {}
        for name, formula in self._formulas.items():
            self._numbers[Node("parameter", value=name)] = self._number(formula)

    def _number(self, formula: Node) -> Node:
        return substituted(formula, self._numbers)

    def default(self, formula: Node | None) -> float | None:
        value = formula and self._number(self._file.workspace.settle(formula))
        return value.value if value and value.op == "number" else None

    def known(self, formula: Node) -> Node:
        return require_known(self._file.workspace.settle(formula))

    def mean(self, shock: str) -> Node:
        return self.known(self._file.levels.get(shock, ZERO))

    def with_means(self, node: Node) -> Node:
        """The steady state of a shock is its mean."""
        kinds = self._file.kinds
        return rewrite(
            node,
            lambda n: (
                self.mean(n.value) if n.op == "steady" and kinds.get(n.value) == "shock" else n
            ),
        )

    def parameters(self, equations: list[Node]) -> dict[str, Node]:
        """Those that have a value. One that the equations need must."""
        declared = self._file.workspace.declared
        for leaf in leaves(equations, "parameter"):
            if leaf.value not in self._formulas:
                raise declared[leaf.value].error(
                    f"the parameter '{leaf.value}' is never given a value."
                )
            require_known(self._formulas[leaf.value])
        needed = {
            leaf.value for leaf in leaves([*equations, *self._formulas.values()], "parameter")
        }
        levels = [
            *self._file.levels.values(),
            *self._file.shocks.std.values(),
            *self._file.shocks.correlations().values(),
        ]
        needed |= {
            leaf.value for leaf in leaves(map(self._file.workspace.settle, levels), "parameter")
        }
        parameters = {}
        for name, formula in self._formulas.items():
            value = self._numbers[Node("parameter", value=name)]
            if value.op == "number" and (
                math.isfinite(value.value) or (name in needed and formula is not value)
            ):
                parameters[name] = formula
            elif value.op == "number" and name in needed:
                raise declared[name].error(
                    f"the parameter '{name}' is {value.value}. It must be finite."
                )
        return parameters

    def levels(self, system: System) -> dict[str, Node]:
        file = self._file
        levels = {name: self.known(file.levels.get(name, ZERO)) for name in file.names("variable")}

        def level(leaf: Node) -> Node:
            name = leaf.value if leaf.op == "steady" else leaf.value[0] if leaf.dated else None
            return leaf if name is None else levels[name] if name in levels else self.mean(name)

        for name, formula in system.auxiliary.items():
            levels[name] = rewrite(formula, level)
        return levels

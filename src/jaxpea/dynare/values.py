"""The values in force as a file runs, kept as formulas so that a change flows through them.

Each assignment to a parameter makes a `version` leaf. A value that cannot be known is an `unknown`
leaf, which stops the reading only if the model turns out to need it.
"""

from typing import Any

from jaxpea.dynare.expressions import Node, leaves, substituted
from jaxpea.dynare.parsing import build, parse_statement
from jaxpea.dynare.source import Place, Span
from jaxpea.errors import InputError, unknown


def unknowable(place: Place, reason: str) -> Node:
    return Node("unknown", value=f"{place}: {reason}")


def skipped(place: Place, what: str) -> Node:
    return unknowable(
        place,
        f"this line is not run, but it could change {what}, which the model needs. "
        "Replace it with a plain assignment of the value.",
    )


class Workspace:
    def __init__(self) -> None:
        self.declared: dict[str, Place] = {}
        self.parameters: dict[str, Node] = {}
        self.matlab: dict[str, Node] = {}
        self.any_name: Node | None = None
        """Stands for a name that a skipped script or `load` may have made."""
        self._versions: list[tuple[str, Node]] = []
        self._settled: dict[Node, Node] = {}

    def assign(self, name: str, formula: Node) -> None:
        self.parameters[name] = Node("version", value=len(self._versions))
        self._versions.append((name, formula))

    def lookup(self, name: str, args: list[Node] | None, place: Place) -> Node:
        """A name outside the model block."""
        if args is not None:
            return unknowable(
                place,
                f"'{name}(...)' is MATLAB, which is not run. Write out the value that it gives.",
            )
        if name in self.parameters:
            return self.parameters[name]
        if name in self.declared:
            return unknowable(place, f"the parameter '{name}' is read before it has a value.")
        if name in self.matlab:
            return self.matlab[name]
        known = [*self.declared, *self.matlab]
        return self.any_name or unknowable(place, unknown("name", name, known))

    def read(self, tree: Any, span: Span, own: dict[str, Node] | None = None) -> Node:
        """An expression's formula, with `own` names taking precedence."""
        own = own or {}

        def resolve(name: str, args: list[Node] | None, place: Place) -> Node:
            return own[name] if name in own and args is None else self.lookup(name, args, place)

        return build(tree, span, resolve, lambda name: name in own or name in self.declared)

    def read_text(self, span: Span) -> Node:
        return self.read(parse_statement(span, "expression"), span)

    def formulas(self) -> dict[str, Node]:
        """Each parameter's last formula, in terms of the parameters before it.

        A value that was later replaced is written out, so it keeps what it was at the time.
        """
        formulas = {}
        for index, (name, formula) in enumerate(self._versions):
            version, formula = Node("version", value=index), self.settle(formula)
            last = self.parameters[name] is version
            if last:
                formulas[name] = formula
            known = last and not leaves([formula], "unknown")
            self._settled[version] = Node("parameter", value=name) if known else formula
        return formulas

    def settle(self, formula: Node) -> Node:
        """A formula in terms of the final parameters. Call `formulas` first."""
        return substituted(formula, self._settled)


def require_known(formula: Node) -> Node:
    for leaf in leaves([formula], "unknown"):
        raise InputError(leaf.value)
    return formula

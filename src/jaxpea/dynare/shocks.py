"""The `shocks` blocks."""

import re
from collections.abc import Callable, Mapping

from jaxpea.dynare.expressions import ZERO, Node, apply
from jaxpea.dynare.parsing import parse_statement
from jaxpea.dynare.source import Span
from jaxpea.dynare.values import Workspace
from jaxpea.errors import unknown


class Shocks:
    """Standard deviations by name. One of a variable is its measurement error."""

    def __init__(self, kinds: Mapping[str, str]) -> None:
        self.std: dict[str, Node] = {}
        self._pairs: dict[tuple[str, str], tuple[str, Node]] = {}
        self._kinds = kinds

    def spoil(self, unknowable: Node) -> None:
        self.std |= {name: unknowable for name, kind in self._kinds.items() if kind == "shock"}

    def read(
        self,
        options: str,
        body: tuple[Span, ...],
        workspace: Workspace,
        guard: Callable[[Node, str], Node],
    ) -> bool:
        """Returns whether the block also held deterministic shocks, which are skipped."""
        if re.search(r"\b(surprise|learnt_in)\b", options):
            return True
        if "overwrite" in options:
            self.std = {name: guard(ZERO, "the size of the shocks") for name in self.std}
            self._pairs.clear()
        selected, deterministic = None, False
        for span in body:
            if re.match(r"(?i)(periods|values)\b", span.text):
                deterministic = True
                continue
            if re.match(r"(?i)skew\b", span.text):
                raise span.error("`skew`: skewed shocks are not supported. Remove the line.")
            tree = parse_statement(span, "shock")
            names = [child for child in tree.children if isinstance(child, str)]
            for name in names:
                if self._kinds.get(name) not in ("shock", "variable"):
                    shocks = [n for n, kind in self._kinds.items() if kind == "shock"]
                    raise span.error(
                        unknown("shock", str(name), shocks), getattr(name, "start_pos", 0)
                    )
            if tree.data == "select":
                selected = str(names[0])
                continue
            value = guard(workspace.read(tree.children[-1], span), "the size of the shocks")
            if tree.data == "variance":
                self.std[str(names[0])] = _root(value)
            elif tree.data != "stderr":
                first, second = sorted(map(str, names), key=list(self._kinds).index)
                if first == second:
                    raise span.error("a covariance or a correlation needs two different shocks.")
                self._pairs[first, second] = str(tree.data), value
            elif selected is None:
                raise span.error("`stderr` must follow `var NAME;`.")
            else:
                self.std[selected] = apply("abs", value)
        return deterministic

    def correlations(self) -> dict[tuple[str, str], Node]:
        correlations = {}
        for (a, b), (kind, value) in self._pairs.items():
            if self._kinds[a] == self._kinds[b] == "shock":
                scale = self.std.get(a, ZERO) * self.std.get(b, ZERO)
                scale += apply("==", scale, ZERO) * apply("==", value, ZERO)
                correlations[a, b] = value if kind == "correlation" else value / scale
        return correlations


def _root(variance: Node) -> Node:
    """|σ| for σ², which keeps the derivative finite at zero."""
    squared = variance.op == "^" and variance.args[1].op == "number" and variance.args[1].value == 2
    return apply("abs", variance.args[0]) if squared else apply("sqrt", variance)

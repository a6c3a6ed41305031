"""Rewrite an equation in growing variables as one in their stationary versions."""

import dataclasses
import functools
import math
import operator
from collections.abc import Mapping

import numpy as np

from jaxpea.dynare.equations import Equation, ModelBlock
from jaxpea.dynare.expressions import ONE, ZERO, Node, number, rewrite, shifted, substituted
from jaxpea.dynare.formulas import or_nan
from jaxpea.dynare.workspace import Workspace

_TRIALS = 6


def detrended(equation: Equation, model: ModelBlock, workspace: Workspace) -> Equation:
    """Each variable becomes itself times its deflator, and then today's trends become 1."""
    declared = workspace.declared
    if not declared.trends and not declared.deflators:
        return equation
    residual = equation.residual
    # A deflator may hold a variable that was declared earlier with a deflator of its own.
    for name, deflator in reversed(declared.deflators.items()):
        residual = _inflated(residual, name, model.growth(deflator), is_log=deflator.is_log)

    def at_level(leaf: Node, level: float | None = None) -> Node:
        name = leaf.value[0] if leaf.dated else leaf.value
        if name not in declared.trends or leaf.op not in ("shock", "steady"):
            return leaf
        is_log, offset = declared.trends[name].is_log, leaf.value[1] if leaf.dated else 0
        growth = model.growth(declared.trends[name])
        onward, back = (operator.add, operator.sub) if is_log else (operator.mul, operator.truediv)
        today = (ZERO if is_log else ONE) if level is None else number(level)
        factors = (shifted(growth, t) for t in range(min(offset, 0) + 1, max(offset, 0) + 1))
        return functools.reduce(onward if offset > 0 else back, factors, today)

    stationary = rewrite(residual, at_level)
    higher = rewrite(residual, functools.partial(at_level, level=1.7))
    if not _are_proportional(stationary, higher, workspace.parameters()):
        raise equation.place.error(
            "the trends do not cancel from this equation, so growth is not balanced. Check the "
            "deflators of its variables."
        )
    return dataclasses.replace(equation, residual=stationary)


def _inflated(residual: Node, name: str, deflator: Node, *, is_log: bool) -> Node:
    def leaf(node: Node) -> Node:
        if node.op != "variable" or node.value[0] != name:
            return node
        return (operator.add if is_log else operator.mul)(node, shifted(deflator, node.value[1]))

    return rewrite(residual, leaf)


def _are_proportional(a: Node, b: Node, parameters: Mapping[str, Node]) -> bool:
    """At random values of the variables. Where they are undefined, nothing speaks against it."""
    generator, ratios = np.random.default_rng(0), []
    values = {Node("parameter", value=name): number(or_nan(x)) for name, x in parameters.items()}
    for _ in range(_TRIALS):
        dated = sorted(a.dated | b.dated, key=lambda leaf: leaf.value)
        drawn = {leaf: number(generator.uniform(0.5, 0.9)) for leaf in dated}
        ratio = substituted(a / b, values | drawn)
        if ratio.op == "number" and math.isfinite(ratio.value):
            ratios.append(ratio.value)
    return np.allclose(ratios, ratios[:1], rtol=1e-6)

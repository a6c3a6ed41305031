"""The derivatives of a formula, as formulas."""

import math
from collections.abc import Callable

from jaxpea.dynare.expressions import ONE, ZERO, Node, apply, nodes_of, number
from jaxpea.dynare.formulas import Unknowable

_TWO, _BELL = number(2), number(2 / math.sqrt(math.pi))

# From the argument x and the result y.
_OF_ONE_ARGUMENT: dict[str, Callable[[Node, Node], Node]] = dict(
    neg=lambda x, y: -ONE,
    exp=lambda x, y: y,
    log=lambda x, y: ONE / x,
    log10=lambda x, y: number(1 / math.log(10)) / x,
    sqrt=lambda x, y: number(0.5) / y,
    cbrt=lambda x, y: y / (number(3) * x),
    abs=lambda x, y: apply("sign", x),
    sin=lambda x, y: apply("cos", x),
    cos=lambda x, y: -apply("sin", x),
    tan=lambda x, y: ONE + y**_TWO,
    asin=lambda x, y: ONE / apply("cos", y),
    acos=lambda x, y: -ONE / apply("sin", y),
    atan=lambda x, y: ONE / (ONE + x**_TWO),
    sinh=lambda x, y: apply("cosh", x),
    cosh=lambda x, y: apply("sinh", x),
    tanh=lambda x, y: ONE - y**_TWO,
    asinh=lambda x, y: ONE / apply("cosh", y),
    acosh=lambda x, y: ONE / apply("sinh", y),
    atanh=lambda x, y: ONE / (ONE - x**_TWO),
    erf=lambda x, y: _BELL * apply("exp", -(x**_TWO)),
    erfc=lambda x, y: -_BELL * apply("exp", -(x**_TWO)),
    erfinv=lambda x, y: apply("exp", y**_TWO) / _BELL,
)
_FLAT = {"sign", "floor", "<", ">", "<=", ">=", "==", "!="}


def gradient(formula: Node) -> dict[Node, Node]:
    """With respect to each `variable` leaf, in one backward pass."""
    parts: dict[Node, list[Node]] = {formula: [ONE]}
    slopes = {}
    for node in reversed(nodes_of([formula])):
        if node not in parts or (slope := apply("+", *parts.pop(node))) is ZERO:
            continue
        if node.op == "variable":
            slopes[node] = slope
        for index, argument in enumerate(node.args):
            moves = any(leaf.op == "variable" for leaf in argument.dated)
            if moves and (partial := _partial(node, index)) is not ZERO:
                parts.setdefault(argument, []).append(
                    -slope if partial is -ONE else slope * partial
                )
    return slopes


def _partial(node: Node, index: int) -> Node:
    args = node.args
    match node.op:
        case "+":
            return ONE
        case "*":
            return args[1 - index]
        case "/":
            return -node / args[1] if index else ONE / args[1]
        case "^":
            return node * apply("log", args[0]) if index else args[1] * args[0] ** (args[1] - ONE)
        case "max" | "min":
            takes_first = apply(">" if node.op == "max" else "<", *args)
            return ONE - takes_first if index else takes_first
        case "choose":
            return (ZERO, apply(">", args[0], ZERO), apply("<=", args[0], ZERO))[index]
    if node.op in _FLAT:
        return ZERO
    if node.op not in _OF_ONE_ARGUMENT:
        raise Unknowable(f"the planner's conditions need the derivative of {node.op}")
    return _OF_ONE_ARGUMENT[node.op](args[0], node)

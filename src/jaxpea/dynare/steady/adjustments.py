"""Changes to the equations that make them mean, at the steady state, what they do in Dynare."""

from collections.abc import Collection

import numpy as np

from jaxpea.dynare.expressions import ZERO, Node, apply, fold, leaves, number
from jaxpea.dynare.steady.static import Equations, is_zero_product

_NUDGE = 1e-7
_TIES = "max", "min", "<", ">", "<=", ">="


def adjusted(
    equations: Equations, z: np.ndarray | None, unchecked: Collection[int]
) -> tuple[dict[str, Node], dict[str, Node]]:
    """The residuals and the integrands, for the steady state `z`.

    The `unchecked` equations lose what they leave over there, as a first order would drop it.
    """
    static, system = equations.static, equations.static.system
    residuals = dict(system.residuals)
    integrands = {name: node for node, name in system.integrands.items()}
    for row in unchecked:
        residuals[static.keys[row]] -= static.residuals[row]
    if z is None:
        return residuals, integrands
    nearby = z[:, None] + _NUDGE * np.outer(abs(z) + 1e-3, [0, 1, -1])
    whole, done = set(residuals.values()), {}

    def combine(node: Node, args: list[Node]) -> Node:
        result = node.with_args(args) if args else node
        if is_zero_product(result):
            factors = equations.value([*map(static.of, node.args)], nearby)
            divides_by_zero = node.op == "/" and np.any(factors[-1] == 0)
            return (
                result
                if all(np.isfinite(x).all() for x in factors) and not divides_by_zero
                else ZERO
            )
        if result.op in _TIES and result.dated and node not in whole:
            first, second = equations.value([*map(static.of, node.args)], z)
            return _at_a_tie(result) if first == second else result
        return result

    residuals, integrands = (
        dict(zip(part, fold(part.values(), combine, done), strict=True))
        for part in (residuals, integrands)
    )
    read = {leaf.value for leaf in leaves(residuals.values(), "expected")}
    return residuals, {name: x for name, x in integrands.items() if name in read}


def _at_a_tie(node: Node) -> Node:
    """The same value, with the slope that Dynare gives a kink at a tie.

    Dynare takes the second argument of `max` and `min`, and the side that a comparison picks. JAX
    takes half of each side.
    """
    if node.op not in ("max", "min"):
        return apply("tied", node)
    first, second = node.args
    return node + apply("choose", apply("==", first, second), number(0.5) * (second - first), ZERO)

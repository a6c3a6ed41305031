"""Turn `mcp` tags and OccBin's regimes into equations that hold in every state."""

from collections.abc import Callable, Mapping

from jaxpea.dynare.equations import Constraint, Equation, at_steady_state
from jaxpea.dynare.expressions import ONE, Node, apply, number, rewrite, summands
from jaxpea.dynare.source import Place
from jaxpea.errors import unknown

Expected = Callable[[Node], Node]
"""Replaces a residual by its expectation. A constraint compares residuals only after that."""


def bounded(equation: Equation, expected: Expected) -> Node:
    """The residual is 0 inside the bounds, at least 0 at the lower, and at most 0 at the upper."""
    residual, bound = expected(equation.residual), equation.bound
    if bound is None:
        return residual
    pairs = [bound]
    if bound.op in _SIGNS and bound.args[0].op in _SIGNS:
        pairs = [bound.args[0], apply(bound.op, bound.args[0].args[1], bound.args[1])]
    for pair in pairs:
        slack = _margin(pair, equation.place)
        variables = [side for side in pair.args if side.op == "variable" and side.value[1] == 0]
        if not variables:
            raise equation.place.error("a bound must compare a variable with a value, as in r > 0.")
        lower = (pair.args[0] is variables[0]) == (_SIGNS[pair.op] > 0)
        residual = (
            apply("slack min", slack, residual) if lower else apply("slack max", -slack, residual)
        )
    return residual


def switched(
    versions: list[Equation], constraints: Mapping[str, Constraint], expected: Expected
) -> Node:
    """One equation from its versions under each regime."""
    regimes = [_regime(version, constraints) for version in versions]
    used = list(dict.fromkeys(name for regime in regimes for name in regime))
    distinct = all(
        any(a.get(n, x) != x for n, x in b.items())
        for i, a in enumerate(regimes)
        for b in regimes[:i]
    )
    if not distinct or sum(2 ** (len(used) - len(regime)) for regime in regimes) != 2 ** len(used):
        raise versions[0].place.error(
            "this equation needs exactly one version for each regime of `bind` and `relax`."
        )
    if len(used) == 1:
        bind, relax = versions if regimes[0][used[0]] else versions[::-1]
        slack, hold = _margins(constraints[used[0]])
        if _same_zero(bind.residual, slack):
            if _same_zero(relax.residual, hold):
                return apply("slack min", slack, hold)
            if _same_zero(slack, hold):
                return apply(
                    "slack min", slack, _direction(relax, slack) * expected(relax.residual)
                )
    residual = expected(versions[-1].residual)
    for version, regime in zip(versions[:-1], regimes, strict=False):
        applies = ONE
        for name, binds in regime.items():
            slack, hold = _margins(constraints[name])
            applies *= apply("==" if binds else "!=", apply("slack min", slack, hold), slack)
        residual = apply("choose", applies, expected(version.residual), residual)
    return residual


def check_decidable(equations: list[Equation], constraints: Mapping[str, Constraint]) -> None:
    """If binding pins down the very quantity that both conditions test, they cannot tell regimes
    apart. The relaxed equation then has to, which works only if it is the constraint's only one."""
    for name, constraint in constraints.items():
        slack, hold = _margins(constraint)
        binding = [e for e in equations if _regime(e, constraints).get(name)]
        pinned = _same_zero(slack, hold) and any(_same_zero(e.residual, slack) for e in binding)
        if pinned and (len(binding) > 1 or len(_regime(binding[0], constraints)) > 1):
            raise constraint.place.error(
                f"the conditions of '{name}' cannot tell when it stops binding. "
                "State `relax` in terms of a multiplier or a notional variable."
            )


_SIGNS = {">": 1, ">=": 1, "<": -1, "<=": -1}


def _margin(comparison: Node | None, place: Place) -> Node:
    """Positive where the comparison holds."""
    if comparison is None or comparison.op not in _SIGNS or comparison.lead > 0:
        raise place.error("a constraint needs an inequality without leads, such as r < 0.")
    left, right = comparison.args
    return left - right if _SIGNS[comparison.op] > 0 else right - left


def _margins(constraint: Constraint) -> tuple[Node, Node]:
    """Positive where the constraint need not bind, and where it must go on binding."""
    binds = _margin(constraint.bind, constraint.place)
    hold = binds if constraint.relax is None else -_margin(constraint.relax, constraint.place)
    # Where two thresholds on one quantity leave a gap, OccBin keeps its first guess, that of slack.
    has_gap = hold.dated == binds.dated and not _same_zero(hold, binds)
    return -binds, binds if has_gap else hold


def _regime(equation: Equation, constraints: Mapping[str, Constraint]) -> dict[str, bool]:
    regime = {}
    for tag in ("bind", "relax"):
        for name in equation.tags.get(tag, "").replace(",", " ").split():
            if name not in constraints:
                raise equation.place.error(unknown("constraint", name, constraints))
            regime[name] = tag == "bind"
    return regime


def _same_zero(a: Node, b: Node) -> bool:
    return set(summands(a)) in (set(summands(b)), set(summands(-b)))


def _direction(relax: Equation, slack: Node) -> Node:
    """The sign that makes the relaxed equation rise with the slack, near the steady state."""
    moving = slack.dated & relax.residual.dated
    if not moving:
        raise relax.place.error("this equation must hold the variable that its constraint tests.")
    leaf = min(moving, key=lambda node: node.value)

    def rise(node: Node) -> Node:
        nudged = rewrite(
            node, lambda n: n + number(1e-4) * (ONE + apply("abs", n)) if n is leaf else n
        )
        return at_steady_state(nudged) - at_steady_state(node)

    return apply("sign", rise(relax.residual) * rise(slack))

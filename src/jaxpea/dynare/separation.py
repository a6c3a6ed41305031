"""Write E_t f as a sum of known factors times expectations.

Whatever time-t variable stays inside an expectation becomes an argument of ψ, so as much as
possible is pulled out: through sums, products, powers of products, exp of sums and logs of
products.
"""

from collections.abc import Collection

from jaxpea.dynare.equations import at_steady_state
from jaxpea.dynare.expressions import ONE, Node, apply, fold, number, summands

Terms = dict[Node, Node]
"""Σ key · value, where each key is known."""

_MOST_TERMS = 12


def separate(residual: Node, horizon: int, free: Collection[Node]) -> list[tuple[Node, Node]]:
    """Pairs (known at `horizon`, integrand) whose products add up to the residual.

    The `free` leaves are arguments of ψ anyway. Leaving them inside saves expectations. The terms
    of the equation itself are never merged, so that each keeps its sign and its size.
    """

    def combine(node: Node, args: list[Terms]) -> Terms:
        if all(leaf in free or leaf.value[1] > horizon for leaf in node.dated):
            return {ONE: node}
        if node.lead <= horizon:
            return {node: ONE}
        terms = _through(node, args, horizon)
        return terms if terms and len(terms) <= _MOST_TERMS else {ONE: node}

    parts, pairs = summands(residual), []
    for part, terms in zip(parts, fold(parts, combine), strict=True):
        if part.lead <= horizon:
            pairs.append((part, ONE))
            continue
        for outside, inside in terms.items():
            known = [term for term in summands(inside) if term.lead <= horizon]
            future = [term for term in summands(inside) if term.lead > horizon]
            if known:
                pairs.append((outside * apply("+", *known), ONE))
            if future:
                factor, integrand = _known_factor(apply("+", *future), horizon)
                pairs += [(sign * factor * outside, part) for sign, part in _gross(integrand)]
    return pairs


def _through(node: Node, args: list[Terms], horizon: int) -> Terms | None:
    single = next(iter(args[0].items())) if len(args[0]) == 1 else None
    match node.op:
        case "+":
            return _gathered([pair for terms in args for pair in terms.items()])
        case "neg":
            return {outside: -inside for outside, inside in args[0].items()}
        case "*":
            return _product(*args)
        case "/":
            (a, b), *others = args[1].items()
            a, b = (ONE, node.args[1]) if others else (a, b)
            return _gathered([(outside / a, inside / b) for outside, inside in args[0].items()])
        case "^" if node.args[1] is number(2) and not single:
            return _product(args[0], args[0])
        case "^" | "sqrt" if single and (node.op == "sqrt" or list(args[1]) == [ONE]):
            power = node.args[1] if node.op == "^" else number(0.5)
            if power.lead > horizon:
                return None
            whole = power.op == "number" and power.value.is_integer()
            a, b = single if whole else _balanced(*single)
            return {a**power: b**power}
        case "exp":
            outside = [a * b for a, b in _pairs(args[0]) if b.lead <= horizon and a is not ONE]
            inside = [a * b for a, b in _pairs(args[0]) if b.lead > horizon or a is ONE]
            return {apply("exp", apply("+", *outside)): apply("exp", apply("+", *inside))}
        case "log" if single:
            a, b = _balanced(*single)
            return _gathered([(apply("log", a), ONE), (ONE, apply("log", b))])
    return None


def _pairs(terms: Terms) -> list[tuple[Node, Node]]:
    return [(outside, term) for outside, inside in terms.items() for term in summands(inside)]


def _gathered(pairs: list[tuple[Node, Node]]) -> Terms:
    groups: dict[Node, list[Node]] = {}
    for outside, inside in pairs:
        groups.setdefault(outside, []).append(inside)
    return {outside: apply("+", *insides) for outside, insides in groups.items()}


def _product(left: Terms, right: Terms) -> Terms:
    return _gathered([(a * c, b * d) for a, b in left.items() for c, d in right.items()])


def _balanced(a: Node, b: Node) -> tuple[Node, Node]:
    """The same product with a = 1 at the steady state. A power of either factor alone could
    otherwise overflow, or be undefined where both are negative."""
    level = at_steady_state(a)
    return a / level, level * b


def _known_factor(node: Node, horizon: int) -> tuple[Node, Node]:
    """Split a product, so that equations that differ by a known factor share an expectation."""

    def combine(node: Node, args: list[tuple[Node, Node]]) -> tuple[Node, Node]:
        if node.lead <= horizon:
            return node, ONE
        if node.op == "neg":
            return -args[0][0], args[0][1]
        if node.op in ("*", "/"):
            (a, b), (c, d) = args
            return apply(node.op, a, c), apply(node.op, b, d)
        return ONE, node

    return fold([node], combine)[0]


def _gross(integrand: Node) -> list[tuple[Node, Node]]:
    """m · (x - 1) as m · x less m. Each then keeps its sign, and is fitted in logs."""
    pending, minus_one = [integrand], number(-1)
    while pending:
        factor = pending.pop()
        if factor.op in ("*", "/"):
            pending += factor.args if factor.op == "*" else factor.args[:1]
        elif factor.op == "+" and factor.args[1:] == (minus_one,) and factor is not integrand:
            rest = _without(integrand, factor)
            return [(ONE, factor.args[0] * rest), (minus_one, rest)]
    return [(ONE, integrand)]


def _without(product: Node, factor: Node) -> Node:
    """A product with one occurrence of a factor of its numerator taken out."""

    def combine(node: Node, args: list[Node | None]) -> Node | None:
        if node is factor:
            return ONE
        if node.op in ("*", "/") and args[0]:
            return apply(node.op, args[0], node.args[1])
        return node.args[0] * args[1] if node.op == "*" and args[1] else None

    return fold([product], combine)[0] or product

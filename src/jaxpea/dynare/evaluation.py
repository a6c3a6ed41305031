"""Evaluate formulas in JAX, as the functions that a `Model` takes."""

import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.dynare.expressions import Node, fold, leaves
from jaxpea.dynare.formulas import Frozen, Problem
from jaxpea.dynare.operations import operate
from jaxpea.numerics.arrays import by_precision
from jaxpea.numerics.roots import find_root
from jaxpea.runtime import is_traced

Leaf = Callable[[Node], Any]

_BISECTIONS = 30


def evaluate(roots: Iterable[Node], leaf: Leaf, done: dict[Any, Any] | None = None) -> list[Any]:
    """`done` keeps what has been worked out, for a later call with the same leaves."""
    known: dict[Any, Any] = {} if done is None else done

    def combine(node: Node, args: list[Any]) -> Any:
        match node.op:
            case "number":
                return node.value
            case "frozen":
                return _frozen(node.value, args)
            case "gate":
                # The slope of a branch that is not taken may be undefined.
                return jnp.where(args[0] > 0, args[1], jax.lax.stop_gradient(args[1]))
            case "root":
                problem, index = node.value
                if (problem, node.args) not in known:
                    known[problem, node.args] = _root(problem, node.args, leaf)
                return known[problem, node.args][index]
        return operate(jnp, node.op, args) if args else leaf(node)

    return fold(roots, combine, known, lambda node: () if node.op == "root" else node.args)


def _frozen(frozen: Frozen, arguments: list[Any]) -> Array:
    now, before = jnp.array(arguments), jnp.array(frozen.arguments)
    is_same = jnp.isclose(now, before, rtol=by_precision(1e-11, 1e-5), atol=0).all()
    # Zero, with no finite derivative.
    steep = jnp.sqrt(now - jax.lax.stop_gradient(now)).sum()
    return jnp.where(is_same, frozen.number + steep, jnp.nan)


def _root(problem: Problem, arguments: tuple[Node, ...], leaf: Leaf) -> Array:
    """Newton's method, from the root at the file's own values or from within the bracket."""
    count = len(problem.unknowns)

    def residuals(x: Array) -> Array:
        own = dict(zip(problem.unknowns, x, strict=True))
        return jnp.array(evaluate(arguments[:count], lambda n: own[n] if n in own else leaf(n)))

    if not problem.is_bracketed:
        return find_root(residuals, jnp.asarray(problem.solution))

    def halved(_: Any, ends: Array) -> Array:
        middle = ends.mean(keepdims=True)
        is_past = jax.lax.stop_gradient(residuals(middle) * at_ends[0]) <= 0
        return jnp.where(jnp.concatenate([~is_past, is_past]), middle, ends)

    ends = jax.lax.stop_gradient(jnp.array(evaluate(arguments[count:], leaf)))
    at_ends = jax.lax.stop_gradient(jax.vmap(residuals)(ends[:, None]))
    near = jax.lax.fori_loop(0, _BISECTIONS, halved, ends).mean(keepdims=True)
    return find_root(residuals, near) * jnp.where(at_ends.prod() <= 0, 1, jnp.nan)


def _leaf(p: Any, groups: Mapping[Any, Any]) -> Callable[[Node], Any]:
    def value(node: Node) -> Any:
        match node.op:
            case "parameter":
                return p[node.value]
            case "steady":
                return p["steady_state"][node.value]
            case "expected":
                return groups["expected"][node.value]
        return groups["shock" if node.op == "shock" else node.value[1]][node.value[0]]

    return value


def evaluated(formulas: Mapping[str, Node], p: Any, groups: Mapping[Any, Any]) -> dict[str, Any]:
    return dict(zip(formulas, evaluate(formulas.values(), _leaf(p, groups)), strict=True))


class Derived:
    """Derived parameters share their work, such as a root, within one trace."""

    def __init__(self) -> None:
        self._trace: Any = None
        self._done: dict[Any, Any] = {}

    def setting(self, formula: Node) -> Any:
        """A number, or the function of the parameters that derives it."""
        return formula.value if formula.op == "number" else functools.partial(self._value, formula)

    def branch(self, formula: Node) -> Callable[[Any], Any]:
        """A test of accuracy that float32 cannot pass is not made there."""
        finest = min((abs(x.value) for x in leaves([formula], "number") if x.value), default=1)
        return lambda p: (
            self._value(formula, p) if finest > by_precision(0, 1e-5) else jnp.zeros(())
        )

    def _value(self, formula: Node, p: Any) -> Any:
        trace = p["shock_scale"] if "shock_scale" in p else None  # noqa: SIM401
        if trace is not self._trace or not is_traced(trace):
            self._trace, self._done = trace, {}
        return evaluate([formula], _leaf(p, {}), self._done)[0]

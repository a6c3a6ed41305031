"""Evaluate formulas in JAX."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.arrays import by_precision
from jaxpea.dynare.expressions import Node, fold
from jaxpea.dynare.formulas import Frozen, Problem
from jaxpea.dynare.operations import operate
from jaxpea.roots import find_root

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

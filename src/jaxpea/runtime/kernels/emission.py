"""Turn a graph of single numbers into JAX operations, each on a block of lanes."""

import collections
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxpea.runtime.kernels import elementary
from jaxpea.runtime.kernels.graph import Entry, Node, ancestors
from jaxpea.runtime.kernels.unrolling import Loop

_MOST_REPEATED = 20
# These end in a division, whose result XLA stores.
_STORED = "div", "log_size", "written_exp", "written_pow"


def emit(entries: Sequence[Entry], given: dict[Node, Any], lanes: int) -> list[Any]:
    """An array has its lanes on its last axis, or lacks that axis if they all agree."""
    values = dict(given)

    def read(entry: Entry) -> Any:
        return values[entry] if isinstance(entry, Node) else entry

    nodes = [node for node in ancestors(entries, given.__contains__) if node not in given]
    stored, guards = _worth_storing(nodes, entries), _guards(nodes, entries)
    for node in nodes:
        arguments, guard = [*map(read, node.arguments)], guards[node]
        if guard and node.operation in ("written_exp", "log_size"):
            (flag,), cases = emit(guard[:1], values, lanes), [lambda x: x] * 2
            cases[guard[1]] = lambda x, node=node: _computed(node, [x], lanes)
            values[node] = lax.cond(flag, *cases[::-1], *arguments)
            continue
        values[node] = value = _computed(node, arguments, lanes)
        if node in stored:
            values[node] = _kept(value)
    return [*map(read, entries)]


def _kept(x: Array) -> Array:
    """XLA repeats any chain of operations for each of its uses, unless it ends in a division.
    LLVM sees that this one is by 1, and drops it. XLA would move a constant 1 out of the loop."""
    if x.size == 1 or x.dtype.kind != "f":
        return x
    return lax.div(x, lax.bitwise_or(lax.eq(x, x), lax.ne(x, x)).astype(x.dtype))


def _guards(nodes: list[Node], results: Sequence[Entry]) -> dict[Entry, tuple[Node, int] | None]:
    """For each node that matters on only one side of a choice which all lanes share: that side."""
    guards: dict[Entry, Any] = dict.fromkeys(results)
    for node in reversed(nodes):
        flag = node.arguments[0] if node.operation == "select_n" else None
        chooses = isinstance(flag, Node) and flag.uniform and flag.dtype == bool
        for place, x in enumerate(node.arguments):
            guard = (flag, place - 1) if chooses and place else guards[node]
            guards[x] = guard if guards.get(x, guard) == guard else None
    return guards


def _worth_storing(nodes: list[Node], results: Sequence[Entry]) -> set[Node]:
    """The nodes that would cost more to work out again in each loop that reads them."""
    readers: dict[Entry, set[Any]] = collections.defaultdict(set)
    for entry in results:
        readers[entry].add(entry)
    for node in reversed(nodes):
        for x in node.arguments:
            shared = len(readers[node]) > 1 and node.dtype != bool
            readers[x] |= {x} if node.operation == "loop" else {node} if shared else readers[node]
    chains: dict[Node, set[Node]] = {}
    stored = set()
    for node in nodes:
        if node.operation in ("entry", "result", "table", "loop"):
            continue
        chain = {node}.union(*(chains.get(x, ()) for x in node.arguments))
        if node.operation in _STORED and len(readers[node]) > 1:
            continue
        if node.dtype != bool and len(chain) * (len(readers[node]) - 1) > _MOST_REPEATED:
            stored.add(node)
        else:
            chains[node] = chain
    return stored


def in_lanes(x: Any, lanes: int) -> Array:
    return x if x.ndim else lax.broadcast(x, (lanes,))


def _computed(node: Node, arguments: list[Any], lanes: int) -> Any:
    match node.operation:
        case "entry" | "result":
            return arguments[0][node.detail]
        case "table":
            if not math.prod(node.detail):
                return jnp.zeros((*node.detail, lanes), node.dtype)
            return jnp.stack(arguments, axis=1).reshape(*node.detail, lanes)
        case "log":
            return lax.log(elementary.unseen(*arguments))
        case "log_size":
            return elementary.log_size(*arguments)
        case "written_exp":
            return _kept(elementary.exp(*arguments))
        case "written_pow":
            return elementary.power(*arguments)
        case "loop":
            return _looped(node, arguments, lanes)
        case "select_n" if any(x.ndim for x in arguments):
            return lax.select_n(arguments[0], *(in_lanes(x, lanes) for x in arguments[1:]))
        case "convert_element_type":
            return lax.convert_element_type(arguments[0], node.dtype)
    return getattr(lax, node.operation)(*arguments)


def _looped(node: Node, arguments: list[Any], lanes: int) -> list[Array]:
    loop: Loop = node.detail
    count, own = len(loop.carried), len(loop.carried) + len(loop.rows)
    outside = dict(zip(node.arguments[own:], arguments[own:], strict=True))

    def advance(carry: list[Array], rows: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        given = outside | dict(zip(loop.carried + loop.rows, [*carry, *rows], strict=True))
        results = [in_lanes(x, lanes) for x in emit(loop.following + loop.kept, given, lanes)]
        return results[:count], results[count:]

    starts = [in_lanes(x, lanes) for x in arguments[:count]]
    if loop.length is None:
        return lax.while_loop(
            lambda carry: carry[0].any(), lambda carry: advance(carry, ())[0], starts
        )
    return jax.tree.leaves(lax.scan(advance, starts, arguments[count:own], length=loop.length))

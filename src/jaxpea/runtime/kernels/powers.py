"""Logs and powers in a graph, where those of one number share its `log_size`, log |x|."""

import functools

import numpy as np

from jaxpea.runtime.kernels.elementary import MOST_FACTORS
from jaxpea.runtime.kernels.graph import Entry, Graph, Node, is_uniform

# The most steps by which a log looks back for an exponential.
_LONGEST_CHART = 6
_IN_LOGS = {"mul": "add", "div": "sub"}
_ZERO = np.float64(0)


def _is_written(graph: Graph, x: Entry) -> bool:
    """Whether our own function serves. Otherwise it is XLA's."""
    return graph.writes_out and x.dtype == np.float64 and not is_uniform(x)


def exp(graph: Graph, x: Entry) -> Entry:
    return graph.apply("written_exp" if _is_written(graph, x) else "exp", x)


def log(graph: Graph, x: Entry) -> Entry:
    if not _is_written(graph, x):
        return graph.apply("log", x)
    negative = graph.apply("lt", x, _ZERO, dtype=bool)
    return graph.apply("select_n", negative, _log_size(graph, x), np.float64(np.nan))


def _log_size(graph: Graph, x: Entry) -> Entry:
    """A chart's level is a constant times an exponential, whose log is at hand to rounding.

    Whether the log is finite is still read from x, which may have overflowed or be undefined.
    """
    do = graph.apply
    if (parts := _log_parts(graph, x, _LONGEST_CHART)) is None:
        return do("log_size", x)
    size = do("abs", x)
    size_log = do(
        "select_n", do("lt", size, np.float64(np.inf), dtype=bool), size, do("add", *parts)
    )
    return do("select_n", do("eq", size, _ZERO, dtype=bool), size_log, np.float64(-np.inf))


def _log_parts(graph: Graph, x: Entry, steps: int) -> tuple[Entry, Entry] | None:
    """log |x| as a part that all lanes share and the rest, or None if x holds no exponential."""
    do = graph.apply
    if is_uniform(x) or not steps:
        return None
    if x.operation == "written_exp":
        return _ZERO, x.arguments[0]
    if x.operation in ("mul", "div") and any(map(is_uniform, x.arguments)):
        operands, combine = x.arguments, functools.partial(do, _IN_LOGS[x.operation])
    elif x.operation == "select_n" and is_uniform(x.arguments[0]):
        operands, combine = x.arguments[1:], functools.partial(do, "select_n", x.arguments[0])
    else:
        return None
    found = [_log_parts(graph, y, steps - 1) for y in operands]
    if not any(found):
        return None

    def plain(y: Entry) -> tuple[Entry, Entry]:
        return (do("log", do("abs", y)), _ZERO) if is_uniform(y) else (_ZERO, do("log_size", y))

    shared, rest = zip(*(a or plain(y) for a, y in zip(found, operands, strict=True)), strict=True)
    return combine(*shared), combine(*rest)


def integer_power(graph: Graph, x: Entry, n: int) -> Entry:
    one, factors = x.dtype.type(1), []
    for bit in reversed(f"{abs(n):b}"):
        factors += [x] * int(bit)
        x = graph.apply("mul", x, x)
    product = functools.reduce(functools.partial(graph.apply, "mul"), factors, one)
    return product if n >= 0 else graph.apply("div", one, product)


def power(graph: Graph, x: Entry, y: Entry) -> Entry:
    y = graph.apply("convert_element_type", y, dtype=x.dtype)
    if not (_is_written(graph, x) and is_uniform(y)):
        return graph.apply("pow", x, y)
    if not isinstance(y, Node) and abs(y) <= MOST_FACTORS and y == int(y):
        # The reciprocal comes first, so that no factor underflows before the result overflows.
        return integer_power(graph, integer_power(graph, x, -1) if y < 0 else x, abs(int(y)))
    return graph.apply("written_pow", x, y, _log_size(graph, x))

"""Logs, exponentials and powers from plain arithmetic.

XLA's logs and powers call the C library, one number at a time, and its exponential divides.
"""

import functools
import itertools
import math

import numpy as np

from jaxpea.runtime.kernels.graph import Entry, Graph, Node, is_uniform

_ROOT_OF_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA = np.int64(52)
# artanh(s) ≈ s P(s²) / Q(s²), by eight levels of its continued fraction: 1e-17 for |s| < 0.172.
_P = 225225, -345345, 147455, -15159
_Q = 225225, -420420, 242550, -44100, 1225
# The first part ends in zeros, so that its multiples are exact.
_LOG_OF_TWO = 0.693145751953125, 1.4286068203094173e-06
# Taylor's series for |r| < 0.35, economised to degree 11: 1e-17.
_TWICE_EXP = (
    np.polynomial.Polynomial([2 / math.factorial(n) for n in range(16)])
    .convert(domain=[-0.35, 0.35], kind=np.polynomial.Chebyshev)
    .cutdeg(11)
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def log(graph: Graph, x: Entry) -> Entry:
    if x.dtype != np.float64:
        return graph.apply("log", x)
    negative = graph.apply("lt", x, np.float64(0), dtype=bool)
    return graph.apply("select_n", negative, _log_size(graph, x), np.float64(np.nan))


def _log_size(graph: Graph, x: Entry) -> Entry:
    """log |x|. Charts and powers undo each other, and a variable's logs differ by constants."""
    do = graph.apply
    if not isinstance(x, Node):
        with np.errstate(all="ignore"):
            return np.log(np.abs(x))
    if x.uniform:
        return do("log", do("abs", x))
    if x.operation == "exp":
        return x.arguments[0]
    if x.operation == "mul" and x.detail == "signed":
        # As in XLA, log(xʸ) is y log |x|, even where xʸ is undefined.
        return _log_size(graph, x.arguments[0])
    if x.operation == "mul" and any(map(is_uniform, x.arguments)):
        return do("add", *(_log_size(graph, part) for part in x.arguments))
    if x.operation == "select_n" and is_uniform(x.arguments[0]):
        return do("select_n", x.arguments[0], *(_log_size(graph, part) for part in x.arguments[1:]))
    return do("log_size", x)


def written_log(graph: Graph, x: Node) -> Entry:
    """With |x| = 2ᵉ m and s = (m - 1) / (m + 1), log |x| = e log 2 + 2 artanh(s)."""
    do, real = graph.apply, np.float64
    x = do("abs", x)
    bits = do("bitcast_convert_type", x, dtype=np.int64)
    exponent = do("shift_right_arithmetic", do("sub", bits, _ROOT_OF_HALF), _MANTISSA)
    bits = do("sub", bits, do("shift_left", exponent, _MANTISSA))
    m = do("bitcast_convert_type", bits, dtype=real)
    less, more = do("sub", m, real(1)), do("add", m, real(1))
    u, v = do("mul", less, less), do("mul", more, more)

    def homogeneous(coefficients: tuple[int, ...]) -> Entry:
        total, power = real(coefficients[-1]), real(1)
        for coefficient in coefficients[-2::-1]:
            power = do("mul", power, v)
            total = do("add", do("mul", total, u), do("mul", power, real(coefficient)))
        return total

    # XLA repeats cheap operations for each use of their result, so the division comes last.
    below = homogeneous(_Q)
    whole = do(
        "convert_element_type", do("convert_element_type", exponent, dtype=np.int32), dtype=real
    )
    above = do("mul", do("mul", less, more), homogeneous(tuple(2 * p for p in _P)))
    above = do("add", above, do("mul", do("mul", whole, real(math.log(2))), below))
    above = do("select_n", do("lt", x, real(np.inf), dtype=bool), x, above)
    return do("div", do("select_n", do("eq", x, real(0), dtype=bool), above, real(-np.inf)), below)


def written_exp(graph: Graph, x: Node) -> Entry:
    """With x = n log 2 + r, exp x = 2ⁿ exp r."""
    do, real = graph.apply, np.float64
    x = do("select_n", do("gt", x, real(710), dtype=bool), x, real(710))
    x = do("select_n", do("lt", x, real(-708.3), dtype=bool), x, real(-708.3))
    n = do("floor", do("add", do("mul", x, real(1 / math.log(2))), real(0.5)))
    for part in _LOG_OF_TWO:
        x = do("sub", x, do("mul", n, real(part)))
    # Estrin's scheme, whose chain of dependent operations is a third as long as Horner's.
    sums = list(_TWICE_EXP)
    while len(sums) > 1:
        pairs = itertools.zip_longest(sums[::2], sums[1::2], fillvalue=real(0))
        sums, x = [do("add", a, do("mul", b, x)) for a, b in pairs], do("mul", x, x)
    # The low bits of this sum are the exponent of 2ⁿ⁻¹, which is zero at the least x.
    bits = do("bitcast_convert_type", do("add", n, real(2**52 + 1022)), dtype=np.int64)
    return do(
        "mul", sums[0], do("bitcast_convert_type", do("shift_left", bits, _MANTISSA), dtype=real)
    )


def integer_power(graph: Graph, x: Entry, n: int) -> Entry:
    one, factors = x.dtype.type(1), []
    for bit in reversed(f"{abs(n):b}"):
        factors += [x] * int(bit)
        x = graph.apply("mul", x, x)
    product = functools.reduce(functools.partial(graph.apply, "mul"), factors, one)
    return product if n >= 0 else graph.apply("div", one, product)


def power(graph: Graph, x: Entry, y: Entry) -> Entry:
    """exp(y log |x|), with the sign that a negative x gives it."""
    if not isinstance(y, Node) and float(y).is_integer():
        return integer_power(graph, x, int(y))
    do, real = graph.apply, x.dtype.type
    y = do("convert_element_type", y, dtype=real)
    if real is not np.float64:
        return do("pow", x, y)

    def equal(a: Entry, b: Entry) -> Entry:
        return do("eq", a, b, dtype=bool)

    if isinstance(y, Node) and y in graph.one_more:
        # The slope of a power, which is mostly at hand itself.
        slope = do("mul", power(graph, x, graph.one_more[y]), do("div", real(1), x))
        at_zero = do(
            "select_n", equal(x, real(0)), do("pow", real(np.inf), y), do("pow", real(0), y)
        )
        edge = do("bitwise_or", equal(x, real(0)), equal(x, real(np.inf)))
        return do("select_n", edge, slope, at_zero)
    exponent = do("select_n", equal(y, real(0)), do("mul", y, _log_size(graph, x)), real(0))
    half = do("mul", y, real(0.5))
    sign = do("select_n", equal(do("floor", y), y), real(np.nan), real(-1))
    sign = do("select_n", equal(do("floor", half), half), sign, real(1))
    sign = do("select_n", do("lt", x, real(0), dtype=bool), real(1), sign)
    return do("mul", do("exp", exponent), sign, detail="signed")

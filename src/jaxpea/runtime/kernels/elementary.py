"""Logs, exponentials and powers of blocks of float64, from plain arithmetic.

On a CPU, XLA's logs and powers call the C library, one number at a time, and its exponential
divides. These are within a few roundings of them, and are NaN, infinite and zero where they are.
"""

import itertools
import math

import numpy as np
from jax import lax
from jaxtyping import Array, Float64, Int64

Block = Float64[Array, " lanes"]

_ROOT_OF_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
_MANTISSA = np.int64(52)
# artanh(s) ≈ s P(s²) / Q(s²), by eight levels of its continued fraction: 1e-17 for |s| < 0.172.
# XLA may multiply a neighbour by the denominator, which the common factor keeps near one.
_P = np.array([225225, -345345, 147455, -15159]) / 2**26
_Q = np.array([225225, -420420, 242550, -44100, 1225]) / 2**26
# The first part ends in zeros, so that its multiples are exact.
_LOG_OF_TWO = 0.693145751953125, 1.4286068203094173e-06
# Just below the least normal number, the bits of an exponential are those of one that counts as 0.
_LEAST_LOG, _GREATEST_LOG = math.log(np.finfo(float).tiny) - 1e-12, math.log(np.finfo(float).max)
MOST_FACTORS = 15
"""The highest power that is a product. Each factor rounds once more."""
# The relative error of a power is at most this, times the log of the power.
_POWER_ERROR = 6 * float(np.finfo(float).eps)
# Taylor's series for |r| < 0.35, economised to degree 11: 1e-17.
_EXP = (
    np.polynomial.Polynomial([1 / math.factorial(n) for n in range(16)])
    .convert(domain=[-0.35, 0.35], kind=np.polynomial.Chebyshev)
    .cutdeg(11)
    .convert(kind=np.polynomial.Polynomial)
    .coef
)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _real(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


def _where(condition: Array, value: float, x: Block) -> Block:
    return lax.select(condition, lax.full_like(x, value), x)


def unseen(x: Array) -> Array:
    """The argument of a log, in a form that hides its origin. Before JAX 0.12, XLA takes log(exp x)
    to be x, and log(xʸ) to be y log |x|, which are finite where the log is not."""
    return lax.select(lax.lt(x, x.dtype.type(0)), lax.full_like(x, np.nan), x)


def log_size(x: Block) -> Block:
    """With |x| = 2ᵉ m and s = (m - 1) / (m + 1), log |x| = e log 2 + 2 artanh(s)."""
    x = lax.abs(x)
    exponent = lax.shift_right_arithmetic(lax.sub(_bits(x), _ROOT_OF_HALF), _MANTISSA)
    m = _real(lax.sub(_bits(x), lax.shift_left(exponent, _MANTISSA)))
    less, more = lax.sub(m, 1.0), lax.add(m, 1.0)
    u, v = lax.mul(less, less), lax.mul(more, more)
    powers = list(itertools.accumulate([v] * 4, lax.mul))

    def homogeneous(coefficients: np.ndarray) -> Block:
        total = coefficients[-1]
        for coefficient, power in zip(coefficients[-2::-1], powers, strict=False):
            total = lax.add(lax.mul(total, u), lax.mul(power, coefficient))
        return total

    # XLA repeats cheap operations for each use of their result, so the division comes last.
    below = homogeneous(_Q)
    whole = lax.convert_element_type(lax.convert_element_type(exponent, np.int32), np.float64)
    above = lax.mul(lax.mul(less, more), homogeneous(2 * _P))
    above = lax.add(above, lax.mul(lax.mul(whole, math.log(2)), below))
    above = lax.select(lax.lt(x, np.inf), above, x)
    return lax.div(_where(lax.eq(x, 0.0), -np.inf, above), below)


def exp(x: Block) -> Block:
    return _in_range(x, _real(_exp_bits(x)))


def _in_range(x: Block, exponential: Block) -> Block:
    exponential = _where(lax.lt(x, _LEAST_LOG), 0.0, exponential)
    return lax.select(lax.le(x, _GREATEST_LOG), exponential, lax.mul(x, np.inf))


def _exp_bits(x: Block) -> Int64[Array, " lanes"]:
    """With x = n log 2 + r, exp x = 2ⁿ exp r. It holds where that is a normal number."""
    n = lax.floor(lax.add(lax.mul(x, 1 / math.log(2)), 0.5))
    for part in _LOG_OF_TWO:
        x = lax.sub(x, lax.mul(n, part))
    # Estrin's scheme, whose chain of dependent operations is a third as long as Horner's.
    sums = [np.float64(1), *_EXP[1:]]
    while len(sums) > 1:
        pairs = itertools.zip_longest(sums[::2], sums[1::2])
        sums, x = [a if b is None else lax.add(a, lax.mul(b, x)) for a, b in pairs], lax.mul(x, x)
    # The low bits of this sum are n, which is added to the exponent.
    shift = lax.shift_left(_bits(lax.add(n, 1.5 * 2**52)), _MANTISSA)
    return lax.add(_bits(sums[0]), shift)


def power(x: Block, y: Float64[Array, ""], size: Block) -> Block:
    """xʸ, where `size` is log |x|. The lanes share y, so only the method that suits it runs."""
    is_fraction = lax.bitwise_and(lax.is_finite(y), lax.ne(lax.floor(y), y))
    is_small = lax.lt(lax.abs(y), float(MOST_FACTORS + 1))
    method = lax.select(is_fraction, np.int32(2), is_small.astype(np.int32))
    return lax.switch(method, [_by_xla, _by_products, _by_logs], x, y, size)


def _by_xla(x: Block, y: Array, _: Block) -> Block:
    return lax.pow(x, y)


def _by_products(x: Block, y: Array, _: Block) -> Block:
    """The reciprocal comes first, so that no factor underflows before the result overflows."""
    x, count = lax.select(lax.lt(y, 0.0), lax.div(1.0, x), x), lax.abs(y).astype(np.int32)
    result = lax.full_like(x, 1)
    for bit in range(MOST_FACTORS.bit_length()):
        is_set = lax.ne(lax.bitwise_and(count, np.int32(2**bit)), np.int32(0))
        result, x = lax.select(is_set, lax.mul(result, x), result), lax.mul(x, x)
    return result


def _by_logs(x: Block, y: Array, size: Block) -> Block:
    """It errs by some units of the last place, so it takes a whole number that lies that near."""
    t = lax.mul(y, size)
    result = _real(_exp_bits(t))
    whole = lax.floor(lax.add(result, 0.5))
    is_near = lax.le(lax.abs(lax.sub(result, whole)), lax.mul(lax.mul(t, _POWER_ERROR), result))
    result = _in_range(t, lax.select(is_near, whole, result))
    return _where(lax.bitwise_and(lax.lt(x, 0.0), lax.gt(x, -np.inf)), np.nan, result)

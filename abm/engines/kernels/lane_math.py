"""Elementary functions on lanes, from additions, products and quotients alone.

The system's maths library has no lanes, and its last bit differs between machines.
"""

import math
from typing import Any

from abm.compiled import inline
from abm.engines.kernels.lanes import reinterpret, some, sqrt, where

__all__ = ["absolute", "exp", "log", "maximum", "minimum", "power", "sqrt", "where"]

Reals = Any  # `lanes.Lanes` of floats, inside a kernel

_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32  # so that its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10  # ln 2 minus that
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, which the low bits then hold
_ONE_BITS, _ROOT_HALF_BITS, _TWO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(13, -1, -1))


@inline
def log_normal(x: Reals) -> Reals:
    """The logarithm of a positive number that is neither subnormal nor infinite."""
    shifted = reinterpret(x) + (_ONE_BITS - _ROOT_HALF_BITS)
    exponent = reinterpret((shifted >> 52) | _TWO_52_BITS) - (2.0**52 + 1023)
    mantissa = reinterpret((shifted & (2**52 - 1)) + _ROOT_HALF_BITS)  # from √½ to √2
    s = (mantissa - 1.0) / (mantissa + 1.0)  # its logarithm is 2 artanh(s)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    low = (2.0 + 2 / 3 * z) + z2 * (2 / 5 + 2 / 7 * z)
    middle = (2 / 9 + 2 / 11 * z) + z2 * (2 / 13 + 2 / 15 * z)
    return exponent * _LN2 + s * (low + z4 * (middle + z4 * (2 / 17 + 2 / 19 * z)))


@inline
def log(x: Reals) -> Reals:
    tiny = x < 2.0**-1000
    usual = log_normal(where(tiny, x * 2.0**100, x)) - where(tiny, 100 * _LN2, 0.0)
    edge = where(x == 0.0, -math.inf, where(x > 0.0, x, math.nan))
    return where((x > 0.0) & (x < math.inf), usual, edge)


@inline
def _two_to(whole: Reals) -> Reals:
    return reinterpret(reinterpret(whole + (_ROUNDER + 1023)) << 52)


@inline
def exp(x: Reals) -> Reals:
    x = where(x > 710.0, 710.0, where(x < -746.0, -746.0, x))
    doublings = (x * (1 / _LN2) + _ROUNDER) - _ROUNDER
    rest = (x - doublings * _LN2_HIGH) - doublings * _LN2_LOW
    series = rest * 0.0
    for term in _EXP_TERMS:
        series = series * rest + term
    half = (doublings * 0.5 + _ROUNDER) - _ROUNDER  # two steps reach overflow and underflow
    return series * _two_to(half) * _two_to(doublings - half)


@inline
def absolute(x: Reals) -> Reals:
    return where(x < 0.0, -x, x)


@inline
def minimum(a: Reals, b: Reals) -> Reals:
    return where(a <= b, a, where(b < a, b, math.nan))


@inline
def maximum(a: Reals, b: Reals) -> Reals:
    return where(a >= b, a, where(b > a, b, math.nan))


@inline
def _is_whole(x: Reals) -> Any:
    return (x + _ROUNDER) - _ROUNDER == x


@inline
def power(base: Reals, exponent: Reals) -> Reals:
    linear, square = exponent == 1.0, exponent == 2.0
    result = where(linear, base, base * base)
    if some(~(linear | square)):
        size = where(exponent == 0.0, 1.0, exp(exponent * log(absolute(base))))
        signed = where(_is_whole(exponent * 0.5), size, where(_is_whole(exponent), -size, math.nan))
        result = where(linear | square, result, where(base < 0.0, signed, size))
    return result

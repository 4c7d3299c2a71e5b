"""Elementary functions on lanes, from additions, products and quotients alone.

The system's maths library has no lanes, and its last bit differs between machines.
"""

import math
from math import inf, nan
from typing import Any

from abm.compiled import inline, subroutine
from abm.engines.kernels.constants import knots
from abm.engines.kernels.lanes import (
    floor,
    lane,
    llvm_function,
    reinterpret,
    some,
    sqrt,
    where,
    with_lane,
)
from abm.rules.formula import scalars

__all__ = [
    "absolute", "choose", "cos", "exp", "expm1", "floor", "inf", "knots", "less", "log", "log1p",
    "lookup", "maximum", "minimum", "nan", "power", "provided", "remainder", "sin", "sqrt",
]  # fmt: skip

Reals = Any  # `lanes.Lanes` of floats, inside a kernel

_LN2 = math.log(2)
_LN2_HIGH = math.floor(_LN2 * 2**32) / 2**32  # so that its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10  # ln 2 minus that
_ROUNDER = 1.5 * 2**52  # adding it rounds to a whole number, which the low bits then hold
_ONE_BITS, _ROOT_HALF_BITS, _TWO_52_BITS = 0x3FF << 52, 0x3FE6A09E667F3BCD, 0x433 << 52
_EXP_TERMS = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_SIN_TERMS = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
_COS_TERMS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9, -1, -1))
# π/2 in three parts. The first two have 33 bits, so their products with up to 2^20 are exact.
_RIGHT_ANGLE = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
_WIDEST_ANGLE = 1e6  # beyond it, the system's library is called
_lookup = subroutine(scalars.lookup)
_system_sin, _system_cos = llvm_function("sin"), llvm_function("cos")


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
    edge = where(x == 0.0, -inf, where(x > 0.0, x, nan))
    return where((x > 0.0) & (x < inf), usual, edge)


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
def expm1(x: Reals) -> Reals:
    series = x * 0.0
    for term in _EXP_TERMS[:-1]:
        series = series * x + term
    return where(absolute(x) < 0.3, series * x, exp(x) - 1.0)


@inline
def log1p(x: Reals) -> Reals:
    whole = 1.0 + x  # the quotient below makes up for its rounding
    return where((whole == 1.0) | (x == inf), x, log(whole) * (x / (whole - 1.0)))


@inline
def _wave(x: Reals, ahead: float) -> Reals:
    """The sine, so many right angles ahead."""
    angles = floor(x * (2 / math.pi) + 0.5)
    rest = x
    for part in _RIGHT_ANGLE:
        rest = rest - angles * part
    square = rest * rest
    odd = even = square * 0.0
    for term in _SIN_TERMS:
        odd = odd * square + term
    for term in _COS_TERMS:
        even = even * square + term
    quarter = (angles + ahead) - 4.0 * floor((angles + ahead) * 0.25)
    size = where(_is_whole(quarter * 0.5), odd * rest, even)
    return where(quarter < 2.0, size, -size)


@inline
def sin(x: Reals) -> Reals:
    wide = absolute(x) > _WIDEST_ANGLE
    return where(wide, _system_sin(x), _wave(x, 0.0)) if some(wide) else _wave(x, 0.0)


@inline
def cos(x: Reals) -> Reals:
    wide = absolute(x) > _WIDEST_ANGLE
    return where(wide, _system_cos(x), _wave(x, 1.0)) if some(wide) else _wave(x, 1.0)


@inline
def remainder(a: Reals, b: Reals) -> Reals:
    rest = a % b
    return where(((rest < 0.0) & (b > 0.0)) | ((rest > 0.0) & (b < 0.0)), rest + b, rest)


@inline
def less(a: Reals, b: Reals) -> Reals:
    return where(a < b, 1.0, where(a >= b, 0.0, nan))


@inline
def choose(condition: Reals, then: Reals, otherwise: Reals) -> Reals:
    return where(condition > 0.0, then, where(condition == 0.0, otherwise, nan))


@inline
def provided(value: Reals, witness: Reals) -> Reals:
    return where(witness == witness, value, nan)


@inline
def absolute(x: Reals) -> Reals:
    return where(x < 0.0, -x, x + 0.0)


@inline
def minimum(a: Reals, b: Reals) -> Reals:
    return where(a <= b, a, where(b < a, b, nan))


@inline
def maximum(a: Reals, b: Reals) -> Reals:
    return where(a >= b, a, where(b > a, b, nan))


@inline
def lookup(x: Reals, table: Any) -> Reals:
    found = x
    for index in range(len(x)):
        found = with_lane(found, _lookup(lane(x, index), table), index)
    return found


@inline
def _is_whole(x: Reals) -> Any:
    return floor(x) == x


@inline
def power(base: Reals, exponent: Reals) -> Reals:
    linear, square = exponent == 1.0, exponent == 2.0
    result = where(linear, base, base * base)
    if some(~(linear | square)):
        plain = (exponent == 0.0) | (absolute(base) == 1.0)
        size = where(plain, 1.0, exp(exponent * log(absolute(base))))
        size = provided(provided(size, base), exponent)
        signed = where(_is_whole(exponent), where(_is_whole(exponent * 0.5), size, -size), nan)
        result = where(linear | square, result, where(base < 0.0, signed, size))
    return result

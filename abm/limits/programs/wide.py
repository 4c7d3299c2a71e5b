"""Runs a program on one state, in numbers that have a double's digits and never underflow.

A wide number is kept in a complex one: the real part, times 2^500 to the power of the imaginary
part. Between about 1e-75 and 1e75 the imaginary part is 0, and the arithmetic is a double's own.
"""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel
from abm.limits.programs import tape
from abm.limits.programs.library import library
from abm.limits.programs.program import Program

_RADIX, _HIGH, _LOW = 2.0**500, 2.0**250, 2.0**-250
_LOG_RADIX = 500 * math.log(2)


def run(program: Program, state: np.ndarray, given: np.ndarray, most_turns: int) -> None:
    """Update `state`, in place. Its first entry stays 0 if the turns run out."""
    _run(program.code, program.constants, program.registers, state, given, most_turns)


def plain(numbers: np.ndarray) -> np.ndarray:
    """The nearest doubles."""
    with np.errstate(over="ignore"):
        return np.ldexp(numbers.real, 500 * np.clip(numbers.imag, -4, 4).astype(int))


def logs(numbers: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(numbers.real) + numbers.imag * _LOG_RADIX


def from_logs(logs: np.ndarray) -> np.ndarray:
    powers = np.where(np.isfinite(logs), np.round(logs / _LOG_RADIX), 0)
    return np.exp(logs - powers * _LOG_RADIX) + 1j * powers


@kernel(allocates=False)
def _rescaled(m: float, e: float) -> complex:
    if not math.isfinite(m):
        return complex(m, 0.0)
    while abs(m) > _HIGH:
        m, e = m / _RADIX, e + 1
    while abs(m) < _LOW:
        m, e = m * _RADIX, e - 1
    return complex(m, e)


@inline
def _wide(m: float, e: float) -> complex:
    if _LOW <= abs(m) <= _HIGH:
        return complex(m, e)
    return complex(m, 0.0) if m == 0 else _rescaled(m, e)


@inline
def _sum(a: complex, b: complex) -> complex:
    if a.imag == b.imag:
        return _wide(a.real + b.real, a.imag)
    if a.real == 0 or not math.isfinite(b.real):
        return b
    if b.real == 0 or not math.isfinite(a.real):
        return a
    if a.imag < b.imag:
        a, b = b, a
    return _wide(a.real + b.real / _RADIX, a.imag) if a.imag - b.imag == 1 else a


@inline
def _less(a: complex, b: complex) -> bool:
    return a.real < b.real if a.imag == b.imag else _sum(a, complex(-b.real, b.imag)).real < 0


@inline
def _plain(a: complex) -> float:
    if a.imag == 0:
        return a.real
    half = a.imag // 2  # in two steps, or the scale alone would overflow too soon
    return a.real * _RADIX**half * _RADIX ** (a.imag - half)


@inline
def _exp(x: float) -> complex:
    if abs(x) > 1e300:
        return complex(math.exp(x), 0.0)
    e = np.rint(x / _LOG_RADIX)
    return _wide(math.exp(x - e * _LOG_RADIX) if abs(x) < 1e15 or x != x else 1.0, e)


@kernel(allocates=False)
def _function(op: int, a: complex, b: complex) -> complex:
    m, e = a.real, a.imag
    if op == tape.SQRT:
        return _wide(np.sqrt(m * _RADIX if e % 2 else m), e // 2)
    if e < 0 and op in (tape.EXPM1, tape.LOG1P, tape.SIN):
        return a
    if e > 0 and op == tape.FLOOR:
        return a
    if op == tape.LOG or (op == tape.LOG1P and e > 0):
        return _wide(np.log(m) + e * _LOG_RADIX, 0.0)
    result = library(op, _plain(a), _plain(b))
    if op == tape.POWER and m > 0 and not (e == 0 and 1e-300 < result < 1e300):
        return _exp(_plain(b) * (np.log(m) + e * _LOG_RADIX))
    return _wide(result, 0.0)


@kernel
def _run(
    code: np.ndarray,
    constants: np.ndarray,
    count: int,
    state: np.ndarray,
    given: np.ndarray,
    most_turns: int,
) -> None:
    registers = np.empty(count, np.complex128)
    for k in range(len(state)):
        registers[k] = _wide(state[k].real, state[k].imag)
    for k in range(len(given)):
        registers[len(state) + k] = _wide(given[k], 0.0)
    for k in range(len(constants)):
        registers[len(state) + len(given) + k] = _wide(constants[k], 0.0)
    for _ in range(most_turns):
        for k in range(len(code)):
            op, a, b, c = code[k, 0], registers[code[k, 2]], registers[code[k, 3]], code[k, 4]
            if op <= tape.SUBTRACT_PRODUCT:
                m = a.real * b.real if op == tape.ADD_PRODUCT else -a.real * b.real
                e, rest = a.imag + b.imag, registers[c]
                result = _wide(rest.real + m, e) if rest.imag == e else _sum(rest, _wide(m, e))
            elif op == tape.DIVIDE:
                result = _wide(a.real / b.real, a.imag - b.imag)
            elif op == tape.WHERE:
                result = b if a.real != 0 else registers[c]
            elif op == tape.COPY:
                result = a
            elif op == tape.LESS:
                result = complex(1.0 if _less(a, b) else 0.0, 0.0)
            elif op == tape.MAXIMUM:
                result = b if _less(a, b) else a
            elif op == tape.MINIMUM:
                result = b if _less(b, a) else a
            elif op == tape.ABSOLUTE:
                result = complex(abs(a.real), a.imag)
            elif op == tape.FINITE:
                result = a if math.isfinite(a.real) else 0j
            elif op == tape.PROVIDED:
                result = a if b.real == b.real else b
            elif op == tape.EXP:
                result = _exp(_plain(a)) if a.real else complex(1.0, 0.0)
            else:
                result = _function(op, a, b)
            registers[code[k, 1]] = result
        if registers[0].real != 0:
            break
    for k in range(len(state)):
        state[k] = registers[k]

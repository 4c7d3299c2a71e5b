"""Runs a program on many states side by side, each operation across a row of SIMD lanes."""

from __future__ import annotations

import math

import numpy as np

from abm.compiled import inline, kernel
from abm.limits import tape
from abm.limits.program import Program

_LANES = 32


def run(program: Program, states: np.ndarray, given: np.ndarray, most_turns: int) -> None:
    """Update each row of `states`, in place. Its first entry stays 0 if the turns run out."""
    fixed = np.concatenate([given, program.constants])
    spare = np.zeros(program.registers * _LANES + 8)
    aligned = spare[-spare.ctypes.data % 64 // 8 :][: program.registers * _LANES]
    aligned.reshape(-1, _LANES)[program.length :][: len(fixed)] = fixed[:, None]
    _run(program.code, aligned, states, np.full((2, _LANES), -1), most_turns)


@kernel(allocates=False)
def _run(
    code: np.ndarray, registers: np.ndarray, states: np.ndarray, ledger: np.ndarray, most_turns: int
) -> None:
    """The ledger holds the state that each lane works on, and the turns that it has taken."""
    waiting = 0
    while True:
        busy = 0
        for lane in range(_LANES):
            held = ledger[0, lane]
            if held >= 0 and (registers[lane] != 0 or ledger[1, lane] == most_turns):
                for k in range(states.shape[1]):
                    states[held, k] = registers[k * _LANES + lane]
                held = -1
            if held < 0 and waiting < len(states):
                held, waiting, ledger[1, lane] = waiting, waiting + 1, 0
                for k in range(states.shape[1]):
                    registers[k * _LANES + lane] = states[held, k]
            ledger[0, lane] = held
            ledger[1, lane] += 1
            if held >= 0:
                busy = lane + 1
        if busy == 0:
            return
        for k in range(len(code)):
            _apply(registers, code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4], busy)


@inline
def _apply(r: np.ndarray, op: int, to: int, a: int, b: int, c: int, busy: int) -> None:
    # Unsigned indices and a fixed count are what let LLVM turn these loops into vector code.
    lanes = np.uint64(_LANES)
    to, a, b, c = to * lanes, a * lanes, b * lanes, c * lanes
    if op == tape.ADD_PRODUCT:
        for k in range(lanes):
            r[to + k] = r[c + k] + r[a + k] * r[b + k]
    elif op == tape.SUBTRACT_PRODUCT:
        for k in range(lanes):
            r[to + k] = r[c + k] - r[a + k] * r[b + k]
    elif op == tape.MULTIPLY:
        for k in range(lanes):
            r[to + k] = r[a + k] * r[b + k]
    elif op == tape.ADD:
        for k in range(lanes):
            r[to + k] = r[a + k] + r[b + k]
    elif op == tape.SUBTRACT:
        for k in range(lanes):
            r[to + k] = r[a + k] - r[b + k]
    elif op == tape.DIVIDE:
        for k in range(lanes):
            r[to + k] = r[a + k] / r[b + k]
    elif op == tape.WHERE:
        for k in range(lanes):
            then, otherwise = r[b + k], r[c + k]
            r[to + k] = then if r[a + k] != 0 else otherwise
    elif op == tape.COPY:
        for k in range(lanes):
            r[to + k] = r[a + k]
    elif op == tape.LESS:
        for k in range(lanes):
            r[to + k] = 1.0 if r[a + k] < r[b + k] else 0.0
    elif op == tape.MAXIMUM:
        for k in range(lanes):
            x, y = r[a + k], r[b + k]
            r[to + k] = y if x < y else x
    elif op == tape.MINIMUM:
        for k in range(lanes):
            x, y = r[a + k], r[b + k]
            r[to + k] = y if y < x else x
    elif op == tape.ABSOLUTE:
        for k in range(lanes):
            r[to + k] = abs(r[a + k])
    elif op == tape.FINITE:
        for k in range(lanes):
            x = r[a + k]
            r[to + k] = x if abs(x) < math.inf else 0.0
    elif op == tape.SQRT:
        for k in range(lanes):
            r[to + k] = np.sqrt(r[a + k])
    else:
        for k in range(np.uint64(busy)):
            r[to + k] = _function(op, r[a + k], r[b + k])


@inline
def _function(op: int, a: float, b: float) -> float:
    if op == tape.EXP:
        return math.exp(a)
    if op == tape.EXPM1:
        return math.expm1(a)
    if op == tape.LOG:
        return np.log(a)
    return math.log1p(a) if op == tape.LOG1P else a**b

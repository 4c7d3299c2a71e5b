"""Lays a tape out as a program for the kernels: a loop that updates a state until it is done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from abm.limits.programs import tape
from abm.limits.programs.tape import Number, Traced

Instruction = tuple[int, Traced, tuple[Traced, ...]]  # an operation, its result, its operands


class Program(NamedTuple):
    """The registers hold the state, then what is given, then the constants, then scratch.

    A kernel runs `code` again and again, until the first entry of the state is not 0.
    """

    code: np.ndarray  # rows of: operation, the register of its result, those of three operands
    constants: np.ndarray
    registers: int
    length: int  # of the state


def assemble(state: Sequence[Traced], given: Sequence[Traced], update: Sequence[Number]) -> Program:
    """The program that replaces `state` by `update` in each turn of the loop."""
    recorder = state[0].tape
    # An input that moves to another place is copied first, as its own may be overwritten.
    changes = {
        old: recorder.record(tape.COPY, [new]) if recorder.traced(new).op == tape.INPUT else new
        for old, new in zip(state, update, strict=True)
        if new is not old
    }
    results = [recorder.traced(new) for new in changes.values()]
    steps = _fused([node for node in tape.ancestry(results) if node.operands], results)
    steps += [(tape.COPY, old, (new,)) for old, new in zip(changes, results, strict=True)]
    read = dict.fromkeys(operand for _, _, operands in steps for operand in operands)
    constants = [node for node in read if node.op == tape.CONSTANT]
    homes = {node: k for k, node in enumerate([*state, *given, *constants])}

    # Scratch registers are reused as soon as they fall free, to stay in the CPU's nearest cache.
    last_use = {operand: k for k, (_, _, operands) in enumerate(steps) for operand in operands}
    fixed = registers = len(homes)
    free: list[int] = []
    code = []
    for k, (op, result, operands) in enumerate(steps):
        if result not in homes:
            homes[result] = free.pop() if free else registers
            registers = max(registers, homes[result] + 1)
        sources = [homes[operand] for operand in operands]
        code.append([op, homes[result], *sources, 0, 0][:5])
        spent = {homes[operand] for operand in operands if last_use[operand] == k}
        free += sorted(register for register in spent if register >= fixed)
    values = np.array([node.value for node in constants], dtype=float)
    return Program(np.array(code, dtype=np.uint32), values, registers, len(state))


def _fused(nodes: list[Traced], results: list[Traced]) -> list[Instruction]:
    """The operations, with every sum, difference and product in the one form c ± a × b.

    Most of a program then takes one branch of the kernel, which the CPU predicts.
    """
    uses = Counter([*results, *(operand for node in nodes for operand in node.operands)])
    zero, one = map(results[0].tape.traced, (-0.0, 1))  # adding −0 keeps the sign of a zero
    steps: dict[Traced, Instruction] = {}
    for node in nodes:
        if node.op == tape.MULTIPLY:
            steps[node] = (tape.ADD_PRODUCT, node, (*node.operands, zero))
        elif node.op in (tape.ADD, tape.SUBTRACT):
            rest, term = node.operands
            if node.op == tape.ADD and rest.op == tape.MULTIPLY and uses[rest] == 1:
                rest, term = term, rest
            factors = term.operands if term.op == tape.MULTIPLY and uses[term] == 1 else (term, one)
            if factors is term.operands:
                del steps[term]
            op = tape.ADD_PRODUCT if node.op == tape.ADD else tape.SUBTRACT_PRODUCT
            steps[node] = (op, node, (*factors, rest))
        else:
            steps[node] = (node.op, node, node.operands)
    return list(steps.values())

"""Runs a program on many states side by side, each operation across a row of SIMD lanes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from abm.compiled import kernel
from abm.limits.programs import tape
from abm.limits.programs.library import library
from abm.limits.programs.program import Program

_LANES = 32
_ROW = ir.VectorType(ir.DoubleType(), _LANES)
_ZERO, _ONE = (_ROW([value] * _LANES) for value in (0.0, 1.0))


def run(program: Program, states: np.ndarray, given: np.ndarray, most_turns: int) -> None:
    """Update each row of `states`, in place. Its first entry stays 0 if the turns run out."""
    fixed = np.concatenate([given, program.constants])
    spare = np.zeros(program.registers * _LANES + 8)
    aligned = spare[-spare.ctypes.data % 64 // 8 :][: program.registers * _LANES]
    registers = aligned.reshape(-1, _LANES)
    registers[program.length :][: len(fixed)] = fixed[:, None]
    _run(program.code, registers, states, np.full((2, _LANES), -1), most_turns)


def _call(build: ir.IRBuilder, name: str, row: ir.Value) -> ir.Value:
    kind = ir.FunctionType(_ROW, [_ROW])
    return build.call(build.module.declare_intrinsic(f"llvm.{name}.v{_LANES}f64", (), kind), [row])


def _product(build: ir.IRBuilder, op: ir.Value, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    """c ± a × b, with no branch: the operation's number is 0 for plus and 1 for minus."""
    sign = build.fsub(ir.DoubleType()(1), build.uitofp(build.add(op, op), ir.DoubleType()))
    first = build.insert_element(_ZERO, sign, op.type(0))
    signs = build.shuffle_vector(first, _ZERO, ir.VectorType(op.type, _LANES)(None))
    return build.fadd(c, build.fmul(build.fmul(a, signs), b))


# Written as loops over the lanes, these took twice as long: LLVM cannot tell that the rows
# do not overlap. It splits a row into whatever vectors the CPU has.
_ACROSS: dict[int, Callable[..., ir.Value]] = {
    tape.COPY: lambda ll, a, b, c: a,
    tape.DIVIDE: lambda ll, a, b, c: ll.fdiv(a, b),
    tape.LESS: lambda ll, a, b, c: ll.select(ll.fcmp_ordered("<", a, b), _ONE, _ZERO),
    tape.WHERE: lambda ll, a, b, c: ll.select(ll.fcmp_unordered("!=", a, _ZERO), b, c),
    tape.MAXIMUM: lambda ll, a, b, c: ll.select(ll.fcmp_ordered("<", a, b), b, a),
    tape.MINIMUM: lambda ll, a, b, c: ll.select(ll.fcmp_ordered("<", b, a), b, a),
    tape.FINITE: lambda ll, a, b, c: ll.select(
        ll.fcmp_ordered("==", ll.fsub(a, a), _ZERO), a, _ZERO
    ),
    tape.PROVIDED: lambda ll, a, b, c: ll.select(ll.fcmp_ordered("==", b, b), a, b),
    tape.ABSOLUTE: lambda ll, a, b, c: _call(ll, "fabs", a),
    tape.SQRT: lambda ll, a, b, c: _call(ll, "sqrt", a),
}


@intrinsic
def _across(typing: Any, registers: Any, op: Any, to: Any, a: Any, b: Any, c: Any) -> Any:
    """Apply an operation, other than those of `library`, to whole rows of `registers`."""

    def generate(context: Any, build: ir.IRBuilder, signature: Any, args: Any) -> None:
        data = context.make_array(signature.args[0])(context, build, args[0]).data
        rows = build.bitcast(data, _ROW.as_pointer())
        target, *sources = (build.gep(rows, [index]) for index in args[2:])
        operands = [build.load(source, align=64) for source in sources]
        product, others, after = (build.append_basic_block() for _ in range(3))
        op = args[1]
        is_product = build.icmp_unsigned("<=", op, op.type(tape.SUBTRACT_PRODUCT))
        build.cbranch(is_product, product, others)
        build.position_at_end(product)
        build.store(_product(build, op, *operands), target, align=64)
        build.branch(after)
        build.position_at_end(others)
        switch = build.switch(op, after)
        for code, operation in _ACROSS.items():
            block = build.append_basic_block()
            switch.add_case(code, block)
            build.position_at_end(block)
            build.store(operation(build, *operands), target, align=64)
            build.branch(after)
        build.position_at_end(after)

    return numba.void(registers, *[numba.uint32] * 5), generate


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
            if held >= 0 and (registers[0, lane] != 0 or ledger[1, lane] == most_turns):
                for k in range(states.shape[1]):
                    states[held, k] = registers[k, lane]
                held = -1
            if held < 0 and waiting < len(states):
                held, waiting, ledger[1, lane] = waiting, waiting + 1, 0
                for k in range(states.shape[1]):
                    registers[k, lane] = states[held, k]
            ledger[0, lane] = held
            ledger[1, lane] += 1
            if held >= 0:
                busy = lane + 1
        if busy == 0:
            return
        for k in range(len(code)):
            op, to, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]
            if op < tape.POWER:
                _across(registers, op, to, a, b, c)
            else:
                for lane in range(busy):
                    registers[to, lane] = library(op, registers[a, lane], registers[b, lane])
